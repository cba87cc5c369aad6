"""How fast each time moves as the numbers change.

An anchor is a time at which the states are rough: the start, a jump, or an echo of those through the delays.
Each has a velocity that the problem dictates. Between the anchors any velocity would do, and it is linear.
"""

from collections.abc import Sequence

import numpy as np

from tbnlp.arrays import Array
from tbnlp.model.points import SAME_TIME
from tbnlp.simulation.tangents.slopes import MovingTimes

_ECHOES, _INSTANT_ECHOES = 3, 80
"""Each echo is smoother than the last. But an instant state passes a jump on as a jump, only smaller."""
_MOST_ANCHORS = 300
"""With several delays the echoes multiply. Beyond so many anchors, no further round is added."""


class Drift:
    """`anchors` are in the order of time. Of two that coincide, the one that is given first counts."""

    def __init__(
        self, jumps: Sequence[MovingTimes], delays: MovingTimes, duration: float, *, any_instant: bool
    ) -> None:
        self._duration = duration
        at_start = MovingTimes(np.zeros(1), np.zeros((1, delays.velocities.shape[1])))
        self.anchors = at_start
        # A jump in a history is no anchor itself, but its echoes are.
        newest = MovingTimes(*map(np.concatenate, zip(at_start, *jumps, strict=True)))
        self._add(newest)
        for _ in range(_INSTANT_ECHOES if any_instant else _ECHOES):
            times = np.add.outer(newest.times, delays.times).ravel()
            velocities = newest.velocities[:, None] + delays.velocities
            newest = self._add(MovingTimes(times, velocities.reshape(len(times), at_start.velocities.size)))
            if not len(newest.times) or len(self.anchors.times) > _MOST_ANCHORS:
                break

    def _add(self, more: MovingTimes) -> MovingTimes:
        """Returns those that were new."""
        gap = SAME_TIME * self._duration
        taken = self.anchors.times
        new = []
        for k, time in enumerate(more.times.tolist()):
            if 0 < time < self._duration and np.abs(taken - time).min() > gap:
                new.append(k)
                taken = np.append(taken, time)
        order = taken.argsort()
        self.anchors = MovingTimes(
            taken[order], np.vstack([self.anchors.velocities, more.velocities[new]])[order]
        )
        return MovingTimes(more.times[new], more.velocities[new])

    def at(self, times: Array) -> Array:
        """A row of velocities for each time."""
        return np.transpose(
            [np.interp(times, self.anchors.times, each) for each in self.anchors.velocities.T]
        )
