"""The memory of one operator, as decaying modes that steps of any length store into and recall from.

For each mode and state, it is the integral of exp(-r (t - s)) f(s) ds up to the present time t.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from tbnlp.arrays import Array
from tbnlp.model.operators import Operator
from tbnlp.results.piecewise import gauss_rule, lagrange
from tbnlp.simulation.adaptive.radau import NODES, STAGES, legendre_coefficients
from tbnlp.simulation.modes import kernel_modes

LOG_STEP = 0.3
"""The spacing of the modes. The kernel is then right to about 1e-14."""
_FADED = 36
"""exp(-36) is below rounding, so a mode that decays by more within a step keeps nothing of its start."""
DEEPEST = 60
"""No decay is taken further, since the processor is slow on numbers that underflow."""
_FINE_POINTS, _FINE_WEIGHTS = gauss_rule(32)
"""Enough points to integrate, to rounding, a rate's polynomial times an exponential that has not faded."""
_SLOW, _SLOW_TERMS = 0.02, 8
"""Up to this decay within a step, so many terms of the exponential's series are exact to rounding."""

_FINE_MOMENTS = _FINE_WEIGHTS[:, None] * lagrange(NODES, _FINE_POINTS)
_SERIES = np.cumprod(
    [np.ones_like(_FINE_POINTS), *((_FINE_POINTS - 1) / k for k in range(1, _SLOW_TERMS))], axis=0
)
_SERIES_MOMENTS = _SERIES @ _FINE_MOMENTS
_SLOPES_AT_END = np.array(
    [legendre.legval(1, legendre.legder(legendre_coefficients(NODES), k, scl=-2)) for k in range(STAGES)]
)
"""Row k has the k-th derivative of each node's polynomial, backward from the step's end."""


class StepFading(NamedTuple):
    """A matrix for each step. With m for the integrals at its start, and f for its rates at the nodes,

    the earlier steps' part of d I^b f is  recalling @ m,     and the next m is  decay * m + storing @ f.
    """

    recalling: Array
    decay: Array
    storing: Array


class Fading:
    """For steps no shorter than `shortest_step`."""

    def __init__(self, operator: Operator, shortest_step: float, horizon: float) -> None:
        # The past is never read sooner than at the first node of the next step.
        modes = kernel_modes(operator, NODES[0] * shortest_step, horizon, LOG_STEP)
        self._rates = modes.rates
        self.weights = operator.integral_weight * modes.weights

    def on_steps(self, lengths: Array) -> StepFading:
        """With only the modes that a node of these steps can feel. About half are too fast for that."""
        felt = self._rates.searchsorted(_FADED / (NODES[0] * lengths.min()))
        decays = lengths[:, None] * self._rates[:felt]
        left = np.exp(np.maximum(-NODES[:, None] * decays[:, None], -DEEPEST))
        storing = lengths[:, None, None] * exponential_weights(decays)
        return StepFading(self.weights[:felt] * left, decay=left[:, -1, :, None], storing=storing)

    def for_modes(self, count: int, integrals: Array, length: float, rates: Array) -> Array:
        """The integrals of so many modes, after a step of this length with these rates.

        One that the steps so far have not felt holds nothing of any step but that last one.
        """
        if count <= len(integrals):
            return integrals[:count]
        faster = length * exponential_weights(length * self._rates[len(integrals) : count]) @ rates
        return np.concatenate([integrals, faster])


def exponential_weights(decays: Array) -> Array:
    """For each z of the `decays`, the integrals of exp(-z (1 - s)) L_j(s) over [0, 1], along a new last axis.

    Where exp(-z) has faded, integration by parts leaves only the terms at s = 1, in powers of 1/z.
    """
    is_slow, has_faded = decays.real < _SLOW, decays.real >= _FADED
    is_between = ~(is_slow | has_faded)
    weights = np.empty((*decays.shape, STAGES), dtype=decays.dtype)
    weights[is_slow] = _powers(decays[is_slow], _SLOW_TERMS).T @ _SERIES_MOMENTS
    weights[is_between] = np.exp(np.outer(decays[is_between], _FINE_POINTS - 1)) @ _FINE_MOMENTS
    weights[has_faded] = _powers(1 / decays[has_faded], STAGES + 1)[1:].T @ _SLOPES_AT_END
    return weights


def _powers(numbers: Array, count: int) -> Array:
    """Row k has their k-th power. NumPy's own `vander` is several times slower."""
    powers = np.ones((count, len(numbers)), dtype=numbers.dtype)
    for k in range(1, count):
        np.multiply(powers[k - 1], numbers, out=powers[k])
    return powers
