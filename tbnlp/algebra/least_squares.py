"""Least squares with matrices A that may lack full rank, and the test of that rank.

Singular values below a share of the largest count as 0. A small matrix has them computed. For a large one,
with e for that least singular value, SuperLU solves Tikhonov's problem in its augmented form (Björck 1996):

    e r + A x = b,     A' r - e x = 0,     so that  x = (A'A + e^2)^-1 A' b.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.arrays import TINY, Array, Mask

_FEW_COLUMNS = 50
"""Up to here, singular values take less time than SuperLU."""
_ROUNDS = 12
"""Each round shrinks a direction whose singular value is 3 e tenfold, and leaves one of e/3 nearly whole."""


def least_squares(matrices: SparseMatrices, rights: Array, least_share: float) -> Array:
    """For each in a row of finite matrices, the shortest x that brings A x nearest to its row of `rights`."""
    if matrices.sparsity.shape[1] <= _FEW_COLUMNS:
        return np.einsum("sij,sj->si", np.linalg.pinv(matrices.full(), least_share), rights)
    return np.array([_regularised(matrices[k], least_share)(right) for k, right in enumerate(rights)])


def has_full_rank(matrices: SparseMatrices, least_share: float) -> Mask:
    """For each in a row of finite matrices, whether its columns are independent."""
    width = matrices.sparsity.shape[1]
    if width <= _FEW_COLUMNS:
        singular_values = np.linalg.svd(matrices.full(), compute_uv=False)
        return np.count_nonzero(singular_values > least_share * singular_values[:, :1], axis=1) == width

    def is_full(matrix: SparseMatrices) -> bool:
        """What least squares cannot recover of a vector from its image is its part in the null space."""
        solve, lost = _regularised(matrix, least_share), np.random.default_rng(0).normal(size=width)
        for _ in range(_ROUNDS):
            lost /= np.linalg.norm(lost) + TINY
            lost -= solve(matrix.times(lost))
        return bool(np.linalg.norm(lost) < 1 / 2)

    return np.array([is_full(matrices[k]) for k in range(len(matrices.entries))])


def _regularised(matrix: SparseMatrices, least_share: float) -> Callable[[Array], Array]:
    """From b to x. That is NaN where rounding has left no pivot."""
    (height, width), rows, columns = matrix.sparsity.shape, matrix.sparsity.rows, matrix.sparsity.columns
    row_norms = matrix.with_entries(matrix.entries**2).times(np.ones(width)) ** 0.5
    least = least_share * (row_norms.max(initial=0) or 1.0)
    diagonal = np.arange(height + width)
    entries = np.r_[matrix.entries, matrix.entries, np.where(diagonal < height, least, -least)]
    places = np.r_[rows, height + columns, diagonal], np.r_[height + columns, rows, diagonal]
    try:
        factors = splu(sparse.csc_array((entries, places)), relax=1, panel_size=1)
    except RuntimeError:
        return lambda _: np.full(width, np.nan)
    return lambda right: factors.solve(np.r_[right, np.zeros(width)])[height:]
