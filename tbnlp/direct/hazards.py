"""Two ways in which a discretised epidemic has false solutions, which an optimiser is glad to find.

An implicit step that is longer than the time of growth damps an outbreak or flips its sign. And products of
states give the discrete equations further roots, in which the infected are negative and cost less than
nothing.
"""

import numpy as np

from tbnlp.model.nodal import CLOCK, Array
from tbnlp.model.positivity import rates_of
from tbnlp.model.values import Values
from tbnlp.results.trajectory import Trajectory

STEPS_PER_GROWTH = 1.5
"""The fewest L1 steps in the time of growth."""

_TIMES = 24
_NEGATIVE = 1e-2


def _points(run: Trajectory, levels: Array) -> Array:
    """Points along a trajectory, under each row of constant controls."""
    times = np.linspace(0, run.t[-1], _TIMES)
    model, points = run.values.model, np.tile(run.points(times), (len(levels), 1))
    for place, variable in enumerate([*range(len(model.variables)), *model.lagged], CLOCK):
        if variable >= len(model.states):
            points[:, place] = np.repeat(levels[:, variable - len(model.states)], _TIMES)
    return points


def _largest_real_parts(values: Values, points: Array) -> Array:
    """Of the eigenvalues of df/dx at each point, or 0 if that is larger."""
    _, jacobians = values.model.derived(rates_of)(points, values.p)
    jacobians[~np.isfinite(jacobians).all(axis=(1, 2))] = 0
    return np.linalg.eigvals(jacobians).real.max(axis=1, initial=0)


def growth_time(run: Trajectory, levels: Array) -> float:
    """The shortest time in which a disturbance grows by a factor e, under any of these controls."""
    rate = _largest_real_parts(run.values, _points(run, levels)).max()
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.min(rate ** (-1 / run.values.orders)))


def growth_rates(run: Trajectory) -> Array:
    """How fast a disturbance of the trajectory can grow, at each of its times."""
    return _largest_real_parts(run.values, run.points(run.t))


def negative(run: Trajectory) -> np.ndarray:
    """The states that are well below 0 at some time."""
    return run.states.values.min(axis=0) < -_NEGATIVE * np.abs(run.states.values).max(axis=0)
