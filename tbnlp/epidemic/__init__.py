"""The basic reproduction number, equilibria and their stability.

`r0` and `equilibria` have the public functions. Both rest on `steady`, which finds the zeros of the formulas
in `autonomous` with the help of `transit`, and on `disease_free`. R0 itself comes from `next_generation`.
`reproduction_number` says where it may not be the threshold for an outbreak, with the help of
`new_infections`, and `r0_formula` writes it in symbols. `many` finds it for many sets of values at once.

`stability` judges an equilibrium, where need be by the roots of its `characteristic` equation. `thresholds`
finds where that verdict changes along the `branches` of equilibria.
"""
