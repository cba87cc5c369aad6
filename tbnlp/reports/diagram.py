"""The diagram of a model: a box for each state or family, and an arrow for each flow with its rate.

`tbnlp.model.balance` finds the flows, `arrangement` places the boxes, and `routing` the arrows. Lengths are
in millimetres.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike
from tbnlp.formulas.tree import Node, stem
from tbnlp.model.balance import Transfer, balance
from tbnlp.model.flows import OUTSIDE
from tbnlp.model.lettering import Lettering
from tbnlp.model.statement import Statement
from tbnlp.reports import fonts, plots
from tbnlp.reports.arrangement import arranged
from tbnlp.reports.routing import NO_BOX, Arrangement, Edge, Graph, Size
from tbnlp.results.frame import COLUMN, PAGE, Frame, Width
from tbnlp.typesetting.boxes import read
from tbnlp.typesetting.lines import broken
from tbnlp.typesetting.words import Math, Words, joined, parts, plain

_SYMBOL_SIZE = 11
"""In points, of the letter in a box."""
_SMALLEST_BOX = (14, 9)
_IN_BOX = 1.3
"""Around the text of a box."""
_WIDEST_MEANING = 23
"""Of a state's label within its box: about two words."""
_WIDEST_RATE = 48
"""A wider one would stretch its arrow over a third of the page, and stands in the key."""
_MOST_RATES = 100
"""More would not be read, and finding them room would take minutes."""
_MOST_LINES = 4
"""At one arrow, or of a label in a box. A longer label is left to the table of the states."""
_SHADE = "0.86"
"""Of an infected state. It is light enough for black text, and survives a photocopy."""
_LINE_WIDTH = 0.7
"""In points."""
_HEAD_LENGTH, _HEAD_HALF_WIDTH = 1.9, 0.65
"""Of an arrow."""
_CORNER, _CURVE = 0.8, 2.5
"""The radius of a box's corner, and of an arrow's bend."""
_MARGIN, _BETWEEN_LINES, _BETWEEN_PARTS = 1, 0.8, 3
"""Around the figure, between lines of the key, and between the title, the drawing and the key."""
_LINE_SPACING = 1.1
"""Of plain text. The font's own leaves room for tall formulas."""
_MOST_DEFINITIONS = 8
"""With more, or more lines of them, the key would outgrow the drawing. It then has none."""
_MEASURING_DPI = 600
"""At a low one, hinting changes the width of text."""
_BRACKET = re.compile(r"\\math\w+\{[^{}]*\}|\\left.|\\right.|(?:\\Big[lr]|(?=[()]))(?P<loose>\\[lr]floor|.)")
"""The partner of a loose one may be in another line, so it is set as a letter."""
_DEEPEST = 12
"""Levels of a formula's tree. Setting it takes many nested calls for each, and real rates have under ten."""
_TAG_LETTERS = ("f", "g", "q", r"\phi", r"\psi", r"\mathrm{flow}")
"""The first with which none of the problem's symbols begins names the rates in the key."""


def diagram(statement: Statement, path: PathLike | None, *, width: Width, title: str) -> Figure:
    """Without a width it is laid out for a page, and cut to a column if it fits that."""
    frame = Frame.of(title, width)
    content = _Content(statement)
    width = frame.width or PAGE
    found = arranged(content.graph, width - 2 * _MARGIN)
    if found is None:
        raise ProblemError(
            f"diagram: the boxes, arrows and rates find no room in a width of {width:g} mm. Give a larger "
            "width; or, if many arrows meet at one box, write similar states as a family with [indices]."
        )
    if frame.width is None and (found.high - found.low)[0] <= COLUMN - 2 * _MARGIN:
        width = COLUMN
    figure = _drawn(content, found, frame.title, width)
    if path is not None:
        plots.save(figure, path)
    return figure


class _Box(NamedTuple):
    """The `key` of its state, and its texts as Matplotlib takes them."""

    key: str
    symbol: str
    meaning: str


class _Content:
    """What the diagram says. `rates` has the lines of words at each edge of the `graph`."""

    def __init__(self, statement: Statement) -> None:
        written = statement.as_written
        self._lettering = Lettering(statement)
        self._balance = balance(written)
        if (count := len(self._balance.transfers)) > _MOST_RATES:
            raise ProblemError(
                f"diagram: the model has {count} flows, and a diagram has room for {_MOST_RATES}. "
                'Write those that are alike once with [indices], as in "S[a] -> S[b]".'
            )
        families = dict.fromkeys(map(stem, written.states))
        self.boxes = list(map(self._box, families))
        numbers = {family: k for k, family in enumerate(families)} | {OUTSIDE: NO_BOX}
        between: dict[tuple[int, int], list[Transfer]] = defaultdict(list)
        for flow in self._balance.transfers:
            between[numbers[stem(flow.source)], numbers[stem(flow.target)]].append(flow)
        self.rates = [list(self._lines(flows)) for flows in between.values()]

        letters = {self._lettering.names[stem(name)].partition("_")[0] for name in written.tables}
        self._tag_letter = next((each for each in _TAG_LETTERS if each not in letters), _TAG_LETTERS[-1])
        infected = written.epidemic.infected if written.epidemic else ()
        self.graph = Graph(
            box_count=len(self.boxes),
            infected={numbers[stem(name)] for name in infected},
            edges=[Edge(*ends, _label_size(lines)) for ends, lines in zip(between, self.rates, strict=True)],
            box=self._box_size(),
            tag=_size(fonts.drawn(self.tag(len(between)))),
        )

    def tag(self, number: int) -> Math:
        return Math(f"{self._tag_letter}_{{{number}}}", f"flow {number}")

    def notes(self, room: float) -> Iterator[Words]:
        """The definitions that the rates read, and the members for which the arrows do not hold."""
        _, apart, definitions = self._balance
        if len(definitions) <= _MOST_DEFINITIONS and all(_depth(f) <= _DEEPEST for f in definitions.values()):
            equations = tuple((self._name(name), " = ", self._math(f)) for name, f in definitions.items())
            if fonts.width_of(equations) <= _MOST_DEFINITIONS * room:
                yield from equations
        if apart:
            yield "The arrows do not hold for ", joined(map(self._name, apart)), ": see the equations."

    def _box(self, family: str) -> _Box:
        *label, symbol = parts(self._lettering.variable(family))
        key, meaning = plain(symbol), fonts.drawn(tuple(label[:1]), _WIDEST_MEANING)
        return _Box(key, fonts.drawn(self._name(key)), meaning if meaning.count("\n") < _MOST_LINES else "")

    def _box_size(self) -> Size:
        sizes = np.array([[_size(box.symbol, _SYMBOL_SIZE), _size(box.meaning)] for box in self.boxes])
        needed = np.array([sizes[..., 0].max(), sizes[..., 1].max(axis=0).sum()]) + 2 * _IN_BOX
        width, height = np.maximum(needed, _SMALLEST_BOX)
        return width, height

    def _lines(self, flows: Sequence[Transfer]) -> Iterator[Words]:
        """Each rate, with the members that it joins where they are not those that the boxes show."""
        shown = {box.key for box in self.boxes} | {OUTSIDE}
        groups: list[tuple[Transfer, list[str]]] = []
        for flow in flows:  # Diffusion has one rate to both neighbours.
            if groups and _is_alike(groups[-1][0], flow) and flow.target not in groups[-1][1]:
                groups[-1][1].append(flow.target)
            else:
                groups.append((flow, [flow.target]))
        for k, ((source, target, rate, arrival, is_exception), targets) in enumerate(groups):
            lead = "but " if is_exception else "and " if k else ""
            leaving = (lead, self._math(rate), () if source in shown else (" from ", self._name(source)))
            if len(targets) > 1:
                yield leaving
                yield "to each of ", joined(map(self._name, sorted(targets, key=lambda name: "+" in name)))
            else:
                yield leaving, () if target in shown else (" to ", self._name(target))
            if arrival:
                yield "arrives as ", self._math(arrival)

    def _math(self, tree: Node) -> Math:
        if _depth(tree) > _DEEPEST:
            raise ProblemError(
                f"diagram: the rate {tree.text:.60} is nested too deeply. Name its parts under [definitions]."
            )
        return _tight(self._lettering.flat().math(tree))

    def _name(self, name: str) -> Math:
        return _tight(self._lettering.names.math(name))


def _is_alike(one: Transfer, other: Transfer) -> bool:
    """Whether two flows differ in their target alone."""
    return one.rate.text == other.rate.text and one == other._replace(target=one.target, rate=one.rate)


def _depth(tree: Node) -> int:
    return 1 + max(map(_depth, tree.parts), default=0)


def _tight(formula: Math) -> Math:
    """Matplotlib leaves room around a sign even in a subscript, unless that stands in braces."""
    latex = re.sub(r"_\{[^{}]*\}", lambda script: re.sub("[-+,]", r"{\g<0>}", script[0]), formula.latex)
    return replace(formula, latex=latex)


def _label(lines: Sequence[Words]) -> str:
    return "\n".join(map(fonts.drawn, lines))


def _label_size(lines: Sequence[Words]) -> Size:
    """Infinite for one that must stand in the key."""
    if len(lines) > _MOST_LINES or max(map(fonts.width_of, lines)) > 2 * _WIDEST_RATE:
        return math.inf, math.inf
    size = _size(_label(lines))
    return size if size[0] <= _WIDEST_RATE else (math.inf, math.inf)


def _styled(text: Text, points: float = fonts.SIZE) -> Text:
    fonts.style(text)
    text.set(fontsize=points, color="black")
    if "\n" in text.get_text() and "$" not in text.get_text():
        text.set_linespacing(_LINE_SPACING)
    return text


def _size(string: str, points: float = fonts.SIZE) -> Size:
    text = _styled(Text(text=string, figure=Figure(dpi=_MEASURING_DPI)), points)
    extent = text.get_window_extent(RendererAgg(1, 1, _MEASURING_DPI))
    pixel = plots.MILLIMETRES_PER_INCH / _MEASURING_DPI
    return extent.width * pixel, extent.height * pixel


def _drawn(content: _Content, found: Arrangement, title: str, width: float) -> Figure:
    figure = plots.Plot()
    figure.set_layout_engine("none")
    panel = figure.add_axes((0, 0, 1, 1))
    panel.set_axis_off()
    for k, (box, centre) in enumerate(zip(content.boxes, found.centres, strict=True)):
        _draw_box(panel, box, centre, content.graph.box, is_infected=k in content.graph.infected)

    key: list[Words] = []
    # The tags are numbered in the order in which a reader meets them.
    for lines, arrow in sorted(
        zip(content.rates, found.arrows, strict=True), key=lambda each: each[1].label[0]
    ):
        if arrow.is_tagged:
            tag = content.tag(len(key) + 1)
            key.append((tag, " = ", joined(lines, " ")))
        _draw_arrow(panel, arrow.path)
        _write(panel, arrow.label, _label([tag] if arrow.is_tagged else lines))

    room, middle = width - 2 * _MARGIN, (found.low[0] + found.high[0]) / 2
    top, bottom = found.high[1], found.low[1]
    if title:
        heading = fonts.drawn(title, room)
        _write(panel, (middle, top + _BETWEEN_PARTS), heading, va="bottom")
        top += _BETWEEN_PARTS + _size(heading)[1]
    rows = [row for entry in (*key, *content.notes(room)) for row in _rows(entry, room)]
    left = middle - max((_size(row)[0] for row in rows), default=0) / 2
    bottom -= _BETWEEN_PARTS if rows else 0
    for row in rows:
        _write(panel, (left, bottom - _BETWEEN_LINES), row, ha="left", va="top")
        bottom -= _BETWEEN_LINES + _size(row)[1]

    panel.set(xlim=(middle - width / 2, middle + width / 2), ylim=(bottom - _MARGIN, top + _MARGIN))
    figure.set_size_inches(np.array([width, top - bottom + 2 * _MARGIN]) / plots.MILLIMETRES_PER_INCH)
    return figure


def _rows(entry: Words, room: float) -> list[str]:
    """An entry of the key. A long formula is broken as in a display."""

    def as_letter(found: re.Match[str]) -> str:
        return rf"\mathrm{{{found['loose']}}}" if found["loose"] else found[0]

    def pieces(part: str | Math) -> Words:
        if isinstance(part, str):
            return part
        lines = [_BRACKET.sub(as_letter, line.latex) for line in broken(read(part.latex), room / fonts.EM)]
        set_apart = [Math(line, "" if k else part.text) for k, line in enumerate(lines)]
        return joined(set_apart, " ") if max(map(fonts.width_of, set_apart)) <= room else part

    return fonts.drawn(tuple(map(pieces, parts(entry))), room).split("\n")


def _write(panel: Axes, place: Any, string: str, points: float = fonts.SIZE, **alignment: str) -> None:
    options: dict[str, Any] = {"ha": "center", "va": "center"} | alignment
    _styled(panel.text(place[0], place[1], string, **options), points)


def _draw_box(panel: Axes, box: _Box, centre: Array, size: Size, *, is_infected: bool) -> None:
    style = f"round,pad=0,rounding_size={_CORNER}"
    outline = FancyBboxPatch(tuple(centre - np.array(size) / 2), *size, boxstyle=style, linewidth=_LINE_WIDTH)
    outline.set(facecolor=_SHADE if is_infected else "white", edgecolor="black")
    panel.add_patch(outline)
    x, y = centre
    above, below = _size(box.symbol, _SYMBOL_SIZE)[1], _size(box.meaning)[1]
    _write(panel, (x, y + below / 2), box.symbol, _SYMBOL_SIZE)
    if box.meaning:
        _write(panel, (x, y - above / 2), box.meaning)


def _draw_arrow(panel: Axes, corners: Array) -> None:
    """With its bends rounded. The line ends inside the head, so that the tip is sharp."""

    def towards(start: Array, end: Array, length: float) -> Array:
        return start + (end - start) * min(length / math.dist(start, end), 0.5)

    tip = corners[-1]
    along = (tip - corners[-2]) / math.dist(tip, corners[-2])
    base, aside = tip - _HEAD_LENGTH * along, _HEAD_HALF_WIDTH * np.array([-along[1], along[0]])
    points, codes = [corners[0]], [Path.MOVETO]
    for before, bend, after in zip(corners, corners[1:], corners[2:], strict=False):
        points += [towards(bend, before, _CURVE), bend, towards(bend, after, _CURVE)]
        codes += [Path.LINETO, Path.CURVE3, Path.CURVE3]
    line = Path([*points, (base + tip) / 2], [*codes, Path.LINETO])
    panel.add_patch(PathPatch(line, fill=False, edgecolor="black", linewidth=_LINE_WIDTH))
    panel.add_patch(Polygon([tip, base + aside, base - aside], facecolor="black", linewidth=0))
