"""The linear equations of each step of a window, for a change y of the states at its nodes:

    (1 - M) y = residual,     M = (c + d h^b W) df/dx.

The unknowns of a run go over the nodes, and within each node over the states. Runs do not touch, so each has
a system of its own. The tangents of one run are several right-hand sides of the same system.
"""

from collections.abc import Mapping

import numpy as np

from tbnlp.algebra.matrices import SparseMatrices, Sparsity
from tbnlp.algebra.systems import IdentityMinus
from tbnlp.arrays import Array, Indices, Mask
from tbnlp.model.symbolic import Model
from tbnlp.simulation.radau.equations import JacobianPattern, StateLag
from tbnlp.simulation.radau.integral_form import Window
from tbnlp.simulation.radau.nodes import STAGES

_FEW_STATES = 24
"""Up to here, one run's elimination costs less than a few terms of a series."""
_MOST_TERMS = 16
"""More terms of a series would cost about as much as an elimination."""
_FALLING = 0.7
"""Each term must be below this share of the last, so that the rest of the series is about one term."""
_NEGLIGIBLE = 1e-4
"""A series ends at this share of its first term, or of the allowed error. Newton's method mends the rest."""


class StepSystems:
    """The linear systems of some first steps of a window, given the `entries` of df/dx at their nodes.

    `overlaps` are the matrices of the lags that read the step itself. `scales` has a row for each step, with
    the error that is allowed in each column. Unless the solutions must be `exact`, Newton's method goes on
    from them.
    """

    def __init__(
        self,
        model: Model,
        window: Window,
        entries: Array,
        overlaps: Mapping[StateLag, Array],
        scales: Array,
        *,
        exact: bool,
    ) -> None:
        self._model, self._window = model, window
        self._entries, self._overlaps, self._scales = entries, overlaps, scales
        self._pattern: JacobianPattern = model.derived(JacobianPattern)
        self._runs = scales.shape[1] // self._pattern.state_count
        eliminates = self._runs == 1 and (exact or self._pattern.state_count <= _FEW_STATES)
        self._of_one_run = self._matrices(slice(len(entries)), 0) if eliminates else None

    def solve(self, step: int, residual: Array) -> Array:
        """y, which is NaN in a run whose matrix is singular."""
        count = self._pattern.state_count
        if self._of_one_run:
            sides = residual.reshape(STAGES, -1, count).swapaxes(1, 2).reshape(STAGES * count, -1)
            changes = self._of_one_run.solve(step, sides)
            return changes.reshape(STAGES, count, -1).swapaxes(1, 2).reshape(STAGES, -1)

        change, is_open = self._by_series(step, residual)
        if is_open.any():
            runs = np.flatnonzero(is_open)
            matrices = self._matrices(slice(step, step + 1), runs)
            by_run = residual.reshape(STAGES, -1, count).swapaxes(0, 1)[runs].reshape(len(runs), -1, 1)
            changes = np.array([matrices.solve(k, side) for k, side in enumerate(by_run)])
            change.reshape(STAGES, -1, count)[:, runs] = changes.reshape(-1, STAGES, count).swapaxes(0, 1)
        return change

    def _by_series(self, step: int, residual: Array) -> tuple[Array, Mask]:
        """y as Neumann's sum of M^k residual, and whether each run is left open, as too stiff for that.

        With many runs or many states, that is several times cheaper than their eliminations. A run that has
        no value is not open.
        """
        pattern = self._pattern
        entries = self._entries[step].reshape(-1, len(pattern.rows)).T.copy()

        def size_of(term: Array) -> Array:
            return (np.abs(term).max(axis=0) / self._scales[step]).reshape(self._runs, -1).max(axis=1)

        change, term, size = residual.copy(), residual, size_of(residual)
        enough = _NEGLIGIBLE * np.maximum(size, 1)
        is_stiff = np.isfinite(size) & bool(self._overlaps)  # The series leaves out the lags.
        for _ in range(_MOST_TERMS):
            rates = pattern.row_sums @ (entries * term.reshape(-1, pattern.state_count).T[pattern.columns])
            term = self._window.own_part(rates.T.reshape(term.shape), step)
            change += term
            last_size, size = size, size_of(term)
            is_stiff |= size > np.maximum(_FALLING * last_size, enough)
            if not ((size > enough) & ~is_stiff).any():
                break
        return change, is_stiff | (size > enough)

    def _matrices(self, steps: slice, runs: Indices | int) -> IdentityMinus:
        """One for each of these steps of a run, or for each of these runs in a step."""
        pattern, overlaps = self._pattern, self._overlaps
        entries = self._entries[steps]
        entries = entries.reshape(len(entries), STAGES, self._runs, -1)[:, :, runs]
        columns = pattern.in_each(pattern.rows, self._runs)[runs].ravel()
        blocks = self._window.own_part_slopes(entries.reshape(len(entries), STAGES, -1), steps, columns)
        blocks = blocks.reshape(-1, len(pattern.rows), STAGES, STAGES)
        if overlaps:
            for lag, of_lag in pattern.by_lag.items():
                # The states at the start are no unknowns.
                blocks[:, of_lag] = (
                    blocks[:, of_lag] @ overlaps[lag][0, :, -STAGES:] if lag in overlaps else 0
                )
        elif pattern.by_lag:
            blocks = blocks[:, pattern.present]
        scales = self._scales[steps].reshape(len(entries), self._runs, -1)[:, runs].reshape(len(blocks), -1)
        scales = np.concatenate([scales] * STAGES, axis=1)
        sparsity = self._model.derived(_block_sparsity, bool(overlaps))
        return IdentityMinus(SparseMatrices(sparsity, blocks.reshape(len(blocks), -1)), scales)


def _block_sparsity(model: Model, with_lags: bool) -> Sparsity:
    """Each entry of the Jacobian of f gives a block of M, from all nodes to all nodes."""
    pattern: JacobianPattern = model.derived(JacobianPattern)
    is_used = pattern.present | with_lags
    first_of_node = pattern.state_count * np.arange(STAGES)
    rows, columns = np.broadcast_arrays(
        pattern.rows[is_used, None, None] + first_of_node[:, None],
        pattern.columns[is_used, None, None] + first_of_node,
    )
    size = STAGES * pattern.state_count
    return Sparsity(rows.ravel(), columns.ravel(), (size, size))
