"""The Gauss scheme, as `solve` uses it."""

from dataclasses import dataclass

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import Estimate
from tbnlp.direct.accuracy.gauss import meshes
from tbnlp.direct.accuracy.gauss.first_mesh import first_mesh, following
from tbnlp.direct.accuracy.gauss.refinement import Refinement
from tbnlp.direct.accuracy.scheme import SEARCH_NODES, Scheme
from tbnlp.direct.nlp.footprint import Footprint
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.model.values import ProblemValues
from tbnlp.results.solution import Solution
from tbnlp.schemes.gauss import GaussGrid
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.projection import NODES_PER_ELEMENT

_DEFAULT_TOL = 1e-6
"""Where the scheme is named without steps or a tolerance. Papers print about six digits."""
_TOL_OF_GRADING = 1e-8
"""A mesh that the user named is never refined, so it is graded for all the digits that IPOPT gives."""
_MEMORY_SHARE = 1e-5
"""The memory's tolerance, as a share of the objective's.

It is far smaller, since growth magnifies its error.
"""
_LEAST_MEMORY_TOL = 1e-13
"""Smaller singular values are rounding."""
_NEARLY = 0.9
"""A search grid that is only this far short of its nodes is not worth doubling."""


@dataclass(frozen=True)
class GaussScheme(Scheme):
    """A first mesh of `steps` equal elements, or one that is fitted to the start.

    Given `tol`, it is refined.
    """

    name = "gauss"
    fits_mesh = True

    @classmethod
    def from_options(cls, steps: int | None, tol: float | None, memory_tol: float | None) -> "GaussScheme":
        return cls(steps, _DEFAULT_TOL if steps is None and tol is None else tol, memory_tol)

    @classmethod
    def grid_of(cls, solution: Solution) -> Grid:
        return GaussGrid(solution.trajectory.states.mesh / solution.trajectory.duration, cls().memory_tol)

    @property
    def description(self) -> str:
        return "the Gauss scheme"

    @property
    def memory_tol(self) -> float:
        if self.given_memory_tol is not None:
            return self.given_memory_tol
        return max(_MEMORY_SHARE * (self.tol or 0), _LEAST_MEMORY_TOL)

    def most_steps(self, values: ProblemValues) -> int:
        return meshes.most_elements(values)

    def lack_of_memory(self, values: ProblemValues, steps: int) -> str | None:
        return Footprint.expected(values).lack(NODES_PER_ELEMENT * steps)

    def grid(self, optimiser: Optimiser, start: StartingPoint) -> Grid:
        return GaussGrid(
            first_mesh(optimiser, start, self.steps, self.tol or _TOL_OF_GRADING), self.memory_tol
        )

    def descend(self, optimiser: Optimiser, start: StartingPoint, mesh: Array | None = None) -> Estimate:
        mesh = self.grid(optimiser, start).mesh if mesh is None else mesh
        return Refinement(optimiser, self.memory_tol, self.tol).solve(start, mesh)

    def descend_nearby(self, optimiser: Optimiser, start: StartingPoint) -> Estimate:
        grid = self.grid(optimiser, optimiser.first_start)
        while self.steps is None and grid.node_count < _NEARLY * SEARCH_NODES:
            grid = GaussGrid(meshes.halved(grid.mesh), self.memory_tol)
        return self.descend(optimiser, optimiser.nearest_optimum(grid, start).as_start, grid.mesh)

    def descend_again(self, optimiser: Optimiser, start: StartingPoint, mesh: Array) -> Estimate:
        """On a mesh that follows the new start too."""
        return self.descend(optimiser, start, following(optimiser, start, mesh))

    def beside(self, optimiser: Optimiser, neighbour: Solution) -> Estimate | None:
        """One solve on the neighbour's mesh, if that meets `tol`.

        It has no errors for the slopes of an outer loop.
        """
        if neighbour.method != self.name or optimiser.values.freedom.outer:
            return None
        return Refinement(optimiser, self.memory_tol, self.tol).on_mesh_of(neighbour)
