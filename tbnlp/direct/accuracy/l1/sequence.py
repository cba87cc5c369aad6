"""Grids of equal steps, from coarse to fine.

The optimum on each starts the next, and the last three give the error.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from tbnlp.direct.accuracy.estimate import Estimate
from tbnlp.direct.accuracy.l1.error import GRIDS, estimated
from tbnlp.direct.accuracy.scheme import SEARCH_NODES
from tbnlp.direct.nlp.footprint import Footprint
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.failure import is_hopeless
from tbnlp.direct.search.growth import STEPS_PER_GROWTH
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.properties.features import features_of
from tbnlp.results.trajectory import Trajectory, root_mean_square
from tbnlp.schemes.grid import Grid

_COARSEST = 25
"""On fewer steps a first-order scheme is too far off to start the next grid, or to tell its error."""
_RATIO = 4
"""Of the steps on two neighbouring grids.

All coarser grids together then have a third of the last one's steps.
"""
_RESOLVED = 0.03
"""Straight lines must follow each starting state to this share, which is about two digits."""
_MOST_FOR_TOL = 64_000
"""A tolerance is given up here, where a solve takes gigabytes. The Gauss scheme is the way to more digits."""
_AIM_BEYOND = 1.2
"""The steps for a tolerance are raised by this factor, so that one more grid is enough."""
_LEAST_RATIO, _MOST_RATIO = 2, 8
"""Grids that differ less show no error.

One that differs more gets a poor start, and may be finer than needed.
"""

# The first of three grids has found another optimum, or a false one, where its change exceeds all of these.
_OF_NEXT_CHANGE = 20
"""At first order, a change is `_RATIO` times the next. At second order it would be 16 times."""
_OF_OBJECTIVE, _OF_SIZE = 0.1, 1e-2
"""A smaller change does no harm to the estimate, whatever its cause."""


def resolving_steps(steps: int, optimiser: Optimiser, start: StartingPoint) -> list[int]:
    """Grids up to `steps`: three or more where they fit, and none too coarse for the dynamics."""
    least = _COARSEST
    needed = max(STEPS_PER_GROWTH * optimiser.growth.at_worst, len(optimiser.breakpoints) - 1)
    while least < steps and (least < needed or not _resolves(least, start.trajectory)):
        least *= 2
    counts = [steps]
    while min(counts) // _RATIO >= least:
        counts.insert(0, min(counts) // _RATIO)
    return counts if len(counts) >= GRIDS else halvings(steps, optimiser)


def halvings(steps: int, optimiser: Optimiser) -> list[int]:
    """The closest grids that still show an error, and have a step between any two breakpoints."""
    return [count for count in (steps // 4, steps // 2) if count >= len(optimiser.breakpoints) - 1] + [steps]


def _resolves(steps: int, run: Trajectory) -> bool:
    mesh = np.linspace(0, run.t[-1], steps + 1)
    states = run.states(run.t)
    lines = np.column_stack([np.interp(run.t, mesh, column) for column in run.states(mesh).T])
    misses = root_mean_square(states - lines, run.weights)
    return bool(np.all(misses <= _RESOLVED * root_mean_square(states, run.weights)))


class GridSequence:
    """One start's way through the grids. `grid_with` makes a grid of so many steps."""

    def __init__(self, optimiser: Optimiser, grid_with: Callable[[int], Grid], start: StartingPoint) -> None:
        self._optimiser = optimiser
        self._grid_with = grid_with
        self._start = start
        self._solved: list[Iterate] = []
        self._failed: list[Iterate] = []

    def solve(self, counts: list[int], tol: float | None) -> Estimate:
        """The optimum on the last of these counts of steps or, given `tol`, on a grid that is fine enough."""
        for steps in counts:
            self._solve_on(steps, may_fail=steps != counts[-1])
        answer = self._solved[-1]
        if len(self._solved) == GRIDS and _first_is_astray(*self._solved):
            del self._solved[0]
        while len(self._solved) < GRIDS:  # Where the coarser grids gave nothing, finer ones tell the error.
            self._solve_on(2 * self._finest_steps)
        estimate = self._estimated(answer)

        most = Footprint.expected(answer.values, answer.grid.memory_tol).fitting(_MOST_FOR_TOL)
        while tol is not None and estimate.relative_error > tol and self._finest_steps < most:
            ratio = np.clip(_AIM_BEYOND * estimate.relative_error / tol, _LEAST_RATIO, _MOST_RATIO)
            self._solve_on(min(math.ceil(ratio * self._finest_steps), most))
            estimate = self._estimated(self._solved[-1])
        return estimate

    def _estimated(self, answer: Iterate) -> Estimate:
        """Grids that all miss a pulse agree with each other, and tell nothing of the error."""
        estimate = estimated(answer, self._solved[-GRIDS:])
        if features_of(answer.values).slips_between(self._solved[-1].trajectory.t):
            return Estimate(answer, math.inf, dict.fromkeys(estimate.errors, math.inf))
        return estimate

    @property
    def _finest_steps(self) -> int:
        return self._solved[-1].grid.node_count

    def _solve_on(self, steps: int, *, may_fail: bool = False) -> None:
        budget = self._optimiser.budget
        budget.give_up_if_spent()
        iterate = self._optimiser.solve(
            self._grid_with(steps), self._starts_for(steps), tries=self._tries_on(steps)
        )
        if iterate.converged:
            self._solved.append(iterate)
            return
        budget.give_up_if_spent()
        self._failed.append(iterate)
        if not may_fail or (not self._solved and is_hopeless(self._failed)):
            raise self._optimiser.failure(iterate)

    def _tries_on(self, steps: int) -> int:
        """Runs on a coarse grid are cheap.

        A finer one tries the last optimum, if there is one, and the start.
        """
        if steps < SEARCH_NODES:
            return 3
        return 2 if self._solved else 1

    def _starts_for(self, steps: int) -> Iterator[StartingPoint]:
        """The start comes first if it is an optimum on a grid that is at least half as fine."""
        if self._start.is_minimum and len(self._start.trajectory.t) > steps / 2:
            yield self._start
        if self._solved:
            yield self._solved[-1].as_start
        yield self._start


def _first_is_astray(coarse: Iterate, middle: Iterate, fine: Iterate) -> bool:
    change = abs(middle.objective - coarse.objective)
    next_change = abs(fine.objective - middle.objective)
    return change > max(
        _OF_NEXT_CHANGE * next_change, _OF_OBJECTIVE * fine.magnitude, _OF_SIZE * fine.objective_size
    )
