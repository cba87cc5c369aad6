"""What a change in one of a problem's numbers is small beside."""

import numpy as np

from tbnlp.model.lags import later_by
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import Anchors

_NUDGE = 1e-6
"""A number is moved by this share of itself to see which times move with it."""


def scale_of(values: ProblemValues, name: str) -> float:
    """What a change in a number is small beside. For a date, such as 2030, that is not the number itself."""
    free = {constant.name: constant.size for constant in values.free}
    size = free.get(name) or abs(values.value_of(name)) or 1.0
    moved = values.moved(name, _NUDGE * size)
    anchors, start = Anchors.of(values), np.zeros(1)
    shifts = np.r_[
        moved.start - values.start,
        moved.duration - values.duration,
        later_by(moved.lags, start) - later_by(values.lags, start),
        anchors.followed_to(moved) - anchors.times,
    ]
    return size / max(1, float(np.abs(shifts).max()) / (_NUDGE * values.duration))
