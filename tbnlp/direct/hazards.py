"""Two ways in which a discretised epidemic has false solutions, which an optimiser is glad to find.

An implicit step that is longer than the time of growth damps an outbreak or flips its sign. And products of
states give the discrete equations further roots, in which the infected are negative and cost less than
nothing.
"""

import numpy as np

from tbnlp.model.nodal import CLOCK, Array
from tbnlp.model.positivity import rates_of
from tbnlp.results.trajectory import Trajectory

STEPS_PER_GROWTH = 1.5
"""The fewest L1 steps in the time of growth."""

_TIMES = 24
_NEGATIVE = 1e-2
_ABSENT = 1e-12
"""Below this share of its peak, a state of the NLP is rounding."""


def _points(run: Trajectory, levels: Array) -> Array:
    """Points along a trajectory, under each row of constant controls."""
    times = np.linspace(0, run.t[-1], _TIMES)
    model, points = run.values.model, np.tile(run.points(times), (len(levels), 1))
    for place, variable in enumerate([*range(len(model.variables)), *model.lagged], CLOCK):
        if variable >= len(model.states):
            points[:, place] = np.repeat(levels[:, variable - len(model.states)], _TIMES)
    return points


def largest_real_parts(matrices: Array) -> Array:
    """Of the eigenvalues of each matrix, or 0 if that is larger."""
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    return np.linalg.eigvals(np.where(finite, matrices, 0)).real.max(axis=1, initial=0)


def growth_time(run: Trajectory, levels: Array) -> float:
    """The shortest time in which a disturbance grows by a factor e, under any of these controls."""
    values = run.values
    _, jacobians = values.model.derived(rates_of)(_points(run, levels), values.p)
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.min(largest_real_parts(jacobians).max() ** (-1 / values.orders)))


def instability(run: Trajectory, positive: np.ndarray) -> Array:
    """How fast a disturbance of the trajectory can grow, at each of its times.

    That of a positive state counts as a share of the state. So an outbreak is not unstable for growing,
    and a state at 0 is not disturbed.
    """
    values, x = run.values, run.states(run.t)
    rates, jacobians = values.model.derived(rates_of)(run.points(run.t), values.p)
    relative = positive & ~values.model.logarithmic & (x > 0)
    own_growth = np.divide(rates, x, out=np.zeros_like(x), where=relative)
    present = ~(positive & ~values.model.logarithmic) | (x > _ABSENT * np.abs(x).max(axis=0))
    relative_jacobians = jacobians - own_growth[:, :, None] * np.eye(len(positive))
    return largest_real_parts(np.where(present[:, :, None], relative_jacobians, 0))


def negative(run: Trajectory) -> np.ndarray:
    """The states that are well below 0 at some time."""
    return run.states.values.min(axis=0) < -_NEGATIVE * np.abs(run.states.values).max(axis=0)
