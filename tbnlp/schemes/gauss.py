"""The Gauss scheme, of order 8: four Gauss points in each element of any mesh.

The rate f is a cubic on each element. The state is its fractional integral, projected back onto those cubics:

    y = W f,     W_ij = (1/w_i) * integral of l_i(t) (I^a l_j)(t) dt.

So the derivative is the inverse of W, or of c + W where there is an instant term c f. Projection makes the
discrete adjoint the same scheme run backward, and the optimiser finds no quadrature error to exploit. At
order 1 this is Gauss collocation. docs/methods.md has the derivation and the sources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tbnlp.arrays import Array
from tbnlp.model.operators import UnitForm, grouped
from tbnlp.results.piecewise import lagrange, loosened, with_own_starts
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
_BYTES_PER_WEIGHT = 75
"""As measured while the matrices of a memory are built at two orders."""

_NODES_AND_EDGES = np.r_[0, POINTS, 1]

_TO_LEFT, _TO_RIGHT = lagrange(POINTS, np.array([0.0, 1.0]))
"""These take an element's values at the nodes to those of their cubic at its ends."""


class _Sides(NamedTuple):
    """Values at both ends of each element, which may jump from one element to the next."""

    left: Array
    right: Array

    @classmethod
    def of_cubics(cls, at_nodes: Array) -> "_Sides":
        return cls(_TO_LEFT @ by_element(at_nodes), _TO_RIGHT @ by_element(at_nodes))

    def around(self, at_nodes: Array) -> Array:
        """With the values at the nodes between them. The axes are element, point and column."""
        return np.concatenate([self.left[:, None], by_element(at_nodes), self.right[:, None]], axis=1)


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
        self._integrals: dict[float, _Integral] = {}

    def _build_system(self, form: UnitForm) -> DerivativeSystem:
        return inverted(self._blocks(form))

    def _build_instant_system(self, form: UnitForm) -> DerivativeSystem:
        weight = form.instant_weight
        blocks = [each._replace(own=each.own + weight * np.eye(len(each.own))) for each in self._blocks(form)]
        system = inverted(blocks)
        return replace(system, end=system.end + weight * self._rate_reading(system, self.element_count))

    def _blocks(self, form: UnitForm) -> list[TimeBlock]:
        """W, in blocks of time."""
        if not form.has_memory:
            return self._collocation_blocks()
        integral = self._integral(form)
        is_dense = self.memory_tol == 0 or self.node_count <= _DENSE_UP_TO
        block_size = self.node_count if is_dense else _BLOCK
        return list(compressed(integral.to_nodes, integral.to_end, self.weights, block_size, self.memory_tol))

    def _rate_reading(self, system: DerivativeSystem, edge: int) -> Array:
        """What takes a system's vector to the rate just before a mesh point, which is not the first."""
        return _TO_RIGHT @ system.matrix[(edge - 1) * NODES_PER_ELEMENT : edge * NODES_PER_ELEMENT]

    def _differentiate_instant(self, form: UnitForm, y: Array) -> Differentiated:
        return self.differentiate(form, y)

    def differentiate(self, form: UnitForm, y: Array) -> Differentiated:
        if not form.has_memory:
            return self.system(form).differentiate(y)
        integral, weight = self._integral(form), form.instant_weight
        rates = np.linalg.solve(integral.to_nodes + weight * np.eye(len(y)), y)
        last_rate = _TO_RIGHT @ rates[-NODES_PER_ELEMENT:]
        return Differentiated(rates, end=float(integral.to_end @ rates + weight * last_rate))

    def bytes_of_weights(self, form: UnitForm) -> float:
        return _BYTES_PER_WEIGHT * self.node_count**2 * form.has_memory

    def on_mesh(self, mesh: Array) -> Grid:
        return GaussGrid(mesh, self.memory_tol)

    def reading(self, form: UnitForm, edge: int) -> Array:
        system = self.system(form)
        if edge == 0:
            return np.zeros(system.size)
        if form.has_memory:
            integral = self._integral(form).to_edges[edge] @ system.matrix[: self.node_count]
        else:  # The memory after each element is the integral up to there.
            integral = 1.0 * (np.arange(system.size) == self.node_count + edge - 1)
        return integral + form.instant_weight * self._rate_reading(system, edge)

    def state_curve(self, forms: Sequence[UnitForm], y: Array, rates: Array) -> Curve:
        edges = np.zeros((len(self.mesh), len(forms)))
        ordinary_integral = np.cumsum(self.weights[:, None] * rates, axis=0)
        edges[1:] = ordinary_integral[NODES_PER_ELEMENT - 1 :: NODES_PER_ELEMENT]
        for form, states in grouped(forms).items():
            if form.has_memory:
                edges[:, states] = self._integral(form).to_edges @ rates[:, states]

        weights = np.array([form.instant_weight for form in forms])
        if not weights.any():
            return _through_edges(y, edges)
        of_rates = _Sides.of_cubics(weights * rates)
        sides = _Sides(edges[:-1] + of_rates.left, edges[1:] + of_rates.right)
        return Curve(*with_own_starts(_NODES_AND_EDGES, sides.around(y)))

    def costate_curve(
        self, forms: Sequence[UnitForm], costates: Array, gradients: Mapping[int, Array]
    ) -> Curve:
        sides = _Sides(*np.empty((2, self.element_count, len(forms))))
        for form, states in grouped(forms).items():
            own = {edge: gradient[states] for edge, gradient in gradients.items()}
            sides.left[:, states], sides.right[:, states] = self._costate_sides(
                form, costates[:, states], own
            )

        if list(gradients) == [self.element_count] and not any(form.instant_weight for form in forms):
            return _through_edges(costates, np.vstack([sides.left, sides.right[-1]]))
        rows = sides.around(costates)
        # The mesh has a short element for each pulse, so the value just before it can stand in.
        for element, states in self._pulsed_elements(forms, costates, gradients):
            rows[element][:, states] = rows[element - 1, -1, states]
        return Curve(*loosened(_NODES_AND_EDGES, rows))

    def _costate_sides(self, form: UnitForm, costates: Array, gradients: Mapping[int, Array]) -> _Sides:
        if form.instant_weight:
            instant_part = form.instant_weight * self._sources(form, costates, gradients)
            of_instant = _Sides.of_cubics(instant_part)
            of_integral = self._costate_sides(form.integral_part, costates - instant_part, gradients)
            return _Sides(of_instant.left + of_integral.left, of_instant.right + of_integral.right)
        if form.has_memory:
            return self._fractional_sides(form, costates, gradients)
        return _ordinary_sides(costates, gradients)

    def _sources(self, form: UnitForm, costates: Array, gradients: Mapping[int, Array]) -> Array:
        """The right-sided derivative of the costates at the nodes, with each gradient in it as a pulse."""
        weights = self.weights[:, None]
        forces = sum(np.outer(self.reading(form, edge), gradient) for edge, gradient in gradients.items())
        sources = np.ascontiguousarray(self.system(form).sources(weights * costates, np.asarray(forces)))
        for edge, gradient in gradients.items():
            by_element(sources)[edge - 1] += np.outer(_TO_RIGHT, gradient)
        return sources / weights

    def control_curve(self, u: Array) -> Curve:
        return Curve(POINTS, u)

    def chatter(self) -> sparse.sparray:
        """The highest mode times the element's length. So a switch pays about what a misplaced one costs."""
        if not self.damps_chatter:
            return super().chatter()
        return sparse.kron(sparse.diags_array(self.lengths), TOP_MODE[None])

    def projected_kernel(self, form: UnitForm, edge: int) -> Array:
        """At the nodes, the projection of k(s - t) for the mesh point s with this place. It is 0 after s."""
        if not form.has_memory:
            return 1.0 * (self.t < self.mesh[edge])
        return self._integral(form).to_edges[edge] / self.weights

    def _integral(self, form: UnitForm) -> _Integral:
        order = form.kernel_order
        if order not in self._integrals:
            self._integrals[order] = _Integral(projected(order, self.mesh), at_edges(order, self.mesh))
        return self._integrals[order]

    def _collocation_blocks(self) -> list[TimeBlock]:
        """At order 1 each element is a block, and all that it must know of the past is y at its left edge."""
        own = own_block(1)
        recall = np.ones((NODES_PER_ELEMENT, 1))
        decay = np.ones((1, 1))
        first, *later = (TimeBlock(h * own, recall, decay, store=h * SHARES[None]) for h in self.lengths)
        return [first._replace(recall=recall[:, :0], decay=decay[:, :0]), *later]

    def _fractional_sides(self, form: UnitForm, costates: Array, gradients: Mapping[int, Array]) -> _Sides:
        """A costate is each gradient times k(its time - t), plus the right-sided integral of its sources."""
        order = form.kernel_order
        integral = self._integral(form)
        weights = self.weights[:, None]
        regular = weights * costates
        for edge, gradient in gradients.items():
            regular = regular - np.outer(integral.to_edges[edge], gradient)
        sources = np.linalg.solve(integral.to_nodes.T, regular) / weights

        mirrored_mesh = 1 - self.mesh[::-1]
        edges = (at_edges(order, mirrored_mesh) @ sources[::-1])[::-1]
        for edge, gradient in gradients.items():
            edges[:edge] += np.outer(form.kernel(self.mesh[edge] - self.mesh[:edge]), gradient)

        # Where it is unbounded at an element's end, that element's polynomial speaks for it.
        right = edges[1:].copy()
        for edge, gradient in gradients.items():
            extrapolated = _TO_RIGHT @ by_element(costates)[edge - 1]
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
