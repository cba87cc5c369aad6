"""Words as Matplotlib draws them: mathematics as such, and users' text as text, in a font that has it."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text

from tbnlp.files.text import one_line
from tbnlp.typesetting.boxes import read
from tbnlp.typesetting.words import Math, Words, parts, plain

SIZE = 8
"""In points. Journals ask for 8 to 12 at the printed size."""
EM = SIZE * 25.4 / 72
"""In millimetres."""

_FAMILY = "STIXGeneral"
"""It comes with Matplotlib, matches the Times of most journals, and has mathematics of its own."""
_LETTER_WIDTH = 0.46
"""In ems, on average. A Chinese or Japanese character takes a whole one."""
_NARROWER = 0.85
"""The widths of formulas are upper bounds, for a wider font."""
_OTHER_FONTS = 1.2
"""Most are so much wider than ours."""
_REGULAR_WEIGHT = 400
_UNESCAPED_DOLLAR = re.compile(r"(?<!\\)\$")
_PIECE = re.compile(r"[^ +*\u2e80-\ud7af]{1,24}[+*]? *|. *")
"""After which a line may end: a word, a factor or term, or a character of a script that has no blanks."""


def drawn(words: Words, room: float = float("inf")) -> str:
    """The string for Matplotlib, in lines of about `room` millimetres at most."""
    lines = [""]
    used = 0.0
    widening = _widening(words)
    for piece in _pieces(words, room):
        width = widening * _own_width(piece)
        if lines[-1] and used + width > room and not plain(piece).startswith(","):
            lines.append("")
            used = 0
        lines[-1] += f"${piece.latex}$" if isinstance(piece, Math) else piece.replace("$", r"\$")
        used += width
    text = "\n".join(line.rstrip() for line in lines)
    return f" {text}" if text.startswith("_") else text  # A legend would hide it.


def width_of(words: Words) -> float:
    """Roughly, in millimetres."""
    return _widening(words) * sum(map(_own_width, parts(words)))


def _own_width(part: str | Math) -> float:
    if isinstance(part, Math):
        return EM * _NARROWER * read(part.latex).width
    return EM * sum(1 if unicodedata.east_asian_width(c) in "WF" else _LETTER_WIDTH for c in part)


def _widening(words: Words) -> float:
    return _OTHER_FONTS if _lacking(_FAMILY, plain(words)) else 1


def _pieces(words: Words, room: float) -> Iterator[str | Math]:
    """A formula that cannot be set, or is longer than a line, is written as it was typed."""
    can_be_set = _can_be_set(words)
    text = ""
    for part in parts(words):
        if isinstance(part, Math) and can_be_set and width_of(part) <= room:
            yield from _PIECE.findall(text)
            yield part
            text = ""
        else:
            text += one_line(plain(part))
    yield from _PIECE.findall(text)


def _can_be_set(words: Words) -> bool:
    """A line with mathematics has one font for all its text, and joins no letters, as Arabic needs."""
    text = one_line("".join(part for part in parts(words) if isinstance(part, str)))
    mathematics = "".join(part.latex for part in parts(words) if isinstance(part, Math))
    is_shaped = any(
        unicodedata.category(c).startswith("M") or unicodedata.bidirectional(c) in ("R", "AL") for c in text
    )
    has_one_font = not any(_lacking(family, text) for family in _other_families(text)[:1])
    return has_one_font and not is_shaped and not _lacking(_FAMILY, mathematics)


def style(text: Text) -> None:
    """Give a text of a figure its size, and the fonts that its characters need."""
    others = _other_families(text.get_text())
    has_mathematics = _UNESCAPED_DOLLAR.search(text.get_text())
    text.set_fontfamily([*others, _FAMILY] if has_mathematics else [_FAMILY, *others])
    text.set(fontsize=SIZE, math_fontfamily="stix", usetex=False, parse_math=True)


def _lacking(family: str, text: str) -> frozenset[str]:
    if family == _FAMILY and text.isascii():
        return frozenset()
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[family])))
    return frozenset(c for c in text if not c.isspace() and not font.get_char_index(ord(c)))


def _other_families(text: str) -> list[str]:
    """A few that have between them what ours lacks. Matplotlib warns of a character that no font has."""
    families = []
    missing = _lacking(_FAMILY, text)
    while missing and (candidates := _families_with_most(missing)):
        families.append(next((each for each in candidates if not _lacking(each, text)), candidates[0]))
        if not (found := missing - _lacking(families[-1], text)):  # Another file has that family's name.
            break
        missing -= found
    return families


@cache
def _families_with_most(characters: frozenset[str]) -> list[str]:
    counts = {entry.name: len(_among(entry.fname, characters)) for entry in _installed()}
    most = max(counts.values())
    return [family for family, count in counts.items() if count == most] if most else []


def _among(file: str, characters: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):  # It has gone since Matplotlib listed it, or is damaged.
        return frozenset()
    return frozenset(c for c in characters if font.get_char_index(ord(c)))


@cache
def _installed() -> list[font_manager.FontEntry]:
    """The regular fonts: TrueType first, which embeds best, then any but the wide DejaVu, then serifs.

    Matplotlib keeps its list from the first time that it ran, so fonts that came later are added. Its
    "Last Resort" has a placeholder for every character, and is left out.
    """
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # Such as a font of coloured pictures.
            manager.addfont(file)
    regular = [
        entry
        for entry in manager.ttflist
        if (entry.style, entry.weight) == ("normal", _REGULAR_WEIGHT) and "Last" not in entry.name
    ]

    def preference(entry: font_manager.FontEntry) -> tuple[bool, bool, bool, str]:
        is_truetype = entry.fname.lower().endswith(".ttf")
        return not is_truetype, "DejaVu" in entry.name, "Serif" not in entry.name, entry.name

    return sorted(regular, key=preference)
