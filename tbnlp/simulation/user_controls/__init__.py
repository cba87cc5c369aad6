"""The controls that a user gives to `simulate`: numbers, formulas of t, tables, or a file of curves.

given   all controls together, as a function of time
curves  one control, from a formula or from times and values
table   the times and values of all, from a file or a frame
"""
