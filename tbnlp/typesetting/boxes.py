"""How wide a formula is: its LaTeX read as nested boxes, as TeX would build them.

Widths are in ems, and are upper bounds for Computer Modern in a display. A box keeps its parts where
`tbnlp.typesetting.lines` may have to break it open.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tbnlp.typesetting import greek
from tbnlp.typesetting.prose import text_width

_TOKEN = re.compile(
    r"\\math(?:rm|it|tt|bf|cal)\{[^{}]*\}|\\(?:left|right)(?:\\lfloor |\\rfloor|.)|\\sqrt\[3\]|\\[A-Za-z]+"
    r"|\\.|(?: \\,)? |[0-9.]+|."
)

_THIN_SPACE = 0.17
_WIDTHS = {
    **dict.fromkeys("abfgknuvxyIS", 0.67),
    **dict.fromkeys("cdehijlopqrstz", 0.53),
    **dict.fromkeys("mwABCDEFGHJKLNOPQRTUVXYZ", 0.92),
    **dict.fromkeys("MW", 1.1),
    **{f"\\{name}": 0.84 if name[0].isupper() else 0.67 for name in greek.PRINTED},
    **dict.fromkeys(["+", "-", r"\pm", r"\times"], 1.23),
    **dict.fromkeys(["=", r"\leq", r"\geq", r"\uparrow", r"\neq", r"\in", r"\notin"], 1.34),
    r"\sum": 1.8,
    **{r"\cdot": 0.73, ",": 0.45, "/": 0.5, "'": 0.3, r"\int": 1.2, r"\partial": 0.6, r"\%": 0.84},
    **{" ": 0, r"\,": _THIN_SPACE, r" \, ": _THIN_SPACE},
}
"""That of a sign includes the space that TeX leaves around it."""
_SCRIPT = 0.82
"""A script has 70% of the size, in a font of wider letters."""
_PLAIN_BRACKET, _TALL_BRACKET = 0.39, 0.9
"""That around a fraction is wider, and has a thin space beside it."""
_FRACTION_MARGINS = 0.25
_RADICAL = 1.2
_TYPEWRITER = 0.53


@dataclass
class Box:
    latex: str
    width: float


class HBox(Box):
    """Boxes side by side."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        super().__init__("".join(box.latex for box in boxes), sum(box.width for box in boxes))
        self.boxes = boxes


class Fenced(Box):
    """Between brackets. Tall ones grow with the inside, and have a fixed size once they stand apart."""

    def __init__(self, inside: HBox, opening: str = "(", closing: str = ")", *, is_tall: bool = True) -> None:
        self.inside = inside
        self.opening, self.closing = Box(opening, _PLAIN_BRACKET), Box(closing, _PLAIN_BRACKET)
        if is_tall:
            self.opening = Box(rf"\Bigl{opening}", _TALL_BRACKET)
            self.closing = Box(rf"\Bigr{closing}", _TALL_BRACKET)
            opening, closing = rf"\left{opening}", rf"\right{closing}"
        width = self.opening.width + inside.width + self.closing.width
        super().__init__(opening + inside.latex + closing, width)


class Fraction(Box):
    def __init__(self, above: HBox, below: HBox) -> None:
        width = max(above.width, below.width) + _FRACTION_MARGINS
        super().__init__(rf"\frac{{{above.latex}}}{{{below.latex}}}", width)
        self.above, self.below = above, below


class Radical(Box):
    def __init__(self, command: str, inside: HBox) -> None:
        super().__init__(f"{command}{{{inside.latex}}}", inside.width + _RADICAL)
        self.inside = inside
        self.degree = 2 if command == r"\sqrt" else 3


class Scripted(Box):
    """With a subscript, a superscript or both."""

    def __init__(self, base: Box, lower: HBox | None = None, upper: HBox | None = None) -> None:
        scripts = {sign: script for sign, script in (("_", lower), ("^", upper)) if script}
        latex = base.latex + "".join(f"{sign}{{{script.latex}}}" for sign, script in scripts.items())
        super().__init__(latex, base.width + _SCRIPT * max(script.width for script in scripts.values()))
        self.base, self.lower, self.upper = base, lower, upper


def symbol(token: str) -> Box:
    """A letter, a number, a sign, a space, a word in a font, or the name of a function."""
    if token in _WIDTHS:
        return Box(token, _WIDTHS[token])
    if token.startswith(r"\math"):
        word = token[token.index("{") + 1 : -1].replace(r"\_", "_")
        return Box(token, max(text_width(word), _TYPEWRITER * len(word)) + _THIN_SPACE)
    name = token.lstrip("\\")
    return Box(token, text_width(name) + (2 * _THIN_SPACE if name.isalpha() else 0))


def read(latex: str) -> HBox:
    """One line of the mathematics that tbnlp writes."""
    return _boxes(_TOKEN.findall(latex)[::-1])


def _boxes(unread: list[str]) -> HBox:
    """Up to the end, or to a closing brace or bracket, which is left. The next token is the list's last."""
    boxes = []
    while unread and unread[-1] not in "})" and not unread[-1].startswith(r"\right"):
        base, scripts = _box(unread), {}
        while unread and unread[-1] in "_^":
            sign = unread.pop()
            scripts[sign] = _argument(unread)
        boxes.append(Scripted(base, scripts.get("_"), scripts.get("^")) if scripts else base)
    return HBox(boxes)


def _argument(unread: list[str]) -> HBox:
    """What stands in braces, or else one symbol."""
    if (token := unread.pop()) != "{":
        return HBox([symbol(token)])
    inside = _boxes(unread)
    unread.pop()
    return inside


def _box(unread: list[str]) -> Box:
    token = "" if unread[-1] == "{" else unread.pop()
    if token in ("", r"\overline"):
        inside = _argument(unread)
        return Box(f"{token}{{{inside.latex}}}", inside.width)
    if token == "(" or token.startswith(r"\left"):
        inside, closing = _boxes(unread), unread.pop().removeprefix(r"\right")
        return Fenced(inside, token.removeprefix(r"\left"), closing, is_tall=token != "(")
    if token == r"\frac":
        return Fraction(_argument(unread), _argument(unread))
    return Radical(token, _argument(unread)) if token.startswith(r"\sqrt") else symbol(token)
