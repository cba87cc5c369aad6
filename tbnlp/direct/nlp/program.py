"""The one NLP of every scheme, and its numbers at unknowns x and given numbers p.

It is the `Equations` of one node, joined by the `Matrices` of a grid. Here SciPy joins them, which takes no
time to set up. `symbolic` is the same NLP as CasADi expressions, for IPOPT.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from tbnlp.arrays import Array, Indices, joined
from tbnlp.direct.nlp.blocks import Square
from tbnlp.direct.nlp.equations import Equations
from tbnlp.direct.nlp.matrices import OBJECTIVE, G, Matrices, Timing, compact
from tbnlp.direct.nlp.substitution import Substitution
from tbnlp.direct.nlp.symbolic import SymbolicNlp, at_each_node
from tbnlp.formulas.compiled import Buffered
from tbnlp.model.operators import UnitForm
from tbnlp.schemes.grid import Grid


class Stationarity(NamedTuple):
    """f and g, the gradient of the Lagrangian f + multipliers . g, and about the diagonal of its Hessian."""

    objective: float
    rows: Array
    gradient: Array
    curvatures: Array


class _Transposes(NamedTuple):
    """SciPy takes longer to transpose a small matrix than to multiply by it."""

    linear: sparse.sparray
    gather: sparse.sparray
    squares_of_gather: sparse.sparray
    scatter: sparse.sparray


class Program:
    """The NLP on one grid."""

    def __init__(self, equations: Equations, grid: Grid, forms: Sequence[UnitForm], timing: Timing) -> None:
        self.equations = equations
        self.inventory = equations.inventory
        self.grid = grid
        self.forms = forms
        self.lags = timing.lags
        self.matrices = Matrices(equations, grid, forms, timing)
        self.layout = self.matrices.layout
        self.cell_sizes = self.matrices.cell_sizes
        self._calls: dict[ca.Function, Buffered] = {}
        """Each is taken out while it runs, so that no other thread writes to its buffer."""

    @staticmethod
    def given_numbers(data: Array, constants: Array) -> Array:
        """p, from a row of `NodeData` for each node and from the `Constants`."""
        return joined(data.ravel(), constants)

    @cached_property
    def symbolic(self) -> SymbolicNlp:
        return SymbolicNlp(self.equations, self.grid, self.matrices)

    @property
    def definitions(self) -> Square:
        """The rows that define states, integrals and denominators, such that few depend on a later one."""
        dynamics = self.layout.dynamics_in_time(self.grid)
        rows, unknowns = self.layout.rows.scalars, self.layout.unknowns.scalars
        return dynamics._replace(
            rows=np.concatenate([dynamics.rows, rows.denominators, rows.integrals]),
            unknowns=np.concatenate([dynamics.unknowns, unknowns.integrals, unknowns.denominators]),
        )

    def cell_sizes_at(self, places: Indices) -> Array:
        """For each unknown, the size of its cells among these places, which have a row for each node.

        A period's nodes share a place, so their sizes add up.
        """
        sizes = np.zeros(self.layout.unknown_count)
        np.add.at(sizes, places, self.cell_sizes[:, None])
        return sizes

    def stationarity(self, x: Array, p: Array, multipliers: Array) -> Stationarity:
        """How far a point is from meeting the NLP's conditions of first order."""
        matrices, transposed, scalars = self.matrices, self._transposes, self.layout.scalar_unknowns
        weights = self._row_weights(multipliers)
        results, slopes, bends = self._at_nodes(
            self.equations.node.stationarity, x, p, transposed.scatter @ weights
        )
        rows = matrices.scatter @ results
        rows[G:] += matrices.linear @ x
        gradient = transposed.gather @ slopes + transposed.linear @ multipliers
        curvatures = transposed.squares_of_gather @ bends

        scalar_rows = slice(G + self.layout.scalar_rows.stop)
        results, slopes, bends = self._of_scalars(
            self.equations.scalars.stationarity, x, p, weights[scalar_rows]
        )
        rows[scalar_rows] += results
        gradient[scalars] += slopes
        curvatures[scalars] += bends

        objective = self.grid.node_count * rows[OBJECTIVE]
        if matrices.chatter.nnz:
            of_chatter = self._chatter_hessian @ x
            objective += x @ of_chatter / 2
            gradient += of_chatter
            curvatures += self._chatter_hessian.diagonal()
        return Stationarity(float(objective), rows[G:], gradient, curvatures)

    def jacobian(self, x: Array, p: Array) -> sparse.csr_array:
        """Of g."""
        matrices, equations = self.matrices, self.equations
        jacobian = (
            self._scatter_to_g @ self._down_the_diagonal(equations.node.jacobian, x, p) @ matrices.gather
        )
        if equations.scalars.jacobian.nnz_out():
            jacobian += self._scalar_block(
                equations.scalars.jacobian, OBJECTIVE, G + jacobian.shape[0], x, p
            )[G:]
        return compact(jacobian) + matrices.linear

    def hessian(self, x: Array, p: Array, multipliers: Array) -> sparse.csr_array:
        """Of the Lagrangian, with both triangles."""
        equations, layout, transposed = self.equations, self.layout, self._transposes
        weights = self._row_weights(multipliers)
        at_nodes = self._down_the_diagonal(equations.node.hessian, x, p, transposed.scatter @ weights)
        hessian = transposed.gather @ (at_nodes @ self.matrices.gather)
        if equations.scalars.hessian.nnz_out():
            top, of_scalars = layout.scalar_unknowns.start, weights[: G + layout.scalar_rows.stop]
            hessian += self._scalar_block(equations.scalars.hessian, top, len(x), x, p, of_scalars)
        return hessian + self._chatter_hessian if self.matrices.chatter.nnz else hessian

    def adjoint(self, x: Array, p: Array, forces: Array) -> Array | None:
        """Multipliers for the dynamics' rows whose pull on each state equals these forces on x.

        The system is triangular in time, and substitution keeps each value's own digits, however small it is.
        The result is None where a derivative is not finite.
        """
        square = self.layout.dynamics_in_time(self.grid)
        try:
            substitution = Substitution(self.jacobian(x, p), square, pivot_threshold=0)
        except RuntimeError:
            return None
        multipliers = np.zeros(self.layout.row_count)
        multipliers[square.rows] = substitution.backward(forces[square.unknowns])
        return multipliers

    def kink_arguments(self, x: Array, p: Array) -> Array:
        """A row for each node, with the arguments of its own kinks and then those of the scalar formulas."""
        nodes = self.grid.node_count
        (of_nodes,) = self._at_nodes(self.equations.node_kink_arguments, x, p)
        (of_scalars,) = self._of_scalars(self.equations.scalar_kink_arguments, x, p)
        return np.hstack(
            [of_nodes.reshape(nodes, self.equations.kinks_per_node), np.tile(of_scalars, (nodes, 1))]
        )

    def _row_weights(self, multipliers: Array) -> Array:
        """The factor of each entry of [f; g] in the Lagrangian."""
        return joined(self.grid.node_count, multipliers)

    @cached_property
    def _transposes(self) -> _Transposes:
        matrices = self.matrices
        gather = matrices.gather.T.tocsr()
        return _Transposes(matrices.linear.T, gather, gather.power(2), matrices.scatter.T)

    @cached_property
    def _scatter_to_g(self) -> sparse.csr_array:
        return self.matrices.scatter.tocsr()[G:]

    @cached_property
    def _chatter_hessian(self) -> sparse.csr_array:
        return sparse.csr_array(2 * self.matrices.chatter.T @ self.matrices.chatter)

    def _at_nodes(self, function: ca.Function, x: Array, p: Array, *more: Array) -> list[Array]:
        """The nonzeros of a function of one node, node after node."""
        call = self._calls.pop(function, None) or Buffered(at_each_node(function, self.grid))
        data_count = self.equations.data_count * self.grid.node_count
        results = call(self.matrices.gather @ x, p[:data_count], p[data_count:], *more)
        self._calls[function] = call
        return results

    def _of_scalars(self, function: ca.Function, x: Array, p: Array, *more: Array) -> list[Array]:
        """The nonzeros of a function of the scalar unknowns."""
        call = self._calls.pop(function, None) or Buffered(function)
        constants = p[len(p) - self.equations.constant_count :]
        results = call(x[self.layout.scalar_unknowns], constants, *more)
        self._calls[function] = call
        return results

    def _down_the_diagonal(self, function: ca.Function, *arguments: Array) -> sparse.csr_array:
        """The matrices of all nodes, as the diagonal blocks of one."""
        pattern, nodes = function.sparsity_out(0), self.grid.node_count
        height, width = pattern.shape
        (entries,) = self._at_nodes(function, *arguments)
        rows = height * np.arange(nodes)[:, None] + np.array(pattern.row(), dtype=int)
        column_starts = joined(0, np.cumsum(np.tile(np.diff(pattern.colind()), nodes)))
        return sparse.csc_array(
            (entries, rows.ravel(), column_starts), (nodes * height, nodes * width)
        ).tocsr()

    def _scalar_block(
        self, function: ca.Function, top: int, height: int, *arguments: Array
    ) -> sparse.csr_array:
        """A derivative in the scalar unknowns, from the row `top` on in a matrix with a column for all x."""
        rows, columns = np.array(function.sparsity_out(0).get_triplet(), dtype=int)
        (entries,) = self._of_scalars(function, *arguments)
        places = top + rows, self.layout.scalar_unknowns.start + columns
        return sparse.csr_array((entries, places), (height, self.layout.unknown_count))
