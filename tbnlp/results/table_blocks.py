"""A study's table as a part of a document."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tbnlp.typesetting.blocks import Block, Grid, Paragraph
from tbnlp.typesetting.words import Words, number

if TYPE_CHECKING:
    from tbnlp.results.table import Table


def typeset(
    table: "Table", columns: Sequence[str] = (), digits: int | None = None, caption: Words = ""
) -> list[Block]:
    """By default with every column that is not empty. Failures and notes stand below it, by their numbers."""
    remarks: dict[str, str] = {}

    def cell(heading: str, row: Mapping[str, Any], errors: Mapping[str, float]) -> Words:
        value = row[heading]
        if isinstance(value, tuple):
            return table._described(row, [heading])
        if value and heading in (table._own.get("failure"), table._own.get("note")):
            return remarks.setdefault(value, f"({len(remarks) + 1})")
        printed = table._printed(heading, value, errors, digits)
        return number(printed) if isinstance(value, float | int) else printed

    headings = columns or table._headings
    rows = [
        [cell(heading, row, errors) for heading in headings]
        for row, errors in zip(table.rows, table.errors, strict=True)
    ]
    keys = next((k for k, heading in enumerate(headings) if heading not in table._inputs), len(headings))
    grid = Grid([*map(table._heading_of, headings)], rows, caption, keys)
    below = [Paragraph(f"{mark} {remark}") for remark, mark in remarks.items()]
    return [grid if columns else grid.without_empty_columns(), *below]
