"""A vector or a matrix whose rows and columns belong to the members of indices.

Headings are matched to the members by name, in any order. Without headings, the order is the members' own.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError, choices, suggest
from tbnlp.files.tables.cells import Cell, Style, bare, folded, is_missing, is_number, numbers_of, text_of
from tbnlp.files.tables.sheets import Roles, Sheet, naming, read_sheets
from tbnlp.files.tables.variables import Sought


class Shape(NamedTuple):
    """The members of the `rows` and of the `columns`, of which a vector has none.

    Where a table has several vectors, the wanted one is that under the heading `name`.
    """

    name: str
    rows: Sequence[str]
    columns: Sequence[str] = ()

    def __str__(self) -> str:
        if not self.columns:
            return f"{len(self.rows)} numbers"
        return f"{len(self.rows)} rows of {len(self.columns)} numbers"


def read_matrix(source: Any, shape: Shape, *, sheet: str | None = None) -> Array:
    """From a file, a frame or a series. A `sheet` chooses among those of a workbook."""
    if isinstance(source, pd.Series | pd.DataFrame):
        return _Grid(_cells_of_frame(pd.DataFrame(source)), separator=None).numbers(shape)
    sheets = read_sheets(source, Sought(names=(), times=(), taken=()))
    with naming(source):
        if sheet is not None:
            titles = {re.sub(r"the \w+ '?(.*?)'?$", r"\1", each.name): each for each in sheets if each.name}
            if sheet not in titles:
                raise ProblemError(f"there is no sheet '{sheet}'. {suggest(sheet, titles)}")
            sheets = [titles[sheet]]
        grids = [(each.name, _Grid(_cells_of(each, shape), each.separator)) for each in sheets]
        found: dict[str, Array] = {}
        faults = []
        for name, grid in sorted(grids, key=lambda pair: -pair[1].count_of_numbers):
            try:
                found.setdefault(name, grid.numbers(shape))
            except ProblemError as fault:
                faults.append(fault)
        if len(found) > 1:
            listed = ", ".join(list(found)[:3])
            raise ProblemError(f'several tables fit: {listed}. Name one, with sheet = "...".')
        if not found:
            raise faults[0] if faults else ProblemError(f"it has no table, expected {shape}.")
        return next(iter(found.values()))


def _cells_of(sheet: Sheet, shape: Shape) -> pd.DataFrame:
    """Each row under its place. Headings count also behind the mark of a comment, where NumPy writes them."""
    width = max(map(len, sheet.top), default=0)
    if not width:
        return pd.DataFrame()
    cells = sheet.below(0, Roles(width, labels=range(width + 1)), decimal=None).astype(object)
    for number, row in enumerate(sheet.top):
        if number in cells.index and cells.loc[number].notna().any():
            break
        headings = {*map(_spelling, row)}
        if headings >= {*map(_spelling, shape.columns or shape.rows)}:
            cells.loc[number] = pd.Series(row)
    return cells.sort_index().rename(index=sheet.place)


def _cells_of_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Labels that only count from 0 are pandas' own, and no headings."""
    has_rows, has_columns = (not each.equals(pd.RangeIndex(len(each))) for each in frame.axes)
    rows = [
        [label] * has_rows + row for label, row in zip(frame.index, frame.to_numpy().tolist(), strict=True)
    ]
    places = [f"row {number}" for number in range(1, len(rows) + 1)]
    if has_columns:
        rows, places = [[None] * has_rows + list(frame.columns), *rows], ["the headings", *places]
    return pd.DataFrame(rows, index=places, dtype=object)


class _Grid:
    """The cells of one table, without blank rows and columns, and without lines of words around it."""

    def __init__(self, cells: pd.DataFrame, separator: str | None) -> None:
        cells = cells.mask(cells.map(text_of) == "")
        is_numeric = cells.map(is_number).astype(bool)
        self.count_of_numbers = int(is_numeric.to_numpy().sum())
        self._style = Style(separator, decimal=None, is_by_program=True)
        with_numbers = np.flatnonzero(is_numeric.any(axis=1))
        first, last = (with_numbers[0], with_numbers[-1]) if len(with_numbers) else (0, -1)
        above, table = cells.iloc[:first].dropna(how="all"), cells.iloc[first : last + 1].dropna(how="all")
        # Headings lack at most the cell in the corner. A title has fewer.
        is_headed = len(above) and above.iloc[-1].count() >= table.notna().any().sum() - 1
        self._cells = pd.concat([above.iloc[len(above) - bool(is_headed) :], table]).dropna(axis=1, how="all")

    def numbers(self, shape: Shape) -> Array:
        cells = self._cells
        if not self.count_of_numbers:
            raise ProblemError(f"it has no numbers, expected {shape}.")
        if shape.columns:
            return self._matrix(_with_labels_first(cells, shape.rows), shape)
        count = len(shape.rows)
        has_members_on_top = {*map(_spelling, shape.rows)} <= {*cells.iloc[0].map(_spelling)}
        is_across = len(cells) < min(count, 3, cells.shape[1]) or (has_members_on_top and len(cells) == 2)
        return self._vector(cells.T.rename(index=lambda k: f"column {k + 1}") if is_across else cells, shape)

    def _matrix(self, cells: pd.DataFrame, shape: Shape) -> Array:
        # Numbers are headings only where the members are numerals, or where the corner is blank.
        has_corner = pd.isna(cells.iloc[0, 0]) and cells.shape[1] > len(shape.columns)
        has_numerals_on_top = len(cells) == len(shape.rows) + 1 and all(map(is_number, shape.columns))
        has_top = _are_words(cells.iloc[0, 1:]) or has_corner or has_numerals_on_top
        body = cells.iloc[int(has_top) :].dropna(axis=1, how="all")
        has_spare_column = body.shape[1] == len(shape.columns) + 1
        has_left = _are_words(body.iloc[:, 0]) or (
            has_spare_column and (has_top or all(map(is_number, shape.rows)))
        )
        left, body = body.iloc[:, 0], body.iloc[:, int(has_left) :]
        rows, columns = range(len(shape.rows)), range(len(shape.columns))
        if has_top:
            top = cells.iloc[0].dropna()
            columns = _order(
                top.iloc[max(len(top) - body.shape[1], 0) :], shape.columns, "column", shape.rows
            )
        if has_left:
            rows = _order(left, shape.rows, "row", shape.columns)
        if body.shape != (len(rows), len(columns)):
            raise ProblemError(f"it has {len(body)} rows of {body.shape[1]} numbers, expected {shape}.")
        if list(shape.rows) == list(shape.columns) and has_top != has_left:  # Both run in the one order.
            rows = columns = columns if has_top else rows
        return self._read(body)[np.ix_(rows, columns)]

    def _vector(self, cells: pd.DataFrame, shape: Shape) -> Array:
        has_top = _are_words(cells.iloc[0, -1:]) and len(cells) > 1
        body = cells.iloc[int(has_top) :]
        headings = [bare(text_of(cell)) for cell in cells.iloc[0]] if has_top else []
        named = [
            k
            for spelt in (str, folded)
            for k, each in enumerate(headings)
            if spelt(each) == spelt(shape.name)
        ]
        if not named and body.shape[1] > 2:
            listed = f" {choices(headings[1:])}" if has_top else ""
            raise ProblemError(
                f"it has {body.shape[1]} columns, and none is headed {shape.name}. "
                f'Give the members and one column of numbers, or name one with column = "...".{listed}'
            )
        column = named[0] if named else body.shape[1] - 1
        rows: Sequence[int] = range(len(shape.rows))
        others = [body.iloc[:, k] for k in range(body.shape[1]) if k != column]
        labels = [cells for cells in others if _are_words(cells)]
        if not named or all(
            map(is_number, shape.rows)
        ):  # Beside a named column, other numbers are other vectors.
            labels = labels or others[: min(column, 1)]
        if labels:
            rows = _order(labels[0], shape.rows, "row")
        if len(body) != len(rows):
            raise ProblemError(f"it has {len(body)} numbers, expected {shape}.")
        return self._read(body.iloc[:, [column]])[list(rows), 0]

    def _read(self, body: pd.DataFrame) -> Array:
        def place(row: int, column: int) -> str:
            return f"{body.index[row]}, number {column + 1}"

        columns = [body.iloc[:, k] for k in range(body.shape[1])]
        notes: list[str] = []
        numbers = numbers_of(columns, place, self._style, notes)
        if notes:
            raise ProblemError(f"{notes[0]} That is a guess, so write it without a separator of thousands.")
        for row, column in np.argwhere(np.isnan(numbers))[:1].tolist():
            raise ProblemError(f"a number is missing ({place(row, column)}). Write 0 if that is meant.")
        return numbers


def _with_labels_first(cells: pd.DataFrame, members: Sequence[str]) -> pd.DataFrame:
    """Of the columns of words, that which names the most members goes to the left. Any other has remarks."""
    known = set(map(_spelling, members))
    of_words = [column for column in cells if _are_words(cells[column].iloc[1:].dropna())]
    if not of_words:
        return cells
    labels = max(of_words, key=lambda column: cells[column].map(_spelling).isin(known).sum())
    return cells[[labels, *(column for column in cells if column not in of_words)]]


def _are_words(cells: pd.Series) -> bool:
    """Whether most are text, so that one slip among numbers is told as that."""
    return 2 * sum(not (is_number(cell) or is_missing(cell)) for cell in cells) > len(cells)


def _spelling(cell: Cell) -> str:
    return re.sub("[–‐‑]", "-", folded(text_of(cell))).replace(" ", "")


def _order(headings: pd.Series, members: Sequence[str], kind: str, others: Sequence[str] = ()) -> Any:
    """The place among the headings of each member. `others` are the members of the other direction."""
    texts = list(map(text_of, headings))
    spelt = str if set(texts) == set(members) else _spelling
    places = {spelt(text): k for k, text in enumerate(texts)}
    known = set(map(spelt, members))
    if len(texts) == len(members) and places.keys() == known:
        return [places[spelt(member)] for member in members]
    if others and places.keys() == set(map(spelt, others)):
        raise ProblemError(f"its {kind}s have the members of the other index. Exchange the two in the key.")
    for k, text in enumerate(texts):
        if spelt(text) not in known:
            raise ProblemError(
                f"the {kind} heading {text!r:.42} is no member. {suggest(text, members)} "
                "A table without any headings is taken in the order of the members."
            )
        if places[spelt(text)] != k:
            raise ProblemError(f"the {kind} heading {text!r:.42} stands twice. Remove one.")
    missing = next((member for member in members if spelt(member) not in places), members[-1])
    raise ProblemError(f"no {kind} is headed '{missing}'. Add one for each member.")
