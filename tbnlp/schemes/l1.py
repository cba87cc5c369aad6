"""The L1 scheme, of first order: equal steps of length h, with a node at the right end of each.

It takes the state to be a straight line on each step. Caputo's derivative of order a at t_n is then

    sum over j <= n of  b_(n-j) (x_j - x_(j-1)) / (h^a Gamma(2-a)),     b_k = (k+1)^(1-a) - k^(1-a).

At order 1 this is backward Euler. To keep the matrix sparse, time is cut into blocks. Inside a block the
weights are exact. Earlier time is carried by a few modes, b_k ~ sum over m of w_m r_m^k, and each mode is one
unknown of memory at every boundary between blocks. docs/methods.md has the derivation and the sources.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tbnlp.arrays import Array
from tbnlp.model.operators import Operator, Operators
from tbnlp.schemes.grid import Curve, DerivativeSystem, Differentiated, Grid

BLOCK = 16
"""Steps in a block. A longer one has more exact weights to store, and a shorter one more memory unknowns."""
DENSE_UP_TO = 4 * BLOCK
"""On so few steps, the memory unknowns would cost more than the full matrix."""
_LOG_STEP = 0.4
"""The trapezoid rule's error falls as exp(-pi^2 / step), which is 2e-11 here."""
_SLOWEST_DECAY, _FASTEST_DECAY = 1e-11, 40
"""A mode is constant if it loses less than the first over all steps, and gone if it loses e^-40 in one."""
_SAMPLED_LAGS = 400
"""The weights are smooth in log k, so this many lags stand for all of them."""
_MOST_MODES = 60
"""This ends the search where the tolerance is below what rounding allows."""
_LEAST_RATIO = 1e-12
"""A mode's weight is divided by its ratio, which rounding could otherwise take to 0."""

_LINE = np.array([0.0, 1.0])
"""The points of a curve that is straight on each step."""


class Modes(NamedTuple):
    """r and w, with b_k ~ sum of w r^k."""

    ratios: Array
    weights: Array


def l1_weights(order: float, lags: Array) -> Array:
    """b_k, without the cancellation of its plain form."""
    k = np.maximum(lags, 1.0)
    return np.where(lags == 0, 1, k ** (1 - order) * np.expm1((1 - order) * np.log1p(1 / k)))


def all_modes(order: float, steps: int) -> tuple[Array, Array]:
    """Some hundred rates s and factors c, with b_k = sum of c exp(-s (k - 1)) for 0 < k < steps.

    They are the trapezoid rule in log s for  b_k = (1-a)/Gamma(a) * integral of s^(a-2) (1 - e^-s) e^(-sk)
    ds.
    """
    s = np.exp(np.arange(math.log(_SLOWEST_DECAY / steps), math.log(_FASTEST_DECAY), _LOG_STEP))
    factors = (1 - order) / math.gamma(order) * _LOG_STEP * s ** (order - 1) * -np.expm1(-s) * np.exp(-s)
    factors[0] /= -math.expm1(-order * _LOG_STEP)  # The slower modes do not decay: a geometric series.
    return s, factors


@lru_cache(maxsize=256)
def modes(order: float, steps: int, tol: float) -> Modes:
    """The fewest modes with  sum_k |b_k - sum w r^k| <= tol * sum_k b_k,  for 0 < k < steps.

    `all_modes` are projected on the leading eigenvectors of their Gramian over these steps.
    """
    s, squares = all_modes(order, steps)
    loss_per_step = -np.expm1(-s)
    gains = np.sqrt(squares)

    lags = np.unique(np.geomspace(1, steps, _SAMPLED_LAGS).astype(int))
    spans = np.gradient(lags)
    exact = l1_weights(order, lags)
    # This is a square root of the Gramian, which would itself lose half of the digits.
    root = gains[:, None] * np.exp(-np.outer(s, lags - 1)) * np.sqrt(spans)
    directions = np.linalg.svd(root, full_matrices=False).U

    for count in range(1, min(directions.shape[1], _MOST_MODES) + 1):
        leading = directions[:, :count]
        losses, vectors = np.linalg.eigh(leading.T * loss_per_step @ leading)
        ratios = np.clip(1 - losses, _LEAST_RATIO, 1)
        weights = (gains @ leading @ vectors) ** 2 / ratios
        error = spans @ np.abs(ratios ** lags[:, None] @ weights - exact)
        if error <= tol * steps ** (1 - order):
            break
    return Modes(ratios, weights)


class L1Grid(Grid):
    """`steps` equal steps. A `memory_tol` of 0 keeps the full matrix."""

    name = "l1"
    has_equal_cells = True

    def __init__(self, steps: int, memory_tol: float, mesh: Array | None = None) -> None:
        """A `mesh` is for a subclass that has the weights for it."""
        mesh = np.linspace(0, 1, steps + 1) if mesh is None else mesh
        super().__init__(mesh, points=np.ones(1), shares=np.ones(1), memory_tol=memory_tol)

    def _build_system(self, operator: Operator) -> DerivativeSystem:
        steps = self.node_count
        order = operator.kernel_order
        differences = self._factor(order) * (sparse.eye_array(steps) - sparse.eye_array(steps, k=-1))
        if not operator.has_memory:
            matrix = differences
        elif self.memory_tol == 0 or steps <= DENSE_UP_TO:
            matrix = _triangle(order, steps) @ differences
        else:
            matrix = self._compressed(order, differences)
        return as_system(matrix, steps)

    def reading(self, operator: Operator, edge: int) -> Array:
        return 1.0 * (np.arange(self.system(operator).size) == edge - 1)

    def differentiate(self, operator: Operator, y: Array) -> Differentiated:
        order = operator.kernel_order
        padded = 2 * len(y)  # So that the convolution does not wrap around.
        weights = np.fft.rfft(l1_weights(order, np.arange(len(y))), padded)
        differences = np.fft.rfft(np.diff(y, prepend=0), padded)
        convolution = np.fft.irfft(weights * differences, padded)[: len(y)]
        return Differentiated(self._factor(order) * convolution, end=y[-1])

    def state_curve(self, operators: Operators, y: Array, rates: Array) -> Curve:
        return Curve(_LINE, np.vstack([np.zeros(len(operators)), y]))

    def costate_curve(self, operators: Operators, costates: Array, gradients: Mapping[int, Array]) -> Curve:
        return self.control_curve(costates)

    def control_curve(self, u: Array) -> Curve:
        """Time 0 is no node.

        Its value is extrapolated by the gentler of two slopes, so that no spike appears.
        """
        first_three = u[np.minimum([0, 1, 2], len(u) - 1)]
        first, second = np.diff(first_three, axis=0)
        slope = np.median([first, 2 * second, np.zeros_like(first)], axis=0)
        return Curve(_LINE, np.vstack([u[0] - slope, u]))

    def _factor(self, order: float) -> float:
        """1 / (h^a Gamma(2-a))."""
        return self.node_count**order / math.gamma(2 - order)

    def _compressed(self, order: float, differences: sparse.sparray) -> sparse.sparray:
        """Each block stores its differences in the modes, which decay, and which the next block recalls."""
        steps = self.node_count
        blocks = math.ceil(steps / BLOCK)
        boundaries = blocks - 1
        ratios, weights = modes(order, steps, self.memory_tol)
        by_age = ratios ** np.arange(BLOCK)[:, None] * np.sqrt(weights * ratios)

        own = _repeated(_triangle(order, BLOCK), blocks, blocks)[:steps, :steps]
        recall = _repeated(by_age, blocks, boundaries, diagonal=-1)[:steps]
        store = _repeated(by_age[::-1].T, boundaries, blocks)[:, :steps]
        decay = _repeated(np.diag(ratios**BLOCK), boundaries, boundaries, diagonal=-1)
        carry = decay - sparse.eye_array(decay.shape[0])
        factor = self._factor(order)
        return sparse.block_array(
            [[own @ differences, factor * recall], [store @ differences, factor * carry]]
        )


def as_system(matrix: sparse.sparray | Array, steps: int) -> DerivativeSystem:
    """Of a matrix whose memory, if it has one, holds the same modes at every boundary between blocks."""
    size = matrix.shape[0]
    boundaries = np.arange(BLOCK, steps, BLOCK) - 0.5
    mode_count = (size - steps) // max(len(boundaries), 1)
    end = np.zeros(size)
    end[steps - 1] = 1
    positions = np.r_[:steps, np.repeat(boundaries, mode_count)]
    return DerivativeSystem(sparse.csc_array(matrix), end, positions)


def _triangle(order: float, size: int) -> Array:
    """The matrix of the b_(n-j)."""
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return np.tril(l1_weights(order, np.arange(size))[lags])


def _repeated(block: Array, rows: int, columns: int, *, diagonal: int = 0) -> sparse.csr_array:
    """A matrix of so many blocks, with this block all along one diagonal."""
    return sparse.kron(sparse.eye_array(rows, columns, k=diagonal), sparse.csr_array(block), format="csr")
