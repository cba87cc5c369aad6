"""Figures and reports. Matplotlib is slow to load, so results import these modules at the call."""
