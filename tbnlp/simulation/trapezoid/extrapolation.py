"""Halve a second-order method's mesh until its Richardson extrapolation settles.

If a run on steps h errs by C h^2, then

    fine + (fine - coarse) / 3

cancels that error, where `fine` is the run on the halved steps. Three meshes give two such extrapolations,
and their gap is the estimate of the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import whole_number
from tbnlp.model.problem import Problem
from tbnlp.results.piecewise import Piecewise
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.accuracy import OBJECTIVE, Estimated, checked_tolerance, compared, figures
from tbnlp.simulation.footprint import MarchFootprint
from tbnlp.simulation.trapezoid.mesh import halved

Run = Callable[[Array, Trajectory | None], Trajectory]
"""The method on a mesh, given its result on the mesh before."""

MOST_STEPS = 100_000
"""The most steps that a user may ask for, which bounds time and memory."""

_THIRD_MESH = 4
"""The third mesh has so many times the steps of the first. It is the first one with an estimate."""
_FIRST_STEPS = 200
"""The steps of the first mesh, unless the user chooses. Fewer are faster, and sooner agree by chance."""
_SLOWEST_SHRINKING = 0.1
"""Differences count as shrinking by at least this share, so their rest is at most ten times the last one."""


class Resolution(NamedTuple):
    """The steps of the first mesh, and the relative error at which the halving ends."""

    first_steps: int
    tol: float


def checked_steps(steps: int) -> int:
    """The user's `steps`, or an error that says what they may be."""
    return whole_number("steps", steps, _THIRD_MESH, MOST_STEPS)


def resolution(steps: int | None, tol: float) -> Resolution:
    """What the user's options ask for. Given `steps`, the third mesh has them and is the last."""
    if steps is None:
        return Resolution(_FIRST_STEPS, checked_tolerance(tol))
    return Resolution(math.ceil(checked_steps(steps) / _THIRD_MESH), tol=math.inf)


def converge(
    problem: Problem,
    method: str,
    run: Run,
    mesh: Array,
    *,
    tol: float,
    most: int,
    footprint: MarchFootprint,
    limits: Array | None = None,
) -> Estimated:
    """Halve the mesh twice, and further until the relative error is below `tol`.

    No further mesh has more than `most` steps, or more than the `footprint` lets fit in memory. `limits` are
    those of the extrapolated controls.
    """
    footprint.require(_THIRD_MESH * len(mesh), f"a {method}", "Use fewer states or steps.")
    most = footprint.fitting(most)
    coarse = run(mesh, None)
    middle = run(halved(coarse.t), coarse)
    while True:
        fine = run(halved(middle.t), middle)
        rough = extrapolated(coarse, middle, limits)
        best = extrapolated(middle, fine, limits)
        estimated = compared(problem, method, rough, best, _least_errors(coarse, middle, fine, best))
        if estimated.relative_error <= tol or 2 * estimated.solution.steps > most:
            return estimated
        coarse, middle = middle, fine


def extrapolated(coarse: Trajectory, fine: Trajectory, limits: Array | None = None) -> Trajectory:
    """Parabolas on the coarse steps with Simpson's weights: both cancel the error of order h^2."""
    weights = 4 * fine.weights / 3
    weights[::2] -= coarse.weights / 3
    costates = None
    if coarse.costates and fine.costates:
        costates = _parabolas(coarse.costates, fine.costates)
    return Trajectory(
        fine.values,
        t=fine.t,
        weights=weights,
        states=_parabolas(coarse.states, fine.states),
        controls=_parabolas(coarse.controls, fine.controls, limits),
        costates=costates,
    )


def _parabolas(coarse: Piecewise, fine: Piecewise, limits: Array | None = None) -> Piecewise:
    """The correction is known at the coarse nodes. A node between two of them takes the mean of theirs."""
    corrections = (fine.values[::2] - coarse.values) / 3
    twice_each = np.repeat(corrections, 2, axis=0)
    values = fine.values + (twice_each[:-1] + twice_each[1:]) / 2
    return Piecewise(coarse.mesh, np.array([0, 0.5, 1]), values, limits)


def _least_errors(coarse: Trajectory, middle: Trajectory, fine: Trajectory, best: Trajectory) -> Array:
    """What two extrapolations can both miss, in each figure.

    Where the differences shrink by less than half, the rest of their series is more than the last one.

    At a switch the extrapolated control is clipped to its bounds. The objective along the curves then differs
    from the extrapolation of the objectives, by about as much as it is wrong.
    """
    with np.errstate(all="ignore"):
        table = np.array([figures(coarse), figures(middle), figures(fine)])
        earlier, later = np.diff(table, axis=0)
        ratio = earlier / later
        remainders = np.abs(later) / np.maximum(ratio - 1, _SLOWEST_SHRINKING)
        errors = np.where((ratio > 1) & (ratio < 2), remainders, 0)
        disagreement = abs(best.functionals().objective - (table[-1] + later / 3)[OBJECTIVE])
    errors[OBJECTIVE] = np.fmax(errors[OBJECTIVE], disagreement)
    return errors
