"""The phrases of a check's detail."""

import math
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.model.values import ProblemValues

_MOST_INTERVALS = 3
"""More would not fit a line of the report."""


class _Interval(NamedTuple):
    start: float
    end: float


def joined(*phrases: str) -> str:
    """Those that are not empty, with semicolons between them."""
    return "; ".join(phrase for phrase in phrases if phrase)


def share_text(gap: float, whole: float, name: str) -> str:
    """As in "0.33% of its range". It is empty for a gap without a value."""
    if not math.isfinite(gap):
        return ""
    two_digits = float(f"{100 * gap / whole:.2g}")
    return f"{two_digits:g}% of its {name}"


def intervals_text(values: ProblemValues, times: Array, holds: Mask) -> str:
    """The longest few intervals in which something holds, in the order of time."""
    changes = np.flatnonzero(np.diff(np.r_[False, holds, False]))
    intervals = [_Interval(times[first], times[after - 1]) for first, after in changes.reshape(-1, 2)]
    longest_first = sorted(intervals, key=lambda interval: interval.end - interval.start, reverse=True)
    shown = sorted(longest_first[:_MOST_INTERVALS])
    phrases = [f"[{values.time_text(start, 3)}, {values.time_text(end, 3)}]" for start, end in shown]
    if len(intervals) > _MOST_INTERVALS:
        phrases.append("...")
    return ", ".join(phrases)
