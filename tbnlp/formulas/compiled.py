"""CasADi expressions as NumPy functions of many points at once."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from tbnlp.algebra.matrices import SparseMatrices, Sparsity
from tbnlp.arrays import Array

Outputs = TypeVar("Outputs", bound=NamedTuple)

NO_SYMBOLS = ca.SX(0, 1)
"""The point of a formula that reads constants alone, or the constants of one that reads only a point."""
NO_NUMBERS = np.empty(0)
"""What stands for `NO_SYMBOLS` in a call."""

_FEW_ROWS = 32
"""A function is mapped for each count of rows up to this, and for its multiples. Other counts are cut up."""
_WIDE = 4
"""Where fewer rows fit in a map, one row takes so long that longer maps would only hold memory."""
_MOST_ROWS, _MOST_NUMBERS = 512, 30_000
"""Of one map. It takes longer to build than to evaluate, and holds its arguments and results."""


class RowFunction:
    """One expression of a point and of constants. A call evaluates it for each row of points.

    The result has a row for each point. That row is a vector, or has two axes if the expression `is_matrix`.
    """

    def __init__(self, point: ca.SX, constants: ca.SX, expression: ca.SX, *, is_matrix: bool = False) -> None:
        self._compiled = _Compiled(point, constants, [expression], [is_matrix])
        self.is_empty = expression.numel() == 0

    def __call__(self, points: Array, constants: Array) -> Array:
        (result,) = self._compiled(points, constants)
        return result

    def once(self, point: Array, constants: Array) -> Array:
        """The value at one point."""
        return self(np.reshape(point, (1, -1)), constants)[0]


class RowFunctions(Generic[Outputs]):
    """Several expressions that share their work, given as a named tuple. A call returns the same named tuple.

    The fields that are named in `matrices` keep two axes. Those in `sparse` become `SparseMatrices`.
    """

    def __init__(
        self,
        point: ca.SX,
        constants: ca.SX,
        expressions: Outputs,
        *,
        matrices: Collection[str] = (),
        sparse: Collection[str] = (),
    ) -> None:
        self._named = type(expressions)._make
        is_matrix = [name in matrices for name in expressions._fields]
        places = [expressions._fields.index(name) for name in sparse]
        self._sparsities = {k: _sparsity_of(expressions[k]) for k in places}
        compiled = [each.nz[:] if k in places else each for k, each in enumerate(expressions)]
        self._compiled = _Compiled(point, constants, compiled, is_matrix)

    def __call__(self, points: Array, constants: Array) -> Outputs:
        return self._named(self._results(points, constants))

    def once(self, point: Array, constants: Array) -> Outputs:
        """The values at one point."""
        return self._named([result[0] for result in self._results(np.reshape(point, (1, -1)), constants)])

    def _results(self, points: Array, constants: Array) -> list[Any]:
        results: list[Any] = self._compiled(points, constants)
        for k, sparsity in self._sparsities.items():
            results[k] = SparseMatrices(sparsity, results[k])
        return results


def _sparsity_of(matrix: ca.SX) -> Sparsity:
    """The places of its nonzeros, in their order."""
    rows, columns = np.array(matrix.sparsity().get_triplet(), dtype=int)
    return Sparsity(rows, columns, matrix.shape)


def over_rows(function: ca.Function, count: int, *, shared: Collection[int]) -> ca.Function:
    """The function for so many columns of arguments. The inputs in `shared` are the same for all."""
    is_shared = [k in shared for k in range(function.n_in())]
    return function.map(count, is_shared, [False] * function.n_out())


def column(expressions: Iterable[ca.SX]) -> ca.SX:
    """A column of these expressions, also where there are none."""
    return ca.vertcat(ca.SX(0, 1), *expressions)


class Buffered:
    """Calls a function on NumPy's own memory. Conversions to casadi.DM cost more than the evaluation.

    A call takes and returns the nonzeros of each input and output, as flat arrays.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function  # The buffer does not keep it alive.
        self._buffer, self._call = function.buffer()
        # Attaching an array takes longer than copying a small one.
        self._inputs = [np.empty(function.nnz_in(k)) for k in range(function.n_in())]
        self._outputs = [np.empty(function.nnz_out(k)) for k in range(function.n_out())]
        for attach, arrays in ((self._buffer.set_arg, self._inputs), (self._buffer.set_res, self._outputs)):
            for k, array in enumerate(arrays):
                if array.size:
                    attach(k, array.data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for own, argument in zip(self._inputs, arguments, strict=True):
            own[:] = argument
        self._call()
        return [output.copy() for output in self._outputs]

    def statistics(self) -> dict[str, Any]:
        """Of the last call, if the function is a solver."""
        return self._buffer.stats()


class _Compiled:
    """One CasADi function of all the expressions, mapped over rows."""

    def __init__(
        self, point: ca.SX, constants: ca.SX, expressions: Sequence[ca.SX], is_matrix: Sequence[bool]
    ) -> None:
        self._shapes = [
            expression.shape if has_two_axes else (expression.numel(),)
            for expression, has_two_axes in zip(expressions, is_matrix, strict=True)
        ]
        row_by_row = [ca.vec(expression.T) for expression in expressions]
        # CasADi would spend an operation on each zero of a large Jacobian, so NumPy puts those in.
        self._nonzeros = [None if each.is_dense() else np.array(each.row(), dtype=int) for each in row_by_row]
        self._function = ca.Function("rows", [point, constants], row_by_row)
        self._is_empty = self._function.nnz_out() == 0
        self._width = point.numel()
        self._constant_count = constants.numel()
        self._maps: dict[int, Buffered] = {}
        fitting = _MOST_NUMBERS // max(self._width + self._function.nnz_out(), 1)
        in_multiples = min(max(fitting // _FEW_ROWS, 1) * _FEW_ROWS, _MOST_ROWS)
        self._most_rows = in_multiples if fitting >= _WIDE else max(fitting, 1)

    def __call__(self, points: Array, constants: Array) -> list[Array]:
        count = len(points)
        if points.shape != (count, self._width) or constants.shape != (self._constant_count,):
            raise ValueError(
                f"expected rows of {self._width} numbers and {self._constant_count} constants, "
                f"got the shapes {points.shape} and {constants.shape}"
            )
        if count == 0 or self._is_empty:
            return [np.zeros((count, *shape)) for shape in self._shapes]
        parts, done = [], 0
        while done < count:
            rows = min(count - done, self._most_rows)
            rows -= rows % _FEW_ROWS if rows > _FEW_ROWS else 0
            parts.append(self._evaluated(points[done : done + rows], constants))
            done += rows
        results = parts[0] if len(parts) == 1 else [np.concatenate(each) for each in zip(*parts, strict=True)]
        for k, (shape, places) in enumerate(zip(self._shapes, self._nonzeros, strict=True)):
            if places is not None:
                nonzeros, results[k] = results[k], np.zeros((count, math.prod(shape)))
                results[k][:, places] = nonzeros.reshape(count, len(places))
            results[k] = results[k].reshape(count, *shape)
        return results

    def _evaluated(self, points: Array, constants: Array) -> list[Array]:
        # It is taken out while it runs, so that no other thread writes to its buffer.
        mapped = self._maps.pop(len(points), None) or self._mapped(len(points))
        results = mapped(points.ravel(), constants)
        self._maps[len(points)] = mapped
        return results

    def _mapped(self, count: int) -> Buffered:
        constants = 1
        return Buffered(over_rows(self._function, count, shared=[constants]) if count > 1 else self._function)
