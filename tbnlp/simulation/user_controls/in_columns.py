"""Curves that run down the columns of a table, under a header or in a known order."""

from typing import NamedTuple

from tbnlp.errors import ProblemError
from tbnlp.files.cells import Rows, Sheet, is_number
from tbnlp.simulation.user_controls.block import (
    Block,
    cell_of,
    has_numbers,
    is_data,
    is_lone_number,
)
from tbnlp.simulation.user_controls.headings import Headings


class _Layout(NamedTuple):
    """The numbers start in the row `first_row`, and lie within the first `width` columns.

    `columns` are those of the time and then of each needed control.
    """

    first_row: int
    width: int
    columns: list[int]


def block_in_columns(sheet: Sheet, headings: Headings) -> Block:
    rows = sheet.rows
    header_rows = [k for k, row in enumerate(rows) if headings.is_header(row)]
    layout = _under_header(sheet, header_rows, headings) if header_rows else _without_header(rows, headings)
    body = _body(sheet, layout.first_row)
    for k in body:
        _refuse_long_row(sheet, k, layout.width)
    cells = [[cell_of(rows[k], column) for column in layout.columns] for k in body]
    may_be_notes = not header_rows and not sheet.is_matrix
    return Block(cells, place=lambda time, _: sheet.place(body[time]), may_be_notes=may_be_notes)


def _under_header(sheet: Sheet, header_rows: list[int], headings: Headings) -> _Layout:
    """Of several rows that name the controls, the last is the header. No numbers may stand between them."""
    rows = sheet.rows
    header_row = header_rows[-1]
    if any(map(is_data, rows[header_rows[0] : header_row])):
        raise ProblemError(f"{sheet.place(header_row)} starts a second table. Keep one.")
    first_row = header_row + 1
    while first_row < len(rows) and not any(map(is_number, rows[first_row])):  # A row of units, or a rule.
        first_row += 1
    header = rows[header_row]
    return _Layout(first_row, width=len(header), columns=headings.by_name(header))


def _without_header(rows: Rows, headings: Headings) -> _Layout:
    first_row = next((k for k, row in enumerate(rows) if has_numbers(row) or is_lone_number(row)), 0)
    while first_row < len(rows) - 1 and _has_text(rows[first_row]):  # A title with numbers in it.
        first_row += 1
    columns = headings.by_order(preamble=rows[:first_row], body=rows[first_row:])
    return _Layout(first_row, width=max(columns) + 1, columns=columns)


def _body(sheet: Sheet, first_row: int) -> list[int]:
    """The filled rows, less those that are commented out. If all start with #, it only numbers them."""
    filled = [k for k in range(first_row, len(sheet.rows)) if sheet.rows[k]]
    return [k for k in filled if not (k in sheet.comments and is_number(sheet.rows[k][0]))] or filled


def _has_text(row: list[str]) -> bool:
    return any(cell and not is_number(cell) for cell in row)


def _refuse_long_row(sheet: Sheet, k: int, width: int) -> None:
    """A number beyond the last column may be the decimals of one that a comma has cut in two."""
    row = sheet.rows[k]
    if any(map(is_number, row[width:])):
        raise ProblemError(
            f"{sheet.place(k)} has {len(row)} cells, but there are {width} columns. "
            "Name every column, and with decimal commas separate them by semicolons."
        )
