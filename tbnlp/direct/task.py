"""One problem on its way through the grids."""

import copy
import math
from contextlib import contextmanager
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from tbnlp.direct import hazards, statuses
from tbnlp.direct.failure import failure
from tbnlp.direct.ipopt import Runner
from tbnlp.direct.packing import Packing
from tbnlp.direct.sample import Iterate, Start
from tbnlp.direct.smoothing import is_rough
from tbnlp.direct.starts import Starts
from tbnlp.errors import SolveError
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import Array
from tbnlp.model.posedness import refuse_ill_posed
from tbnlp.model.problem import Problem, fixed_controls, values_of
from tbnlp.results.resampling import in_users_states
from tbnlp.results.solution import Solution
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import L1
from tbnlp.simulation.integrator import Integrator

_WIDEST, _NARROWEST = 1e-1, 1e-8
"""The smoothing, as a share of what it rounds off. The narrowest leaves a root's argument at rounding."""
_SADDLES = 3
"""A way down from a saddle may end on another. More in a row have not been seen."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A converged iterate, with the estimated error of its objective and of all else."""

    iterate: Iterate
    error: float
    errors: dict[str, float]

    @property
    def relative(self) -> float:
        return self.error / self.iterate.magnitude


@dataclass
class Effort:
    """IPOPT's iterations so far; and the same, each times the nodes of its grid."""

    iterations: int = 0
    work: int = 0
    most_work: float = math.inf

    @contextmanager
    def limited(self, work: float) -> Iterator[None]:
        """A block in which no run of IPOPT starts once this much more work has been done."""
        before, self.most_work = self.most_work, min(self.most_work, self.work + work)
        try:
            yield
        finally:
            self.most_work = before


class GaveUpError(SolveError):
    """A try has used up its work."""


class Task:
    """Solves on any grid, from the first of several starts that works.

    `tol` is the relative error that smoothing may add to the objective.
    """

    def __init__(self, problem: Problem, runner: Runner, guess: Solution | None, tol: float) -> None:
        self.problem, self.runner, self.values, self.tol = problem, runner, values_of(problem), tol
        self.fixed: Array = fixed_controls(problem)
        self.integrator, self.effort = Integrator(self.values), Effort()
        self.starts = Starts(self.integrator, self.fixed)
        self._has_guess = guess is not None
        self.first = next(self.adopted(chain(self.starts.guessed(guess) if guess else (), self._simple())))
        sample = self.first.sample(L1(50, 0), self.values, self.fixed)
        refuse_ill_posed(sample.values, self.fixed, sample.points, sample.atoms)
        functionals = self.values.model.derived(Hamiltonian).functionals.once(sample.atoms, sample.values.p)
        self._sides = np.where(functionals[1] < 0, -1.0, 1.0)
        self._guards = self.integrator.nonnegative.copy()
        self._plain_run = self.first.trajectory
        self._smoothing = 0.0
        """The share to which kinks and roots were last smoothed; 0 so long as the problem solves as it is."""

    @cached_property
    def growth(self) -> float:
        """How many times over the horizon a disturbance can grow by a factor e."""
        low, high = self.values.control_box
        levels = np.where(np.isnan(self.fixed), [low, high, (low + high) / 2], self.fixed)
        return self._plain_run.t[-1] / hazards.growth_time(self._plain_run, levels)

    @cached_property
    def first_growth(self) -> float:
        """The same under the first start's own controls."""
        run = self._plain_run
        return run.t[-1] / hazards.growth_time(run, run.controls(np.zeros(1)))

    @cached_property
    def span(self) -> float:
        """The widest range of a logarithm along the simple starts. A guess stands for them."""
        runs = [start.trajectory for start in self.starts.simple]
        spans = [np.ptp(run.states.values[:, run.values.model.logarithmic], axis=0) for run in runs]
        return float(np.concatenate(spans).max(initial=0))

    def in_logarithms(self) -> "Task | None":
        """The same task with logarithms for the states that can sink into a trough, if it has any."""
        other = copy.copy(self)
        other.values = self.integrator.logarithmic
        other._guards = self._guards & ~other.values.model.logarithmic
        if not other.values.model.logarithms:
            return None
        first = next(other.adopted([self.first if self._has_guess else self.starts.tuned]), None)
        if first is None:
            return None
        other.first = first
        return other

    def adopted(self, starts: Iterable[Start]) -> Iterator[Start]:
        """The starts in this task's own states. Logarithms are simulated, since a curve has lost its troughs."""
        logarithms = self.values.model.logarithms
        for start in starts:
            if start.trajectory.values.model.logarithms == logarithms:
                yield start
            elif not logarithms:
                yield start.in_users_states
            else:
                simulated = self.starts.under_controls_of(start.trajectory)
                yield from (run for run in simulated if run.trajectory.values.model.logarithms)

    def _simple(self) -> Iterator[Start]:
        """`Starts.simple`, computed only when one is needed."""
        yield from self.starts.simple

    def solve(self, grid: Grid, starts: Iterable[Start], *, tries: int = 3) -> Iterate:
        """The first converged iterate from these starts or the simple ones; else the first failure."""
        failures: list[Iterate] = []
        seen: list[Start] = []
        for start in self.adopted(chain(starts, self._simple())):
            if any(start is other for other in seen):
                continue
            seen.append(start)
            iterate = self._from(grid, start)
            if iterate.converged:
                return self._off_saddles(iterate)
            failures.append(iterate)
            if len(failures) >= tries:
                break
        return next((f for f in failures if f.status != statuses.NOT_FINITE), failures[0])

    def solve_or_raise(self, grid: Grid, start: Start) -> Iterate:
        """The optimum nearest to one start."""
        iterate = self.solve(grid, [replace(start, manner="local")], tries=1)
        if not iterate.converged:
            raise failure(self.problem, iterate, self.integrator)
        return iterate

    def _from(self, grid: Grid, start: Start) -> Iterate:
        if self._smoothing:
            return self._smoothed(grid, start)
        iterate = self._persist(grid, start, 0, patient=not self.values.model.derived(is_rough))
        if iterate.converged or not self.values.model.derived(is_rough):
            return iterate
        smoothed = self._smoothed(grid, start)
        if smoothed.converged or iterate.status not in statuses.LOST:
            return smoothed if smoothed.converged else iterate
        return self._run(grid, replace(start, warm=False, manner="cautious"), 0)

    def _persist(self, grid: Grid, start: Start, smoothing: float, *, patient: bool = True) -> Iterate:
        """Solve from one start, in other manners if its own fails."""
        iterate = self._run(grid, start, smoothing)
        if (start.warm or start.manner == "local") and not iterate.converged:
            iterate = self._run(grid, replace(start, warm=False, manner="bold"), smoothing)
        if iterate.status in statuses.LOST and patient:
            iterate = self._run(grid, replace(start, warm=False, manner="cautious"), smoothing)
        # A start of the wrong size gives scales, and so tolerances, that mean little.
        if iterate.converged and not start.warm and self._rescaled(iterate):
            iterate = self._run(grid, replace(iterate.start, warm=False, manner=start.manner), smoothing)
        return iterate

    def _smoothed(self, grid: Grid, start: Start) -> Iterate:
        """Narrow the smoothing until the objective settles. Its last change counts as error."""
        share = min(100 * self._smoothing, _WIDEST) if start.warm and self._smoothing else _WIDEST
        iterate = self._persist(grid, start, share)
        if not iterate.converged:
            return iterate
        change = iterate.size
        while share > 2 * _NARROWEST and change > self.tol * iterate.magnitude:
            narrower = self._persist(grid, iterate.start, share / 10, patient=False)
            if not narrower.converged:
                break
            # The bias falls about as the width does, so a ninth of this change is left. A third is safer.
            change = abs(narrower.objective - iterate.objective) / 3
            iterate, share = narrower, share / 10
        self._smoothing = share
        return replace(iterate, gap=iterate.gap + change)

    def _off_saddles(self, iterate: Iterate) -> Iterate:
        """Go down from a stationary point that is no minimum. One that cannot be left keeps its `escapes`."""
        sense, grid = self.values.model.sense, iterate.sample.grid
        for _ in range(_SADDLES):
            others = [other for start in iterate.escapes if (other := self._from(grid, start)).converged]
            if not others:
                break
            best = min(others, key=lambda other: sense * other.objective)
            # Each gap is what the solver may have left. A gain within those is noise on a flat optimum.
            if sense * (iterate.objective - best.objective) <= iterate.gap + best.gap + 1e-8 * iterate.size:
                return replace(iterate, escapes=())
            iterate = best
        return iterate

    def prepare(self, grid: Grid, start: Start, smoothing: float = 0) -> Packing:
        return self.runner.prepare(self.values, self.fixed, self._sides, grid, start, smoothing)

    def _run(self, grid: Grid, start: Start, smoothing: float) -> Iterate:
        if self.effort.work > self.effort.most_work:
            raise GaveUpError("The solve took too long.")
        iterate = self.runner.run(self.prepare(grid, start, smoothing), start, self._guards)
        self.effort.iterations += iterate.iterations
        self.effort.work += iterate.iterations * len(grid.t)
        if iterate.status in statuses.TIME_LIMITS:
            error = failure(self.problem, iterate, self.integrator)
            raise statuses.HaltedError(str(error), error.solution)
        if iterate.converged and (negative := self._guards & hazards.negative(iterate.start.trajectory)).any():
            if self._stay_positive(iterate, negative):
                return replace(iterate, status=statuses.FALSE_ROOT)
            self._guards &= ~negative
        return iterate

    def _stay_positive(self, iterate: Iterate, states: np.ndarray) -> bool:
        """Whether a simulation of the same controls keeps one of these negative states from being so."""
        run = iterate.start.trajectory
        simulated = next(self.starts.under_controls_of(run), None)
        if simulated is None:
            return True
        x = in_users_states(simulated.trajectory).states.values
        # One that stays at 0 is negative only by rounding.
        return bool(np.any(states & x.any(axis=0) & (x.min(axis=0) > 0.01 * run.states.values.min(axis=0))))

    def _rescaled(self, iterate: Iterate) -> bool:
        packing = self.prepare(iterate.sample.grid, iterate.start)
        return bool(np.abs(packing.of_totals[0]) < 1e-2 * iterate.size)
