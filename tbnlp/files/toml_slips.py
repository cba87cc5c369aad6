"""What the writer of a line that is not TOML has probably meant."""

import re
import tomllib
from collections.abc import Callable
from typing import NamedTuple

from tbnlp.errors import NUMBER_WITH_COMMAS, ONE_POINT, comma_mend

MendForSeveral = Callable[[str, str], str | None]
"""From a line's key and its value: the advice if the value is several, and the key takes only one."""

_STRING = r"\"(?:\\.|[^\"\\])*\"|'[^']*'"
_FOREIGN_COMMENT = re.compile(rf"{_STRING}|#.*|(?P<mark>%+|(?<!:)//+)")
"""That of MATLAB or C. The slashes of https:// are none."""
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?"
_LAST_NUMBER = re.compile(rf"[=\[,]\s*(?P<number>{_NUMBER})(?P<blank>\s*)$")
_ENDS_A_VALUE = re.compile(r"\s*(?:[,;\]}#%]|//|$)")
_OF_A_SHARE = re.compile(r"\s*(?:of|per)\b")
_TWO_POINTS = re.compile(r"(?:^|[-+*/^(\[,=])\s*[0-9]*\.[0-9]+\.[0-9]")
"""Where a number begins. After a word, as in Example 4.3.1, it is prose."""
_START_WITH_HASH = "Start a comment with #"
_PERCENT = 100
_SHOWN_CHARACTERS = 200
"""A message quotes this much of a line."""


class Slip(NamedTuple):
    cause: str
    mend: str


def shown(line: str) -> str:
    return line.strip()[:_SHOWN_CHARACTERS]


def likely_slip(line: str, column: int, complaint: str, for_several: MendForSeveral) -> Slip:
    """tomllib has read the line up to `column`. Its `complaint` serves where it is clear enough."""
    if re.search("overwrite|twice|Duplicate|redefine", complaint):
        key = shown(line).partition("#")[0].partition("=")[0].strip()
        return Slip(f"the name {key} is used twice", "Remove or rename one of the two.")
    is_within_string = re.search("string|hex value", complaint)
    found = () if is_within_string else _FOREIGN_COMMENT.finditer(line, column)
    mark = next((match for match in found if match["mark"]), None)
    if mark is None:
        return _in_code(shown(line), complaint, for_several)

    code, words = line[: mark.start()], line[mark.end() :]
    last = _LAST_NUMBER.search(code[-_SHOWN_CHARACTERS:])
    if last and re.fullmatch(rf"\s*{_NUMBER}\s*;?\s*", words):
        operands = last["number"], words.strip("; \t")
        meant = "mod({}, {})" if mark["mark"] == "%" else "floor({}/{})"
        return Slip(
            f"{mark['mark']} is no operator", f'Write "{meant.format(*operands)}". {_START_WITH_HASH}.'
        )
    if last and mark["mark"] == "%":
        fraction = f"For {last['number']}%, write {float(last['number']) / _PERCENT:.12g}."
        if _ENDS_A_VALUE.match(words):
            return Slip("a number cannot be a percentage", fraction)
        if not last["blank"] or _OF_A_SHARE.match(words):
            return Slip("% is neither a percentage nor a comment here", f"{fraction} {_START_WITH_HASH}.")
    if code.rstrip()[-1:].isdecimal() and not words.strip():  # As in title = Coverage of 50%.
        return _in_code(shown(line), complaint, for_several)
    return _in_comment(code.strip(), mark["mark"], words.strip(), for_several)


def _in_comment(code: str, mark: str, words: str, for_several: MendForSeveral) -> Slip:
    """The mend also covers what else is wrong with the line, as in MATLAB's mu = 1/70; % deaths."""
    cause = f"a comment begins with #, and not with {mark}"
    bare = code.rstrip("; \t")
    opens_no_more = not bare.endswith(("[", ",")) and '"""' not in bare
    if "=" in bare and opens_no_more and not _is_toml(bare):
        return Slip(cause, f"{_in_code(shown(bare), cause, for_several).mend}\n{_START_WITH_HASH}.")
    if len(bare) + len(words) > _SHOWN_CHARACTERS:
        return Slip(cause, f"{_START_WITH_HASH}, with no semicolon before it.")
    return Slip(cause, "Write " + f"{bare}  # {words}".strip())


def _is_toml(line: str) -> bool:
    try:
        tomllib.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _in_code(line: str, complaint: str, for_several: MendForSeveral) -> Slip:
    """For a line that has no comment of another language."""
    without_comment = line.partition("#")[0]
    key, _, value = (part.strip() for part in without_comment.partition("="))
    outside_quotes = re.sub(r'"[^"]*"', '""', value)
    is_list_or_table = value.startswith(("[", "{"))
    has_quotes = '"' in value or "'" in value

    if outside_quotes.endswith(";"):
        return Slip(complaint, "Remove the semicolon.")
    several = for_several(key, value)
    as_one = _comma_mend_in(outside_quotes)
    is_bare_list = re.fullmatch(rf'(?:{_NUMBER}|"")(?:\s*,\s*(?:{_NUMBER}|""))+', outside_quotes)
    if as_one and not (several and re.search(r"[;\s]", value)):
        as_list = f" For a list, write {key} = [{value}]." if is_bare_list and not several else ""
        return Slip("a comma inside a number", as_one + as_list)
    if several:
        return Slip("several values stand where one is expected", several)
    if is_bare_list:
        return Slip("a list needs square brackets", f"Write {key} = [{value}], or give one value.")
    if _TWO_POINTS.search(outside_quotes) and "://" not in value:
        return Slip("a number has more than one point", ONE_POINT)
    if value and not is_list_or_table and not has_quotes:
        return Slip("this value needs quotes", f'Write {key} = "{value}"')
    if value.count('"') % 2 == 1:
        return Slip(complaint, 'Close the quotes. A formula over several lines stands between """ and """.')
    if is_list_or_table:
        mend = 'Put formulas in quotes, as in "1/70", and write a digit on both sides of a decimal point.'
        return Slip(complaint, mend)
    return Slip(complaint, "Check the TOML syntax of this line.")


def _comma_mend_in(value: str) -> str | None:
    """Within square brackets, a comma parts the entries of a list."""
    numbers = [] if "[" in value else NUMBER_WITH_COMMAS.findall(value)
    return next(filter(None, map(comma_mend, numbers)), None)
