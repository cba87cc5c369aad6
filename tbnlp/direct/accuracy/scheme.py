"""What a scheme must do: choose its grids, carry a start through them, and estimate the optimum's error.

The matrices of one grid are a `tbnlp.schemes.grid.Grid`. docs/extending.md shows how to add a scheme.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import Estimate
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.model.values import ProblemValues
from tbnlp.results.methods import METHODS, Method
from tbnlp.results.solution import Solution
from tbnlp.schemes.grid import Grid

SEARCH_NODES = 100
"""The fewest nodes on which to tell local optima apart. A coarser grid merges them."""


@dataclass(frozen=True)
class Scheme(ABC):
    """A scheme with its options.

    Given `tol`, it refines until the objective's relative error is below that.
    """

    steps: int | None = None
    tol: float | None = None
    given_memory_tol: float | None = None

    name: ClassVar[str]
    """What `scheme=` and `Solution.method` call it."""
    fits_mesh: ClassVar[bool] = False
    """Whether its mesh can follow a solution.

    Logarithms need that, and so does a mend of what a replay shows.
    """
    most_drift: ClassVar[float] = math.inf
    """The share by which its states may differ from their replay, in an answer that counts as right."""

    @classmethod
    @abstractmethod
    def from_options(cls, steps: int | None, tol: float | None, memory_tol: float | None) -> "Scheme":
        """From the options of `solve`, with this scheme's defaults for those that were left out."""

    @classmethod
    @abstractmethod
    def grid_of(cls, solution: Solution) -> Grid:
        """The grid on which a solution was found."""

    @property
    @abstractmethod
    def description(self) -> str:
        """What a note calls it."""

    @property
    @abstractmethod
    def memory_tol(self) -> float:
        """The user's, or one that is well below the scheme's own error."""

    @abstractmethod
    def most_steps(self, values: ProblemValues) -> int:
        """The largest `steps` that fits in memory."""

    @abstractmethod
    def lack_of_memory(self, values: ProblemValues, steps: int) -> str | None:
        """The figures for a message, if so many steps would not fit."""

    @abstractmethod
    def grid(self, optimiser: Optimiser, start: StartingPoint) -> Grid:
        """The grid that the options ask for, before any refinement."""

    @abstractmethod
    def descend(self, optimiser: Optimiser, start: StartingPoint, mesh: Array | None = None) -> Estimate:
        """An optimum with its errors, or a SolveError.

        A scheme that `fits_mesh` begins on `mesh`, if given.
        """

    @abstractmethod
    def descend_nearby(self, optimiser: Optimiser, start: StartingPoint) -> Estimate:
        """The same for the optimum nearest to the start, which a coarse grid could lose."""

    def descend_again(self, optimiser: Optimiser, start: StartingPoint, mesh: Array) -> Estimate:
        """The same after an answer on `mesh` that its replay did not uphold."""
        return self.descend(optimiser, start, mesh)

    def beside(self, optimiser: Optimiser, neighbour: Solution) -> Estimate | None:
        """A shortcut from the solution of a neighbouring problem, where the scheme has one."""
        return None

    @property
    def method(self) -> Method:
        return METHODS[self.name]

    @property
    def is_adaptive(self) -> bool:
        """Whether it may choose its own mesh."""
        return self.fits_mesh and self.tol is not None
