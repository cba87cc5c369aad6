"""Numbers as tables spell them: with a decimal point or comma, separators of thousands, or as missing.

One table has one decimal mark. Most show which it is, as by 0.5, 1,234,567 or 2,75. Where only numbers such
as 1,234 or 1.234 have a mark, the separator of the cells and the neighbouring numbers decide, or else the
user.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from tbnlp.errors import ProblemError

POINT, COMMA = ".", ","

_MISSING = re.compile(r"|[-–—.…?:]+|#?n/?\.?a\.?|nan|nat|null|none|missing|no data|<na>", re.IGNORECASE)
_INTERVAL = re.compile(r"\s*\[[^\]]*\]$")
"""The WHO prints one after each estimate, as in 199 [143-263]."""
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789.,+-"}
"""East Asian keyboards have wide forms of these."""
_APPARENT_JUMP = 30
"""About the root of 1000. After 987, the number 1.234 is nearer to 1234 than to 1 by any larger ratio."""
_QUOTED = 40
"""A message quotes at most so many characters of a cell."""


def _spelling(decimal: str, other: str) -> re.Pattern[str]:
    """Groups have three digits. In India all but the last have two."""
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[ '’{other}])(?:[0-9]{{2,3}}(?P=gap))*[0-9]{{3}}"
    fraction = rf"[{decimal}][0-9]"
    return re.compile(rf"[-+]?(?:(?:{grouped}|[0-9]+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?[0-9]+)?")


_SPELLINGS = {POINT: _spelling(POINT, COMMA), COMMA: _spelling(COMMA, POINT)}


class Cell(NamedTuple):
    """`place` is where a user finds it, such as "line 7, cases"."""

    text: str
    place: str

    def __str__(self) -> str:
        return f"{self.text[:_QUOTED]!r} ({self.place})"


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def readings(text: str) -> dict[str, float]:
    """The finite number that a text is, by each decimal mark under which it is one."""
    bare = _INTERVAL.sub("", " ".join(text.translate(_FULL_WIDTH).split()))
    found = {
        mark: float(re.sub(rf"[^-+0-9eE{mark}]", "", bare).replace(mark, POINT))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(bare)
    }
    return {mark: number for mark, number in found.items() if math.isfinite(number)}


class Numbers(NamedTuple):
    """A list for each column, with NaN for what is missing, and `notes` on what was assumed."""

    columns: list[list[float]]
    notes: list[str]


def numbers_of(columns: Sequence[Sequence[Cell]], separator: str | None, decimal: str | None) -> Numbers:
    """`separator` is that of the cells, if they come from text. `decimal` is the user's own word."""
    read = [[_readings_of(cell) for cell in column] for column in columns]
    cells = [pair for column in zip(columns, read, strict=True) for pair in zip(*column, strict=True)]
    mark = decimal or next((next(iter(found)) for _, found in cells if len(found) == 1), None)
    notes = []
    doubtful = next((cell for cell, found in cells if _is_doubtful(found)), None)
    if mark is None and doubtful is not None:
        mark = _likely_mark(doubtful, separator, is_grouped=_looks_grouped(read))
        if mark not in doubtful.text:
            notes.append(f"Thousands are separated, so {doubtful} is {readings(doubtful.text)[mark]:.12g}.")
    mark = mark or POINT
    for cell, found in cells:
        if mark not in found:
            raise ProblemError(
                f"{cell} does not fit the decimal mark '{mark}' of the other numbers. Write all in one way."
            )
    return Numbers([[found[mark] for found in column] for column in read], notes)


def _readings_of(cell: Cell) -> dict[str, float]:
    if is_missing(cell.text):
        return dict.fromkeys(_SPELLINGS, math.nan)
    if found := readings(cell.text):
        return found
    raise ProblemError(f"{cell} is not a number. Write one without a unit or a footnote, or leave it blank.")


def _is_doubtful(found: dict[str, float]) -> bool:
    return len(found) > 1 and abs(found[POINT] - found[COMMA]) > 0


def _looks_grouped(read: Sequence[Sequence[dict[str, float]]]) -> bool:
    """Whether doubtful numbers have plain neighbours, and as decimals would be far from all of them."""
    jumps = list(_jumps(read))
    return bool(jumps) and min(jumps) > _APPARENT_JUMP


def _jumps(read: Sequence[Sequence[dict[str, float]]]) -> Iterator[float]:
    for column in read:
        for pair in pairwise(found for found in column if abs(found[POINT]) > 0):
            plain, doubtful = sorted(pair, key=_is_doubtful)
            if _is_doubtful(doubtful) and not _is_doubtful(plain):
                yield abs(plain[POINT]) / min(map(abs, doubtful.values()))


def _likely_mark(doubtful: Cell, separator: str | None, *, is_grouped: bool) -> str:
    """Semicolons are used where decimals have a comma, so with them the habit of English is no guide."""
    has_point = POINT in doubtful.text
    if separator == ";" and is_grouped:
        return COMMA if has_point else POINT
    if separator is None or (separator != ";" and not (has_point and is_grouped)):
        return POINT
    found = readings(doubtful.text)
    raise ProblemError(
        f"{doubtful} can be read as {found[POINT]:.12g} or as {found[COMMA]:.12g}. "
        'For the first, give decimal="." (--decimal .), and for the second decimal=",".'
    )
