"""The one reader of tables: text, MATLAB, Octave and Excel files as rows of cells, not yet interpreted."""

import csv
import numbers
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from tbnlp import limits
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, read_bytes, read_text, suffix_of
from tbnlp.files.formats import Format, format_of
from tbnlp.files.matlab import matlab_variables
from tbnlp.files.octave import is_octave_text, octave_variables
from tbnlp.files.variables import Sought, VariableTable, tables_of
from tbnlp.files.workbook import workbook_sheets

Rows = list[list[str]]
_RawRows = Sequence[Sequence[Any]]
"""Rows as a format's own reader gives them. A cell may be text, a number or None."""

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?|\S+')
"""A cell between blanks: text in quotes, or a word together with its unit, as in `Time (years)`."""
_COMMENT = re.compile(r"[#%](?![A-Z]+[/!?])")
"""A spreadsheet's #N/A or #REF! is none."""
_SEPARATORS = ("\t", ";", " ", ",")
"""A tie goes to the first. The comma is last, because "0,5 1,5" must split at the blank."""
_SEPARATORS_BY_RARITY = ("\t", ";", "|", ",", " ")
"""The first are the least likely to stand within a cell."""
_MOST_LINES_IN_CELL = 20
"""A quote that is not closed within so many lines was not meant to open a cell."""
_SAMPLED_LINES = 200
"""The separator is judged from this many lines at the end of a file, away from its title and header."""
_BINARY_SUFFIXES = (".mat", ".xlsx", ".xlsm")
"""They count only where the content cannot: for a pipe, and for the message on a file of no known format."""
_NAMED_RIVALS = 4
"""A message names at most so many tables. An array of structs may have hundreds."""


class Sheet(NamedTuple):
    """Rows, and the `separator` at which they were cut if they come from text.

    `comments` are the rows that began with # or %. Such a row may be the header, but holds no data.
    `name` tells a sheet of a workbook, or some variables, from the others of their file. A user counts in
    the `unit`: lines of a text or a sheet, rows of a matrix, or entries of vectors, whose names are row 0.
    """

    rows: Rows
    separator: str | None = None
    comments: frozenset[int] = frozenset()
    name: str = ""
    unit: Literal["line", "row", "entry"] = "line"

    @property
    def is_matrix(self) -> bool:
        return self.unit == "row"

    @property
    def is_vectors(self) -> bool:
        return self.unit == "entry"

    def place(self, row: int) -> str:
        """Where a user finds this row."""
        return f"entry {row}" if self.is_vectors else f"{self.unit} {row + 1}"


def bare_heading(cell: str) -> str:
    """A heading without its unit or argument, as in 'u(t)' or 'Time [years]'."""
    return unicodedata.normalize("NFKC", re.sub(r"\s*[(\[].*[)\]]$", "", cell)).strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def read_tables(path: PathLike, sought: Sought) -> list[Sheet]:
    """The tables of a file: one for text, one for each sheet of a workbook, or those of its variables."""
    content = _sheets_or_text(path, sought)
    if not isinstance(content, str):
        return content
    lines = content.split("\n")
    sample = [line for line in lines if line.strip(" \t,;")][-_SAMPLED_LINES:]
    separator = max(_SEPARATORS, key=lambda each: _count_rows_of_numbers(path, sample, each))
    return [_sheet_of_lines(path, lines, separator)]


def read_each_way(path: PathLike, sought: Sought) -> list[Sheet]:
    """The same for a reader that can tell a wrong separator. A text gives a sheet for each likely one."""
    content = _sheets_or_text(path, sought)
    if not isinstance(content, str):
        return content
    separators = [separator for separator in _SEPARATORS_BY_RARITY if separator in content] or [","]
    lines = content.split("\n")
    return [_sheet_of_lines(path, lines, separator) for separator in separators]


def rivals_text(rivals: Sequence[Sheet], what: str) -> str:
    """Why a file is refused in which several tables could hold what is sought."""
    names = [sheet.name for sheet in rivals[:_NAMED_RIVALS]]
    *others, last = names if len(rivals) == len(names) else [*names, "more"]
    return (
        f"{len(rivals)} of its tables could hold the {what}: {', '.join(others)} and {last}. "
        "Keep one, or save it in a file of its own."
    )


def sheet_of_columns(columns: Any) -> Sheet:
    """From a mapping of headings to columns, or anything that acts like one, such as a data frame."""
    if not hasattr(columns, "items"):
        raise ProblemError(f"data: got {columns!r:.60}, expected a path, or columns by their names.")
    lists = {}
    for heading, column in columns.items():
        if isinstance(column, str) or not np.iterable(column):
            raise ProblemError(f"data: {heading} is {column!r:.60}, expected a column of values.")
        lists[str(heading)] = [_spelt_exactly(cell) for cell in column]
    lengths = {heading: len(column) for heading, column in lists.items()}
    if len(set(lengths.values())) > 1:
        raise ProblemError(
            f"data: the columns differ in length: {lengths}. Put None where a value is missing."
        )
    return Sheet(_cleaned([list(lists), *zip(*lists.values(), strict=True)]), unit="entry")


def _spelt_exactly(cell: Any) -> Any:
    """A float's own text could be 1.234, which a decimal comma elsewhere would turn into 1234."""
    is_fraction = isinstance(cell, numbers.Real) and float(cell) % 1 > 0
    return f"{float(cell):.17e}" if is_fraction else cell


def _cleaned(rows: _RawRows) -> Rows:
    return [[_clean(cell) for cell in row] for row in rows]


def _clean(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("−", "-").strip().strip('"').strip()


def _sheets_or_text(path: PathLike, sought: Sought) -> list[Sheet] | str:
    suffix = suffix_of(path)
    # A pipe can be read only once, so its suffix must tell whether it holds text.
    if suffix in _BINARY_SUFFIXES or not _is_pipe(path):
        sheets = _sheets_in(path, read_bytes(path, limits.DATA_BYTES), sought)
        if sheets is not None:
            return sheets
    try:
        text = read_text(path, limits.DATA_BYTES)
    except ProblemError:
        if suffix not in _BINARY_SUFFIXES:
            raise
        raise ProblemError(
            f"{path}: this is no MATLAB file, Excel workbook or text, or it is damaged. Save it again."
        ) from None
    if is_octave_text(text.encode()):  # From a pipe, or from an editor that has changed its encoding.
        return _sheets_in(path, text.encode(), sought) or []
    return text


def _is_pipe(path: PathLike) -> bool:
    try:
        return Path(path).is_fifo() or Path(path).is_char_device()
    except OSError:  # The attempt to read it will give the cause.
        return False


def _sheets_in(path: PathLike, content: bytes, sought: Sought) -> list[Sheet] | None:
    """None if it is plain text."""
    try:
        match format_of(content, suffix_of(path)):
            case Format.TEXT:
                return None
            case Format.WORKBOOK:
                sheets = workbook_sheets(content).items()
                return [Sheet(_cleaned(rows), name=f"the sheet '{title}'") for title, rows in sheets]
            case Format.MATLAB:
                variables = matlab_variables(content)
            case Format.OCTAVE:
                variables = octave_variables(content)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    return [_sheet_of_variables(table) for table in tables_of(variables, sought)]


def _sheet_of_variables(table: VariableTable) -> Sheet:
    if table.header is None:
        return Sheet(_cleaned(table.rows), name=f"the matrix {table.name}", unit="row")
    return Sheet(_cleaned([table.header, *table.rows]), name=table.name, unit="entry")


def _sheet_of_lines(path: PathLike, lines: list[str], separator: str) -> Sheet:
    comments = frozenset(k for k, line in enumerate(lines) if _COMMENT.match(line))
    return Sheet(_cleaned(_split_lines(path, lines, separator)), separator, comments)


def _count_rows_of_numbers(path: PathLike, lines: list[str], separator: str) -> int:
    """How many have two or more numbers. In "0, 1, 2" only the comma finds those."""
    try:
        rows = _split_lines(path, lines, separator)
    except ProblemError:  # Under the wrong separator, a long row is one cell of too many characters.
        return 0
    return sum(sum(is_number(_clean(cell)) for cell in row) > 1 for row in rows)


def _split_lines(path: PathLike, lines: list[str], separator: str) -> Rows:
    """A row for each line. Where a cell in quotes goes on over several lines, the later ones are empty."""
    rows: Rows = []
    try:
        while len(rows) < len(lines):
            line = lines[len(rows)]
            is_open = separator != " " and line.count('"') % 2 == 1
            continued = is_open and _continued(lines[len(rows) : len(rows) + _MOST_LINES_IN_CELL], separator)
            rows += continued or [_split(line, separator)]
    except csv.Error as error:
        raise ProblemError(f"{path}: this cannot be read as a table: {error}.") from None
    return rows


def _continued(lines: list[str], separator: str) -> Rows:
    """The first row of these lines, and an empty one for each further line that it takes, if it ends."""
    reader = csv.reader(
        (f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        row = [" ".join(cell.split("\n")) for cell in next(reader)]
    except csv.Error:
        return []
    return [row, *([] for _ in range(reader.line_num - 1))]


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line. A header may be written as a comment, after # or %."""
    if separator == " ":
        return _WORD.findall(line.lstrip("#% "))
    return next(csv.reader([line.lstrip("#%")], delimiter=separator, skipinitialspace=True), [])
