"""Break a formula into lines of at most a given width, in ems.

A line ends before a sign of the outermost sum if it can. Failing that it ends within a bracket, and at worst
between two factors. A fraction, root or exponent that is too wide by itself is first written in a line.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tbnlp.typesetting.blocks import Equation
from tbnlp.typesetting.boxes import Box, Bracket, Fenced, Fraction, Root, Row, Scripted, Space, Symbol, read

_SIGNS = ("+", "-", "=", r"\leq", r"\geq", r"\cdot", r"\times", r"\uparrow")
_TIMES = Symbol(r"\times")
_EDGES = 4
"""In ems: what a box leaves free on its line, for a sign before it and brackets that close after it."""
_INDENT = 1
"""In ems, of a continued line."""
_LONGEST_LEFT = 0.35
"""Of the width. A longer left side would leave too little for the right."""

# What a break costs, beside the 1 of its new line. Together they put the three kinds in the order above.
_PER_BRACKET = 1.5
_BETWEEN_FACTORS = 4
_ANYWHERE = 100


class _Piece(NamedTuple):
    """`cost` is that of a break before it. A line that starts with a `factor` gets a sign of product."""

    box: Box
    cost: float
    is_factor: bool = False


def broken(formula: Row, width: float) -> list[Row]:
    """The lines with the cheapest breaks. Only a single name that is wider than `width` sticks out."""
    if formula.width <= width:
        return [formula]
    pieces = list(_pieces(formula.boxes, width - _EDGES, depth=0))
    least_cost = [0.0, *[math.inf] * len(pieces)]
    line_start = [0] * (len(pieces) + 1)
    for start, first in enumerate(pieces):
        cost = least_cost[start] + 1 + (first.cost if start else 0)
        used = _TIMES.width if first.is_factor else 0
        for end in range(start + 1, len(pieces) + 1):
            used += pieces[end - 1].box.width
            if used > width and end > start + 1:
                break
            if cost <= least_cost[end]:  # Of equals the latest break wins, which fills the earlier lines.
                least_cost[end], line_start[end] = cost, start

    lines: list[Row] = []
    end = len(pieces)
    while end:
        start = line_start[end]
        lead = [_TIMES, Space(" ")] if pieces[start].is_factor else []
        lines.append(Row([*lead, *(piece.box for piece in pieces[start:end])]))
        end = start
    return lines[::-1]


def _pieces(boxes: Sequence[Box], widest: float, depth: int) -> Iterator[_Piece]:
    """The boxes, with each that is too wide opened."""
    nesting = depth * _PER_BRACKET
    before: Box | None = None
    is_spaced = False
    for box in boxes:
        if isinstance(box, Space):
            is_spaced = box.token.endswith(" ")
            yield _Piece(box, math.inf)
            continue
        if is_spaced and (_is_sign(box) or before == Symbol(",")):
            leading = _Piece(box, nesting + (_BETWEEN_FACTORS if box in (_TIMES, Symbol(r"\cdot")) else 0))
        elif is_spaced and not _is_sign(before):
            leading = _Piece(box, nesting + _BETWEEN_FACTORS, is_factor=True)
        else:
            leading = _Piece(box, _ANYWHERE)
        first, *rest = _opened(box, widest, depth)
        yield leading._replace(box=first.box)
        yield from rest
        before, is_spaced = box, False


def _is_sign(box: Box | None) -> bool:
    return isinstance(box, Symbol) and box.token in _SIGNS


def _opened(box: Box, widest: float, depth: int) -> list[_Piece]:
    """The pieces of one box. The first one's cost is the caller's to set."""
    if box.width <= widest:
        return [_Piece(box, _ANYWHERE)]
    match box:
        case Fenced():
            inside = _pieces(box.inside.boxes, widest, depth + 1)
            return [_Piece(box.opening, _ANYWHERE), *inside, _Piece(box.closing, _ANYWHERE)]
        case Scripted(upper=upper) if upper is None or upper.width < widest / 2:
            *pieces, last = _opened(box.base, widest - (box.width - box.base.width), depth)
            return [*pieces, last._replace(box=Scripted(last.box, box.lower, box.upper))]
        case Scripted() | Fraction() | Root():
            return list(_pieces(_in_a_line(box, widest), widest, depth))
    return [_Piece(box, _ANYWHERE)]


def _in_a_line(box: Scripted | Fraction | Root, widest: float) -> list[Box]:
    """The same value, as boxes that can be opened. A power gets Knuth's arrow."""
    blank = Space(" ")
    if isinstance(box, Root):
        return [Scripted(_bracketed(box.inside), None, read(f"1/{box.degree}"))]
    if isinstance(box, Scripted):
        assert box.upper is not None
        base = Scripted(box.base, box.lower, None) if box.lower else box.base
        return [_bracketed(Row([base, blank, Symbol(r"\uparrow"), blank, _bracketed(box.upper)]))]
    reciprocal = Fraction(read("1"), box.below)
    if reciprocal.width <= widest:
        return [reciprocal, blank, _bracketed(box.above)]
    return [_bracketed(box.above), blank, Scripted(_bracketed(box.below), None, read("-1"))]


def _bracketed(row: Row) -> Fenced:
    return Fenced(Bracket("(", "l"), row, Bracket(")", "r"))


class Line(NamedTuple):
    """One line of a display. The `right` sides of all its lines start below each other."""

    left: Row
    right: Row
    is_continued: bool


def aligned(equations: Sequence[Equation], width: float) -> Iterator[Line]:
    """At their equals signs; or flush left, if one has none or a left side that would take too much room."""
    lefts = [read(equation.left) for equation in equations]
    left_width = max((left.width for left in lefts), default=0)
    rights = [f"= {equation.right}" for equation in equations]
    if left_width > _LONGEST_LEFT * width or not all(left.boxes for left in lefts):
        lefts, left_width = [Row([])] * len(equations), 0
        # A comma ends each but the last, and a first minus is no subtraction. So none seems to go on.
        *rights, last = (re.sub("^-", "{-}", str(equation)) for equation in equations)
        rights = [*(f"{right}," for right in rights), last]
    for left, right in zip(lefts, rights, strict=True):
        first, *rest = broken(read(right), width - left_width - _INDENT)
        yield Line(left, first, is_continued=False)
        yield from (Line(Row([]), line, is_continued=True) for line in rest)
