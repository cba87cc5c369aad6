"""CasADi expressions as NumPy functions of many points at once."""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CLOCK = 3
"""A point starts with its time and the middle and width of its cell; states, controls and lags follow."""


def clock(times: Array, weights: Array | None = None) -> Array:
    """The first columns of points. Quadrature weights, laid end to end, are the cells."""
    if weights is None:
        return np.column_stack([times, times, np.zeros_like(times)])
    return np.column_stack([times, np.cumsum(weights) - weights / 2, weights])


class _Buffered:
    """Calls a function on NumPy's own memory. Conversions to casadi.DM cost more than the evaluation."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function  # The buffer does not keep it alive.
        self._buffer, self._call = function.buffer()
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]

    def __call__(self, *arguments: Array) -> list[Array]:
        flat = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
        results = [np.empty(size) for size in self._sizes]
        for attach, arrays in ((self._buffer.set_arg, flat), (self._buffer.set_res, results)):
            for k, array in enumerate(arrays):
                if array.size:
                    attach(k, array.data)
        self._call()
        return results


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """The nonzeros of each output."""
    return _Buffered(function)(*arguments)


class Nodal:
    """Expressions of a point and of constants. A call evaluates them for each row of points."""

    def __init__(self, point: ca.SX, constants: ca.SX, *outputs: ca.SX, matrices: int = 0) -> None:
        """The last `matrices` outputs keep two axes; the others are vectors."""
        vectors = len(outputs) - matrices
        self._shapes = [(out.numel(),) if k < vectors else out.shape for k, out in enumerate(outputs)]
        flat = [ca.densify(ca.vec(out.T)) for out in outputs]
        self._function = ca.Function("nodal", [point, constants], flat)
        self._sizes = point.numel(), constants.numel()
        self._maps: dict[int, _Buffered] = {}

    def __call__(self, points: Array, constants: Array) -> list[Array]:
        count = len(points)
        arguments = [points, constants]
        if arguments[0].shape != (count, self._sizes[0]) or arguments[1].shape != (self._sizes[1],):
            raise ValueError(f"expected sizes {self._sizes}, got {[a.shape for a in arguments]}")
        if count == 0:
            return [np.empty((0, *shape)) for shape in self._shapes]
        # It is taken out while it runs, so that no other thread writes to its buffer.
        if (mapped := self._maps.pop(count, None)) is None:
            if len(self._maps) > 64:
                self._maps.clear()
            function = self._function
            mapped = _Buffered(function if count == 1 else function.map("rows", "serial", count, [1], []))
        results = mapped(*arguments)
        self._maps[count] = mapped
        return [result.reshape(count, *shape) for result, shape in zip(results, self._shapes, strict=True)]

    def once(self, point: Array, constants: Array) -> list[Array]:
        """The outputs at one point."""
        return [result[0] for result in self(np.reshape(point, (1, -1)), constants)]


def column(expressions: Iterable[ca.SX]) -> ca.SX:
    """A column of these expressions, also where there are none."""
    return ca.vertcat(ca.SX(0, 1), *expressions)
