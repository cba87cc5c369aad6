"""Solve (1 - M) y = b, the equation of every implicit step and of every instant state.

A small or full matrix is eliminated by LAPACK, and a large sparse one by SuperLU. But M holds the length of a
step, so unless the dynamics are stiff it is small. Neumann's series b + M b + M^2 b + ... is then several
times cheaper than SuperLU, and is tried first.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesv
from scipy.sparse.linalg import splu

from tbnlp.algebra.matrices import SparseMatrices, Sparsity, summed_at
from tbnlp.arrays import TINY, Array

_FEW_UNKNOWNS = 40
"""Up to here, a loop in Python over many systems takes longer than their eliminations."""
_DENSE_UP_TO = 120
"""Unknowns up to which a dense factorisation is always faster than SuperLU."""
_SPARSE_SHARE = 0.15
"""A larger matrix with more than this share of entries fills up anyway."""
_SUMMED = 1e-13
"""The series ends where each equation is met to this share of its own terms, as after an elimination."""
_FALLING, _FREE_TERMS = 0.5, 4
"""After its first terms, the series must gain this factor with each. Otherwise an elimination is cheaper."""


class _Storage:
    """How 1 - M is stored: column by column, in full or not.

    The entries of M go to their `places`, and the ones to the `diagonal`. `rows` has that of each place.
    """

    def __init__(self, sparsity: Sparsity) -> None:
        self.size = size = sparsity.shape[0]
        in_full = np.concatenate([sparsity.columns * size + sparsity.rows, (size + 1) * np.arange(size)])
        self.is_dense = size <= _DENSE_UP_TO or len(sparsity.rows) > _SPARSE_SHARE * size**2
        kept, places = (
            (np.arange(size**2), in_full) if self.is_dense else np.unique(in_full, return_inverse=True)
        )
        self.places, self.diagonal = places[:-size], places[-size:]
        self.rows, self.count = kept % size, len(kept)
        starts = np.searchsorted(kept, size * np.arange(size + 1))
        self.compressed = self.rows.astype(np.intc), starts.astype(np.intc)


_storages: WeakKeyDictionary[Sparsity, _Storage] = WeakKeyDictionary()


class IdentityMinus:
    """1 - M for a row of matrices M. `scales` has a row for each.

    An elimination divides each equation by its scale. Otherwise pivoting would let the rounding errors of a
    large state swamp a small one.
    """

    def __init__(self, matrices: SparseMatrices, scales: Array | None = None) -> None:
        sparsity = matrices.sparsity
        if sparsity not in _storages:
            _storages[sparsity] = _Storage(sparsity)
        self._storage = _storages[sparsity]
        self._matrices = matrices
        self._scales = scales
        if self._storage.is_dense:
            self._stored = self._scaled(slice(None))

    def solve(self, number: int, right: Array) -> Array:
        """For each column of `right`. Where the matrix is singular that is NaN, which fails every test."""
        storage = self._storage
        scaled = right if self._scales is None else right / self._scales[number, :, None]
        shape = (storage.size, storage.size)
        if storage.is_dense:
            *_, solution, zero_pivot = dgesv(self._stored[number].reshape(shape).T, scaled)
            return np.full(right.shape, np.nan) if zero_pivot else solution
        if right.shape[1] == 1 and (summed := self._by_series(number, right[:, 0])) is not None:
            return summed[:, None]
        try:
            matrix = sparse.csc_array((self._scaled(number), *storage.compressed), shape)
            return splu(matrix, relax=1, panel_size=1).solve(scaled)
        except RuntimeError:
            return np.full(right.shape, np.nan)

    def _scaled(self, numbers: int | slice) -> Array:
        """The stored entries of these matrices."""
        storage = self._storage
        stored = summed_at(storage.places, -self._matrices.entries[numbers], storage.count)
        stored[..., storage.diagonal] += 1
        return stored if self._scales is None else stored / self._scales[numbers].take(storage.rows, axis=-1)

    def _by_series(self, number: int, right: Array) -> Array | None:
        """None unless it converges fast. What a partial sum leaves of each equation is the next term."""
        storage, entries = self._storage, self._matrices.entries[number]
        stored = np.bincount(storage.places, entries, storage.count)
        matrix = sparse.csc_array((stored, *storage.compressed), (storage.size, storage.size))
        term, total, sizes = right, right.copy(), np.abs(right) + TINY
        allowed = _FALLING**-_FREE_TERMS
        with np.errstate(all="ignore"):
            while True:
                term = matrix @ term
                total += term
                magnitudes = np.abs(term)
                sizes += magnitudes
                share = (magnitudes / sizes).max()
                allowed *= _FALLING
                if share <= _SUMMED:
                    return total
                if not share <= allowed:
                    return None


def solutions(matrices: SparseMatrices, rights: Array) -> Array:
    """y for each in a row of matrices M, which has its own columns b. It is NaN where 1 - M is singular."""
    size = matrices.sparsity.shape[0]
    if size <= _FEW_UNKNOWNS:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(np.eye(size) - matrices.full(), rights)
    return np.array([IdentityMinus(matrices[k : k + 1]).solve(0, right) for k, right in enumerate(rights)])
