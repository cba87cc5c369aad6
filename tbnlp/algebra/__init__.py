"""Linear algebra on many sparse matrices of one pattern, such as a Jacobian at each time.

`matrices` holds them, `systems` and `least_squares` solve equations with them, and `eigenvalues` tells how
fast they make a disturbance grow. Small matrices are filled in for LAPACK, which is then the faster. Nothing
here knows a problem.
"""
