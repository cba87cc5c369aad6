"""The largest real part of a matrix's eigenvalues, which is how fast it can make a disturbance grow.

Eigenvalues take a time that grows as the cube of the size, however sparse the matrix is. So a bound comes
first, and often makes them needless. Let B be the matrix with the magnitude of each entry off the diagonal.
For any positive vector v, Gershgorin's theorem puts every eigenvalue to the left of

    max over i of (B v)_i / v_i.

The least such bound is the largest eigenvalue of B itself, and inverse iteration finds its v (Noda 1971).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.arrays import Array

LARGE = 150
"""From this size on, the eigenvalues of a matrix take longer than a close bound on them."""

_MOST_ITERATIONS = 40
"""From far off, each about halves the bound. That undoes the units of any model's states."""
_CLOSE = 1e-3
"""A bound that an iteration lowers by less than this share has arrived."""


def largest_real_parts(matrices: SparseMatrices) -> Array:
    """That of each in a row of matrices. It is 0 if that is larger, or has no value."""
    matrices = _with_values(matrices)
    if matrices.sparsity.shape[0] < LARGE:
        return _from_eigenvalues(matrices)
    bounds = real_part_bounds(matrices)
    return np.array([_from_eigenvalues(matrices[k]) if bound > 0 else 0.0 for k, bound in enumerate(bounds)])


def largest_real_part(matrices: SparseMatrices) -> float:
    """The largest of the `largest_real_parts`. A matrix whose bound another has passed is not looked at."""
    if matrices.sparsity.shape[0] < LARGE:
        return float(largest_real_parts(matrices).max())
    matrices = _with_values(matrices)
    bounds, largest = real_part_bounds(matrices), 0.0
    for k in np.argsort(-bounds):
        if bounds[k] > largest:
            largest = max(largest, float(_from_eigenvalues(matrices[k])))
    return largest


def real_part_bounds(matrices: SparseMatrices, enough: float = 0.0) -> Array:
    """For each in a row of finite matrices. That of a large one is lowered until it is below `enough`."""
    sparsity = matrices.sparsity
    entries = np.where(sparsity.rows == sparsity.columns, matrices.entries, np.abs(matrices.entries))
    # In a model of compartments, it is the columns that nearly add up to 0.
    majorants = matrices.with_entries(entries).transposed()
    bounds = majorants.times(np.ones(sparsity.shape[0])).max(axis=-1)
    if sparsity.shape[0] >= LARGE:
        for k in np.flatnonzero(bounds >= enough):
            bounds[k] = _lowered(majorants[k].compressed(), bounds[k], enough)
    return bounds


def _lowered(majorant: sparse.csc_array, bound: float, enough: float) -> float:
    """By Noda's iteration, from the bound that a vector of ones gives."""
    identity = sparse.eye_array(majorant.shape[0], format="csc")
    vector = np.ones(majorant.shape[0])
    for _ in range(_MOST_ITERATIONS):
        try:
            vector = splu((1 + _CLOSE) * bound * identity - majorant).solve(vector / vector.max())
        except RuntimeError:
            break
        if not np.all((vector > 0) & np.isfinite(vector)):
            break
        last, bound = bound, min(bound, (majorant @ vector / vector).max())
        if bound < enough or bound > (1 - _CLOSE) * last:
            break
    return bound


def _with_values(matrices: SparseMatrices) -> SparseMatrices:
    """A matrix with an entry that is not finite becomes 0."""
    is_finite = np.isfinite(matrices.entries).all(axis=-1, keepdims=True)
    return matrices.with_entries(np.where(is_finite, matrices.entries, 0))


def _from_eigenvalues(matrices: SparseMatrices) -> Array:
    return np.linalg.eigvals(matrices.full()).real.max(axis=-1, initial=0)
