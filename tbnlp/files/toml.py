"""TOML as people write and paste it, and what the writer of a line that cannot be read has probably meant."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from tbnlp.errors import ONE_POINT, QUOTED, ProblemError, mends_by_comma
from tbnlp.files.disk import read_text

MendForSeveral = Callable[[str, str], str | None]
"""From a line's place and its value: the advice if the value is several, and the place takes only one."""

_STRING = r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'"
_LONG_STRING = r'"""(?:\\.|[^\\])*?"{3,5}|' r"'''.*?'{3,5}"
_BLANK = r"[^\S\n]"
_SUBSCRIPTS = r'\[[^\[\]"\\\n]*\]'
_AFTER_KEY = rf"{_BLANK}*[=.]|\]{_BLANK}*(?:#|$)"
"""What follows a key: = or a dot, or the bracket that ends the line of a table's name."""
_TABLE_HEADING = re.compile(r'\s*\[\s*(?P<table>[\w."]+)\s*\]\s*(?:#|$)')

_FOREIGN_COMMENT = re.compile(rf"{_STRING}|#.*|(?P<mark>%+|(?<!:)//+)")
"""That of MATLAB or C. The slashes of https:// are none."""
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?"
_LAST_NUMBER = re.compile(rf"[=\[,]\s*(?P<number>{_NUMBER})(?P<blank>\s*)$")
_ENDS_A_VALUE = re.compile(r"\s*(?:[,;\]}#%]|//|$)")
_OF_A_SHARE = re.compile(r"\s*(?:of|per)\b")
_TWO_POINTS = re.compile(r"(?:^|[-+*/^(\[,=])\s*[0-9]*\.[0-9]+\.[0-9]")
"""Where a number begins. After a word, as in Example 4.3.1, it is prose."""
_START_WITH_HASH = "Start a comment with #."


def read_toml(
    path: Path, limit: int, *, names: re.Pattern[str], for_several: MendForSeveral
) -> dict[str, Any]:
    """The tables of a file of at most `limit` bytes. Any of these `names` may be a key without quotes.

    So may one with subscripts, and a flow between two.
    """
    text = _strict(read_text(path, limit), names)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(f"{path}, {_explained(text, str(error), for_several)}") from None
    except (RecursionError, ValueError):
        raise ProblemError(f"{path}: a list is nested too deeply, or a number has too many digits.") from None


def _strict(text: str, names: re.Pattern[str]) -> str:
    """Outside strings and comments, replace what TOML refuses but has only one reading."""
    entry = f"{names.pattern}(?:{_SUBSCRIPTS})?"
    flow = f"(?:{entry}{_BLANK}*)?(?:->|→)(?:{_BLANK}*{entry})?"
    pieces = re.compile(
        rf"(?P<kept>{_LONG_STRING}|{_STRING}|#[^\n]*)"
        rf"|^{_BLANK}*(?P<bare_key>{flow}|{names.pattern}{_SUBSCRIPTS})(?={_BLANK}*=)"
        r"|[“„](?P<in_curly_quotes>[^“”\"\n]*)[”“]"
        rf"|(?P<name>{names.pattern})(?P<is_key>(?={_AFTER_KEY}))?"
        rf"|(?P<blank>{_BLANK}|[\u200b\ufeff])"
        r"|(?P<minus>[−–])",
        re.DOTALL | re.MULTILINE,
    )
    return pieces.sub(_strict_piece, text)


def _strict_piece(piece: re.Match[str]) -> str:
    if piece["bare_key"] is not None:
        return f'"{piece["bare_key"]}"'
    if piece["in_curly_quotes"] is not None:
        return f'"{piece["in_curly_quotes"]}"'
    if piece["is_key"] is not None and not piece["name"].isascii():
        return f'"{piece["name"]}"'
    if piece["blank"]:
        return " "
    return "-" if piece["minus"] else piece.group()


class _LineAdvice(NamedTuple):
    """What to say of a line. Without a `cause`, tomllib's own is clear enough."""

    mend: str
    cause: str = ""


def _explained(text: str, message: str, for_several: MendForSeveral) -> str:
    """The text for tomllib's `message`, which ends in a line and a column or in "at end of document"."""
    lines = text.rstrip("\n").split("\n")
    position = re.search(r"at line (?P<number>\d+), column (?P<column>\d+)", message)
    number = min(int(position["number"]), len(lines)) if position else len(lines)
    line = lines[number - 1]
    shown = line.strip()[:QUOTED]
    tables = [f"{found['table']}." for found in map(_TABLE_HEADING.match, lines[: number - 1]) if found]
    table = tables[-1] if tables else ""
    complaint = re.sub(r" \(at .*\)$", "", message)
    not_read = _FOREIGN_COMMENT.finditer(line, int(position["column"]) - 1 if position else len(line))
    mark = next((match for match in not_read if match["mark"]), None)

    if shown.startswith("```"):
        advice = _LineAdvice(
            "Remove the lines of ``` around the text.", "this line is Markdown, and not TOML"
        )
    elif re.search("overwrite|twice|Duplicate|redefine", complaint):
        key = re.split("[#=]", shown)[0].strip()
        mend = "Give one key a list of both rates." if "->" in key else "Remove or rename one of the two."
        advice = _LineAdvice(mend, f"the name {key} is used twice")
    elif mark and not re.search("string|hex value", complaint):
        advice = _for_comment(mark, table, for_several) or _for_entry(shown, table, for_several)
    else:
        advice = _for_entry(shown, table, for_several)
    return f"line {number}: {advice.cause or complaint}\n    {shown}\n{advice.mend}"


def _for_comment(found: re.Match[str], table: str, for_several: MendForSeveral) -> _LineAdvice | None:
    """For a % or //. After a number it may also be an operator or a percentage, and within words neither."""
    code, mark, words = found.string[: found.start()], found["mark"], found.string[found.end() :]
    if last := _LAST_NUMBER.search(code[-QUOTED:]):
        number = last["number"]
        if re.fullmatch(rf"\s*{_NUMBER}\s*;?\s*", words):
            meant = ("mod({}, {})" if mark == "%" else "floor({}/{})").format(number, words.strip("; \t"))
            return _LineAdvice(f'Write "{meant}". {_START_WITH_HASH}', f"{mark} is no operator")
        fraction = f"For {number}%, write {float(number) / 100:.12g}."
        if mark == "%" and _ENDS_A_VALUE.match(words):
            return _LineAdvice(fraction, "a number cannot be a percentage")
        if mark == "%" and (not last["blank"] or _OF_A_SHARE.match(words)):
            return _LineAdvice(
                f"{fraction} {_START_WITH_HASH}", "% is neither a percentage nor a comment here"
            )
    if code.rstrip()[-1:].isdecimal() and not words.strip():  # As in title = Coverage of 50%.
        return None

    code = code.strip().rstrip("; \t")
    mended = f"{code}  # {words.strip()}".strip()
    mend = f"Write {mended}" if len(mended) <= QUOTED else _START_WITH_HASH
    opens_no_more = not code.endswith(("[", ",")) and '"""' not in code
    if "=" in code and opens_no_more and not _is_toml(code):  # As in MATLAB's mu = 1/70; % deaths.
        mend = f"{_for_entry(code[:QUOTED], table, for_several).mend}\n{_START_WITH_HASH}"
    return _LineAdvice(mend, f"a comment begins with #, and not with {mark}")


def _for_entry(line: str, table: str, for_several: MendForSeveral) -> _LineAdvice:
    """For a line without a comment of another language. `table` and its key make its place."""
    key, _, value = (part.strip() for part in line.partition("#")[0].partition("="))
    outside_quotes = re.sub(r'"[^"]*"', '""', value)
    if outside_quotes.endswith(";"):
        return _LineAdvice("Remove the semicolon.")

    several = for_several((table + key).replace('"', ""), value)
    # Within square brackets, a comma parts the entries of a list.
    as_one = [] if "[" in outside_quotes else list(mends_by_comma(outside_quotes).values())
    is_bare_list = re.fullmatch(rf'(?:{_NUMBER}|"")(?:\s*,\s*(?:{_NUMBER}|""))+', outside_quotes)
    if as_one and not (several and re.search(r"[;\s]", value)):
        as_list = f" For a list, write {key} = [{value}]." if is_bare_list and not several else ""
        return _LineAdvice(as_one[0] + as_list, "a comma inside a number")
    if several:
        return _LineAdvice(several, "several values stand where one is expected")
    if is_bare_list:
        return _LineAdvice(f"Write {key} = [{value}], or give one value.", "a list needs square brackets")
    if _TWO_POINTS.search(outside_quotes) and "://" not in value:
        return _LineAdvice(ONE_POINT, "a number has more than one point")
    if value.count('"') % 2 == 1:
        return _LineAdvice('Close the quotes. A formula over several lines stands between """ and """.')
    if value.startswith(("[", "{")):
        return _LineAdvice('Put formulas in quotes, as in "1/70", and a digit on each side of a point.')
    if value and '"' not in value and "'" not in value:
        return _LineAdvice(f'Write {key} = "{value}"', "this value needs quotes")
    return _LineAdvice("Check the TOML syntax of this line.")


def _is_toml(line: str) -> bool:
    try:
        tomllib.loads(line)
    except (ValueError, RecursionError):
        return False
    return True
