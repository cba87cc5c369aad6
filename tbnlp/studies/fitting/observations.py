"""The numbers that a fit is to match, each with its time and its column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.errors import ProblemError
from tbnlp.files.series import Series
from tbnlp.model.points import SAME_TIME
from tbnlp.studies.fitting.timeline import Timeline

_UNEVEN = 1.15
"""Two periods count as equally long within this ratio, as February and March do."""


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` has a row for each of the `times`, and a column for each of the `names`. NaN is not observed.

    A count runs from the time in `since`. `left_out` is the number of cells that are not used.
    """

    names: Sequence[str]
    times: Array
    since: Array
    values: Array
    places: Sequence[str]
    left_out: int
    notes: Sequence[str]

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


def observations(
    series: Series,
    line: Timeline,
    names: Sequence[str],
    is_count: Mask,
    start: float,
    *,
    is_start_estimated: bool,
) -> Observations:
    """`is_count` marks the columns whose formulas hold an integral. `start` is the latest that may be."""
    times, values = line.times.copy(), series.values.copy()
    times[np.abs(times - start) <= SAME_TIME * np.ptp(times)] = start
    _refuse_unusable(series, times, names, start)
    notes = [*series.notes, *line.notes]
    if blank := int(np.isnan(values).sum()):
        notes.append(f"{blank} blank or missing {'cell is' if blank == 1 else 'cells are'} left out.")

    distinct = np.unique(times)
    periods = np.diff(distinct)
    before_first = start
    if len(periods):
        # The first row has none before it. It counts from the start if that is as far as another row would
        # be.
        is_usual = periods.min() / _UNEVEN <= distinct[0] - start <= periods.max() * _UNEVEN
        before_first = start if is_usual and not is_start_estimated else -np.inf
    since = np.r_[before_first, distinct][distinct.searchsorted(times)]
    is_uncounted = np.outer((since < start) | (since == times), is_count) & np.isfinite(values)
    values[is_uncounted] = np.nan
    for row in np.flatnonzero(is_uncounted.any(axis=1)):
        notes.append(
            f"The count in {series.places[row]} is left out, since no row after the start comes before it. "
            "To use it, let the problem start one period earlier, by origin= or start."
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
    )


def _refuse_unusable(series: Series, times: Array, names: Sequence[str], start: float) -> None:
    has_value = np.isfinite(series.values)
    for name, column in zip(names, has_value.T, strict=True):
        if not column.any():
            raise ProblemError(f"data: '{name}' has no value in any row.")
    early = np.flatnonzero(has_value.any(axis=1) & (times < start))
    if len(early):
        raise ProblemError(
            f"data: {series.places[early[0]]} is at t = {times[early[0]]:.12g}, before the start, "
            f"{start:.12g}. "
            "Let the problem start earlier, by its start or by origin= (--origin), or remove the early rows."
        )


def _gap_notes(times: Array) -> Iterator[str]:
    """Among even rows, a longer period more likely lacks a row than was meant."""
    periods = np.diff(times)
    if len(periods) == 0:
        return
    usual = np.median(periods)
    is_long = periods > usual * _UNEVEN**2
    if is_long.any() and periods.min() > usual / _UNEVEN:
        row = is_long.argmax()
        yield (
            f"The count at t = {times[row + 1]:.12g} is taken to cover all the time since t = "
            f"{times[row]:.12g}, "
            "which is longer than most. If a row is missing there, add it with a blank cell."
        )
