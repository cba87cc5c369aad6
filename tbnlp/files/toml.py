"""TOML as people write and paste it, and what is wrong with a line that cannot be read."""

import re
import tomllib
from pathlib import Path
from typing import Any

from tbnlp.errors import ProblemError
from tbnlp.files.disk import read_text
from tbnlp.files.toml_slips import MendForSeveral, likely_slip, shown

_STRING_OR_COMMENT = "|".join(
    [
        r'"""(?:\\.|[^\\])*?"{3,5}',
        r"'''.*?'{3,5}",
        r'"(?:\\.|[^"\\\n])*"',
        r"'[^'\n]*'",
        r"#[^\n]*",
    ]
)
_BLANK = r"[^\S\n]"
_AFTER_KEY = rf"{_BLANK}*[=.]|\]{_BLANK}*(?:#|$)"
"""What follows a key: = or a dot, or the bracket that ends the line of a table's name."""
_TABLE_HEADING = re.compile(r'\s*\[\s*(?P<table>[\w."]+)\s*\]\s*(?:#|$)')


def read_toml(
    path: Path, limit: int, *, names: re.Pattern[str], for_several: MendForSeveral
) -> dict[str, Any]:
    """The tables of a file of at most `limit` bytes. Any of these `names` may be a key without quotes.

    `for_several` gets a key with its table before it, as in parameters.beta.
    """
    text = _strict(read_text(path, limit), names)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _explained(path, text, str(error), for_several) from None
    except (RecursionError, ValueError):
        raise ProblemError(f"{path}: a list is nested too deeply, or a number has too many digits.") from None


def _strict(text: str, names: re.Pattern[str]) -> str:
    """Outside strings and comments, replace what TOML refuses but has only one reading."""
    pieces = re.compile(
        rf"(?P<kept>{_STRING_OR_COMMENT})"
        r"|[“„](?P<in_curly_quotes>[^“”\"\n]*)[”“]"
        rf"|(?P<name>{names.pattern})(?P<is_key>(?={_AFTER_KEY}))?"
        rf"|(?P<blank>{_BLANK}|[\u200b\ufeff])"
        r"|(?P<minus>[−–])",
        re.DOTALL | re.MULTILINE,
    )
    return pieces.sub(_strict_piece, text)


def _strict_piece(piece: re.Match[str]) -> str:
    if piece["in_curly_quotes"] is not None:
        return f'"{piece["in_curly_quotes"]}"'
    if piece["is_key"] is not None and not piece["name"].isascii():
        return f'"{piece["name"]}"'
    if piece["blank"]:
        return " "
    if piece["minus"]:
        return "-"
    return piece.group()


def _explained(path: Path, text: str, message: str, for_several: MendForSeveral) -> ProblemError:
    """The error for tomllib's `message`, which ends in a line and a column or in "at end of document"."""
    lines = text.rstrip("\n").split("\n")
    position = re.search(r"at line (?P<number>\d+), column (?P<column>\d+)", message)
    number = min(int(position["number"]), len(lines)) if position else len(lines)
    line = lines[number - 1]
    column = int(position["column"]) - 1 if position else len(line)
    tables = [found["table"] for found in map(_TABLE_HEADING.match, lines[: number - 1]) if found]

    def for_this_table(key: str, value: str) -> str | None:
        return for_several(".".join([*tables[-1:], key]).replace('"', ""), value)

    slip = likely_slip(line, column, re.sub(r" \(at .*\)$", "", message), for_this_table)
    return ProblemError(f"{path}, line {number}: {slip.cause}\n    {shown(line)}\n{slip.mend}")
