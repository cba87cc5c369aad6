"""Solve a part of the NLP's Jacobian that is block triangular in time, by substitution.

One LU of the whole matrix would fill each block below the diagonal, with a factor that grows as the number of
states. So with many states, only the diagonal blocks of short stretches of time are factorised. What a
stretch reads of earlier time is moved to its right-hand side.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbnlp.arrays import Array, reserve
from tbnlp.direct.nlp.blocks import Square

_FEW_STATES = 10
"""Up to here the fill costs less than a loop in Python over the stretches."""
_LEAST_UNKNOWNS = 150
"""Of one stretch. A smaller one would take longer to call than to solve."""
_PIVOT_THRESHOLD = 1e-3
"""Rows are swapped only for a very small pivot, since a swap fills the triangle in."""
_BYTES_PER_ENTRY, _BYTES_PER_UNKNOWN = 80, 500
"""The least with which SuperLU starts: for a copy and the factors, and for its panels."""


class _Stretch(NamedTuple):
    """`factors` are of its own block, and `reading` has what its rows take from the unknowns in `earlier`."""

    own: slice
    factors: Any
    earlier: slice
    reading: sparse.sparray
    transposed_reading: sparse.sparray


class Substitution:
    """The factors of a square part of a Jacobian. A RuntimeError says that it is singular or not finite.

    Rows are swapped for a pivot below the share `pivot_threshold` of its column.
    """

    def __init__(
        self, jacobian: sparse.csr_array, square: Square, *, pivot_threshold: float = _PIVOT_THRESHOLD
    ) -> None:
        self._stretches: list[_Stretch] = []
        self._whole = None
        options = {"diag_pivot_thresh": pivot_threshold, "options": {"Equil": False}}
        if square.state_count <= _FEW_STATES:
            matrix = jacobian[square.rows][:, square.unknowns]
            reserve(_BYTES_PER_ENTRY * matrix.nnz + _BYTES_PER_UNKNOWN * len(square.rows))
            self._whole = splu(matrix.tocsc(), "NATURAL", **options)
            return
        places = np.full(jacobian.shape[1], -1, dtype=np.intc)
        places[square.unknowns] = np.arange(len(square.unknowns))
        for first, last in pairwise(_cuts(square)):
            rows = _in_columns(jacobian[square.rows[first:last]], places, len(square.unknowns))
            earlier = slice(rows.indices.min(initial=first), first)
            reading = rows[:, earlier]
            factors = splu(rows[:, first:last].tocsc(), "MMD_AT_PLUS_A", **options)
            self._stretches.append(_Stretch(slice(first, last), factors, earlier, reading, reading.T))

    def forward(self, right: Array) -> Array:
        """The change of the square's unknowns that changes its rows by this."""
        if self._whole:
            return self._whole.solve(right)
        result = np.empty(right.shape)
        for stretch in self._stretches:
            known = stretch.reading @ result[stretch.earlier]
            result[stretch.own] = stretch.factors.solve(right[stretch.own] - known)
        return result

    def backward(self, forces: Array) -> Array:
        """The multipliers of the square's rows that pull on its unknowns with these forces."""
        if self._whole:
            return self._whole.solve(forces, "T")
        result = forces.copy()
        for stretch in reversed(self._stretches):
            result[stretch.own] = stretch.factors.solve(result[stretch.own], "T")
            result[stretch.earlier] -= stretch.transposed_reading @ result[stretch.own]
        return result


def _in_columns(rows: sparse.csr_array, places: Array, width: int) -> sparse.csr_array:
    """Column j moves to `places[j]`, or is dropped if that is -1."""
    columns = places[rows.indices]
    is_kept = columns >= 0
    starts = np.r_[0, np.cumsum(is_kept)][rows.indptr].astype(np.intc)
    return sparse.csr_array((rows.data[is_kept], columns[is_kept], starts), (rows.shape[0], width))


def _cuts(square: Square) -> list[int]:
    """The places at which stretches start, and the end of the last."""
    cuts = [0]
    for start in square.element_starts.tolist():
        if start - cuts[-1] >= _LEAST_UNKNOWNS:
            cuts.append(start)
    return [*cuts, len(square.rows)]
