"""The states that given controls produce. Nothing here shares weights with the schemes, so it can check them.

There are two integrators of x = x0 + I^b f, where I^b is the fractional integral of order b.

- `radau` is Radau collocation. `adaptive` chooses its steps for a single run, `many` takes it through one
  mesh for many sets of values, and `tangents` through a run's mesh for its derivatives.
- `trapezoid` takes a given mesh.

Both carry the past by the exponentials of `modes`, and take the controls as `forcing` has them.

`simulate` is the user's function. It reads the controls with `user_controls`, chooses an integrator, and
takes its error from `accuracy` and its warnings of infinite values from `poles`.

`feedback` holds the replay of an unstable system near its answer. `footprint` tells how much memory a march
would take.
"""
