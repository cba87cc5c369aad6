"""The optimality system in symbols, for people to read. No number that tbnlp reports comes from here.

`algebra` puts a problem's formulas into SymPy, with the table in `functions`. `system` derives the conditions
and solves them for the controls, with those for `free_constants` apart. `shortening` looks for short forms.
`report` lays them out in a `notation`, whose LaTeX has the `paper_order` of terms, and asks `costates` how
each operator's adjoint is written. `families` is the system of a problem with indices, in the
`indexed_algebra` that keeps them.

SymPy is slow to load, so other packages import these modules only inside the functions that need them.
"""
