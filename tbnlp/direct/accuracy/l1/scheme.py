"""The L1 scheme, as `solve` uses it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import Estimate
from tbnlp.direct.accuracy.l1.sequence import GridSequence, halvings, resolving_steps
from tbnlp.direct.accuracy.scheme import SEARCH_NODES, Scheme
from tbnlp.direct.nlp.footprint import Footprint
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import breakpoint_mesh
from tbnlp.results.solution import Solution
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import l1_grid

DEFAULT_STEPS = 500
"""A first-order scheme then has two or three digits, and takes about as long as the Gauss scheme."""
_MEMORY_TOL = 1e-6
"""The scheme's own error, about 1/steps, is larger on every grid that a tolerance can ask for."""


@dataclass(frozen=True)
class L1Scheme(Scheme):
    """`steps` steps or, given `tol`, as many more as that needs. They are as equal as breakpoints allow."""

    steps: int = DEFAULT_STEPS

    name = "l1"
    most_drift = 0.5
    """Its states may be off by this share while the objective is right. Beyond it, that would be luck."""

    @classmethod
    def from_options(cls, steps: int | None, tol: float | None, memory_tol: float | None) -> "L1Scheme":
        return cls(steps or DEFAULT_STEPS, tol, memory_tol)

    @classmethod
    def grid_of(cls, solution: Solution) -> Grid:
        return cls().grid_with(solution.steps, breakpoint_mesh(solution.trajectory.values))

    @property
    def description(self) -> str:
        return f"L1 on {self.steps} steps"

    @property
    def memory_tol(self) -> float:
        return _MEMORY_TOL if self.given_memory_tol is None else self.given_memory_tol

    def grid_with(self, steps: int, breakpoints: Array) -> Grid:
        """With a node at each breakpoint. Another scheme of first order need change only this."""
        return l1_grid(steps, self.memory_tol, breakpoints)

    def _grids_for(self, optimiser: Optimiser) -> Callable[[int], Grid]:
        return partial(self.grid_with, breakpoints=optimiser.breakpoints)

    def most_steps(self, values: ProblemValues) -> int:
        return Footprint.expected(values, self.memory_tol).fitting(limits.STEPS)

    def lack_of_memory(self, values: ProblemValues, steps: int) -> str | None:
        return Footprint.expected(values, self.memory_tol).lack(steps)

    def grid(self, optimiser: Optimiser, start: StartingPoint) -> Grid:
        return self.grid_with(self.steps, optimiser.breakpoints)

    def descend(self, optimiser: Optimiser, start: StartingPoint, mesh: Array | None = None) -> Estimate:
        sequence = GridSequence(optimiser, self._grids_for(optimiser), start)
        return sequence.solve(resolving_steps(self.steps, optimiser, start), self.tol)

    def descend_nearby(self, optimiser: Optimiser, start: StartingPoint) -> Estimate:
        """No grid has under a quarter of the steps, and the first is finer than a search needs."""
        counts = halvings(self.steps, optimiser)
        first = self.grid_with(min(self.steps, max(min(counts), 2 * SEARCH_NODES)), optimiser.breakpoints)
        nearest = optimiser.nearest_optimum(first, start)
        return GridSequence(optimiser, self._grids_for(optimiser), nearest.as_start).solve(counts, self.tol)
