"""The LaTeX that tbnlp writes, read back as nested boxes. Each knows its LaTeX, its width and its MathML.

Widths are in ems, and are upper bounds for Computer Modern in a display.
"""

import html
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tbnlp.typesetting import greek
from tbnlp.typesetting.prose import latex_text, text_width

_TOKEN = re.compile(
    r"\\math(?:rm|it|tt|cal)\{[^{}]*\}|\\(?:left|right)(?:\\lfloor |\\rfloor|.)|\\sqrt\[3\]|\\[A-Za-z]+|\\."
    r"|(?: \\,)? |[0-9.]+|."
)


class _Sign(NamedTuple):
    """`width` includes the space that TeX leaves around it."""

    character: str
    width: float


_OPERATION, _RELATION = 1.23, 1.34
_SIGNS = {
    "+": _Sign("+", _OPERATION),
    "-": _Sign("−", _OPERATION),
    r"\pm": _Sign("±", _OPERATION),
    r"\times": _Sign("×", _OPERATION),
    r"\cdot": _Sign("⋅", 0.73),
    r"\uparrow": _Sign("↑", _RELATION),
    "=": _Sign("=", _RELATION),
    r"\leq": _Sign("≤", _RELATION),
    r"\geq": _Sign("≥", _RELATION),
    ",": _Sign(",", 0.45),
    "/": _Sign("/", 0.5),
    "'": _Sign("′", 0.3),
    r"\int": _Sign("∫", 1.2),
    r"\partial": _Sign("∂", 0.6),
    r"\%": _Sign("%", 0.84),
}
_FLOORS = {r"\lfloor": "⌊", r"\rfloor": "⌋"}
_THIN_SPACE = 0.17
_SCRIPT = 0.82
"""A script has 70% of the size, in a font of wider letters."""
_ITALIC = {**dict.fromkeys("cdehijlopqrstz", 0.53), **dict.fromkeys("mwABCDEFGHJKLNOPQRTUVXYZ", 0.92)}
_WIDEST_ITALIC = {"M": 1.1, "W": 1.1}
_USUAL_ITALIC = 0.67
_GREEK_CAPITAL = 0.84
_PLAIN_BRACKET, _TALL_BRACKET = 0.39, 0.9
"""That around a fraction is wider, and has a thin space beside it."""
_FRACTION_MARGINS = 0.25
_RADICAL = 1.2
_TYPEWRITER = 0.53


class Box(ABC):
    @abstractmethod
    def latex(self) -> str:
        """For pdfLaTeX, which takes letters beyond ASCII only as text."""

    @abstractmethod
    def mathml(self) -> str:
        """One element."""

    @cached_property
    def width(self) -> float:
        return self._width()

    @abstractmethod
    def _width(self) -> float: ...


@dataclass(frozen=True)
class Symbol(Box):
    """A letter, a number, a sign, or the name of a function."""

    token: str

    def latex(self) -> str:
        return self.token

    def mathml(self) -> str:
        if self.token in _SIGNS:
            tight = ' lspace="0" rspace="0"' if self.token in ("/", r"\%", r"\partial") else ""
            return f"<mo{tight}>{_SIGNS[self.token].character}</mo>"
        if self.token[0] in "0123456789.":
            return f"<mn>{self.token}</mn>"
        name = self.token.lstrip("\\")
        upright = ' mathvariant="normal"' if name in greek.PRINTED and name[0].isupper() else ""
        return f"<mi{upright}>{html.escape(greek.PRINTED.get(name, name))}</mi>"

    def _width(self) -> float:
        name = self.token.lstrip("\\")
        if self.token in _SIGNS:
            return _SIGNS[self.token].width
        if name in greek.PRINTED:
            return _GREEK_CAPITAL if name[0].isupper() else _USUAL_ITALIC
        if self.token.isalpha():
            return _WIDEST_ITALIC.get(name) or _ITALIC.get(name, _USUAL_ITALIC)
        return text_width(name) + (2 * _THIN_SPACE if name.isalpha() else 0)


@dataclass(frozen=True)
class Space(Box):
    """A blank, which TeX ignores, or a thin space."""

    token: str

    def latex(self) -> str:
        return self.token

    def mathml(self) -> str:
        return f'<mspace width="{self.width}em"/>' if self.width else ""

    def _width(self) -> float:
        return _THIN_SPACE if "," in self.token else 0


@dataclass(frozen=True)
class Word(Box):
    """`font` is "rm", "it", "tt" or "cal"."""

    font: str
    text: str

    def latex(self) -> str:
        if self.text.isascii():
            return rf"\math{self.font}{{%s}}" % self.text.replace("_", r"\_")
        return rf"\text{self.font}{{{latex_text(self.text)}}}"

    def mathml(self) -> str:
        text = html.escape(self.text)
        if self.font == "cal":
            return f"<mi>{text.translate(str.maketrans('HJR', 'ℋ𝒥ℛ'))}</mi>"
        looks = {"rm": 'mathvariant="normal"', "it": 'style="font-style: italic"', "tt": 'class="typed"'}
        return f"<mi {looks[self.font]}>{text}</mi>"

    def _width(self) -> float:
        return max(text_width(self.text), _TYPEWRITER * len(self.text)) + _THIN_SPACE


@dataclass(frozen=True)
class Row(Box):
    """Boxes side by side. Inside another row it stands in braces."""

    boxes: Sequence[Box]

    def latex(self) -> str:
        return f"{{{self.bare()}}}"

    def bare(self) -> str:
        return "".join(box.latex() for box in self.boxes)

    def mathml(self) -> str:
        return f"<mrow>{''.join(box.mathml() for box in self.boxes)}</mrow>"

    def _width(self) -> float:
        return sum(box.width for box in self.boxes)


@dataclass(frozen=True)
class Bracket(Box):
    """`tall_side` is "l" or "r" for one that stands around something tall. Alone, it has a fixed size."""

    sign: str
    tall_side: str = ""

    def latex(self) -> str:
        return rf"\Big{self.tall_side}{self.sign}" if self.tall_side else self.sign

    def mathml(self, *, grows: bool = False) -> str:
        character = _FLOORS.get(self.sign.strip(), self.sign)
        return f'<mo stretchy="{str(grows).lower()}" lspace="0" rspace="0">{character}</mo>'

    def _width(self) -> float:
        return _TALL_BRACKET if self.tall_side else _PLAIN_BRACKET


@dataclass(frozen=True)
class Fenced(Box):
    opening: Bracket
    inside: Row
    closing: Bracket

    def latex(self) -> str:
        left, right = (r"\left", r"\right") if self.opening.tall_side else ("", "")
        return f"{left}{self.opening.sign}{self.inside.bare()}{right}{self.closing.sign}"

    def mathml(self) -> str:
        opening, closing = (each.mathml(grows=bool(each.tall_side)) for each in (self.opening, self.closing))
        return f"<mrow>{opening}{self.inside.mathml()}{closing}</mrow>"

    def _width(self) -> float:
        return self.opening.width + self.inside.width + self.closing.width


@dataclass(frozen=True)
class Fraction(Box):
    above: Row
    below: Row

    def latex(self) -> str:
        return rf"\frac{self.above.latex()}{self.below.latex()}"

    def mathml(self) -> str:
        return f"<mfrac>{self.above.mathml()}{self.below.mathml()}</mfrac>"

    def _width(self) -> float:
        return max(self.above.width, self.below.width) + _FRACTION_MARGINS


@dataclass(frozen=True)
class Root(Box):
    degree: int
    inside: Row

    def latex(self) -> str:
        return (r"\sqrt" if self.degree == 2 else rf"\sqrt[{self.degree}]") + self.inside.latex()

    def mathml(self) -> str:
        if self.degree == 2:
            return f"<msqrt>{self.inside.mathml()}</msqrt>"
        return f"<mroot>{self.inside.mathml()}<mn>{self.degree}</mn></mroot>"

    def _width(self) -> float:
        return self.inside.width + _RADICAL


@dataclass(frozen=True)
class Overlined(Box):
    inside: Row

    def latex(self) -> str:
        return rf"\overline{self.inside.latex()}"

    def mathml(self) -> str:
        return f'<mrow style="border-top: 0.05em solid">{self.inside.mathml()}</mrow>'

    def _width(self) -> float:
        return self.inside.width


@dataclass(frozen=True)
class Scripted(Box):
    base: Box
    lower: Row | None
    upper: Row | None

    def latex(self) -> str:
        scripts = {"_": self.lower, "^": self.upper}
        return self.base.latex() + "".join(sign + row.latex() for sign, row in scripts.items() if row)

    def mathml(self) -> str:
        tag = "m" + ("sub" if self.lower else "") + ("sup" if self.upper else "")
        return f"<{tag}>{''.join(box.mathml() for box in (self.base, self.lower, self.upper) if box)}</{tag}>"

    def _width(self) -> float:
        return self.base.width + _SCRIPT * max(row.width for row in (self.lower, self.upper) if row)


def read(latex: str) -> Row:
    """The boxes of one line of mathematics."""
    return _Reader(latex).row()


class _Reader:
    def __init__(self, latex: str) -> None:
        self._unread = _TOKEN.findall(latex)[::-1]

    def row(self) -> Row:
        """Up to the end, or to a closing brace or bracket, which is left unread."""
        boxes = []
        while self._unread and self._unread[-1] not in "})" and not self._unread[-1].startswith(r"\right"):
            boxes.append(self._with_scripts(self._box()))
        return Row(boxes)

    def _with_scripts(self, base: Box) -> Box:
        scripts = {}
        while self._unread and self._unread[-1] in "_^":
            sign = self._unread.pop()
            scripts[sign] = self._argument()
        return Scripted(base, scripts.get("_"), scripts.get("^")) if scripts else base

    def _argument(self) -> Row:
        box = self._box()
        return box if isinstance(box, Row) else Row([box])

    def _box(self) -> Box:
        token = self._unread.pop()
        if token in "{(" or token.startswith(r"\left"):
            inside = self.row()
            closing = self._unread.pop().removeprefix(r"\right")
            if token == "{":
                return inside
            if token == "(":
                return Fenced(Bracket(token), inside, Bracket(closing))
            return Fenced(Bracket(token.removeprefix(r"\left"), "l"), inside, Bracket(closing, "r"))
        if token == r"\frac":
            return Fraction(self._argument(), self._argument())
        if token.startswith(r"\sqrt"):
            return Root(2 if token == r"\sqrt" else 3, self._argument())
        if token == r"\overline":
            return Overlined(self._argument())
        if word := re.fullmatch(r"\\math(\w+)\{(.*)\}", token):
            return Word(word[1], word[2].replace(r"\_", "_"))
        return Space(token) if token.strip() in ("", r"\,") else Symbol(token)
