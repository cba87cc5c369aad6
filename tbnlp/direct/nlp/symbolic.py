"""The NLP as CasADi expressions of the unknowns x and the given numbers p, with its exact derivatives.

`tbnlp.direct.nlp.matrices` has the formula.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import casadi as ca
from scipy import sparse

from tbnlp.arrays import reserve
from tbnlp.direct.nlp.equations import Equations
from tbnlp.direct.nlp.matrices import G, Matrices
from tbnlp.formulas.compiled import over_rows
from tbnlp.schemes.grid import Grid

_BYTES_TO_COPY = 100
"""For each entry of a matrix: a Python integer in a list, and a few vectors of CasADi."""


def at_each_node(function: ca.Function, grid: Grid) -> ca.Function:
    """A function of one node at all of them, with its arguments and results side by side."""
    constants = 2
    return over_rows(function, grid.node_count, shared=[constants])


class SymbolicNlp:
    """Each part is built when it is first asked for."""

    def __init__(self, equations: Equations, grid: Grid, matrices: Matrices) -> None:
        self._equations = equations
        self._grid = grid
        self._layout = layout = matrices.layout
        self.solvers: dict[Hashable, Any] = {}
        """Kept here, since one costs more to build than a few of its iterations."""

        self._linear = _linear_part(matrices)
        self._gather = _to_casadi(matrices.gather)
        self._scatter_to_g = _to_casadi(matrices.scatter[G:])
        self._scatter_to_f = _to_casadi(matrices.scatter[:G])
        self._chatter = _to_casadi(matrices.chatter)
        self._chatter_hessian = 2 * self._chatter.T @ self._chatter

        data_count = equations.data_count * grid.node_count
        self._x = ca.MX.sym("x", layout.unknown_count)
        self._p = ca.MX.sym("p", data_count + equations.constant_count)
        data, constants = ca.vertsplit(self._p, [0, data_count, self._p.numel()])
        self._node_arguments = [self._by_node(self._gather @ self._x), self._by_node(data), constants]
        self._scalar_arguments = [self._x[layout.scalar_unknowns], constants]

    @cached_property
    def nlp(self) -> dict[str, ca.MX]:
        """The problem, as casadi.nlpsol takes it."""
        node, scalars, layout = self._equations.node, self._equations.scalars, self._layout
        of_nodes = self._scatter_to_g @ ca.vec(self._at_nodes(node.value))
        of_scalars = scalars.value(*self._scalar_arguments)[G:, :]
        rows = self._linear @ self._x + of_nodes + _embedded(of_scalars, (0, 0), (layout.row_count, 1))

        running = self._at_nodes(node.objective) @ self._weights
        objective = self._grid.node_count * (running + scalars.objective(*self._scalar_arguments))
        objective += ca.sumsqr(self._chatter @ self._x)
        return {"x": self._x, "p": self._p, "f": objective, "g": ca.densify(rows)}

    @cached_property
    def first_derivatives(self) -> dict[str, ca.Function]:
        """As options of casadi.nlpsol."""
        x, p = self._x, self._p
        return {
            "grad_f": ca.Function("gradient", [x, p], [self.nlp["f"], self._gradient()]),
            "jac_g": ca.Function("jacobian", [x, p], [self.nlp["g"], self._jacobian()]),
        }

    @cached_property
    def second_derivatives(self) -> dict[str, ca.Function]:
        """As options of casadi.nlpsol."""
        objective_weight = ca.MX.sym("objective_weight")
        multipliers = ca.MX.sym("multipliers", self._layout.row_count)
        hessian = ca.triu(self._hessian(objective_weight, multipliers))
        return {
            "hess_lag": ca.Function("hessian", [self._x, self._p, objective_weight, multipliers], [hessian])
        }

    @cached_property
    def _weights(self) -> ca.DM:
        return ca.DM(self._grid.weights.tolist())

    def _by_node(self, vector: ca.MX) -> ca.MX:
        """A matrix with a column for each node."""
        return ca.reshape(vector, -1, self._grid.node_count)

    def _at_nodes(self, function: ca.Function, *more: ca.MX) -> ca.MX:
        return at_each_node(function, self._grid)(*self._node_arguments, *more)

    def _down_the_diagonal(self, function: ca.Function, *more: ca.MX) -> ca.MX:
        """The matrices of all nodes, as the diagonal blocks of one."""
        pattern = ca.kron(ca.Sparsity.diag(self._grid.node_count), function.sparsity_out(0))
        return ca.sparsity_cast(self._at_nodes(function, *more), pattern)

    def _gradient(self) -> ca.MX:
        layout = self._layout
        weighted = self._at_nodes(self._equations.node.gradient) @ ca.diag(self._weights)
        of_nodes = self._gather.T @ ca.vec(weighted)
        of_scalars = self._equations.scalars.gradient(*self._scalar_arguments)
        of_scalars = _embedded(of_scalars, (layout.scalar_unknowns.start, 0), (layout.unknown_count, 1))
        return self._grid.node_count * ca.densify(of_nodes + of_scalars) + self._chatter_hessian @ self._x

    def _jacobian(self) -> ca.MX:
        layout = self._layout
        at_nodes = self._down_the_diagonal(self._equations.node.jacobian)
        of_scalars = _embedded(
            self._equations.scalars.jacobian(*self._scalar_arguments)[G:, :],
            corner=(layout.scalar_rows.start, layout.scalar_unknowns.start),
            shape=(layout.row_count, layout.unknown_count),
        )
        return self._scatter_to_g @ (at_nodes @ self._gather) + of_scalars + self._linear

    def _hessian(self, objective_weight: ca.MX, multipliers: ca.MX) -> ca.MX:
        layout = self._layout
        of_objective = self._grid.node_count * objective_weight
        node_weights = self._scatter_to_f.T @ of_objective + self._scatter_to_g.T @ multipliers
        at_nodes = self._down_the_diagonal(self._equations.node.hessian, self._by_node(node_weights))
        scalar_weights = ca.vertcat(of_objective, multipliers[layout.scalar_rows, :])
        of_scalars = _embedded(
            self._equations.scalars.hessian(*self._scalar_arguments, scalar_weights),
            corner=(layout.scalar_unknowns.start, layout.scalar_unknowns.start),
            shape=(layout.unknown_count, layout.unknown_count),
        )
        of_nodes = self._gather.T @ (at_nodes @ self._gather)
        return of_nodes + objective_weight * self._chatter_hessian + of_scalars


def _linear_part(matrices: Matrices) -> ca.MX:
    """States with one operator share their matrix, which is copied from Python only once."""
    reserve(_BYTES_TO_COPY * sum(matrix.nnz for matrix in matrices.derivatives))
    distinct = {id(matrix): matrix for matrix in matrices.derivatives}
    copies = {key: _to_casadi(matrix) for key, matrix in distinct.items()}
    blocks = [copies[id(matrix)] for matrix in matrices.derivatives]
    top = int(matrices.layout.system_rows[0][0])
    height, width = matrices.readings.shape
    rows_below = height - top - sum(block.size1() for block in blocks)
    columns_after = width - sum(block.size2() for block in blocks)
    below = ca.DM(rows_below, columns_after)
    return ca.MX(ca.diagcat(ca.DM(top, 0), *blocks, below) + _to_casadi(matrices.readings))


def _embedded(block: ca.MX, corner: tuple[int, int], shape: tuple[int, int]) -> ca.MX:
    """A sparse matrix of this shape that holds only the block, with its first entry at the corner."""
    (top, left), (height, width) = corner, shape
    beside = ca.horzcat(ca.MX(block.size1(), left), block, ca.MX(block.size1(), width - left - block.size2()))
    return ca.vertcat(ca.MX(top, width), beside, ca.MX(height - top - block.size1(), width))


def _to_casadi(matrix: sparse.sparray) -> ca.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    reserve(_BYTES_TO_COPY * (matrix.nnz + matrix.shape[1]))
    # CasADi reads a list several times as fast as an array.
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data.tolist()))
