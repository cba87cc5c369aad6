"""Curves that run along the rows of a table, each after its label or in a known order."""

from tbnlp.errors import ProblemError
from tbnlp.files.cells import Sheet, is_number
from tbnlp.files.numerals import is_missing
from tbnlp.simulation.user_controls.block import Block, cell_of, has_numbers
from tbnlp.simulation.user_controls.headings import Headings


def has_labels(sheet: Sheet, headings: Headings) -> bool:
    """Whether rows of numbers start with the name of a curve, and are no notes beside a table of columns.

    A title may start with "Time", so that alone does not count above several rows without labels.
    """
    labels = _labels(sheet)
    named = {k for k, label in enumerate(labels) if headings.is_time(label) or headings.is_control(label)}
    for k, row in enumerate(sheet.rows):
        if not labels[k] and headings.is_header(row):
            first_below = next((below for below in range(k, len(labels)) if labels[below]), None)
            if first_below is not None and first_below not in named:
                return False
    names_control = any(headings.is_control(labels[k]) for k in named)
    return names_control or (bool(named) and len(_unlabelled(sheet, labels)) < 2)


def block_by_labels(sheet: Sheet, headings: Headings) -> Block:
    labels = _labels(sheet)
    chosen = headings.by_label(labels, sheet.place)
    unlabelled = _unlabelled(sheet, labels)
    if unlabelled and unlabelled[0] < min(chosen):  # It numbers the columns, as in a table from pandas.
        del unlabelled[0]
    if unlabelled:
        raise ProblemError(
            f"{sheet.place(unlabelled[0])} has numbers but no label, as other rows have. "
            "Keep each curve in one row, and start it with its name."
        )
    return _block(sheet, chosen, may_be_notes=False)


def block_by_order(sheet: Sheet, headings: Headings) -> Block | None:
    """The rows of the time and the controls, if there are just as many and no text may tell another order."""
    labels = _labels(sheet)
    unlabelled = _unlabelled(sheet, labels)
    if not unlabelled:
        return None
    first = unlabelled[0]
    body = [k for k in range(first, len(labels)) if sheet.rows[k]]
    chosen = headings.in_order(body)
    if chosen is None or not all(is_number(labels[k]) or k in chosen for k in body):
        return None
    block = _block(sheet, chosen, may_be_notes=not sheet.is_matrix)
    above = sheet.rows[:first]
    has_header = any(headings.is_header(row) or headings.may_head(row, len(block.cells)) for row in above)
    return None if has_header or sheet.comments.intersection(body) else block


def _labels(sheet: Sheet) -> list[str]:
    """The first cell of each row with a number, without a colon or an equals sign. Other rows get none."""
    return [
        next(filter(None, row)).rstrip(":= ") if k not in sheet.comments and any(map(is_number, row)) else ""
        for k, row in enumerate(sheet.rows)
    ]


def _unlabelled(sheet: Sheet, labels: list[str]) -> list[int]:
    """The rows of numbers that start with one, or with a word for a missing one such as NaN."""
    return [
        k
        for k, label in enumerate(labels)
        if label and (is_number(label) or is_missing(label)) and has_numbers(sheet.rows[k])
    ]


def _block(sheet: Sheet, chosen: list[int], *, may_be_notes: bool) -> Block:
    """Labels and units stand before the first column with a number."""
    rows = [sheet.rows[k] for k in chosen]
    width = max(map(len, rows))
    first = next(k for k in range(width) if any(is_number(cell_of(row, k)) for row in rows))
    columns = [k for k in range(first, width) if any(cell_of(row, k) for row in rows)]
    return Block(
        cells=[[cell_of(row, k) for row in rows] for k in columns],
        place=lambda time, curve: f"{sheet.place(chosen[curve])}, column {columns[time] + 1}",
        may_be_notes=may_be_notes,
    )
