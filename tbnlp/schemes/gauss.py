"""The Gauss scheme, of order 8: four Gauss points in each element of any mesh.

The rate f is a cubic on each element. The state is its fractional integral, projected back onto those cubics:

    y = W f,     W_ij = (1/w_i) * integral of l_i(t) (I^a l_j)(t) dt.

So the derivative is the inverse of W. Projection makes the discrete adjoint the same scheme run backward, and
the optimiser finds no quadrature error to exploit. At order 1 this is Gauss collocation. docs/methods.md has
the derivation and the sources.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tbnlp.arrays import Array
from tbnlp.model.operators import Operator, Operators
from tbnlp.results.piecewise import lagrange, loosened
from tbnlp.schemes.compression import TimeBlock, compressed, inverted
from tbnlp.schemes.grid import Curve, DerivativeSystem, Differentiated, Grid
from tbnlp.schemes.projection import (
    NODES_PER_ELEMENT,
    POINTS,
    SHARES,
    TOP_MODE,
    at_edges,
    own_block,
    projected,
)

_BLOCK = 6 * NODES_PER_ELEMENT
"""Nodes in a block of time. A longer one has a larger full matrix, and a shorter one more memory unknowns."""
_DENSE_UP_TO = 4 * _BLOCK
"""On so few nodes, the memory unknowns would cost more than the full matrix."""


_NODES_AND_EDGES = np.r_[0, POINTS, 1]


class _Sides(NamedTuple):
    """The costates at both ends of each element. They jump from one to the next at an inner time."""

    left: Array
    right: Array


class _Integral(NamedTuple):
    """The matrices that take f to y at the nodes, which is W, and to y at the mesh points."""

    to_nodes: Array
    to_edges: Array

    @property
    def to_end(self) -> Array:
        return self.to_edges[-1]


class GaussGrid(Grid):
    """The Gauss points of a mesh.

    On a singular arc the objective hardly feels a control's highest Legendre mode, and the nodes miss half of
    what it does to the states. The optimiser exploits that by chattering, unless the grid `damps_chatter`.
    """

    name = "gauss"
    has_equal_cells = False

    def __init__(self, mesh: Array, memory_tol: float, *, damps_chatter: bool = False) -> None:
        super().__init__(mesh, POINTS, SHARES, memory_tol)
        self.damps_chatter = damps_chatter
        self._integrals: dict[Operator, _Integral] = {}

    def _build_system(self, operator: Operator) -> DerivativeSystem:
        if not operator.has_memory:
            return inverted(self._collocation_blocks())
        integral = self._integral(operator)
        is_dense = self.memory_tol == 0 or self.node_count <= _DENSE_UP_TO
        block_size = self.node_count if is_dense else _BLOCK
        blocks = compressed(integral.to_nodes, integral.to_end, self.weights, block_size, self.memory_tol)
        return inverted(list(blocks))

    def differentiate(self, operator: Operator, y: Array) -> Differentiated:
        if not operator.has_memory:
            system = self.system(operator)
            extended = system.with_memory(y)
            return Differentiated((system.matrix @ extended)[: len(y)], end=extended[-1])
        integral = self._integral(operator)
        rates = np.linalg.solve(integral.to_nodes, y)
        return Differentiated(rates, end=float(integral.to_end @ rates))

    def on_mesh(self, mesh: Array) -> Grid:
        return GaussGrid(mesh, self.memory_tol)

    def reading(self, operator: Operator, edge: int) -> Array:
        system = self.system(operator)
        if not operator.has_memory:  # The memory after each element is y there.
            return 1.0 * (np.arange(system.size) == self.node_count + edge - 1) * (edge > 0)
        return self._integral(operator).to_edges[edge] @ system.matrix[: self.node_count]

    def state_curve(self, operators: Operators, y: Array, rates: Array) -> Curve:
        edges = np.zeros((len(self.mesh), len(operators)))
        ordinary_integral = np.cumsum(self.weights[:, None] * rates, axis=0)
        edges[1:] = ordinary_integral[NODES_PER_ELEMENT - 1 :: NODES_PER_ELEMENT]
        for operator, states in operators.groups().items():
            if operator.has_memory:
                edges[:, states] = self._integral(operator).to_edges @ rates[:, states]
        return _through_edges(y, edges)

    def costate_curve(self, operators: Operators, costates: Array, gradients: Mapping[int, Array]) -> Curve:
        sides = _Sides(*np.empty((2, self.element_count, len(operators))))
        for operator, states in operators.groups().items():
            own = {edge: gradient[states] for edge, gradient in gradients.items()}
            if operator.has_memory:
                found = self._fractional_sides(operator, costates[:, states], own)
            else:
                found = _ordinary_sides(costates[:, states], own)
            sides.left[:, states], sides.right[:, states] = found
        if list(gradients) == [self.element_count]:
            return _through_edges(costates, np.vstack([sides.left, sides.right[-1]]))
        rows = np.concatenate([sides.left[:, None], by_element(costates), sides.right[:, None]], axis=1)
        return Curve(*loosened(_NODES_AND_EDGES, rows))

    def control_curve(self, u: Array) -> Curve:
        return Curve(POINTS, u)

    def chatter(self) -> sparse.sparray:
        """The highest mode times the element's length. So a switch pays about what a misplaced one costs."""
        if not self.damps_chatter:
            return super().chatter()
        return sparse.kron(sparse.diags_array(self.lengths), TOP_MODE[None])

    def projected_kernel(self, operator: Operator, edge: int) -> Array:
        """At the nodes, the projection of k(s - t) for the mesh point s with this place. It is 0 after s."""
        if not operator.has_memory:
            return 1.0 * (self.t < self.mesh[edge])
        return self._integral(operator).to_edges[edge] / self.weights

    def _integral(self, operator: Operator) -> _Integral:
        if operator not in self._integrals:
            order = operator.kernel_order
            self._integrals[operator] = _Integral(projected(order, self.mesh), at_edges(order, self.mesh))
        return self._integrals[operator]

    def _collocation_blocks(self) -> list[TimeBlock]:
        """At order 1 each element is a block, and all that it must know of the past is y at its left edge."""
        own = own_block(1)
        recall = np.ones((NODES_PER_ELEMENT, 1))
        decay = np.ones((1, 1))
        first, *later = (TimeBlock(h * own, recall, decay, store=h * SHARES[None]) for h in self.lengths)
        return [first._replace(recall=recall[:, :0], decay=decay[:, :0]), *later]

    def _fractional_sides(
        self, operator: Operator, costates: Array, gradients: Mapping[int, Array]
    ) -> _Sides:
        """A costate is each gradient times k(its time - t), plus the right-sided integral of its sources."""
        order = operator.kernel_order
        integral = self._integral(operator)
        weights = self.weights[:, None]
        regular = weights * costates
        for edge, gradient in gradients.items():
            regular = regular - np.outer(integral.to_edges[edge], gradient)
        sources = np.linalg.solve(integral.to_nodes.T, regular) / weights

        mirrored_mesh = 1 - self.mesh[::-1]
        edges = (at_edges(order, mirrored_mesh) @ sources[::-1])[::-1]
        for edge, gradient in gradients.items():
            edges[:edge] += np.outer(operator.kernel(self.mesh[edge] - self.mesh[:edge]), gradient)

        # Where it is unbounded at an element's end, that element's polynomial speaks for it.
        right = edges[1:].copy()
        for edge, gradient in gradients.items():
            extrapolated = lagrange(POINTS, np.ones(())) @ by_element(costates)[edge - 1]
            right[edge - 1] = np.where(gradient == 0, right[edge - 1], extrapolated)
        return _Sides(edges[:-1], right)


def by_element(rows: Array, per_element: int = NODES_PER_ELEMENT) -> Array:
    """A table with its rows grouped: the axes are element, row within it, and column."""
    return rows.reshape(len(rows) // per_element, per_element, rows.shape[1])


def top_coefficients(at_nodes: Array) -> Array:
    """The size of the highest Legendre coefficient in each element, for each column."""
    return np.abs(np.einsum("k,ekv->ev", TOP_MODE, by_element(at_nodes)))


def _ordinary_sides(costates: Array, gradients: Mapping[int, Array]) -> _Sides:
    """Backward from the end. An element's change is a fixed sum over its nodes, each less its right edge."""
    across = np.linalg.solve(own_block(1).T, SHARES)[::-1]
    elements = by_element(costates)
    sides = _Sides(*np.empty((2, len(elements), costates.shape[1])))
    later = np.zeros(costates.shape[1])
    for k in reversed(range(len(elements))):
        right = later + gradients.get(k + 1, 0)
        later = right + across @ (elements[k] - right)
        sides.left[k], sides.right[k] = later, right
    return sides


def _through_edges(at_nodes: Array, edges: Array) -> Curve:
    """Polynomials of degree 5, through the nodes and both edges of each element."""
    values = np.insert(at_nodes, np.arange(len(edges)) * NODES_PER_ELEMENT, edges, axis=0)
    return Curve(_NODES_AND_EDGES, values)
