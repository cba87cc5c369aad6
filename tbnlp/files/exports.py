"""Tables and numbers as files for other programs: CSV, Excel and MATLAB."""

import io
import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbnlp.files.disk import PathLike, check_writer, suffix_of, write_file
from tbnlp.files.text import csv_text, one_line

Rows = Sequence[Sequence[Any]]
"""The first is the header. A missing cell is empty text."""

_LONGEST_MATLAB_NAME, _MATLAB_LIMIT = 60, 63
"""A name is cut at the first, so that a few characters can be added to keep two apart."""
_MATLAB_KEYWORD = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|persistent|"
    "return|spmd|switch|try|while"
)


def write_table(path: PathLike, rows: Rows) -> Path:
    """As Excel or MATLAB if the suffix says so, and else as CSV."""
    if suffix_of(path) == ".xlsx":
        return write_excel(path, {"table": rows})
    if suffix_of(path) == ".mat":
        return write_matlab(path, as_variables(rows))
    return write_file(path, csv_text(rows))


def write_excel(path: PathLike, sheets: Mapping[str, Rows], *, hidden: Collection[str] = ()) -> Path:
    check_writer(path)
    import openpyxl

    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value if math.isfinite(value) else str(value)
        text = openpyxl.cell.WriteOnlyCell(sheet, one_line(value))
        text.data_type = "s"  # So one that starts with = is no formula.
        return text if value else None

    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return write_file(path, content.getvalue())


def write_matlab(path: PathLike, variables: Mapping[str, Any]) -> Path:
    """Their names are `matlab_names`. A mapping becomes a struct."""
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, variables, oned_as="column", long_field_names=True, do_compression=True)
    return write_file(path, content.getvalue())


def as_variables(rows: Rows) -> dict[str, Any]:
    """Each column as a vector, with NaN for a missing number. One that holds text is a cell array."""

    def vector(cells: Sequence[Any]) -> Any:
        if all(isinstance(cell, numbers.Real) or cell == "" for cell in cells):
            return np.array([math.nan if cell == "" else cell for cell in cells], dtype=float)
        return np.array([str(cell) for cell in cells], dtype=object)

    header, *body = rows
    return {name: vector([row[k] for row in body]) for k, name in enumerate(matlab_names(header))}


def matlab_names(headings: Sequence[str]) -> list[str]:
    """A distinct name of a variable for each. One that is such a name already stays as it is."""
    taken = {heading for heading in headings if _as_matlab(heading) == heading}
    names: dict[str, None] = {}
    for heading in headings:
        name = _as_matlab(heading)
        longer = (name + "_" * k for k in range(_MATLAB_LIMIT - len(name) + 1))
        numbered = (f"{name[: _MATLAB_LIMIT - len(str(k)) - 1]}_{k}" for k in itertools.count(1))
        spellings = itertools.chain(longer, numbered)
        name = next(
            each for each in spellings if each not in names and (each == heading or each not in taken)
        )
        names[name] = None
    return list(names)


def _as_matlab(heading: str) -> str:
    """β becomes beta, é becomes e, and costate(S) becomes costate_S."""

    def in_ascii(character: str) -> str:
        if character.isascii() or not character.isalpha():
            return "" if unicodedata.combining(character) else character
        words = unicodedata.name(character, "").split()
        if words[:1] != ["GREEK"]:
            return f"u{ord(character):04X}"
        name = words[-1].replace("LAMDA", "LAMBDA")
        return name.capitalize() if character.isupper() else name.lower()

    spelt = "".join(map(in_ascii, unicodedata.normalize("NFKD", heading)))
    name = "_".join(re.findall(r"\w+", spelt, re.ASCII))
    is_legal = name[:1].isalpha() and not _MATLAB_KEYWORD.fullmatch(name)
    return (name if is_legal else f"x{name}")[:_LONGEST_MATLAB_NAME]
