"""The controls that a user gives to `simulate`: numbers, formulas of t, tables, or a file of curves.

given                all controls together, as a function of time
curves               one control, from a formula or from times and values
table                times and values from a file, of whose tables just one must hold them
direction            whether a table has its curves in columns or in rows
in_columns, in_rows  where the numbers are, either way
block                those numbers, once they are found
headings             which column or row is which
"""
