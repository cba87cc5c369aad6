"""The one reader of tables: text, MATLAB and Excel files as rows of cells, with nothing yet interpreted."""

import csv
import io
import numbers
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, read_bytes, read_text, suffix_of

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
_MATLAB_HEADER_BYTES = 200
"""A binary MATLAB file has a zero byte within this many. One from `save -ascii` has none."""
_UNREADABLE = (".xls", ".ods", ".numbers")
_REAL_KINDS = "fiub"
"""NumPy's codes for floats, integers and booleans."""


class Sheet(NamedTuple):
    """Rows, and the `separator` at which they were cut if they come from text.

    `comments` are the rows that began with # or %. Such a row may be the header, but holds no data.
    """

    rows: Rows
    separator: str | None = None
    comments: frozenset[int] = frozenset()
    is_from_file: bool = True

    def place(self, row: int) -> str:
        """Where a user finds this row."""
        return f"line {row + 1}" if self.is_from_file else f"entry {row}"


def bare_heading(cell: str) -> str:
    """A heading without its unit or argument, as in 'u(t)' or 'Time [years]'."""
    return unicodedata.normalize("NFKC", re.sub(r"\s*[(\[].*[)\]]$", "", cell)).strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def read_tables(path: PathLike) -> list[Rows]:
    """The tables of a file: one for text, one for each sheet of a workbook. Row k is line k + 1."""
    suffix = suffix_of(path)
    if suffix in _UNREADABLE:
        raise ProblemError(f"{path}: {suffix} files cannot be read. Save the sheet as .xlsx or CSV.")
    read = _READERS.get(suffix, _read_delimited)
    return [_cleaned(rows) for rows in read(path)]


def read_each_way(path: PathLike) -> list[Sheet]:
    """The same for a reader that knows what to look for. A text gives a sheet for each likely separator."""
    if suffix_of(path) in (*_READERS, *_UNREADABLE):
        return [Sheet(rows) for rows in read_tables(path)]
    text = read_text(path, limits.DATA_BYTES)
    separators = [separator for separator in _SEPARATORS_BY_RARITY if separator in text] or [","]
    lines = text.split("\n")
    comments = frozenset(k for k, line in enumerate(lines) if _COMMENT.match(line))
    return [Sheet(_cleaned(_split_lines(path, lines, each)), each, comments) for each in separators]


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
    return Sheet(_cleaned([list(lists), *zip(*lists.values(), strict=True)]), is_from_file=False)


def _spelt_exactly(cell: Any) -> Any:
    """A float's own text could be 1.234, which a decimal comma elsewhere would turn into 1234."""
    is_fraction = isinstance(cell, numbers.Real) and float(cell) % 1 > 0
    return f"{float(cell):.17e}" if is_fraction else cell


def _cleaned(rows: _RawRows) -> Rows:
    return [[_clean(cell) for cell in row] for row in rows]


def _clean(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("−", "-").strip().strip('"').strip()


def _read_delimited(path: PathLike) -> list[_RawRows]:
    lines = read_text(path, limits.DATA_BYTES).split("\n")
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = filled[-_SAMPLED_LINES:]
    separator = max(_SEPARATORS, key=lambda each: _count_rows_of_numbers(_split_lines(path, sample, each)))
    return [_split_lines(path, lines, separator)]


def _count_rows_of_numbers(rows: Rows) -> int:
    """How many have two or more numbers. In "0, 1, 2" only the comma finds those."""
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


def _read_matlab(path: PathLike) -> list[_RawRows]:
    """A table with a header for each length of vector. A file without vectors gives its bare matrices."""
    content = read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"MATLAB 7.3"):
        raise ProblemError(f"{path}: MATLAB's format 7.3 cannot be read. Save it with save(..., '-v7').")
    if b"\0" not in content[:_MATLAB_HEADER_BYTES]:
        return _read_delimited(path)
    arrays = _matlab_arrays(path, content)
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    if lengths:
        return [_table_of_length(arrays, length) for length in lengths]
    matrices = [array for array in arrays.values() if array.ndim == 2]
    upright = [matrix if len(matrix) >= len(matrix.T) else matrix.T for matrix in matrices]
    return [matrix.astype(float).tolist() for matrix in upright]


def _matlab_arrays(path: PathLike, content: bytes) -> dict[str, Array]:
    """The real arrays of a file by name, with the fields of its structs. A variable wins over a field."""
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy has no one class for a damaged file.
        raise ProblemError(f"{path}: this is not a MATLAB file, or it is cut short ({error}).") from None
    structs = [value for value in variables.values() if isinstance(value, dict)]
    for struct in structs:
        variables = struct | variables
    return {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in _REAL_KINDS
    }


def _table_of_length(arrays: dict[str, Array], length: int) -> _RawRows:
    """The vectors of this length as columns. A matrix u with a side of this length adds u1, u2 and so on."""
    columns = {name: array for name, array in arrays.items() if array.shape == (length,)}
    for name, array in arrays.items():
        if array.ndim == 2 and length in array.shape:
            vectors = array.T if len(array) == length else array
            numbered = {f"{name}{k}": vector for k, vector in enumerate(vectors, start=1)}
            columns = numbered | columns
    header = list(columns)
    rows = np.column_stack(list(columns.values())).astype(float).tolist()
    return [header, *rows]


def _read_excel(path: PathLike) -> list[_RawRows]:
    try:
        import openpyxl
    except ImportError:
        raise ProblemError(f"{path}: .xlsx needs the extra 'excel' (openpyxl). Or save it as CSV.") from None
    content = read_bytes(path, limits.DATA_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # The size that a sheet states may be wrong.
            return [list(sheet.values) for sheet in book.worksheets]
    except Exception as error:  # openpyxl has no one class for a damaged file.
        raise ProblemError(f"{path}: this is not an Excel workbook, or it is cut short ({error}).") from None


_READERS: dict[str, Callable[[PathLike], list[_RawRows]]] = {
    ".mat": _read_matlab,
    ".xlsx": _read_excel,
    ".xlsm": _read_excel,
}
"""The reader for a file's ending. A file with any other is read as text."""
