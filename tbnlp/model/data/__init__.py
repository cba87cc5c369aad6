"""A problem as plain data, before any formula is translated.

`problem_file` reads and writes it. `schema` checks its keys, with the `readers` of single entries, and
`references` checks the names in its formulas. `slots` lists its named numbers.

`unread` warns of a parameter that nothing reads, and `intentions` guesses what it was meant to be.
`several` explains a list or a range where one value is expected, and `spans` reads ranges with colons.
`kinds` says what a name stands for, and `misnamed` what to do for a name of the wrong kind.
"""
