"""Stabilising feedback for a replay. An unstable system leaves any trajectory that is only nearly right.

The replay of a guide, such as the NLP's answer, then solves

    D x = f + gain * (guide - x).

The last term is the feedback's pull. This module tells whether a system needs it, with what gain, and whether
it has held the states. `positive` marks the states that cannot turn negative.
"""

import numpy as np

from tbnlp.algebra.eigenvalues import largest_real_parts
from tbnlp.arrays import TINY, Array, Mask
from tbnlp.model.linearised import affordable, linearised_rates
from tbnlp.results.trajectory import Trajectory, root_mean_square
from tbnlp.simulation.accuracy import least_sizes

NEAR = 0.02
"""A true trajectory stays this near a stabilised replay. One that damps an outbreak is off by its size."""
_UNSTABLE = 5
"""A disturbance that can grow by a factor exp(5) makes an error of L1's size as large as the state."""
_OUTWEIGHING = 2
"""The gain is this multiple of the largest eigenvalue, which it turns into one of decay at the same rate."""
_OFF_ROOT = 10
"""A pull that acts within a tenth of the horizon is enough to lift a state off a root."""
_ABSENT = 1e-12
"""Below this share of its peak, a state of the NLP is rounding."""


def gain_for(guide: Trajectory, positive: Mask, *, has_root: bool = False) -> float | None:
    """A gain that outweighs the instability along the guide. None where the system is stable.

    From a root at 0 the dynamics can have several solutions, and a free replay takes the one that stays.
    So a problem that `has_root` always gets feedback.
    """
    eigenvalues = _instability(guide, positive)
    operator = guide.values.operators.roughest
    gain = _OUTWEIGHING * eigenvalues.max()
    if has_root:
        horizon = guide.t[-1]
        return float(max(gain, _OFF_ROOT / horizon**operator.kernel_order))
    log_growth = guide.weights @ operator.growth_rates(eigenvalues)
    return None if log_growth < _UNSTABLE else float(gain)


def stays_near(run: Trajectory, guide: Trajectory, positive: Mask) -> bool:
    """Whether a stabilised run follows its guide. The `positive` states are held to their own size."""
    states = run.states(run.t)
    sizes = np.where(positive, np.abs(states), np.abs(states).max(axis=0))
    # A gap in a logarithm is a share of the state already.
    sizes = np.where(guide.values.model.logarithmic, 1, np.maximum(sizes, least_sizes(run) + TINY))
    gaps = root_mean_square((guide.states(run.t) - states) / sizes, run.weights)
    return bool(np.all(gaps <= NEAR))


def _instability(run: Trajectory, positive: Mask) -> Array:
    """How fast a disturbance of the trajectory can grow, as an eigenvalue at each of its times.

    That of a positive state counts as a share of the state. So an outbreak is not unstable for growing,
    and a state at 0 is not disturbed.
    """
    model = run.values.model
    times = run.t[affordable(len(run.t), len(model.states))]
    states = run.states(times)
    linearised = model.derived(linearised_rates)(run.points(times), run.values.p)
    # The disturbance of a logarithm is a share of its state already.
    is_relative = positive & ~model.logarithmic
    own_growth = np.zeros_like(states)
    np.divide(linearised.rates, states, out=own_growth, where=is_relative & (states > 0))
    jacobians = linearised.jacobian.plus_diagonal(-own_growth)
    is_present = ~is_relative | (states > _ABSENT * np.abs(states).max(axis=0))
    eigenvalues = largest_real_parts(jacobians.only(is_present, np.ones_like(is_present)))
    return np.interp(run.t, times, eigenvalues)
