"""The integral form x = x0 + c f + d I^b f on each step of a mesh, and its derivatives.

With f for the rates at a step's nodes, and m for the modes of `tbnlp.simulation.modes` at its start,

    x = x0 + own @ f + recalling @ m,        the next m = decay * m + storing @ f.

The four matrices are analytic in b, c, d and the steps' lengths. So each derivative is the imaginary part of
the same formulas, with a tiny imaginary change in those. Nothing is subtracted, and no digit is lost.
"""

from typing import Any, NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.model.operators import Operator
from tbnlp.simulation.adaptive.fading import DEEPEST, LOG_STEP, exponential_weights
from tbnlp.simulation.adaptive.radau import NODES, STAGES, weights_of_order
from tbnlp.simulation.modes import Modes, modes_of_order

_IMAGINARY = 1e-40
"""Its square is far below rounding, whatever the units of the numbers are."""


class StepMatrices(NamedTuple):
    """Each has a first axis for the steps."""

    own: Array
    recalling: Array
    decay: Array
    storing: Array


class Quadrature:
    """That of one operator on steps of these `lengths`, given the slopes of all that decides it.

    `moving` are the places of the numbers that change any of those, and `slopes` has their derivatives.
    """

    def __init__(
        self,
        operator: Operator,
        order_slopes: Array,
        normalization_slopes: Array,
        lengths: Array,
        length_slopes: Array,
    ) -> None:
        self._shortest, self._longest = NODES[0] * lengths.min(), lengths.sum()
        self._needs_modes = operator.has_memory or bool(order_slopes.any())
        self.matrices = self._matrices(operator, lengths)
        self.moving = np.flatnonzero(
            np.vstack([order_slopes, normalization_slopes, length_slopes]).any(axis=0)
        )
        self.slopes = []
        for k in self.moving:
            order: Any = complex(operator.order, _IMAGINARY * order_slopes[k])
            normalization: Any = complex(operator.normalization, _IMAGINARY * normalization_slopes[k])
            moved = self._matrices(
                type(operator)(order, normalization), lengths + 1j * _IMAGINARY * length_slopes[:, k]
            )
            self.slopes.append(StepMatrices(*(each.imag / _IMAGINARY for each in moved)))

    def _matrices(self, operator: Operator, lengths: Array) -> StepMatrices:
        b, c, d = operator.kernel_order, operator.instant_weight, operator.integral_weight
        modes = Modes(rates=np.zeros(1), weights=np.ones(1))
        if self._needs_modes:
            modes = modes_of_order(b, self._shortest, self._longest, LOG_STEP)
        decays = lengths[:, None] * modes.rates
        exponents = NODES[:, None] * decays[:, None]
        left = np.exp(-np.where(exponents.real < DEEPEST, exponents, DEEPEST))
        return StepMatrices(
            own=c * np.eye(STAGES) + d * lengths[:, None, None] ** b * weights_of_order(b),
            recalling=d * modes.weights * left,
            decay=left[:, -1],
            storing=lengths[:, None, None] * exponential_weights(decays),
        )


class Memory:
    """The modes of some states along a march, with their derivatives. `rates` are theirs at all nodes."""

    def __init__(self, quadrature: Quadrature, rates: Array, initial_slopes: Array) -> None:
        self._quadrature = quadrature
        self._rates = rates
        recalling = quadrature.matrices.recalling
        self._modes = np.zeros((recalling.shape[-1], rates.shape[-1]))
        self._tangents = np.zeros((*self._modes.shape, initial_slopes.shape[-1]))
        # The first mode never fades, so it can hold x0. At order 1 it is then the derivative of the state
        # itself, which keeps its digits in a trough.
        self._tangents[0] = initial_slopes / recalling[0, 0, 0]

    def base(self, step: int) -> Array:
        """The derivatives of the states at the step's nodes, but for the part from those of its own rates."""
        quadrature = self._quadrature
        base = _times(quadrature.matrices.recalling[step], self._tangents)
        for k, slopes in zip(quadrature.moving, quadrature.slopes, strict=True):
            base[..., k] += slopes.own[step] @ self._rates[step] + slopes.recalling[step] @ self._modes
        return base

    def store(self, step: int, rate_tangents: Array) -> None:
        quadrature = self._quadrature
        matrices, rates = quadrature.matrices, self._rates[step]
        self._tangents *= matrices.decay[step, :, None, None]
        self._tangents += _times(matrices.storing[step], rate_tangents)
        for k, slopes in zip(quadrature.moving, quadrature.slopes, strict=True):
            self._tangents[..., k] += slopes.decay[step, :, None] * self._modes + slopes.storing[step] @ rates
        if quadrature.slopes:
            self._modes = matrices.decay[step, :, None] * self._modes + matrices.storing[step] @ rates


def _times(matrix: Array, tangents: Array) -> Array:
    """The product along the first axis of the tangents."""
    return (matrix @ tangents.reshape(len(tangents), -1)).reshape(len(matrix), *tangents.shape[1:])
