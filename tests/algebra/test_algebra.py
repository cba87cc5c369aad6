"""The sparse routes must give what NumPy gives for the same matrices in full."""

import numpy as np
import pytest

from tbnlp.algebra.eigenvalues import largest_real_part, largest_real_parts, real_part_bounds
from tbnlp.algebra.least_squares import has_full_rank, least_squares
from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.algebra.systems import solutions


def banded(size, count=3):
    """Random matrices in which each unknown of a ring touches its neighbours."""
    is_near = sum(np.roll(np.eye(size), shift, axis=1) for shift in (-1, 0, 1, 2))
    return np.random.default_rng(size).normal(size=(count, size, size)) * is_near


def test_operations_are_those_of_full_matrices():
    full = banded(7)
    matrices, vectors, kept = SparseMatrices.of(full), full[:, 0] + 1, np.arange(7) % 3 > 0
    assert matrices.transposed().times(vectors) == pytest.approx(np.einsum("sij,si->sj", full, vectors))
    assert matrices.plus_diagonal(vectors).diagonals() == pytest.approx(full.diagonal(0, 1, 2) + vectors)
    assert matrices.rows_times(vectors).full() == pytest.approx(vectors[..., None] * full)
    assert matrices.block(kept, slice(2, 5)).full() == pytest.approx(full[:, kept, 2:5])
    assert matrices.above(matrices[0])[1].full() == pytest.approx(np.vstack([full[1], full[0]]))


@pytest.mark.parametrize("size", [5, 60, 200])
@pytest.mark.parametrize("stiffness", [0.02, 0.2, 30])
def test_implicit_steps(size, stiffness):
    full, rights = stiffness * banded(size), np.random.default_rng(0).normal(size=(3, size, 1))
    expected = np.linalg.solve(np.eye(size) - full, rights)
    assert solutions(SparseMatrices.of(full), rights) == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("size", [5, 200])
def test_a_singular_step_has_no_solution(size):
    assert np.isnan(solutions(SparseMatrices.diagonal(np.ones((1, size))), np.ones((1, size, 1)))).all()


def test_bounds_spare_eigenvalues_without_changing_them():
    full = banded(160, count=4) - np.array([0, 1, 2, 9])[:, None, None] * np.eye(160)
    expected = np.linalg.eigvals(full).real.max(axis=1)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 160)
    matrices = SparseMatrices.of(units[:, None] * full / units)
    bounds = real_part_bounds(matrices)
    assert np.all(bounds >= expected)
    assert bounds[-1] < 0
    assert largest_real_parts(matrices) == pytest.approx(expected.clip(min=0))
    assert largest_real_part(matrices) == pytest.approx(expected.max())


@pytest.mark.parametrize("size", [10, 100])
def test_least_squares_and_rank(size):
    identity = np.eye(size)
    diffusion = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    full = np.array([diffusion, diffusion - 1e-6 * identity])  # The first leaves the mean open.
    rights = np.tile(diffusion @ np.random.default_rng(0).normal(size=size), (2, 1))
    expected = np.einsum("sij,sj->si", np.linalg.pinv(full, 1e-10), rights)
    assert least_squares(SparseMatrices.of(full), rights, 1e-10) == pytest.approx(expected, abs=1e-4)
    assert has_full_rank(SparseMatrices.of(full), 1e-10).tolist() == [False, True]
