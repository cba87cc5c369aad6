"""The adaptive integrator: Radau collocation, with steps as long as a tolerance allows.

It takes any order and any delays. From the top down:

    integrator     the way in, with or without logarithms
    run            the loop: try a window of steps, and keep those up to the first that fails
    pace           where the next steps end
    landmarks      the times that they must heed
    budget         the error that they may leave, given the sizes seen so far
    step           the steps of one window, and the estimate of their errors
    newton         Newton's method for their states
    linear_systems what each of its iterations solves
    allowance      the error allowed in each state, as Newton's method and the estimate read it
    integral_form  x = x0 + I^b f on each step
    fading         the memory in that integral
    equations      f and its Jacobian inside the steps, with the controls and the lags filled in
    past           the states so far
    radau          the nodes of a step, and the weights that integrate over it
"""

from tbnlp.errors import SolveError


class SimulationError(SolveError):
    """The states could not be continued to the horizon."""
