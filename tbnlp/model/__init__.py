"""Formulas, the problem, its file and its CasADi functions."""
