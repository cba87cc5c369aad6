"""The numbers that a fit is to match, each with its time and its column."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.errors import ProblemError
from tbnlp.model.points import SAME_TIME
from tbnlp.studies.fitting.noise import Noise

if TYPE_CHECKING:
    from tbnlp.studies.fitting.table import Tally

ENDING, BEGINNING = "ending", "beginning"
"""Which end of its period a row's time is."""
_UNEVEN = 1.15
"""Two periods count as equally long within this ratio, as February and March do."""
_ROUNDED = 1.01
"""Even periods differ by less than this ratio, which a table's few digits can cause."""
_FAR = 10
"""Rows that begin this many times their own span after the start, and beyond the horizon, count otherwise."""


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` has a row for each of the `times`, and a column for each of the `names`. NaN is not observed.

    A count runs from the time in `since` to that in `until`. `left_out` is the number of cells that are not
    used. `span` says how the first and last rows were understood, and `doubts` are warnings.
    """

    names: Sequence[str]
    times: Array
    since: Array
    until: Array
    values: Array
    places: Sequence[str]
    span: str
    left_out: int
    notes: Sequence[str]
    doubts: Sequence[str] = ()

    @property
    def is_observed(self) -> Mask:
        return np.isfinite(self.values)

    @property
    def vector(self) -> Array:
        """All that are observed, row after row. Predictions and residuals are in this order."""
        return self.values[self.is_observed]

    @property
    def columns(self) -> Array:
        """The column of each entry of the `vector`."""
        return np.nonzero(self.is_observed)[1]

    def place_of(self, entry: int) -> str:
        """Where a user finds this entry of the `vector`."""
        row, column = np.argwhere(self.is_observed)[entry]
        return f"{self.places[row]}, {self.names[column]}"


class Start(NamedTuple):
    """The problem's, or if that `is_estimated` the latest. `horizon` is the problem's too."""

    time: float
    is_estimated: bool
    horizon: float


def observations(
    tally: "Tally", is_count: Mask, counts: str | None, start: Start, noise: Noise
) -> Observations:
    """`is_count` marks the columns whose formulas hold an integral. `counts` is the user's own word."""
    line, values = tally.line, tally.values.copy()
    times, is_inside = line.times[tally.rows], line.is_inside[tally.rows]
    times[np.abs(times - start.time) <= SAME_TIME * np.ptp(times)] = start.time
    notes, doubts = list(tally.notes), list(line.doubts)
    if blank := int(np.isnan(values[is_inside]).sum()):
        notes.append(f"{blank} blank or missing {'cell is' if blank == 1 else 'cells are'} left out.")
    if outside := np.count_nonzero(~is_inside):
        notes.append(f"Of the rows, {outside} lie outside {line.window}.")
    _refuse_unusable(tally, times, start)
    falls = (values < 0) & tally.was_total & ~noise.admits(values)
    if falls.any():
        values[falls] = np.nan
        notes.append(
            f"A running total falls in {tally.place(falls.any(axis=1).argmax())}, as after a correction. "
            f"Under {noise.name} noise each such difference is left out, {falls.sum()} in all."
        )
    notes += _negative_counts(values, tally.names, tally.place)

    since = until = times
    if is_count.any():
        distinct = np.unique(times)
        are_ending = (counts or (BEGINNING if line.period else ENDING)) == ENDING
        if are_ending:
            since = np.r_[_before_first(distinct, start), distinct][distinct.searchsorted(times)]
        else:
            until = line.ends()[tally.rows]
        is_uncounted = np.outer(~((start.time <= since) & (since < until)), is_count) & np.isfinite(values)
        values[is_uncounted] = np.nan
        for row in np.flatnonzero(is_uncounted.any(axis=1)):
            notes.append(
                f"The count in {tally.place(row)} is left out, since its period is not known to begin at the "
                "start or after it. To use it, start the problem one period earlier, by origin= or start."
            )
        counted = np.isfinite(values[:, is_count]).any(axis=1)
        notes += _period_notes(since[counted], until[counted], line.period, are_ending=are_ending)
        if are_ending and counts is None and re.search("start|begin|commenc", line.heading, re.IGNORECASE):
            doubts.append(
                f"The times under '{line.heading}' are taken as the ends of their periods. If not, "
                'give counts="beginning" (--counts).'
            )
        until = np.where(counted, until, times)

    used = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not np.isfinite(values).any(axis=0).all() or until[used].max() <= start.time:
        raise ProblemError(
            f"data: each column needs an observation, and one must come after the start, {start.time:g}."
        )
    return Observations(
        names=tally.names,
        times=times[used],
        since=np.maximum(since[used], start.time),
        until=until[used],
        values=values[used],
        places=[tally.place(row) for row in used],
        span=line.span(*tally.rows[used[[0, -1]]]),
        left_out=int(np.isnan(values).sum()),
        notes=notes,
        doubts=doubts,
    )


def _before_first(times: Array, start: Start) -> float:
    """The first row has none before it. It counts from the start if another row could be that far away."""
    periods = np.diff(times)
    if len(periods) == 0:
        return start.time
    is_even = periods.max() < _ROUNDED * periods.min()
    slack = _ROUNDED if is_even else _UNEVEN
    is_usual = periods.min() / slack <= times[0] - start.time <= periods.max() * slack
    return start.time if is_usual and not start.is_estimated else -np.inf


def _refuse_unusable(tally: "Tally", times: Array, start: Start) -> None:
    has_value = np.isfinite(tally.values)
    for name, column in zip(tally.names, has_value.T, strict=True):
        if not column.any():
            raise ProblemError(f"data: '{name}' has no value in any row that is fitted.")
    is_far = times[0] > start.horizon and times[0] - start.time > _FAR * np.ptp(times) > 0
    if is_far and not tally.line.notes:  # With those, the times are not the table's own.
        raise ProblemError(
            f"data: its times run from {times[0]:.12g} to {times[-1]:.12g}, long after the problem's start, "
            f"{start.time:g}. Give the time at which it starts, as in origin={times[0]:.12g} (--origin), "
            "or set its start or its horizon."
        )
    early = np.flatnonzero(has_value.any(axis=1) & (times < start.time))
    if not len(early):
        return
    fault = f"data: {tally.place(early[0])} is at t = {times[early[0]]:.12g}, before the start"
    if start.is_estimated:
        raise ProblemError(f"{fault}, {start.time:.12g}, at the end of its range. Lower that end.")
    raise ProblemError(
        f"{fault}, {start.time:.12g}. Let the problem start earlier, or leave the early rows out, as by "
        f"during=[{start.time:.12g}, {max(times[-1], start.time + 1):.12g}] (--during)."
    )


def _negative_counts(values: Array, names: Sequence[str], place: Callable[[int], str]) -> Iterator[str]:
    """Among whole numbers that are mostly positive, a negative one may be a code such as -999."""
    for name, column in zip(names, values.T, strict=True):
        given = column[np.isfinite(column)]
        if np.all(given % 1 == 0) and given.min() < 0 < np.median(given):
            row = int(np.nanargmin(column))
            yield (
                f"{name} is {column[row]:g} in {place(row)}, and is fitted as that. "
                "If it stands for a missing value, leave it blank."
            )


def _period_notes(since: Array, until: Array, period: str, *, are_ending: bool) -> Iterator[str]:
    """What each count covers. Among even rows, a longer period more likely lacks a row than was meant."""
    if not len(since):
        return
    first = f"The first runs from t = {since[0]:.8g} to {until[0]:.8g}."
    if period and not are_ending:
        yield f"Each count covers the {period} that its row names. {first}"
        return
    taken, other = ("end", BEGINNING) if are_ending else ("beginning", ENDING)
    yield f'The time of a row is taken as the {taken} of its count, unless counts="{other}". {first}'
    lengths = until - since
    usual = np.median(lengths)
    is_long = lengths > usual * _UNEVEN**2
    if is_long.any() and lengths.min() > usual / _UNEVEN:
        gap = is_long.argmax()
        yield (
            f"One count is taken to cover all the time from t = {since[gap]:.12g} to {until[gap]:.12g}, "
            "which is longer than most. If a row is missing there, add it with a blank cell."
        )
