"""The product-trapezoid rule for the fractional integral, on any mesh and in linear time.

    (I^b f)(t) = integral from 0 to t of k(t - s) f(s) ds,     k(s) = s^(b-1) / Gamma(b)

f is joined linearly between the nodes, so it is a sum of hats, and the weight of a node is the integral of
its hat against k. The steps are cut into blocks. Inside a block the weights are exact. All earlier time is
carried by the decaying modes of `tbnlp.simulation.modes`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.model.operators import Operator
from tbnlp.simulation.modes import kernel_modes

_LOG_STEP = 0.4
"""The spacing of the modes. The kernel is then right to about 1e-10."""
_SERIES_BELOW = 1e-5
"""Below this a moment's closed form cancels, and two terms of its series are right to about 1e-10."""


@dataclass(frozen=True, eq=False)
class BlockWeights:
    """The rule for one operator. Each array runs over the blocks.

    Let f be the rates at a block's nodes, its left end included, and m what the modes hold at that end. Then

        I^b f at the ends of the block's steps = recall @ m + near @ f,
        the next block's m = decay * m + store @ f.
    """

    near: Array
    recall: Array
    store: Array
    decay: Array

    @property
    def mode_count(self) -> int:
        return self.decay.shape[1]


class _Moments(NamedTuple):
    """The integral of a function over each step: the `whole`, and that under the hat of its `left` end."""

    whole: Array
    left: Array

    def node_weights(self) -> Array:
        """The integral under each node's hat. The steps run along the last axis, and so do the nodes."""
        *leading, step_count = self.whole.shape
        weights = np.zeros((*leading, step_count + 1))
        weights[..., :-1] = self.left
        weights[..., 1:] += self.whole - self.left
        return weights


def block_weights(steps: Array, operator: Operator, block_steps: int) -> BlockWeights:
    """The rule for steps of these lengths. The last block is filled up with copies of the last step."""
    lengths = np.pad(steps, (0, -len(steps) % block_steps), mode="edge").reshape(-1, block_steps)
    since_block_start = np.cumsum(lengths, axis=1)
    # gaps[k, i, j] is the time from the end of step j to the end of step i, in block k. It is summed, since a
    # difference of times would lose the digits of a short step.
    is_later = np.tri(block_steps, k=-1, dtype=bool)
    gaps = np.cumsum(np.where(is_later, lengths[:, :, None], 0), axis=1)
    # The last axis runs over the steps that are integrated over.
    step_lengths = lengths[:, None, :]

    of_kernel = _kernel_moments(gaps, step_lengths, operator)
    of_earlier_steps = _Moments(np.tril(of_kernel.whole), np.tril(of_kernel.left))

    modes = kernel_modes(operator, steps.min(), steps.sum(), _LOG_STEP)
    until_block_end = gaps[:, None, -1, :]
    scale = np.exp(-modes.rates[:, None] * until_block_end) * step_lengths
    on_unit_step = _exponential_moments(modes.rates[:, None] * step_lengths)
    of_modes = _Moments(scale * on_unit_step.whole, scale * on_unit_step.left)

    block_lengths = since_block_start[:, -1:]
    return BlockWeights(
        near=of_earlier_steps.node_weights(),
        recall=modes.weights * np.exp(-since_block_start[:, :, None] * modes.rates),
        store=of_modes.node_weights(),
        decay=np.exp(-block_lengths * modes.rates),
    )


def kernel_means(mesh: Array, operator: Operator, end: float) -> Array:
    """The mean of k(end - t) under each node's hat, where k counts as 0 after `end`.

    Unlike the kernel itself, it is finite at `end` too.
    """
    steps = np.diff(mesh)
    parts_before = np.clip(end - mesh[:-1], 0, steps)
    starts_before = parts_before > 0
    gaps = np.maximum(end - mesh[1:], 0)
    # Any length but 0 serves for the steps after `end`, whose moments are dropped.
    moments = _kernel_moments(gaps, np.where(starts_before, parts_before, 1), operator)
    of_kernel = _Moments(np.where(starts_before, moments.whole, 0), np.where(starts_before, moments.left, 0))
    of_one = _Moments(steps, steps / 2)
    return of_kernel.node_weights() / of_one.node_weights()


def _kernel_moments(gap: Array, length: Array, operator: Operator) -> _Moments:
    """The moments of k(t - s) on a step of this length, which ends this gap before t.

    With A = gap + length for the age of the step's start, and q = length / A, they are A^b / Gamma(b) times

        whole = (1 - (1 - q)^b) / b,     left = ((1 - (1 - q)^(b+1)) / (b + 1) - (1 - q) whole) / q.
    """
    b = operator.kernel_order
    age = gap + length
    q = length / age
    with np.errstate(divide="ignore"):
        log_rest = np.log1p(-q)
    whole = -np.expm1(b * log_rest) / b
    closed_form = (-np.expm1((b + 1) * log_rest) / (b + 1) - (1 - q) * whole) / q
    # The closed form cancels for a short step far away.
    series = whole * (0.5 + (b - 1) * q / 12)
    left = np.where(q > _SERIES_BELOW, closed_form, series)
    scale = age**b / math.gamma(b)
    return _Moments(scale * whole, scale * left)


def _exponential_moments(z: Array) -> _Moments:
    """The integrals of exp(-z s) and of s exp(-z s) over [0, 1]. s runs backward from the end of a step."""
    z = np.maximum(z, TINY)
    whole = -np.expm1(-z) / z
    closed_form = (whole - np.exp(-z)) / z
    series = 0.5 - z / 3
    return _Moments(whole, np.where(z > _SERIES_BELOW, closed_form, series))
