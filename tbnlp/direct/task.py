"""One problem on its way through the grids."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from tbnlp.direct.ipopt import Runner
from tbnlp.direct.sample import Iterate, Start
from tbnlp.direct.starts import Starts
from tbnlp.model.nodal import Array
from tbnlp.model.problem import Problem, fixed_controls, values_of
from tbnlp.schemes.grid import Grid

FLOOR = 1e-3
"""An objective nearer to 0 than this share of its size is held to an absolute tolerance."""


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

    def __init__(self, problem: Problem, runner: Runner) -> None:
        self.problem, self.runner, self.values = problem, runner, values_of(problem)
        self.fixed: Array = fixed_controls(problem)
        self.starts = Starts(self.values, self.fixed)
        self.iterations = 0
        self._simulations = self.starts.simulated()
        self._simulated: list[Start] = []

    def simulated(self) -> Iterator[Start]:
        """`Starts.simulated`, each computed once and only when it is needed."""
        yield from tuple(self._simulated)
        for start in self._simulations:
            self._simulated.append(start)
            yield start

    def solve(self, grid: Grid, starts: Iterable[Start], *, tries: int = 3) -> Iterate:
        """The first converged iterate from these starts and then the simulated ones; else the first failure."""
        failures: list[Iterate] = []
        seen: list[Start] = []
        for start in chain(starts, self.simulated()):
            if any(start is other for other in seen):
                continue
            seen.append(start)
            iterate = self._run(grid, start)
            if start.warm and not iterate.converged:
                iterate = self._run(grid, replace(start, warm=False))
            # A start of the wrong size gives scales, and so tolerances, that mean little.
            if iterate.converged and not start.warm and self._rescaled(iterate):
                iterate = self._run(grid, replace(iterate.start, warm=False))
            if iterate.converged:
                return iterate
            failures.append(iterate)
            if len(failures) >= tries:
                break
        return next((f for f in failures if f.status != "Invalid_Number_Detected"), failures[0])

    def _run(self, grid: Grid, start: Start) -> Iterate:
        iterate = self.runner.run(self.values, self.fixed, grid, start)
        self.iterations += iterate.iterations
        return iterate

    def _rescaled(self, iterate: Iterate) -> bool:
        packing = self.runner.prepare(self.values, self.fixed, iterate.sample.grid, iterate.start)
        return bool(np.abs(packing.of_totals[0]) < 1e-2 * iterate.size)
