"""The route by Pontryagin's principle: adjoint, sweep, verification and derivation."""
