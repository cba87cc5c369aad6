"""Where a table of observations has its times and its named series: in columns, or with times across the top.

Either way the result is a record for each time, whose cells are not yet interpreted.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from tbnlp.errors import ProblemError, suggest
from tbnlp.files import dates, numerals
from tbnlp.files.cells import Sheet, bare_heading
from tbnlp.files.numerals import Cell
from tbnlp.files.variables import Sought, folded

_TIME_HEADINGS = (
    ("t", "time"),
    ("date", "dates", "day", "days", "week", "weeks", "month", "months", "year", "years", "period"),
)
"""One of the second group counts only if there is none of the first."""
_SPREAD_DATES = {
    ("year", "week"): "{} W{}",
    ("year", "month"): "{}-{}",
    ("year", "month", "day"): "{}-{}-{}",
}
"""Headings under which a date is spread, and how its parts join."""
_SUMMARY = re.compile(r"(grand )?totals?\b.*|sum|all|mean|average", re.IGNORECASE)
_YEAR = re.compile(r"(?:x|yr?)?([0-9]{4})(?:\.0| \[yr[0-9]{4}\])?", re.IGNORECASE)
"""As the World Bank heads a column, or as R renames one."""
_HEADER_ROWS = 200
"""A header is sought in so many rows at the top."""


class Wanted(NamedTuple):
    """The `names` of the series, that of the `time` if it was given, and in `where` the cells of their rows.

    `taken` are names that mean something else, such as a state T, and so head no time.
    """

    names: Sequence[str]
    time: str | None
    where: Mapping[str, str]
    taken: Collection[str]

    @property
    def sought(self) -> Sought:
        """The names of variables that could be these. A user's own name may have a unit after it."""
        usual = [word for group in _TIME_HEADINGS for word in group]
        times = [self.time, bare_heading(self.time)] if self.time else usual
        return Sought([*self.names, *map(bare_heading, self.names)], times, self.taken)


class Record(NamedTuple):
    """`labels` are the row's other cells by their headings, such as its country."""

    time: Cell
    cells: list[Cell]
    labels: dict[str, str]


class Layout(NamedTuple):
    time_heading: str
    records: list[Record]
    is_across: bool
    notes: list[str]


class NotHereError(ProblemError):
    """The sheet does not hold the wanted series. Another sheet, or another separator, may."""


def layout_of(sheet: Sheet, wanted: Wanted) -> Layout:
    if not any(map(any, sheet.rows)):
        raise NotHereError("it is empty.")
    top = sheet.rows[:_HEADER_ROWS]
    named = [
        k for k, row in enumerate(top) if _filled(row) > 1 and all(_places(n, row) for n in wanted.names)
    ]
    # A title may name the series too. The header is the last such row above the numbers.
    with_numbers = (k for k, row in enumerate(top) if named and k > named[0] and sum(map(_is_time, row)) > 1)
    first_numbers = next(with_numbers, len(top))
    above = [k for k in named if k < first_numbers]
    below = [k for k in named if k >= first_numbers]
    for header in [*reversed(above), *below]:
        if (time := _time_columns(sheet, header, wanted)) is not None:
            return _in_columns(sheet, header, time, wanted)
    for header, row in enumerate(top):
        if times := _times_across(row, wanted):
            return _across(sheet, header, times, wanted)
    if named:
        headings = list(filter(None, top[named[0]]))
        if wanted.time is not None:
            raise NotHereError(f"there is no column '{wanted.time}'. {suggest(wanted.time, headings)}")
        raise NotHereError(
            f"there is no time column among {', '.join(headings)}. Name it with time= (--time)."
        )
    headings = list(filter(None, max(top, key=_words_in, default=[])))
    missing = next((name for name in wanted.names if not _places(name, headings)), wanted.names[0])
    raise NotHereError(f"there is no column '{missing}' beside a time. {suggest(missing, headings)}")


# Headings.


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _words_in(row: Sequence[str]) -> int:
    return sum(bool(cell) and not _is_time(cell) for cell in row)


def _is_time(text: str) -> bool:
    return bool(numerals.readings(text)) or dates.is_date(text)


def _places(name: str, row: Sequence[str]) -> list[int]:
    """The cells with that very name, or else with it in another case, or else with a unit after it."""
    for spelling in (str.strip, folded, lambda text: folded(bare_heading(text))):
        if places := [k for k, cell in enumerate(row) if cell and spelling(cell) == spelling(name)]:
            return places
    return []


def _place(name: str, header: Sequence[str]) -> int:
    places = _places(name, header)
    if not places:
        raise ProblemError(f"there is no column '{name}'. {suggest(name, filter(None, header))}")
    if len(places) > 1:
        raise ProblemError(f"columns {places[0] + 1} and {places[1] + 1} could both be {name}. Rename one.")
    return places[0]


def _cell(row: Sequence[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _chosen_rows(sheet: Sheet, header: int, wanted: Wanted) -> Iterator[tuple[int, list[str]]]:
    """The filled rows below the header, with their places, that have the cells which `where` asks for."""
    headings = sheet.rows[header]
    rows = {k: row for k, row in enumerate(sheet.rows) if k > header and any(row) and k not in sheet.comments}
    for heading, label in wanted.where.items():
        place = _place(heading, headings)
        present = dict.fromkeys(filter(None, (_cell(row, place) for row in rows.values())))
        rows = {k: row for k, row in rows.items() if folded(_cell(row, place)) == folded(label)}
        if not rows:
            raise ProblemError(f"where: no row has '{label}' under {heading}. {suggest(label, present)}")
    yield from rows.items()


def _refuse_cut_number(sheet: Sheet, header: int, k: int) -> None:
    """A number beyond the last heading may be the rest of one that a separator has cut in two."""
    width = max(place for place, heading in enumerate(sheet.rows[header], start=1) if heading)
    beyond = sheet.rows[k][width:]
    is_shifted = sheet.separator is not None and len(sheet.rows[k]) > len(sheet.rows[header]) and any(beyond)
    if is_shifted or any(map(numerals.readings, beyond)):
        raise ProblemError(
            f"{sheet.place(k)} has more cells than the {width} headings. Name every column, and put a number "
            "in quotes if it has a comma or a blank in it."
        )


# Times down a column.


class _TimeColumns(NamedTuple):
    """The time is in one column, or a date is spread over several. `spelling` joins their cells."""

    places: list[int]
    spelling: str = "{}"

    def text_in(self, row: Sequence[str]) -> str:
        cells = [_cell(row, place) for place in self.places]
        return self.spelling.format(*cells) if any(cells) else ""


def _time_columns(sheet: Sheet, header: int, wanted: Wanted) -> _TimeColumns | None:
    """That with the user's heading or a usual one, or else the only one of dates, or the only other one."""
    headings = sheet.rows[header]
    if wanted.time is not None:
        return _TimeColumns([_place(wanted.time, headings)]) if _places(wanted.time, headings) else None
    observed = {place for name in wanted.names for place in _places(name, headings)}
    others = [k for k in range(len(headings)) if k not in observed]
    words = {k: folded(bare_heading(headings[k])) for k in others if headings[k] not in wanted.taken}
    groups = [[k for k, word in words.items() if word in usual] for usual in _TIME_HEADINGS]
    if not any(_is_time(headings[k]) for k in others):
        rows = [row for row in sheet.rows[header + 1 :] if any(map(_is_time, row))]
        groups.append([k for k in words if _holds_dates([_cell(row, k) for row in rows])])
        beside = [k for k in others if rows and _cell(rows[0], k)]
        groups.append(beside if len(beside) == 1 and _may_head_time(headings[beside[0]]) else [])
    places = next(filter(None, groups), [])
    if len(places) < 2:
        return _TimeColumns(places) if places else None
    by_word = {words[k]: k for k in places}
    if len(by_word) == len(places):
        if "date" in by_word and "day" not in by_word:  # Days may count from another start.
            return _TimeColumns([by_word["date"]])
        for parts, spelling in _SPREAD_DATES.items():
            if set(parts) == set(by_word):
                return _TimeColumns([by_word[part] for part in parts], spelling)
    rivals = " and ".join(f"'{headings[k]}'" for k in places)
    raise ProblemError(f"the columns {rivals} could each be the time. Name one with time= (--time).")


def _holds_dates(cells: Sequence[str]) -> bool:
    """One date in every row is that of the file's own making."""
    return len(set(cells)) > 1 and dates.is_date(cells[0]) and not cells[0].isdigit()


def _may_head_time(heading: str) -> bool:
    """The only column beside the observed ones may as well be another series."""
    words = set(folded(heading).split())
    return heading == "T" or not words or any(words.intersection(usual) for usual in _TIME_HEADINGS)


def _in_columns(sheet: Sheet, header: int, time: _TimeColumns, wanted: Wanted) -> Layout:
    headings = sheet.rows[header]
    columns = {name: _place(name, headings) for name in wanted.names}
    others = [
        k for k, heading in enumerate(headings) if heading and k not in (*time.places, *columns.values())
    ]
    records, notes = [], []
    for k, row in _chosen_rows(sheet, header, wanted):
        when = Cell(time.text_in(row), sheet.place(k))
        cells = [Cell(_cell(row, place), f"{sheet.place(k)}, {name}") for name, place in columns.items()]
        if not _is_time(when.text):
            has_numbers = any(numerals.readings(cell.text) for cell in cells)
            if not has_numbers:  # Units, a rule, a source or a footnote.
                continue
            if _SUMMARY.fullmatch(next(filter(None, row))):
                notes.append(f"The summary in {sheet.place(k)} is left out.")
                continue
            raise ProblemError(f"{when} is no time. Write a number, or a date such as 2024-02-01.")
        _refuse_cut_number(sheet, header, k)
        labels = {headings[place]: _cell(row, place) for place in others}
        records.append(Record(when, cells, labels))
    return Layout(" and ".join(headings[k] for k in time.places), records, is_across=False, notes=notes)


# Times across the top.


def _times_across(row: Sequence[str], wanted: Wanted) -> dict[int, str]:
    """The times by their places, if this row has years or dates beside labels, or is named as a time."""
    usual = {folded(wanted.time)} if wanted.time else {word for group in _TIME_HEADINGS for word in group}
    is_named = folded(bare_heading(next(filter(None, row), ""))) in usual
    times = {}
    for place, cell in enumerate(row):
        year = _YEAR.fullmatch(cell)
        if year and int(year[1]) in dates.YEARS:
            times[place] = year[1]
        elif dates.is_date(cell) or (is_named and numerals.readings(cell)):
            times[place] = cell
        elif numerals.readings(cell):
            return {}
    return times if 1 < len(times) < len(row) else {}


def _across(sheet: Sheet, header: int, times: dict[int, str], wanted: Wanted) -> Layout:
    headings = sheet.rows[header]
    beside = [place for place in range(len(headings)) if place not in times]
    labels = {k: [_cell(row, place) for place in beside] for k, row in _chosen_rows(sheet, header, wanted)}
    rows = {name: _row_named(name, labels, [headings[k] for k in beside], wanted) for name in wanted.names}
    for k in rows.values():
        _refuse_cut_number(sheet, header, k)
    records = []
    for place, text in times.items():
        cells = [Cell(_cell(sheet.rows[k], place), f"{sheet.place(k)}, {text}") for k in rows.values()]
        records.append(Record(Cell(text, f"{sheet.place(header)}, column {place + 1}"), cells, labels={}))
    are_years = all(text.isdigit() and int(text) in dates.YEARS for text in times.values())
    return Layout("year" if are_years else next(filter(None, headings)), records, is_across=True, notes=[])


def _row_named(name: str, labels: Mapping[int, list[str]], headings: list[str], wanted: Wanted) -> int:
    """The one that has this among its labels, or else the only one that `where` has left."""
    all_labels = [label for own in labels.values() for label in own]
    row_of_label = [k for k, own in labels.items() for _ in own]
    rows = list(dict.fromkeys(row_of_label[place] for place in _places(name, all_labels)))
    if not rows and wanted.where and len(labels) == len(wanted.names) == 1:
        rows = list(labels)
    if not rows:
        known = dict.fromkeys(filter(None, all_labels))
        raise NotHereError(f"there is no column or row '{name}'. {suggest(name, known)}")
    if len(rows) > 1:
        first, second, *_ = rows
        examples = (
            f", as in {where_text(heading, label)}"
            for heading, label, other in zip(headings, labels[first], labels[second], strict=False)
            if heading and label != other
        )
        example = next(examples, "")
        raise ProblemError(f"{len(rows)} rows are named '{name}'. Choose one by its other labels{example}.")
    return rows[0]


def where_text(heading: str, label: str) -> str:
    """How a user asks for the rows with this label."""
    return f'where={{"{heading}": "{label}"}} (--where)'
