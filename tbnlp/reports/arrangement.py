"""Where the boxes of a diagram stand. Lengths are in millimetres, and y points up.

A beam search puts them on a grid, with the course from left to right and few crossings. `Routing` then adds
the arrows and labels. Of several such tries, the tidiest is kept.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import product, starmap
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.reports.routing import COLUMN_GAP, NO_BOX, PITCH, ROW_GAP, STUB, Arrangement, Graph, Routing

# What a grid costs, in units of one arrow that points down where it could point right.
_SLANT, _PER_CELL, _UPWARD, _LEFTWARD = 1.5, 1.2, 0.2, 2.5
_DETOUR, _CROSSING, _PER_ROW = 2.7, 3, 1.2
_MAIN_COURSE = (7, 5, 2, 1.5)
"""The weights of its first arrows, and of all further ones. So the course bends late, if it must."""
_IN_KEY, _WINDING = 2.5, 0.4
"""A rate that has to be looked up, and each bend of an arrow beyond the two of a plain detour."""
_BEAM, _TRIED_CELLS = 40, 8
"""The partial grids that are kept, and the cells that each tries. They bound the work for 30 boxes."""

_SPREADS = (1, 1.5, 2.2, 3.2)
"""The gaps may grow by these factors, at the cost of as many more rows."""
_AROUND_LABEL = 7
"""What an arrow is longer than its label, with its head."""


class _Cell(NamedTuple):
    """Rows count downward."""

    column: int
    row: int

    def way_to(self, other: "_Cell") -> tuple[int, int]:
        """How far across it lies, and how far down."""
        return other.column - self.column, other.row - self.row


def arranged(graph: Graph, width: float) -> Arrangement | None:
    """None if it cannot be done within this width."""
    course = _Course.of(graph)
    columns = min(graph.box_count, int((width + COLUMN_GAP) // (graph.box[0] + COLUMN_GAP)))
    best, least = None, math.inf
    while columns:
        cost, cells = _grid(course, columns)
        if cost >= least:
            break
        for spread in _SPREADS:
            spread_cost = cost + _PER_ROW * (spread - 1) * len({row for _, row in cells.values()})
            centres = _centres(graph, cells, width, spread)
            if centres is None or spread_cost >= least:
                break
            tries = (Routing(graph, centres, width, gives_way=each).filled() for each in (False, True))
            for found in filter(None, tries):
                if (total := spread_cost + _untidiness(found)) < least:
                    best, least = found, total
        columns = max(column for column, _ in cells.values())
    return best


def _untidiness(found: Arrangement) -> float:
    return sum(_IN_KEY * arrow.is_tagged + _WINDING * max(len(arrow.path) - 4, 0) for arrow in found.arrows)


class _Course(NamedTuple):
    """The boxes in the `order` in which the disease reaches them, and a weight for each pair that is joined.

    A pair has the box first that comes first in the course.
    """

    order: list[int]
    weights: dict[tuple[int, int], float]

    @classmethod
    def of(cls, graph: Graph) -> "_Course":
        """By a depth-first search that prefers infected boxes. Its first descent is the main course."""
        ends = {edge.ends for edge in graph.edges if edge.source != edge.target}
        boxes = sorted(range(graph.box_count), key=lambda box: box not in graph.infected)
        order: list[int] = []
        weights: dict[tuple[int, int], float] = {}

        def visit(box: int, earlier: Sequence[int], is_main: bool) -> None:
            order.append(box)
            for target in (other for other in boxes if (box, other) in ends):
                if target not in order:
                    weights[box, target] = _main_weight(len(earlier)) if is_main else 1
                    visit(target, [*earlier, box], is_main)
                    is_main = False
                elif (target, box) not in weights:
                    weights[(target, box) if target in earlier else (box, target)] = 1

        def is_later(box: int) -> tuple[bool, bool]:
            is_reached = any((other, box) in ends for other in boxes) and (NO_BOX, box) not in ends
            return box in graph.infected, is_reached

        for box in sorted(range(graph.box_count), key=is_later):
            if box not in order:
                visit(box, [], is_main=True)
        return cls(order, weights)


def _main_weight(arrows_before: int) -> float:
    return _MAIN_COURSE[min(arrows_before, len(_MAIN_COURSE) - 1)]


class _Placement(NamedTuple):
    cost: float
    cells: dict[int, _Cell]


def _grid(course: _Course, columns: int) -> _Placement:
    first, *others = course.order
    beam = [_Placement(0, {first: _Cell(0, 0)})]
    for box in others:
        grown = (each for grid in beam for each in _grown(grid, box, course, columns))
        beam = sorted(grown, key=lambda grid: grid.cost)[:_BEAM]
    return beam[0]


def _grown(grid: _Placement, box: int, course: _Course, columns: int) -> Iterator[_Placement]:
    """With one more box, in each of the cells that are nearest to those that it joins."""
    cells, taken = grid.cells, set(grid.cells.values())
    lines = [(cells[a], cells[b]) for a, b in course.weights if a in cells and b in cells]
    straight = [line for line in lines if taken.isdisjoint(_passed(*line))]
    own = {pair: weight for pair, weight in course.weights.items() if set(pair) - cells.keys() == {box}}
    top, bottom = min(row for _, row in taken), max(row for _, row in taken)

    def nearness(cell: _Cell) -> float:
        arrows = sum(w * _arrow_cost(cells.get(a, cell), cells.get(b, cell)) for (a, b), w in own.items())
        is_new_row = not top <= cell.row <= bottom
        indent = 0 if own else _PER_CELL * cell.column  # A chain of its own, as of vectors, starts left.
        return arrows + indent + _PER_ROW * is_new_row + _UPWARD * (cell.row < 0)

    free = [
        cell
        for cell in _cells_between(_Cell(0, top - 1), _Cell(columns - 1, bottom + 1))
        if cell not in taken
    ]
    for cell in sorted(free, key=nearness)[:_TRIED_CELLS]:
        new = [(cells.get(a, cell), cells.get(b, cell)) for a, b in own]
        detours = sum(not taken.isdisjoint(_passed(*line)) for line in new)
        detours += sum(cell in _passed(*line) for line in straight)
        crossings = sum(_cross(*line, *other) for line in new for other in straight)
        cost = grid.cost + nearness(cell) + _DETOUR * detours + _CROSSING * crossings
        yield _Placement(cost, {**cells, box: cell})


def _arrow_cost(earlier: _Cell, later: _Cell) -> float:
    across, down = earlier.way_to(later)
    direction = (_SLANT if across and down else bool(down)) + _UPWARD * (down < 0)
    return direction + _PER_CELL * (max(abs(across), 1) + max(abs(down), 1) - 2) + _LEFTWARD * (across < 0)


@cache
def _passed(start: _Cell, end: _Cell) -> frozenset[_Cell]:
    """The cells between two others whose box a straight arrow would touch."""
    length = math.hypot(*start.way_to(end))
    near = (cell for cell in _cells_between(start, end) if 2 * abs(_side(start, end, cell)) < length)
    return frozenset(near) - {start, end}


def _cells_between(one: _Cell, other: _Cell) -> Iterator[_Cell]:
    """Those of the rectangle with these corners."""
    columns, rows = (range(min(ends), max(ends) + 1) for ends in zip(one, other, strict=True))
    return starmap(_Cell, product(columns, rows))


def _side(start: _Cell, end: _Cell, cell: _Cell) -> int:
    """A cross product, whose sign tells on which side of a line the cell lies."""
    (across, down), (cell_across, cell_down) = start.way_to(end), start.way_to(cell)
    return across * cell_down - down * cell_across


def _cross(a: _Cell, b: _Cell, c: _Cell, d: _Cell) -> bool:
    return _side(a, b, c) * _side(a, b, d) < 0 and _side(c, d, a) * _side(c, d, b) < 0


def _centres(graph: Graph, cells: Mapping[int, _Cell], width: float, spread: float) -> Array | None:
    """Columns are equally far apart if there is room. Otherwise the widest gaps shrink."""
    columns, rows = np.array([cells[box] for box in range(graph.box_count)]).T
    gaps = np.full(columns.max(), COLUMN_GAP * spread)
    margin, tallest = 0.0, 0.0
    for edge in graph.edges:
        source, target, (across, height) = edge
        if source == NO_BOX and columns[target] == 0:
            margin = STUB
        elif edge.joins_two and math.isfinite(across):
            tallest = max(tallest, height)
            if abs(columns[source] - columns[target]) == 1:
                left = min(columns[source], columns[target])
                gaps[left] = max(gaps[left], across + _AROUND_LABEL)
    room = width - margin - (len(gaps) + 1) * graph.box[0]

    def on_lattice(steps: Array) -> Array:
        return PITCH * np.ceil(steps / PITCH)

    limits = np.arange(gaps.max(initial=COLUMN_GAP), COLUMN_GAP - 1, -1)
    for tried in (np.full_like(gaps, limits[0]), *(np.minimum(gaps, limit) for limit in limits)):
        steps = on_lattice(tried + graph.box[0])
        if (steps - graph.box[0]).sum() <= room:
            down = on_lattice(np.array(graph.box[1] + spread * ROW_GAP + max(tallest - graph.tag[1], 0)))
            return np.column_stack([np.cumsum([0, *steps])[columns], -down * rows])
    return None
