"""A rough list of a problem's local optima, from many starts on one coarse grid.

Each start is a simulation under a shaped control, and gets a single run of IPOPT to a loose tolerance. The
grid is Gauss's, in logarithms where a state has troughs: L1's would get the growth of an outbreak wrong, and
in plain states IPOPT moves a wave by only its own width in each iteration.

After n starts have led to w different optima, about w (n - 1)/(n - w - 2) are expected in all, if nothing is
known of the sizes of their basins. The survey stops once that is below w + 1/2, which is where

    n > 2 w^2 + 3 w + 2:     after 8 starts for one optimum, 17 for two, and 30 for three.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.direct.accuracy.gauss import meshes
from tbnlp.direct.accuracy.gauss.first_mesh import first_mesh, known_breaks
from tbnlp.direct.answers import Answer
from tbnlp.direct.nlp.footprint import Footprint
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.starting_point import Manner, Remedy, StartingPoint
from tbnlp.direct.search.budget import WORK
from tbnlp.direct.search.growth import STEPS_PER_GROWTH
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.direct.search.shapes import Shapes
from tbnlp.model.values import ProblemValues
from tbnlp.results.trajectory import Trajectory
from tbnlp.schemes.gauss import NODES_PER_ELEMENT, GaussGrid
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import l1_grid

_FEWEST_STARTS, _MOST_STARTS = 2, 30
"""The first two are the least and the most control. The last are what the rule asks for three optima."""
_APART = 2.5e-3
"""Optima whose costs are closer than this share count as one in that rule, as either would do."""
_MOST_FAILURES = 4
"""In a row. The coarse grid then cannot hold this problem, and each failure takes as long as five optima."""
_MOST_WORK = WORK / 4
"""Some seconds, on a small model."""
_SMALL_FOOTPRINT = 12e3
"""Bytes for each node, with four states at order 1. An iteration's time is in proportion to its bytes."""
_MILD_GROWTH = 4
"""With time for fewer e-fold growths no outbreak comes and goes, and the states respond nearly linearly."""

_FEWEST_ELEMENTS, _USUAL_ELEMENTS = 6, 24
"""The first can show that a start leads back to the answer. Fewer than the second merge some optima."""
_USUAL_FOOTPRINT, _MOST_FOOTPRINT = 8e6, 64e6
"""A large model gets fewer elements, so that an iteration takes some 0.03 s, and at most 0.3 s."""
_GROWTHS_PER_ELEMENT, _MOST_ELEMENTS = 3, 120
"""Equal elements serve wherever a wave moves. Past the last, each start gets a mesh that follows its own."""
_TOL = 1e-3
"""For the grading of the mesh, and its square for the memory. Optima that differ by less are as good."""

_SAME_COST, _NEAR_COST = 1e-5, 1e-2
"""Two runs found one optimum if their costs agree to the first share, or to the second under one policy."""
_SAME_POLICY, _PARTS = 0.1, 8
"""Policies agree if each control's means over so many parts of the horizon do, to this share of its size."""


class Survey:
    """The optima besides a `known` one, if any. Of a `count` of starts, the `failures` have led to none."""

    def __init__(self, optimiser: Optimiser, known: Answer | None) -> None:
        self._growths = max(optimiser.growth.at_worst, optimiser.growth.through_delays)
        self._is_mild = (
            known is not None and self._growths < _MILD_GROWTH and _is_nearly_convex(optimiser.values)
        )
        self.optimiser = optimiser if self._is_mild else optimiser.in_logarithms or optimiser
        self.count = 0
        self._known = known
        self.failures = 0
        self._failures_in_a_row = 0
        self._others: list[Iterate] = []

    @property
    def others(self) -> list[Iterate]:
        """Best first."""
        return sorted(self._others, key=lambda each: each.cost)

    def from_shapes(self, count: int | None, seed: int) -> None:
        """From so many starts, or else from as many as the problem calls for."""
        budget = self.optimiser.budget
        shapes = Shapes(self.optimiser.starts, self._best_curves, seed)
        last_work = budget.work + _MOST_WORK / effort_of(self.optimiser.values, self._usual_elements)
        for tried in range(count or _MOST_STARTS):
            if not count and tried >= _FEWEST_STARTS and (budget.work > last_work or self._is_done(tried)):
                break
            self.from_starts(shapes.next(self._best_curves))

    def from_starts(self, starts: Iterable[StartingPoint]) -> None:
        for start in self.optimiser.adopted(starts):
            self.count += 1
            optimum = self._optimum_from(start)
            self.failures += optimum is None
            self._failures_in_a_row = 0 if optimum else self._failures_in_a_row + 1
            if optimum and not self._is_known(optimum):
                same = [other for other in self._others if _is_same(optimum, other)]
                self._others = [other for other in self._others if other not in same]
                self._others.append(min([optimum, *same], key=lambda each: each.cost))

    def _is_done(self, tried: int) -> bool:
        keeps_failing = self._known and self._failures_in_a_row >= _MOST_FAILURES
        if keeps_failing or (self._is_mild and not (self._others or self.failures)):
            return True
        found = [*self._others, *([self._known_on_grid or self._known.iterate] if self._known else [])]
        costs = np.sort([each.cost for each in found])
        optima = 1 + int(np.sum(np.diff(costs) > _APART * min((each.magnitude for each in found), default=0)))
        return tried > 2 * optima**2 + 3 * optima + 2

    @property
    def _best_curves(self) -> Trajectory:
        optima = self._others + ([self._known.iterate] if self._known else [])
        if not optima:
            return self.optimiser.first_start.trajectory
        return min(optima, key=lambda each: each.cost).trajectory

    def _optimum_from(self, start: StartingPoint) -> Iterate | None:
        """With no retry, since another start is as likely to converge, and may find more."""
        remedy = self._known.iterate.remedy if self._known else Remedy()
        with self.optimiser.budget.limited(0):
            rough = replace(start, manner=Manner.ROUGH, remedy=remedy)
            iterate = self.optimiser.solve(self._grid_for(start), [rough], tries=1)
        return iterate if iterate.converged and not iterate.held_denominators else None

    def _grid_for(self, start: StartingPoint) -> Grid:
        """L1 serves where Gauss cannot have an element between any two breakpoints."""
        optimiser, values = self.optimiser, self.optimiser.values
        most = _fitting(values, min(_MOST_ELEMENTS, meshes.most_elements(values) // 2), _MOST_FOOTPRINT)
        if len(known_breaks(values)) > most:
            usual = NODES_PER_ELEMENT * _fitting(values, most, _USUAL_FOOTPRINT)
            steps = max(usual, len(optimiser.breakpoints), int(STEPS_PER_GROWTH * self._growths))
            return l1_grid(steps, _TOL**2, optimiser.breakpoints)
        elements = max(self._usual_elements, int(self._growths / _GROWTHS_PER_ELEMENT))
        mesh = first_mesh(optimiser, start, elements if elements <= most else None, _TOL)
        return GaussGrid(mesh, _TOL**2, damps_chatter=True)

    @cached_property
    def _usual_elements(self) -> int:
        if self._is_mild:
            return _FEWEST_ELEMENTS
        return _fitting(self.optimiser.values, _USUAL_ELEMENTS, _USUAL_FOOTPRINT)

    def _is_known(self, optimum: Iterate) -> bool:
        """The answer is solved for on our grid only where its own curves do not show that."""
        if self._known is None or (isinstance(optimum.grid, GaussGrid) and wastes(self._known, optimum)):
            return False
        if _is_same(optimum, self._known.iterate):
            return True
        return self._known_on_grid is not None and _is_same(optimum, self._known_on_grid)

    @cached_property
    def _known_on_grid(self) -> Iterate | None:
        """None where the grid does not hold it, as when it is a saddle."""
        assert self._known is not None
        known, replayed = self._known.iterate, self._known.judged.replay.lagrangian
        start = next(self.optimiser.adopted([known.as_start]), None)
        optimum = self._optimum_from(start) if start else None
        if optimum is None or _has_same_policy(optimum, known):
            return optimum
        return optimum if abs(optimum.objective - (replayed or np.inf)) <= _TOL * known.magnitude else None


def wastes(answer: Answer, optimum: Iterate) -> bool:
    """Whether the answer's controls truly cost more than an optimum, as L1's can where they switch."""
    replayed = answer.judged.replay.lagrangian
    return (
        replayed is not None
        and optimum.values.model.sense * replayed > optimum.cost + _APART * optimum.magnitude
    )


def effort_of(values: ProblemValues, elements: int = _USUAL_ELEMENTS) -> float:
    """About how much longer the same work takes than on a small model without memory."""
    return max(1, _footprint(values, elements) / (NODES_PER_ELEMENT * elements * _SMALL_FOOTPRINT))


def _fitting(values: ProblemValues, elements: int, footprint: float) -> int:
    """So many elements, or the most that have this footprint."""
    fitting = bisect_right(range(1, elements + 1), footprint, key=partial(_footprint, values))
    return max(fitting, _FEWEST_ELEMENTS)


def _footprint(values: ProblemValues, elements: int) -> float:
    return Footprint(values, is_factorised=True).bytes_on(NODES_PER_ELEMENT * elements)


def _is_nearly_convex(values: ProblemValues) -> bool:
    """Whether nothing but its dynamics keeps a problem from being convex."""
    return not (values.free or values.model.has_equalities)


def _is_same(one: Iterate, other: Iterate) -> bool:
    """Mirror images are one optimum. A coarse grid moves a switch by a node, and so makes many out of one."""
    gap = abs(one.cost - other.cost) - one.solver_error - other.solver_error
    size = min(one.magnitude, one.sizes.objective)
    return gap <= _SAME_COST * size or (gap <= _NEAR_COST * size and _has_same_policy(one, other))


def _has_same_policy(one: Iterate, other: Iterate) -> bool:
    """Whether the free constants agree, and each control's means over a few parts of the horizon."""
    for name, size in one.sizes.free_constants.items():
        if abs(one.values.chosen[name] - other.values.chosen[name]) > _SAME_POLICY * size:
            return False
    means = np.array([_means(one.trajectory), _means(other.trajectory)])
    gaps, sizes = np.ptp(means, axis=0), np.abs(means).max(axis=(0, 1))
    least = _TOL * one.values.control_box.span.clip(max=1) + TINY
    return bool(np.all(gaps <= _SAME_POLICY * np.maximum(sizes, least)))


def _means(run: Trajectory) -> Array:
    samples = 64
    times = run.duration * (np.arange(_PARTS * samples) + 0.5) / (_PARTS * samples)
    return run.controls(times).reshape(_PARTS, samples, -1).mean(axis=1)
