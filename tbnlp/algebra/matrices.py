"""Sparse matrices that share a pattern, held as a row of entries for each."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tbnlp.arrays import Array, Indices, Mask, finite_or_zero, joined

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The row and the column of each entry, in any order. Entries in the same place add up."""

    rows: Indices
    columns: Indices
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class SparseMatrices:
    """The last axis of `entries` runs over the `sparsity`. Any others run over the matrices.

    An index picks among the matrices. Vectors have the same first axes as the entries, or none.
    """

    sparsity: Sparsity
    entries: Array

    @classmethod
    def of(cls, full: Array) -> "SparseMatrices":
        """From full matrices, without the places that are 0 in all of them."""
        rows, columns = np.nonzero(np.any(full != 0, axis=tuple(range(full.ndim - 2))))
        return cls(Sparsity(rows, columns, (full.shape[-2], full.shape[-1])), full[..., rows, columns])

    @classmethod
    def diagonal(cls, diagonals: Array) -> "SparseMatrices":
        size = diagonals.shape[-1]
        return cls(Sparsity(np.arange(size), np.arange(size), (size, size)), diagonals)

    def __getitem__(self, matrices: Any) -> "SparseMatrices":
        return SparseMatrices(self.sparsity, self.entries[matrices])

    def with_entries(self, entries: Array) -> "SparseMatrices":
        return SparseMatrices(self.sparsity, entries)

    def finite(self) -> "SparseMatrices":
        """With 0 in place of NaN and infinity."""
        return self.with_entries(finite_or_zero(self.entries))

    def magnitudes(self) -> "SparseMatrices":
        return self.with_entries(np.abs(self.entries))

    def transposed(self) -> "SparseMatrices":
        height, width = self.sparsity.shape
        return SparseMatrices(
            Sparsity(self.sparsity.columns, self.sparsity.rows, (width, height)), self.entries
        )

    def rows_times(self, factors: Array) -> "SparseMatrices":
        """Each row times its factor."""
        return self.with_entries(self.entries * factors[..., self.sparsity.rows])

    def columns_times(self, factors: Array) -> "SparseMatrices":
        """Each column times its factor."""
        return self.with_entries(self.entries * factors[..., self.sparsity.columns])

    def only(self, rows: Mask, columns: Mask) -> "SparseMatrices":
        """With 0 outside these rows and columns."""
        is_kept = rows[..., self.sparsity.rows] & columns[..., self.sparsity.columns]
        return self.with_entries(np.where(is_kept, self.entries, 0))

    def block(self, rows: Mask | slice, columns: Mask | slice) -> "SparseMatrices":
        """The smaller matrices of these rows and columns."""
        height, width = self.sparsity.shape
        return self.moved(_renumbering(rows, height), _renumbering(columns, width))

    def moved(
        self, rows: Indices, columns: Indices, shape: tuple[int, int] | None = None
    ) -> "SparseMatrices":
        """Row i is added to row `rows[i]` of new matrices, or dropped if that is -1. So are the columns."""
        new_rows, new_columns = rows[self.sparsity.rows], columns[self.sparsity.columns]
        is_kept = (new_rows >= 0) & (new_columns >= 0)
        shape = shape or (int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1)
        entries = self.entries if is_kept.all() else self.entries[..., is_kept]
        return SparseMatrices(Sparsity(new_rows[is_kept], new_columns[is_kept], shape), entries)

    def plus(self, others: "SparseMatrices") -> "SparseMatrices":
        """The sum of each with another. One other matrix may serve for all."""
        return self._joined(others, 0, self.sparsity.shape[0])

    def plus_diagonal(self, diagonals: Array) -> "SparseMatrices":
        return self.plus(SparseMatrices.diagonal(diagonals))

    def above(self, others: "SparseMatrices") -> "SparseMatrices":
        """Each with the rows of another below its own. One other matrix may serve for all."""
        height = self.sparsity.shape[0]
        return self._joined(others, height, height + others.sparsity.shape[0])

    def _joined(self, others: "SparseMatrices", top: int, height: int) -> "SparseMatrices":
        own, their = self.sparsity, others.sparsity
        rows, columns = joined(own.rows, top + their.rows), joined(own.columns, their.columns)
        more = np.broadcast_to(others.entries, (*self.entries.shape[:-1], len(their.rows)))
        entries = np.concatenate([self.entries, more], axis=-1)
        return SparseMatrices(Sparsity(rows, columns, (height, own.shape[1])), entries)

    def diagonals(self) -> Array:
        is_on_it = self.sparsity.rows == self.sparsity.columns
        return summed_at(self.sparsity.rows[is_on_it], self.entries[..., is_on_it], self.sparsity.shape[0])

    def times(self, vectors: Array) -> Array:
        """The product of each with a vector."""
        products = self.entries * vectors.take(self.sparsity.columns, axis=-1)
        return summed_at(self.sparsity.rows, products, self.sparsity.shape[0])

    def full(self) -> Array:
        """As an array whose last two axes are a matrix."""
        height, width = self.sparsity.shape
        flat = summed_at(self.sparsity.rows * width + self.sparsity.columns, self.entries, height * width)
        return flat.reshape(*self.entries.shape[:-1], height, width)

    def compressed(self) -> "sparse.csc_array":
        """A single matrix, for SciPy."""
        from scipy import sparse  # Opening a problem does not need it.

        sparsity = self.sparsity
        return sparse.csc_array((self.entries, (sparsity.rows, sparsity.columns)), sparsity.shape)


def summed_at(places: Indices, terms: Array, size: int) -> Array:
    """Vectors of this size, in which each term along the last axis is added to the entry at its place."""
    count = math.prod(terms.shape[:-1])
    everywhere = places if count == 1 else places + size * np.arange(count)[:, None]
    sums = np.bincount(everywhere.ravel(), terms.ravel(), count * size)
    return sums.reshape(*terms.shape[:-1], size).astype(float, copy=False)  # Without terms they are integers.


def _renumbering(kept: Mask | slice, count: int) -> Indices:
    """The place of each among those that are kept, or -1."""
    places = np.full(count, -1)
    places[kept] = np.arange(len(places[kept]))
    return places
