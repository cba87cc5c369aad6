"""What every scheme gives on the time interval [0, 1]: nodes, weights, delays and derivatives, as matrices.

A function is known by its values at the nodes t_i. Its integral is the sum of w_i times those values, and
between the nodes it is the sum of l_i(t) times them, where l_i is the Lagrange polynomial of node i on its
own element and 0 elsewhere. y stands for a state less its initial value.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbnlp.arrays import Array, Places
from tbnlp.errors import ProblemError
from tbnlp.model.operators import Operator, Operators
from tbnlp.model.points import SAME_TIME
from tbnlp.results.piecewise import Piecewise, gauss_rule, lagrange, nearest_points, places

_SLIVER = 1e-15
"""A delay that is a whole number of steps leaves pieces this short, by rounding."""


_MERGED = 3 * SAME_TIME
"""A time that was merged with a neighbour, and that with an end, is at most this far from its mesh point."""


@dataclass(frozen=True, eq=False)
class DerivativeSystem:
    """A derivative as a sparse system in v = [y at the nodes, memory].

    The matrix of a fractional derivative is full. The memory is a few extra unknowns that sum up the past, so
    that the system is sparse. `matrix @ v` is the derivative at the nodes, followed by rows that must be 0
    and so define the memory. `end @ v` is y at time 1. `positions` places each entry of v in time, counted in
    nodes.
    """

    matrix: sparse.csc_array
    end: Array
    positions: Array

    @property
    def size(self) -> int:
        return len(self.end)

    def with_memory(self, y: Array) -> Array:
        """v, from its part at the nodes."""
        nodes = len(y)
        if nodes == self.size:
            return y
        memory_rows = splu(self.matrix[nodes:, nodes:], permc_spec="NATURAL")
        return np.r_[y, memory_rows.solve(-(self.matrix[nodes:, :nodes] @ y))]


class Differentiated(NamedTuple):
    """The derivative of y at the nodes, and y itself at time 1."""

    derivative: Array
    end: float


class Curve(NamedTuple):
    """The `points` and `values` of a `Piecewise` on the grid's mesh."""

    points: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Shift:
    """A function at t - delay is `inside @ its values at the nodes + outside @ its history at times`."""

    inside: sparse.csr_array
    outside: sparse.csr_array
    times: Array


class Grid(ABC):
    """A mesh of elements. Each has its nodes at the same `points`, with the same `shares` as weights.

    `t` and `weights` run over all nodes. The memory of a derivative may be off by the share `memory_tol`.
    """

    name: ClassVar[str]
    """The key of its scheme in `tbnlp.results.methods.METHODS`."""
    has_equal_cells: ClassVar[bool]
    """Whether its nodes have the same weight, but for what marks force."""
    damps_chatter = False
    """Whether the objective has a small cost for `chatter`."""

    def __init__(self, mesh: Array, points: Array, shares: Array, memory_tol: float) -> None:
        self.mesh = mesh
        self.points = points
        self.memory_tol = memory_tol
        self.lengths = np.diff(mesh)
        self.t = places(mesh, points)
        self.weights = np.outer(self.lengths, shares).ravel()
        self.element_count = len(self.lengths)
        self.node_count = len(self.t)
        self.ends_on_node = bool(points[-1] == 1)
        self._systems: dict[Operator, DerivativeSystem] = {}
        self._shifts: dict[float, Shift] = {}

    @abstractmethod
    def _build_system(self, operator: Operator) -> DerivativeSystem:
        """The derivative, with its memory compressed to `memory_tol`."""

    @abstractmethod
    def differentiate(self, operator: Operator, y: Array) -> Differentiated:
        """What `system` gives for y, but with no compression.

        Sensitivities need it to be smooth in the order.
        """

    @abstractmethod
    def reading(self, operator: Operator, edge: int) -> Array:
        """What takes the vector of `system` to y at the mesh point with this place."""

    @abstractmethod
    def state_curve(self, operators: Operators, y: Array, rates: Array) -> Curve:
        """y between the nodes, from y and its derivative at the nodes. Each state has a column."""

    @abstractmethod
    def costate_curve(self, operators: Operators, costates: Array, gradients: Mapping[int, Array]) -> Curve:
        """The costates between the nodes.

        `gradients` are those of what the states cost at some mesh points, by their places. The last is among
        them.
        """

    @abstractmethod
    def control_curve(self, u: Array) -> Curve:
        """The controls between the nodes."""

    def on_mesh(self, mesh: Array) -> "Grid":
        """The same scheme on a mesh whose points have moved a little. Only a grid with marks needs it."""
        raise ProblemError(f"sensitivity: the {self.name} grid cannot move its nodes. Use another scheme.")

    def chatter(self) -> sparse.sparray:
        """The matrix that measures how a control swings between the nodes.

        It has no rows unless that is damped.
        """
        return sparse.csr_array((0, self.node_count))

    @property
    def key(self) -> Hashable:
        """Grids with equal keys have equal matrices."""
        return self.name, self.memory_tol, self.damps_chatter, self.mesh.tobytes()

    def edges_at(self, times: Array) -> Places:
        """The places in the mesh of these times, each of which must be one of its points."""
        edges = nearest_points(self.mesh, times)
        if np.any(np.abs(self.mesh[edges] - times) > _MERGED):
            raise ProblemError(
                f"scheme: the {self.name} grid has no node at the end of a period or at an inner time. "
                "Use another scheme."
            )
        return edges

    def periods(self, ends: Array) -> Places:
        """The number of each node's period. Ends that were merged into one mesh point count once."""
        edges = np.setdiff1d(self.edges_at(ends), [0, self.element_count])
        return np.repeat(
            np.searchsorted(edges, np.arange(self.element_count), side="right"), len(self.points)
        )

    def system(self, operator: Operator) -> DerivativeSystem:
        """The derivative as a sparse system."""
        if operator not in self._systems:
            self._systems[operator] = self._build_system(operator)
        return self._systems[operator]

    def shift(self, delay: float) -> Shift:
        """The projection (1/w_i) * integral of l_i(t) x(t - delay) dt. The delay need not fit the mesh."""
        if delay not in self._shifts:
            self._shifts[delay] = self._build_shift(delay)
        return self._shifts[delay]

    def polynomials(self, at_nodes: Array) -> Piecewise:
        """The polynomial through the values at the nodes, in each element."""
        return Piecewise(self.mesh, self.points, at_nodes)

    def _build_shift(self, delay: float) -> Shift:
        # Between these cuts both l_i(t) and x(t - delay) are polynomials, so a Gauss rule is exact.
        cuts = np.union1d(self.mesh, np.minimum(self.mesh + delay, 1))
        is_piece = np.diff(cuts) > _SLIVER
        starts = cuts[:-1][is_piece]
        lengths = np.diff(cuts)[is_piece]
        points, shares = gauss_rule(len(self.points) + 1)
        times = starts[:, None] + lengths[:, None] * points
        project = self._basis(times).T @ sparse.diags_array(np.outer(lengths, shares).ravel())
        # Each row is divided by its own sum, which is w_i, so that a constant stays exactly constant.
        project = (sparse.diags_array(1 / project.sum(axis=1)) @ project).tocsc()

        reads_history = starts + lengths / 2 < delay
        history_count = int(reads_history.sum()) * len(points)
        inside = project[:, history_count:] @ self._basis(times[~reads_history] - delay)
        outside = project[:, :history_count]
        return Shift(inside.tocsr(), outside.tocsr(), times=times[reads_history].ravel() - delay)

    def _basis(self, times: Array) -> sparse.csr_array:
        """Every l_i at these times. Each row of the times lies within one element."""
        per_element = len(self.points)
        element = np.clip(np.searchsorted(self.mesh, times.mean(axis=1)) - 1, 0, self.element_count - 1)
        values = lagrange(self.points, (times - self.mesh[element, None]) / self.lengths[element, None])
        columns = np.broadcast_to(element[:, None, None] * per_element + np.arange(per_element), values.shape)
        row_starts = np.arange(times.size + 1) * per_element
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), row_starts), shape=(times.size, self.node_count)
        )
