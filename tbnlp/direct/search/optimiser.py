"""The inner of a solve's two loops: a local optimum on one grid, from the first start and remedy that work.

    for each start                      the last grid's optimum, a guess, or a simulation
        for each remedy                 none, shifted roots, smoothed kinks (`remedies`)
            run, and retry              without multipliers, cautiously, or rescaled (`runs`)
            if that has converged:      go down from any ridge or saddle, and stop

Nothing is remembered from one call to the next. A start that is an optimum carries the remedy that it needed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp import statuses
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.scaled import ScaledNlp
from tbnlp.direct.nlp.starting_point import Manner, StartingPoint
from tbnlp.direct.search import remedies
from tbnlp.direct.search.budget import Budget, log
from tbnlp.direct.search.failure import failure
from tbnlp.direct.search.growth import Growth
from tbnlp.direct.search.runs import Runs
from tbnlp.direct.search.starts import Starts
from tbnlp.errors import SolveError
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import breakpoint_mesh
from tbnlp.properties.posedness import refuse_misstated
from tbnlp.results.solution import Solution
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import l1_grid
from tbnlp.simulation.adaptive.integrator import Integrator

_PROBE_STEPS = 50
"""The first start is read on so many steps, for the signs of its slopes and denominators alone."""
_MOST_SADDLES = 3
"""A way down from a saddle may end on another. More in a row have not been seen."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimiser:
    """One problem, in the states of `values`, with the outer constants that those have.

    A remedy may add `tol` to the objective's relative error. Every mesh must have the `breakpoints`.
    """

    values: ProblemValues
    breakpoints: Array
    tol: float
    runs: Runs
    first_start: StartingPoint
    has_guess: bool
    growth: Growth

    @classmethod
    def of(
        cls, problem: Problem, values: ProblemValues, ipopt: Ipopt, guess: Solution | None, tol: float
    ) -> "Optimiser":
        """In the user's states. It refuses a problem whose first start shows that it has no optimum."""
        starts = Starts(Integrator(values), FixedControls.of(values))
        guessed = next(starts.guessed(guess), None) if guess else None
        first = (guessed or starts.simple[0]).in_users_states
        breakpoints = breakpoint_mesh(values)
        probe = first.on_grid(l1_grid(_PROBE_STEPS, 0, breakpoints), values, starts.fixed)
        refuse_misstated(probe.values, probe.points, probe.atoms)
        signs = np.where(probe.functionals.denominators < 0, -1.0, 1.0)
        return cls(
            values=values,
            breakpoints=breakpoints,
            tol=tol,
            runs=Runs(problem, ipopt, starts, Budget(), denominator_signs=signs),
            first_start=first,
            has_guess=guess is not None,
            growth=Growth(first, starts, is_users_guess=guess is not None),
        )

    def solve(self, grid: Grid, starts: Iterable[StartingPoint], *, tries: int) -> Iterate:
        """The first optimum from so many starts: these, and then the simple ones. Else the first failure."""
        failures: list[Iterate] = []
        untried = islice(_without_repeats(self.adopted(chain(starts, self._simple_starts()))), tries)
        for start in untried:
            iterate = self._with_remedies(grid, start)
            if iterate.converged:
                optimum = self._off_saddles(self._off_ridge(iterate, start))
                # Where IPOPT was lost on its way, rounding has decided which optimum it found. A constant
                # control would later expose a poor one, but none meets an equality. So the next start must.
                if iterate.was_lost and not start.is_warm and self.values.model.has_equalities:
                    return self._against(optimum, next(untried, None))
                return optimum
            failures.append(iterate)
            if not self.budget.covers():
                break
        # A start at which a formula has no value says least about the problem.
        return next((failed for failed in failures if failed.status != statuses.NOT_FINITE), failures[0])

    def _with_remedies(self, grid: Grid, start: StartingPoint) -> Iterate:
        """Solve from one start, and take out more of what is rough for as long as that fails."""
        failed = remedies.solved(self.runs, grid, self.values, start, self.tol)
        if failed.converged:
            return failed
        for remedy in remedies.stronger(start.remedy, start.on_grid(grid, self.values, self.fixed), failed):
            if not self.budget.covers():
                break
            log.debug("  again %s", remedy)
            other = remedies.solved(self.runs, grid, self.values, replace(start, remedy=remedy), self.tol)
            if other.converged:
                return other
            if not remedy.shifted_roots:  # The kinks may have hidden why the problem fails.
                failed = other
        return failed

    def _off_ridge(self, iterate: Iterate, start: StartingPoint) -> Iterate:
        """Go down from a start on which IPOPT stayed only because it lies on a kink."""
        if start.is_minimum or iterate.remedy.without_kinks or not remedies.sits_on_kink(iterate.solution):
            return iterate
        smoothed = replace(iterate.remedy, without_kinks=True)
        log.debug("  again %s, since it sits on one", smoothed)
        return self._against(iterate, replace(iterate.as_start, is_minimum=False, remedy=smoothed))

    def _off_saddles(self, iterate: Iterate) -> Iterate:
        """Go down from a stationary point that is no minimum. One that cannot be left keeps its `escapes`.

        Where the way down has no end, the iterate has not converged.
        """
        for _ in range(_MOST_SADDLES):
            if iterate.escapes:
                log.debug("  down both sides of a saddle")
            starts = (replace(start, remedy=iterate.remedy) for start in iterate.escapes)
            tried = [self._with_remedies(iterate.grid, start) for start in starts]
            converged = [other for other in tried if other.converged]
            if not converged:
                return next((other for other in tried if other.status == statuses.DIVERGING), iterate)
            best = min(converged, key=lambda other: other.cost)
            if not best.improves_on(iterate):
                return replace(iterate, escapes=())
            iterate = best
        return iterate

    def _against(self, optimum: Iterate, start: StartingPoint | None) -> Iterate:
        """The better of this optimum and the one from another start, on the same grid."""
        if start is None or not optimum.converged:
            return optimum
        other = self._off_saddles(self._with_remedies(optimum.grid, start))
        return other if other.converged and other.improves_on(optimum) else optimum

    def nearest_optimum(self, grid: Grid, start: StartingPoint) -> Iterate:
        """The optimum nearest to one start. It raises where there is none."""
        iterate = self.solve(grid, [replace(start, manner=Manner.LOCAL)], tries=1)
        if not iterate.converged:
            raise self.failure(iterate)
        return iterate

    def failure(self, iterate: Iterate) -> SolveError:
        """The error for an iterate that did not converge."""
        return failure(self.runs.problem, iterate, self.integrator)

    def scaled_nlp(self, grid: Grid, start: StartingPoint) -> ScaledNlp:
        """The NLP of the problem as it is written."""
        return self.runs.scaled_nlp(grid, self.values, start)

    @cached_property
    def in_logarithms(self) -> "Optimiser | None":
        """The same, with logarithms for the states that can sink into a trough. Both share one budget."""
        other = replace(self, values=self.integrator.logarithmic)
        if not other.values.model.logarithms:
            return None
        first = next(other.adopted([self.first_start if self.has_guess else self.starts.tuned]), None)
        return None if first is None else replace(other, first_start=first)

    def adopted(self, starts: Iterable[StartingPoint]) -> Iterator[StartingPoint]:
        """The starts in our own states. A curve has lost its troughs, so logarithms are simulated."""
        logarithms = self.values.model.logarithms
        for start in starts:
            if start.trajectory.values.model.logarithms == logarithms:
                yield start
            elif not logarithms:
                yield start.in_users_states
            else:
                simulated = self.starts.under_controls_of(start.trajectory)
                yield from (run for run in simulated if run.trajectory.values.model.logarithms)

    def _simple_starts(self) -> Iterator[StartingPoint]:
        """As a generator, so that they are simulated only when one is needed."""
        yield from self.starts.simple

    @property
    def starts(self) -> Starts:
        return self.runs.starts

    @property
    def budget(self) -> Budget:
        return self.runs.budget

    @property
    def ipopt(self) -> Ipopt:
        return self.runs.ipopt

    @property
    def fixed(self) -> FixedControls:
        return self.starts.fixed

    @property
    def integrator(self) -> Integrator:
        return self.starts.integrator


def _without_repeats(starts: Iterable[StartingPoint]) -> Iterator[StartingPoint]:
    seen: list[StartingPoint] = []
    for start in starts:
        if not any(start.repeats(other) for other in seen):
            seen.append(start)
            yield start
