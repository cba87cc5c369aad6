"""The numbers that a fit is to match, each with its time and its column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.errors import ProblemError
from tbnlp.files.series import Series
from tbnlp.model.points import SAME_TIME
from tbnlp.studies.fitting.timeline import Timeline

_UNEVEN = 1.15
"""Two periods count as equally long within this ratio, as February and March do."""
_ROUNDED = 1.01
"""Even periods differ by less than this ratio, which a table's few digits can cause."""


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` has a row for each of the `times`, and a column for each of the `names`. NaN is not observed.

    A count runs from the time in `since`. `left_out` is the number of cells that are not used. `doubts` are
    warnings.
    """

    names: Sequence[str]
    times: Array
    since: Array
    values: Array
    places: Sequence[str]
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


class Window(NamedTuple):
    """The problem's `start`, or if that `is_estimated` the latest, and the times whose rows are fitted."""

    start: float
    is_estimated: bool
    first: float = -np.inf
    last: float = np.inf


def observations(
    series: Series, line: Timeline, names: Sequence[str], is_count: Mask, window: Window
) -> Observations:
    """`is_count` marks the columns whose formulas hold an integral."""
    times, values, start = line.times.copy(), series.values.copy(), window.start
    times[np.abs(times - start) <= SAME_TIME * np.ptp(times)] = start
    notes = [*series.notes, *line.notes]
    if blank := int(np.isnan(values).sum()):
        notes.append(f"{blank} blank or missing {'cell is' if blank == 1 else 'cells are'} left out.")
    is_outside = (times < window.first) | (times > window.last)
    if is_outside.any():
        values[is_outside] = np.nan
        notes.append(f"Of the rows, {is_outside.sum()} lie outside {window.first:g} to {window.last:g}.")
    _refuse_unusable(series._replace(values=values), times, names, window)
    notes += _negative_counts(values, names, series.places)

    distinct = np.unique(times)
    since = np.r_[_before_first(distinct, window), distinct][distinct.searchsorted(times)]
    is_uncounted = np.outer((since < start) | (since == times), is_count) & np.isfinite(values)
    values[is_uncounted] = np.nan
    for row in np.flatnonzero(is_uncounted.any(axis=1)):
        notes.append(
            f"The count in {series.places[row]} is left out, since its period is not known to begin at the "
            "start or after it. To use it, let the problem start one period before it, by origin= or start."
        )
    if is_count.any():
        notes += _gap_notes(distinct)
    if len(distinct) < len(times):
        notes.append("Rows that have the same time are taken as repeated measurements.")

    used = np.isfinite(values).any(axis=1)
    if not np.isfinite(values).any(axis=0).all() or times[used].max() <= start:
        raise ProblemError(
            f"data: each column needs an observation, and one must come after the start, {start:g}."
        )
    return Observations(
        names=names,
        times=times[used],
        since=np.maximum(since[used], start),
        values=values[used],
        places=[series.places[row] for row in np.flatnonzero(used)],
        left_out=int(np.isnan(values).sum()),
        notes=notes,
        doubts=line.doubts,
    )


def _before_first(times: Array, window: Window) -> float:
    """The first row has none before it. It counts from the start if another row could be that far away."""
    periods = np.diff(times)
    if len(periods) == 0:
        return window.start
    is_even = periods.max() < _ROUNDED * periods.min()
    slack = _ROUNDED if is_even else _UNEVEN
    is_usual = periods.min() / slack <= times[0] - window.start <= periods.max() * slack
    return window.start if is_usual and not window.is_estimated else -np.inf


def _refuse_unusable(series: Series, times: Array, names: Sequence[str], window: Window) -> None:
    has_value = np.isfinite(series.values)
    for name, column in zip(names, has_value.T, strict=True):
        if not column.any():
            raise ProblemError(f"data: '{name}' has no value in any row that is fitted.")
    early = np.flatnonzero(has_value.any(axis=1) & (times < window.start))
    if not len(early):
        return
    fault = f"data: {series.places[early[0]]} is at t = {times[early[0]]:.12g}, before the start"
    if window.is_estimated:
        raise ProblemError(f"{fault}, {window.start:.12g}, at the end of its range. Lower that end.")
    raise ProblemError(
        f"{fault}, {window.start:.12g}. Let the problem start earlier, or leave the early rows out, as by "
        f"during=[{window.start:.12g}, {max(times[-1], window.start + 1):.12g}] (--during)."
    )


def _negative_counts(values: Array, names: Sequence[str], places: Sequence[str]) -> Iterator[str]:
    """Among whole numbers that are mostly positive, a negative one may be a code such as -999."""
    for name, column in zip(names, values.T, strict=True):
        given = column[np.isfinite(column)]
        if np.all(given % 1 == 0) and given.min() < 0 < np.median(given):
            row = int(np.nanargmin(column))
            yield (
                f"{name} is {column[row]:g} in {places[row]}, and is fitted as that. "
                "If it stands for a missing value, leave it blank."
            )


def _gap_notes(times: Array) -> Iterator[str]:
    """Among even rows, a longer period more likely lacks a row than was meant."""
    periods = np.diff(times)
    if len(periods) == 0:
        return
    usual = np.median(periods)
    is_long = periods > usual * _UNEVEN**2
    if is_long.any() and periods.min() > usual / _UNEVEN:
        gap = is_long.argmax()
        since, time = times[gap], times[gap + 1]
        yield (
            f"The count at t = {time:.12g} is taken to cover all the time since t = {since:.12g}, which is "
            "longer than most. If a row is missing there, add it with a blank cell."
        )
