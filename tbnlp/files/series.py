"""Series of observations over time, from a table as an agency or a person has laid it out.

`cells` reads the file, `layouts` finds the series in it, and `numerals` and `dates` read their cells.
"""

import os
import re
from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files import dates, numerals
from tbnlp.files.cells import Sheet, bare_heading, read_each_way, rivals_text, sheet_of_columns
from tbnlp.files.layouts import Layout, NotHereError, Record, Wanted, layout_of, where_text

_EXCEL_DAY_0 = datetime(1899, 12, 30)
_EXCEL_DAYS = range(10_000, 80_000)
"""Under the heading "date", such a number is a spreadsheet's count of days, for 1927 to 2119."""


class Series(NamedTuple):
    """The rows are in the order of their `times`, which are all numbers or all dates.

    `values` has a column for each wanted name, with NaN where a cell is missing. `places` tell a user where
    each row stands.
    """

    time_heading: str
    times: list[float] | list[datetime]
    values: Array
    places: list[str]
    is_across: bool
    notes: list[str]


def read_series(source: Any, wanted: Wanted, *, date_order: str | None, decimal: str | None) -> Series:
    """From the path of a file, or from a mapping of columns."""
    is_file = isinstance(source, str | os.PathLike)
    sheets = read_each_way(source, wanted.sought) if is_file else [sheet_of_columns(source)]
    try:
        sheet, layout = _found_in(sheets, wanted)
        return _interpreted(layout, sheet.separator, date_order, decimal)
    except ProblemError as error:
        raise ProblemError(f"{source if is_file else 'data'}: {error}") from None


def _found_in(sheets: list[Sheet], wanted: Wanted) -> tuple[Sheet, Layout]:
    """Of a text's readings the first that holds the series. Of other tables the only one, or its copy."""
    found: dict[Any, tuple[Sheet, Layout]] = {}
    refusals = []
    for sheet in sorted(sheets, key=lambda sheet: not _has_columns(sheet)):
        try:
            layout = layout_of(sheet, wanted)
        except NotHereError as refusal:
            refusals.append(refusal)
            continue
        found.setdefault(_content_of(layout), (sheet, layout))
        if sheet.separator is not None:
            break
    if len(found) > 1:
        raise ProblemError(rivals_text([sheet for sheet, _ in found.values()], "observations"))
    if not found:
        raise refusals[0] if refusals else ProblemError("it holds no table.")
    return next(iter(found.values()))


def _content_of(layout: Layout) -> tuple[Any, ...]:
    """The heading of the time counts too, since it may give the unit."""
    rows = (tuple(cell.text for cell in (record.time, *record.cells)) for record in layout.records)
    return (layout.time_heading, *rows)


def _has_columns(sheet: Sheet) -> bool:
    """Whether most rows have several cells. Under the wrong separator, only a title may have."""
    return 2 * sum(len(row) > 1 for row in sheet.rows) > sum(map(any, sheet.rows))


def _interpreted(
    layout: Layout, separator: str | None, date_order: str | None, decimal: str | None
) -> Series:
    if not layout.records:
        raise ProblemError("there is no row with a time below the header.")
    time_cells = [record.time for record in layout.records]
    are_numbers = all(numerals.readings(cell.text) for cell in time_cells)
    are_dates = not are_numbers or all(dates.is_date(cell.text) for cell in time_cells)
    columns = list(zip(*(record.cells for record in layout.records), strict=True))
    numbers = numerals.numbers_of(columns if are_dates else [*columns, time_cells], separator, decimal)

    times: Any = dates.dates_of(time_cells, date_order) if are_dates else numbers.columns.pop()
    is_headed_date = bare_heading(layout.time_heading).casefold() in ("date", "dates")
    if is_headed_date and not are_dates and all(int(day) in _EXCEL_DAYS for day in times):
        times = [_EXCEL_DAY_0 + timedelta(days=day) for day in times]
    elif not are_dates:
        _refuse_new_year(layout, times)
    _refuse_mixed_series(layout, times)
    order = sorted(range(len(times)), key=times.__getitem__)
    return Series(
        time_heading=layout.time_heading,
        times=[times[k] for k in order],
        values=np.transpose(numbers.columns)[order],
        places=[time_cells[k].place for k in order],
        is_across=layout.is_across,
        notes=[*layout.notes, *numbers.notes],
    )


def _refuse_new_year(layout: Layout, times: list[Any]) -> None:
    """Numbers of weeks or months that rise, fall once and rise again have passed into another year."""
    falls = np.flatnonzero(np.diff(times) < 0)
    is_cyclic = re.search("week|month|day", layout.time_heading, re.IGNORECASE)
    falls_once = len(falls) == 1 and len(times) > 2  # Two rows that fall may be in reverse order.
    if not (is_cyclic and falls_once):
        return
    after_fall = falls[0] + 1
    counts_anew = times[after_fall] <= 1
    if counts_anew and times[-1] < times[0]:
        raise ProblemError(
            f"{layout.records[after_fall].time} goes back in time, as at a new year. "
            "Add a column 'year', or sort the rows."
        )


def _refuse_mixed_series(layout: Layout, times: list[Any]) -> None:
    """Rows of one time may be repeated measurements. If their labels differ, they are of different series."""
    by_time: dict[Any, list[Record]] = defaultdict(list)
    for time, record in zip(times, layout.records, strict=True):
        by_time[time].append(record)
    for first, *repeats in by_time.values():
        for repeat in repeats:
            same = f"{first.time} has the same time as {repeat.time.place}"
            if layout.is_across:
                raise ProblemError(f"{same}. Keep the columns of one series.")
            differing = [
                heading for heading, label in first.labels.items() if repeat.labels[heading] != label
            ]
            if differing:
                heading = min(differing, key=lambda each: bool(numerals.readings(first.labels[each])))
                raise ProblemError(
                    f"{same}, with another {heading}. Choose one series, as in "
                    f"{where_text(heading, first.labels[heading])}. If they are repeated measurements, "
                    "remove the columns that are not observed."
                )
