"""The times and values of controls, from a file that a person or another program has written.

Such a file may have titles, units and empty rows around its numbers. Where it could be read in two ways, it
is refused with the reason.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.cells import Rows, Sheet, is_number, read_tables, rivals_text
from tbnlp.files.disk import PathLike
from tbnlp.model.problem import Problem
from tbnlp.simulation.user_controls.curves import Table
from tbnlp.simulation.user_controls.headings import Headings

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
"""A number such as 1,250, whose comma may separate thousands."""
_QUOTED = 40
"""A message quotes at most so many characters of a cell."""


class _Layout(NamedTuple):
    """The numbers start in the row `first_row`, and lie within the first `width` columns.

    `columns` are those of the time and then of each needed control.
    """

    first_row: int
    width: int
    columns: list[int]


class _Line(NamedTuple):
    """A row, with its `number` as an editor shows it."""

    number: int
    cells: list[str]


def read_controls(path: PathLike, problem: Problem, needed: Sequence[str]) -> dict[str, Table]:
    """Times and values for each of the needed controls. Just one of the file's tables must hold them."""
    headings = Headings(problem, needed)
    tables = [sheet for sheet in read_tables(path, headings.sought) if any(map(_is_data, sheet.rows))]
    if not tables:
        raise ProblemError(
            f"{path}: found no rows of numbers. Give a time column and one for each control, "
            "without units or %."
        )
    found: dict[bytes, tuple[Sheet, dict[str, Table]]] = {}
    refusals = []
    for sheet in tables:
        try:
            controls = _controls_in(sheet.rows, headings)
        except ProblemError as refusal:
            refusals.append(refusal)
        else:
            found.setdefault(np.array(list(controls.values())).tobytes(), (sheet, controls))
    if len(found) > 1:
        raise ProblemError(f"{path}: {rivals_text([sheet for sheet, _ in found.values()], 'controls')}")
    if not found:
        raise ProblemError(f"{path}: {refusals[0]}")
    [(_, controls)] = found.values()
    return controls


def _controls_in(rows: Rows, headings: Headings) -> dict[str, Table]:
    rows = [_trimmed(row) for row in rows]
    header_rows = [k for k, row in enumerate(rows) if headings.is_header(row)]
    layout = _under_header(rows, header_rows, headings) if header_rows else _without_header(rows, headings)
    lines = [_Line(k + 1, row) for k, row in enumerate(rows) if row and k >= layout.first_row]
    _refuse_long_lines(lines, layout.width)
    labels = dict(zip(layout.columns, headings.labels, strict=True))
    cells = [_number_cell(line, column, label) for line in lines for column, label in labels.items()]
    times, *controls = _numbers(cells).reshape(-1, len(labels)).T
    return {name: Table(times, values) for name, values in zip(headings.needed, controls, strict=True)}


def _under_header(rows: Rows, header_rows: list[int], headings: Headings) -> _Layout:
    """Of several rows that name the controls, the last is the header. No numbers may stand between them."""
    header_row = header_rows[-1]
    if any(map(_is_data, rows[header_rows[0] : header_row])):
        raise ProblemError(f"line {header_row + 1} starts a second table. Keep one.")
    first_row = header_row + 1
    while first_row < len(rows) and not any(map(is_number, rows[first_row])):  # A row of units, or a rule.
        first_row += 1
    header = rows[header_row]
    return _Layout(first_row, width=len(header), columns=headings.by_name(header))


def _without_header(rows: Rows, headings: Headings) -> _Layout:
    first_row = next((k for k, row in enumerate(rows) if _has_numbers(row) or _is_lone_number(row)), 0)
    while first_row < len(rows) - 1 and _has_text(rows[first_row]):  # A title with numbers in it.
        first_row += 1
    columns = headings.by_order(preamble=rows[:first_row], body=rows[first_row:])
    return _Layout(first_row, width=max(columns) + 1, columns=columns)


def _trimmed(row: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    length = max((k + 1 for k, cell in enumerate(row) if cell), default=0)
    return row[:length]


def _is_data(row: list[str]) -> bool:
    """Whether a row has several numbers, or one number beside a gap."""
    return _has_numbers(row) or (_is_lone_number(row) and len(row) > 1)


def _has_numbers(row: list[str]) -> bool:
    return len([cell for cell in row if cell and is_number(cell)]) > 1


def _is_lone_number(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(filled) == 1 and is_number(filled[0])


def _has_text(row: list[str]) -> bool:
    return any(cell and not is_number(cell) for cell in row)


def _refuse_long_lines(lines: list[_Line], width: int) -> None:
    """A number beyond the last column may be the decimals of one that a comma has cut in two."""
    for line in lines:
        if any(map(is_number, line.cells[width:])):
            raise ProblemError(
                f"line {line.number} has {len(line.cells)} cells, but there are {width} columns. "
                "Name every column, and with decimal commas separate them by semicolons."
            )


def _number_cell(line: _Line, column: int, label: str) -> str:
    """The cell of a line in this column, which must hold a number."""
    cell = line.cells[column] if column < len(line.cells) else ""
    if not is_number(cell):
        fault = f"is {cell[:_QUOTED]!r}, not a number" if cell else "is missing"
        raise ProblemError(
            f"line {line.number} has a gap in the data: {label} {fault}. Fill it, or remove it."
        )
    return cell


def _numbers(cells: list[str]) -> Array:
    """Commas mark decimals. They are refused if all could separate thousands, or beside decimal points."""
    with_comma = [cell for cell in cells if "," in cell]
    could_be_thousands = all(map(_THOUSANDS.fullmatch, with_comma))
    has_points = any("." in cell for cell in cells)
    if with_comma and (could_be_thousands or has_points):
        raise ProblemError(
            f"the comma in {with_comma[0]} could mark decimals or thousands. "
            "Write every number with a decimal point, and no separator of thousands."
        )
    return np.array([float(cell.replace(",", ".")) for cell in cells])
