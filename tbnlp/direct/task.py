"""One problem on its way through the grids."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from tbnlp.direct import hazards
from tbnlp.direct.failure import is_kinked
from tbnlp.direct.ipopt import Runner
from tbnlp.direct.packing import Packing
from tbnlp.direct.sample import FALSE_ROOT, Iterate, Start
from tbnlp.direct.starts import Starts
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import Array
from tbnlp.model.posedness import refuse_ill_posed
from tbnlp.model.problem import Problem, fixed_controls, values_of
from tbnlp.results.solution import Solution
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import L1

FLOOR = 1e-3
"""An objective nearer to 0 than this share of its size is held to an absolute tolerance."""

_LOST = "Maximum_Iterations_Exceeded", "Error_In_Step_Computation", "Search_Direction_Becomes_Too_Small"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A converged iterate, with the estimated error of its objective and of all else."""

    iterate: Iterate
    error: float
    errors: dict[str, float]

    @property
    def relative(self) -> float:
        return self.error / max(abs(self.iterate.objective), FLOOR * self.iterate.size)


class Task:
    """Solves on any grid, from the first of several starts that works."""

    def __init__(self, problem: Problem, runner: Runner, guess: Solution | None) -> None:
        self.problem, self.runner, self.values = problem, runner, values_of(problem)
        self.fixed: Array = fixed_controls(problem)
        self.starts = Starts(self.values, self.fixed)
        self.iterations = self.work = 0
        """IPOPT's iterations so far; and the same, each times the nodes of its grid."""
        self._simulations = self.starts.simulated()
        self._simulated: list[Start] = []
        self.first = next(chain(self.starts.guessed(guess) if guess else (), self.simulated()))
        sample = self.first.sample(L1(50, 0), self.values, self.fixed)
        refuse_ill_posed(sample.values, self.fixed, sample.points, sample.atoms)
        functionals = self.values.model.derived(Hamiltonian).functionals.once(sample.atoms, sample.values.p)
        self._sides = np.where(functionals[1] < 0, -1.0, 1.0)
        extremes = np.array([self.starts.low, self.starts.high, (self.starts.low + self.starts.high) / 2])
        self._levels = np.where(np.isnan(self.fixed), extremes, self.fixed)
        self._guards = hazards.nonnegative(self.first.trajectory, self._levels)

    @cached_property
    def growth(self) -> float:
        """How many times over the horizon a disturbance can grow by a factor e."""
        run = self.first.trajectory
        return run.t[-1] / hazards.growth_time(run, self._levels)

    def simulated(self) -> Iterator[Start]:
        """`Starts.simulated`, each computed once and only when it is needed."""
        yield from tuple(self._simulated)
        for start in self._simulations:
            self._simulated.append(start)
            yield start

    def solve(self, grid: Grid, starts: Iterable[Start], *, tries: int = 3) -> Iterate:
        """The first converged iterate from these starts or the simulated ones; else the first failure."""
        failures: list[Iterate] = []
        seen: list[Start] = []
        for start in chain(starts, self.simulated()):
            if any(start is other for other in seen):
                continue
            seen.append(start)
            iterate = self._run(grid, start)
            if (start.warm or start.manner == "local") and not iterate.converged:
                iterate = self._run(grid, replace(start, warm=False, manner="bold"))
            if iterate.status in _LOST and not is_kinked(iterate):
                iterate = self._run(grid, replace(start, warm=False, manner="cautious"))
            # A start of the wrong size gives scales, and so tolerances, that mean little.
            if iterate.converged and not start.warm and self._rescaled(iterate):
                iterate = self._run(grid, replace(iterate.start, warm=False))
            if iterate.converged:
                return iterate
            failures.append(iterate)
            if len(failures) >= tries or is_kinked(iterate):
                break
        return next((f for f in failures if f.status != "Invalid_Number_Detected"), failures[0])

    def prepare(self, grid: Grid, start: Start) -> Packing:
        return self.runner.prepare(self.values, self.fixed, self._sides, grid, start)

    def _run(self, grid: Grid, start: Start) -> Iterate:
        iterate = self.runner.run(self.prepare(grid, start), start, self._guards)
        self.iterations += iterate.iterations
        self.work += iterate.iterations * len(grid.t)
        if (
            iterate.converged
            and (negative := self._guards & hazards.negative(iterate.start.trajectory)).any()
        ):
            if hazards.is_false_root(iterate.start.trajectory, negative):
                return replace(iterate, status=FALSE_ROOT)
            self._guards &= ~negative
        return iterate

    def _rescaled(self, iterate: Iterate) -> bool:
        packing = self.prepare(iterate.sample.grid, iterate.start)
        return bool(np.abs(packing.of_totals[0]) < 1e-2 * iterate.size)
