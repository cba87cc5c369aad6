"""Where a sheet has its times and its named series: down columns, or with the times across the top.

Either way the result is a record for each time, whose cells are not yet interpreted.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tbnlp.arrays import Mask
from tbnlp.errors import ProblemError, suggest
from tbnlp.files.tables.cells import Cell, Style, bare, each, folded, is_missing, is_number, readings, text_of
from tbnlp.files.tables.dates import YEARS, is_date, is_time
from tbnlp.files.tables.sheets import TOP_ROWS, Roles, Sheet
from tbnlp.files.tables.variables import Sought

Rows: TypeAlias = Sequence[Sequence[str]]

_TIMES = ("t", "time")
_PERIODS = ("year", "years", "month", "months", "day", "days", "week", "weeks", "date", "dates", "period")
_OF_PROGRAMS = ("times", "tspan", "tout")
_RARER = (*_OF_PROGRAMS, "quarter", "season", "hour", "hours")
_TIME_WORDS = (*_TIMES, *_PERIODS, *_RARER)
"""Headings of the time. One of a later group counts only if there is none of an earlier one."""
_SPREAD_DATES = {"year month day": "{}-{}-{}", "year week": "{} week {}", "year month": "{} M {}"}
_SPREAD_DATES["year quarter"] = "{} Q{}"
"""The parts over which a date is spread, and how they join."""
_WEEK = re.compile("(.*(iso|mmwr|epi) ?)?week|.*woche|kw")
"""The heading of a week's number. That of its year has "year" in place of "week"."""
_YEAR = re.compile(r"(?:x|yr?)?([0-9]{4})(?:\.0| \[yr[0-9]{4}\])?", re.IGNORECASE)
"""As the World Bank heads a column, or as R renames one."""
_SAMPLED_ROWS = 100
"""The decimal mark is sought in so many rows, before all are read."""
DATE_HEADING = re.compile("date|week|month|onset", re.IGNORECASE)
SUMMARY = re.compile(r"(grand )?totals?\b.*|sum|all|mean|average", re.IGNORECASE)


class Wanted(NamedTuple):
    """The `names` of the series, that of the `time` if it was given, and in `where` the cells of their rows.

    `taken` are the problem's variables, such as a state T, which head no time. With `total`, several rows may
    have one name. `are_curves` says that a program wrote them, and that the horizon will check their times.
    """

    names: Sequence[str]
    taken: Collection[str] = ()
    time: str | None = None
    where: Mapping[str, Cell] = {}
    decimal: str | None = None
    weeks: str | None = None
    total: bool = False
    are_curves: bool = False

    @property
    def sought(self) -> Sought:
        """The names of variables that could be these. A user's own name may have a unit after it."""
        times = [self.time, bare(self.time)] if self.time else _TIME_WORDS
        return Sought([*self.names, *map(bare, self.names)], times, self.taken)

    def places(self, name: str, row: Sequence[str]) -> list[int]:
        """The cells with that very name, or else with it in another case, or else with a unit after it."""
        others = set(self.taken) - {name} if name in self.taken else ()  # A state V is no control v.
        for spelling in (str.strip, folded, bare, lambda text: folded(bare(text))):
            meant = spelling(name)
            places = [k for k, cell in enumerate(row) if cell and spelling(cell) == meant]
            if places := [k for k in places if bare(row[k]) not in others]:
                return places
        return []

    def place(self, name: str, headings: Sequence[str]) -> int:
        if not (places := self.places(name, headings)):
            raise ProblemError(f"there is no column '{name}'. {suggest(name, filter(None, headings))}")
        first, *rivals = places
        if rivals:
            raise ProblemError(f"columns {first + 1} and {rivals[0] + 1} could both be {name}. Rename one.")
        return first


class Records(NamedTuple):
    """The cells of the `times`, of the `values` under the wanted names, and of `labels` under their headings.

    `place` tells where a user finds the time at an index, or a column of the values there. `all_times` are
    also those of rows that `where` has not chosen.
    """

    heading: str
    times: pd.Series
    values: pd.DataFrame
    labels: pd.DataFrame
    place: Callable[[int, int | None], str]
    style: Style
    all_times: pd.Series
    is_across: bool = False

    def only(self, is_kept: Mask) -> "Records":
        parts = () if is_kept.all() else ("times", "values", "labels")
        return self._replace(**{part: getattr(self, part)[is_kept] for part in parts})


class NotHereError(ProblemError):
    """The sheet does not hold the wanted series. Another sheet, or another separator, may."""


def records_in(sheet: Sheet, wanted: Wanted) -> Records:
    top, refusals = sheet.top, []
    if not any(map(any, top)):
        raise NotHereError("it is empty, with no rows of numbers.")
    for header in _headers(top, wanted):
        try:
            return _in_columns(sheet, header, wanted)
        except NotHereError as refusal:
            refusals.append(refusal)
    for header, row in enumerate(top):
        if times := _times_across(row, wanted):
            return _across(sheet, header, times, wanted)
    if refusals:
        raise refusals[0]
    if wanted.names and all(wanted.places(name, [_cell(row, 0) for row in top]) for name in wanted.names):
        raise NotHereError("there is no time row. Name it t or time.")
    headings = max(([cell for cell in row if cell and not is_time(cell)] for row in top), key=len)
    names = wanted.names or [wanted.time or "date"]
    missing = [name for name in names if not wanted.places(name, headings)]
    raise _absent("column", missing or names, headings, wanted)


def body_of(sheet: Sheet, first: int, roles: Roles, wanted: Wanted) -> tuple[pd.DataFrame, Style]:
    """The rows from `first` on, and how their numbers are written."""
    sample = sheet.top_cells[first : first + _SAMPLED_ROWS]
    read = (readings(_cell(row, k)) for row in sample for k in (*roles.times, *roles.values))
    decimal = wanted.decimal or next((mark for found in read if len(found) == 1 for mark in found), None)
    return sheet.below(first, roles, decimal), Style(sheet.separator, decimal, wanted.are_curves)


def where_text(heading: str, label: Cell) -> str:
    """How a user asks for the rows with this label."""
    return f'where={{"{heading}": "{text_of(label)}"}} (--where)'


def refuse_total_among(labels: pd.DataFrame) -> None:
    """A total that stands among its parts would be added twice."""
    for heading, cells in labels.select_dtypes(exclude="number").items():
        distinct = list(filter(None, map(text_of, pd.unique(np.asarray(cells)))))
        for total in filter(SUMMARY.fullmatch, distinct if len(distinct) > 1 else ()):
            fault = f"total: the rows with '{total}' under {heading} may hold the others already"
            raise ProblemError(f"{fault}. Choose those, as in {where_text(heading, total)}, or remove them.")


def _cell(row: Sequence[Cell], place: int) -> Cell:
    return row[place] if place < len(row) else ""


def _absent(kind: str, names: Sequence[str], known: Sequence[str], wanted: Wanted) -> NotHereError:
    what = f"for the control {', '.join(names)}" if wanted.are_curves else f"'{names[0]}' beside a time"
    mend = suggest(names[0], dict.fromkeys(filter(None, known)))
    mend = f"For a line list, give count= (--count). {mend}" if names[0] == "count" else mend
    return NotHereError(f"there is no {kind} {what}. {mend}")


def _are_chosen(body: pd.DataFrame, headings: Sequence[str], wanted: Wanted) -> Mask:
    """Which rows have the cells that `where` asks for."""
    is_chosen = np.ones(len(body), dtype=bool)
    for heading, label in wanted.where.items():
        cells = body[wanted.place(heading, headings)]
        is_meant = each(cells, partial(_is_label, label))
        if not (is_chosen & is_meant).any():
            mend = suggest(text_of(label), filter(None, map(text_of, cells[is_chosen].unique())))
            raise ProblemError(f"where: no row has '{text_of(label)}' under {heading}. {mend}")
        is_chosen &= is_meant
    return is_chosen


def _is_label(label: Cell, cell: Cell) -> bool:
    """A closing point, or the star of a footnote, does not make it another."""
    one, other = (re.sub(r"(?<=\w)(?:\.0|[.*]+)$", "", folded(text_of(each))) for each in (label, cell))
    return one == other


def _refuse_cut(body: pd.DataFrame, sheet: Sheet, headings: Sequence[str], read: Sequence[int]) -> None:
    """A cell beyond the last heading may show that a separator has cut one that is read in two."""
    last = max([*read, *(k for k, heading in enumerate(headings) if heading)])
    for place in body.columns[last + 1 :]:
        for index, row in body[body[place].notna()].iterrows():
            is_shifted = place >= len(headings) and text_of(row[place]) and is_time(row[max(read) + 1])
            if (is_shifted or is_time(row[place])) and is_time(row[max(read)]):
                raise ProblemError(
                    f"{sheet.place(index)} has more cells than there are headings. Name every column. Put a "
                    "number with a comma or a blank in quotes, or with decimal commas use semicolons."
                )


# Times down a column.


def _headers(top: Rows, wanted: Wanted) -> Iterator[int]:
    """The rows that name every series. A title may too, so of those above numbers the last comes first."""
    names = wanted.names or ([wanted.time] if wanted.time else [])
    if not names:  # A line list. A case without a date has words alone too, so the first full row counts.
        undated = next((k for k, row in enumerate(top) if k and any(map(is_time, row))), 1)
        yield from sorted(range(undated), key=lambda k: -sum(map(bool, top[k])))
        return
    named: list[int] = []
    for k, row in enumerate(top):
        if (len(row) > 1 or not wanted.names) and all(wanted.places(name, row) for name in names):
            named.append(k)
        elif named and sum(map(is_time, row)) > bool(wanted.names):
            yield from reversed(named)
            named = []
    yield from reversed(named)


class _TimeColumns(NamedTuple):
    """The time is in one column, or a date is spread over several. `spelling` joins their cells."""

    places: list[int]
    spelling: str = "{}"

    def joined(self, cells: Sequence[Cell]) -> str:
        *first, last = (text_of(readings(cell).get(".", cell)) for cell in cells)
        if not first or is_date(last) or not (last or any(first)):
            return last
        return self.spelling.format(*first, re.sub("(?i)^(?:week|wk|w|q) ?(?=[0-9])", "", last))

    def cells_in(self, body: pd.DataFrame) -> pd.Series:
        if len(self.places) == 1:
            return body[self.places[0]]
        codes = body.groupby(self.places, dropna=False, sort=False).ngroup()
        distinct = map(self.joined, body.loc[~codes.duplicated(), self.places].itertuples(index=False))
        return pd.Series(pd.Categorical(list(distinct)).take(codes), body.index)


def _time_columns(headings: Sequence[str], rows: Rows, wanted: Wanted) -> _TimeColumns:
    """Those with the user's heading or a usual one, or else the only one of dates, or the only other one."""
    if wanted.time is not None:
        if not wanted.places(wanted.time, headings):
            raise _absent("column", [wanted.time], headings, wanted)
        named = wanted.place(wanted.time, headings)
        spread = _spread_date(headings, rows, is_cdc="mmwr" in folded(wanted.time))
        if spread and spread.places[1:] == [named] and _WEEK.fullmatch(folded(wanted.time)):
            years, weeks = ({readings(_cell(row, k)).get(".", 0) for row in rows} for k in spread.places)
            is_chosen = any(wanted.place(name, headings) == spread.places[0] for name in wanted.where)
            if len(years - {0}) > 1 and max(weeks) <= 53 and not is_chosen:  # They begin again each year.
                return spread
        return _TimeColumns([named])
    observed = {place for name in wanted.names for place in wanted.places(name, headings)}
    others = {k: heading for k, heading in enumerate(headings) if k not in observed}
    free = ["" if k in observed or bare(name) in wanted.taken else name for k, name in enumerate(headings)]

    def headed(*words: str) -> list[int]:
        found = [places for word in words if (places := wanted.places(word, free))]
        return sorted(k for places in found[: 1 if wanted.are_curves else None] for k in places)

    # Days may count from another start than the dates do.
    of_dates = [] if headed("day") else headed("date")
    places = headed(*_TIMES) or (headed(*_OF_PROGRAMS) if wanted.are_curves else of_dates)
    if not places and (spread := _spread_date(free, rows, is_cdc=wanted.weeks == "cdc")):
        return spread
    places = places or headed(*_PERIODS)
    if not places and rows and not any(map(is_time, others.values())):
        dated = [k for k in others if _holds_dates(others[k], [_cell(row, k) for row in rows])]
        worded = [k for k in others if re.match(r"time\b|t ?/|t in ", folded(free[k]))]
        filled = {k: heading for k, heading in others.items() if _cell(rows[0], k)}
        places = dated or headed(*_RARER) or _only_other(filled, wanted) or worded
    mend = "Name it t or time." if wanted.are_curves else "Name it with time= (--time)."
    if not places:
        raise NotHereError(f"there is no time column among {', '.join(filter(None, headings))}. {mend}")
    if len(places) > 1:
        rivals = " and ".join(f"'{headings[k]}'" for k in places)
        raise ProblemError(f"the columns {rivals} could each be the time. {mend}")
    return _TimeColumns(places)


def _spread_date(headings: Sequence[str], rows: Rows, *, is_cdc: bool) -> _TimeColumns | None:
    """A week goes with the year of its own calendar, which around a new year is another."""
    places = {folded(bare(heading)): k for k, heading in enumerate(headings)}
    weeks = sorted(filter(_WEEK.fullmatch, places), key=lambda word: (("mmwr" in word) != is_cdc, len(word)))
    week = weeks[0] if weeks else "week"
    own_year = re.sub("woche|kw", "jahr", week.replace("week", "year"))
    year = min((word for word in places if word.endswith(own_year)), key=len, default="year")
    for parts, spelling in _SPREAD_DATES.items():
        spread = [places.get(part, -1) for part in ((year, week) if "week" in parts else parts.split())]
        if min(spread) >= 0 and any(readings(_cell(row, spread[0])).get(".") in YEARS for row in rows):
            return _TimeColumns(spread, spelling)
    return None


def _holds_dates(heading: str, cells: Sequence[str]) -> bool:
    """One date in every row of a short table is that of its making. Digits alone may as well be a code."""
    cells = [cell for cell in cells if not is_missing(cell)]
    varies = len(set(cells)) > 1 or len(cells) > TOP_ROWS / 2
    return varies and is_date(cells[0]) and (not cells[0].isdigit() or bool(DATE_HEADING.search(heading)))


def _only_other(headings: Mapping[int, str], wanted: Wanted) -> list[int]:
    """Beside observations it may as well be another series, so a heading must hint at time."""
    places = [k for k in headings if headings[k]] or list(headings)
    if len(places) != 1:
        return [k for k in places if wanted.are_curves and headings[k] == "T"]
    words = set(re.findall(r"[^\W\d]+", folded(headings[places[0]])))
    return places if wanted.are_curves or not words or words.intersection(_TIME_WORDS) else []


def _in_columns(sheet: Sheet, header: int, wanted: Wanted) -> Records:
    headings, below = sheet.top[header], sheet.top[header + 1 :]
    words = next((k for k, row in enumerate(below) if any(map(is_time, row))), None)
    if words is None:
        raise NotHereError("there is no row with a time below the header.")
    time = _time_columns(headings, below[words:], wanted)
    columns = [wanted.place(name, headings) for name in wanted.names]
    filled = [row for row in below if sum(map(bool, row)) > bool(columns)]
    if not any(is_time(time.joined([_cell(row, k) for k in time.places])) for row in filled):
        example = _cell(below[words], time.places[0])
        raise NotHereError(f"there is no row with a time below the header: {example!r:.42} is no time.")
    heading = " and ".join(headings[k] for k in time.places)
    units = below[:words] if columns else []  # In a line list, such rows are cases without a date.
    for unit in (_cell(row, time.places[0]).strip("()[]") for row in units if _cell(row, columns[0])):
        heading += f" ({unit})" if unit[:1].isalpha() and unit != heading else ""

    chosen_by = [wanted.place(name, headings) for name in wanted.where]
    roles = Roles(len(headings), time.places, columns, chosen_by)
    body, style = body_of(sheet, header + 1 + len(units), roles, wanted)
    is_chosen, times = _are_chosen(body, headings, wanted), time.cells_in(body)
    _refuse_cut(body if is_chosen.all() else body[is_chosen], sheet, headings, [*time.places, *columns])
    others = [k for k, name in enumerate(headings) if name and k not in (*time.places, *columns)]
    values = body[columns].set_axis(wanted.names, axis=1)
    labels = body[others].rename(columns=headings.__getitem__)
    records = Records(heading, times, values, labels, lambda row, _: sheet.place(row), style, times)
    return records.only(is_chosen)


# Times across the top.


def _times_across(row: Sequence[str], wanted: Wanted) -> dict[int, int | None]:
    """By its place, each time's year or else None, if this row has years or dates or is named as a time."""
    label = next(filter(None, row), "")
    is_named = any(wanted.places(name, [label]) for name in ([wanted.time] if wanted.time else _TIME_WORDS))
    times: dict[int, int | None] = {}
    for place, cell in enumerate(row):
        if (year := _YEAR.fullmatch(cell)) and int(year[1]) in YEARS:
            times[place] = int(year[1])
        elif is_date(cell) or (is_named and (is_number(cell) or folded(cell) == "nan")):
            times[place] = None
        elif is_number(cell):
            return {}
    return times if 1 < len(times) < len(row) else {}


def _across(sheet: Sheet, header: int, years: dict[int, int | None], wanted: Wanted) -> Records:
    headings, times = sheet.top[header], list(years)
    beside = [place for place in range(len(headings)) if place not in years]
    # Named rows may stand above that of the times too.
    above = [k for k in range(header) if all(is_number(_cell(sheet.top[k], time)) for time in times)]
    body, style = body_of(sheet, min([*above, header]), Roles(len(headings), (), times, beside), wanted)
    body = body.drop(index=header, errors="ignore").dropna(how="all")
    body = body[_are_chosen(body, headings, wanted)]
    labels = body[beside].map(text_of).rename(columns=headings.__getitem__)
    named = [(name, row) for name in wanted.names for row in _rows_named(name, labels, sheet, wanted)]
    names, rows = map(list, zip(*named, strict=True))
    _refuse_cut(body.loc[rows], sheet, headings, times)

    def place(column: int, series: int | None) -> str:
        return f"{sheet.place(header if series is None else rows[series])}, column {column + 1}"

    heading = next(filter(None, headings))
    heading = "year" if all(years.values()) and bare(heading) != "t" else heading
    cells = pd.Series([year or sheet.top_cells[header][k] for k, year in years.items()], times)
    values = body.loc[rows, times].T.set_axis(names, axis=1)
    return Records(heading, cells, values, pd.DataFrame(index=times), place, style, cells, is_across=True)


def _rows_named(name: str, labels: pd.DataFrame, sheet: Sheet, wanted: Wanted) -> list[int]:
    """Those that have this among their labels, or else what `where` has left."""
    all_labels = labels.to_numpy().ravel().tolist()
    positions, columns = np.divmod(np.array(wanted.places(name, all_labels), dtype=int), labels.shape[1])
    rows = labels.iloc[np.unique(positions)]
    if rows.empty and wanted.where and len(wanted.names) == 1 and (wanted.total or len(labels) == 1):
        rows = labels
    if rows.empty:
        raise _absent("row" if wanted.are_curves else "column or row", [name], all_labels, wanted)
    # A province and a country of one name are no parts of one total.
    if wanted.total and (not len(columns) or np.bincount(columns).max() == len(rows)):
        refuse_total_among(rows)
    elif len(rows) > 1 and wanted.are_curves:
        raise ProblemError(f"{' and '.join(map(sheet.place, rows.index))} could both be {name}. Rename one.")
    elif len(rows) > 1:
        telling = ((heading, cells.iloc[0]) for heading, cells in rows.items() if cells.nunique() > 1)
        example = next((f", as in {where_text(heading, cell)}" for heading, cell in telling if heading), "")
        mend = f"Choose one by its other labels{example}. Parts of a whole are added by total=True (--total)."
        raise ProblemError(f"{len(rows)} rows are named '{name}'. {mend}")
    return rows.index.tolist()
