"""From what a user writes to a checked `Statement`, and what to say where that fails.

`problem_file` finds, reads and writes the file. `schema` reads its keys, with the `readers` of single
entries, and `references` checks the names in its formulas. `indexed` reads the indices and the values for
their members. `changes` has what `set`, `only` and `replace` do to a statement.

`misnamed` explains a name of the wrong kind. `several` explains a list or a range where one value is
expected, and `spans` reads ranges with colons.
"""
