"""From a problem's formulas to CasADi expressions.

`translate` does that, by the rules in `scope` on what may stand where. It makes `symbols` for lags and atoms,
notes the `jumps`, and can hold a state as its `logarithm`.
"""
