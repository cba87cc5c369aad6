"""Names and numbers as tables spell them: in any case, with a decimal point or comma, or as missing.

One table has one decimal mark. Most show which it is, as by 0.5, 1,234,567 or 2,75. Where only numbers such
as 1,234 or 1.234 have a mark, the separator of the cells and the neighbouring numbers decide, or else the
user. A cell that is a number already is never read again.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tbnlp.arrays import Array, Mask
from tbnlp.errors import ProblemError

Cell: TypeAlias = Any
"""Text, a number or a date. A blank one is None, NaN or empty text."""
MARKS = POINT, COMMA = ".", ","

_MISSING = re.compile(r"|[-–—.…?:]+|#?n/?\.?a\.?|nan|nat|null|none|missing|no data|<na>", re.IGNORECASE)
_INTERVAL = re.compile(r"\s*\[[^\]]*\]$")
"""The WHO prints one after each estimate, as in 199 [143-263]."""
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789.,+-"}
"""East Asian keyboards have wide forms of these."""
_APPARENT_JUMP = 30
"""About the root of 1000. After 987, the number 1.234 is nearer to 1234 than to 1 by any larger ratio."""


def _spelling(decimal: str, other: str) -> re.Pattern[str]:
    """Groups have three digits. In India all but the last have two."""
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[ '’{other}])(?:[0-9]{{2,3}}(?P=gap))*[0-9]{{3}}"
    fraction = rf"[{decimal}][0-9]"
    return re.compile(rf"[-+]?(?:(?:{grouped}|[0-9]+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?[0-9]+)?")


_SPELLINGS = {POINT: _spelling(POINT, COMMA), COMMA: _spelling(COMMA, POINT)}


class Style(NamedTuple):
    """The `separator` of cells, and the `decimal` mark if known. A program's point is always decimal."""

    separator: str | None
    decimal: str | None
    is_by_program: bool


def text_of(cell: Cell) -> str:
    """As a spreadsheet would show it."""
    if isinstance(cell, str):
        return cell.replace("−", "-").strip().strip('"').strip()
    if isinstance(cell, pd.Period) and "-" in cell.freqstr and not cell.freqstr.endswith("-DEC"):  # Fiscal.
        return f"{cell.start_time:%Y-%m-%d}/{cell.end_time:%Y-%m-%d}"
    text = cell.isoformat() if isinstance(cell, date) else str(cell)
    return "" if pd.isna(cell) is True else text.removesuffix("T00:00:00").removesuffix(".0")


def quoted(cell: Cell, place: str) -> str:
    return f"{text_of(cell)!r:.42} ({place})"


def folded(name: str) -> str:
    """A name without its letter case, in one spelling of its accents, and with a blank for an underscore."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def bare(heading: str) -> str:
    """Without its unit or argument, as in 'u(t)' or 'Time [years]', and without a closing colon or =."""
    name = heading.rstrip(":= ")
    name = re.split(r"[(\[]", name, maxsplit=1)[0] if name.endswith((")", "]")) else name
    return unicodedata.normalize("NFKC", name).strip()


def each(cells: pd.Series, read: Callable[[Cell], Any]) -> Array:
    """What `read` makes of every cell. A long column has few distinct ones, and only those are read."""
    codes, distinct = pd.factorize(cells)
    return np.array([read(cell) for cell in (*distinct, None)])[codes]  # The code of a blank is -1.


def is_missing(cell: Cell) -> bool:
    return _MISSING.fullmatch(text_of(cell)) is not None


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def is_typed(cells: pd.Series) -> bool:
    """Whether all are numbers already, or blank."""
    return cells.dtype.kind in "fiu"


def readings(cell: Cell) -> dict[str, float]:
    """The finite number that a cell is, by each decimal mark under which it is one."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return dict.fromkeys(MARKS, float(cell)) if math.isfinite(cell) else {}
    text = _INTERVAL.sub("", " ".join(text_of(cell).translate(_FULL_WIDTH).split()))
    marks = [mark for mark in MARKS if _SPELLINGS[mark].fullmatch(text)]
    found = {mark: float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(mark, POINT)) for mark in marks}
    return {mark: number for mark, number in found.items() if math.isfinite(number)}


def _under_each_mark(cell: Cell) -> list[float]:
    """It is infinite where the cell is no number under that mark."""
    found = readings(cell)
    return [found.get(mark, math.nan if is_missing(cell) else math.inf) for mark in MARKS]


def numbers_of(columns: Sequence[pd.Series], place: Callable, style: Style, notes: list[str]) -> Array:
    """The columns side by side, with NaN for what is missing. What is assumed goes into the `notes`.

    `place` tells where a user finds a cell, from its position in its column and that of the column.
    """

    def under_each_mark(cells: pd.Series) -> Any:
        if is_typed(cells):
            return [cells.to_numpy(float, na_value=np.nan)] * len(MARKS)
        return each(cells, _under_each_mark).T

    def first(is_meant: Mask) -> tuple[Cell, str]:
        row, column = np.argwhere(is_meant)[0].tolist()
        return columns[column].iloc[row], place(row, column)

    mark = style.decimal or (POINT if all(map(is_typed, columns)) else None)
    by_mark = zip(MARKS, zip(*map(under_each_mark, columns), strict=True), strict=True)
    read = {way: np.array(numbers).T for way, numbers in by_mark if mark in (way, None)}
    if mark is None and (shows_mark := np.isinf(read[POINT]) != np.isinf(read[COMMA])).any():
        (mark,) = readings(first(shows_mark)[0])
    if mark is None and (is_doubtful := (read[POINT] != read[COMMA]) & ~np.isnan(read[POINT])).any():
        cell, where = first(is_doubtful)
        mark = _likely_mark(cell, where, style, _jumps(np.abs(list(read.values())).min(axis=0), is_doubtful))
        if mark not in cell:
            notes.append(f"Thousands are separated, so {quoted(cell, where)} is {readings(cell)[mark]:.12g}.")
    if (misfits := np.isinf(read[mark or POINT])).any():
        cell, where = first(misfits)
        fault = "is not a number. Write one without a unit or a footnote, or leave it blank."
        if is_number(cell):
            fault = f"does not fit the decimal mark '{mark}' of the other numbers. Write all in one way."
        raise ProblemError(f"{quoted(cell, where)} {fault}")
    return read[mark or POINT]


def _jumps(as_decimals: Array, is_doubtful: Mask) -> Array:
    """The ratio of each plain number to a doubtful neighbour, with the mark of that taken as decimal."""
    jumps = []
    for column, in_doubt in zip(as_decimals.T, is_doubtful.T, strict=True):
        sizes, turns = column[column > 0], np.diff(in_doubt[column > 0].astype(int))
        jumps.append(((sizes[:-1] / sizes[1:]) ** turns)[turns != 0])
    return np.concatenate(jumps)


def _likely_mark(cell: str, place: str, style: Style, jumps: Array) -> str:
    """That of English, unless the neighbours speak against it. Between semicolons only they are a guide."""
    has_point = POINT in cell
    is_grouped = len(jumps) > 0 and jumps.min() > _APPARENT_JUMP
    is_decimal = len(jumps) > 0 and jumps.max() < _APPARENT_JUMP and style.separator != COMMA
    is_english = style.separator != ";" and not (is_grouped if has_point else is_decimal)
    if is_english or (has_point and style.is_by_program):
        return POINT
    if style.separator == ";" and is_grouped:
        return COMMA if has_point else POINT
    mend = 'For the first, give decimal="." (--decimal .), and for the second decimal=",".'
    raise ProblemError(
        f"the {'point' if has_point else 'comma'} in {text_of(cell)} could mark decimals or thousands, so "
        f"{place} can be read as {' or as '.join(f'{number:.12g}' for number in readings(cell).values())}. "
        + ("Write a decimal point, and no separator of thousands." if style.is_by_program else mend)
    )
