"""Where the boxes, arrows and labels of a diagram stand. Lengths are in millimetres, and y points up.

A beam search puts the boxes on a grid, with the course from left to right and few crossings. Arrows and
labels then take, one by one, the first place that is free. An arrow that cannot be straight takes the
shortest way round, by Dijkstra's method on a lattice. Of several such tries, the tidiest is kept.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from tbnlp.arrays import Array

Size = tuple[float, float]
NO_BOX = -1
_Cell = tuple[int, int]
"""A column, and a row. Rows count downward."""

# What a grid costs, in units of one arrow that points down where it could point right.
_SLANT, _PER_CELL, _UPWARD, _LEFTWARD = 1.5, 1.2, 0.2, 2.5
_DETOUR, _CROSSING, _PER_ROW = 2.7, 3, 1.2
_MAIN_COURSE = (7, 5, 2, 1.5)
"""The weights of its first arrows, and of all further ones. So the course bends late, if it must."""
_IN_KEY, _WINDING = 2.5, 0.4
"""A rate that has to be looked up, and each bend of an arrow beyond the two of a plain detour."""
_BEAM, _TRIED_CELLS = 40, 8
"""The partial grids that are kept, and the cells that each tries. They bound the work for 30 boxes."""

_COLUMN_GAP, _ROW_GAP = 14, 14
"""Between boxes, at least. An arrow of this length has room for a short rate."""
_SPREADS = (1, 1.5, 2.2, 3.2)
"""The gaps may grow by these factors, at the cost of as many more rows."""
_AROUND_LABEL = 7
"""What an arrow is longer than its label, with its head."""
_STUB, _LOOP = 7, 5
"""The length of an arrow from or to outside, and the height and width of one that returns to its box."""
_LANE = 1.5
"""From the middle to each of two arrows that go opposite ways."""
_TO_OWN_ARROW, _TO_OTHERS = 1.1, 1.9
"""From a label. The difference shows to which arrow it belongs."""
_TO_BOX = 3.5
"""From an arrow to a box that it does not join. It leaves room for a head after the last bend."""
_CORNER_ROOM = 1
"""From a corner of a box to an arrow that meets it at a right angle."""
_PITCH = 2
"""Of the lattice. The centres of boxes lie on it."""
_SIDE_BY_SIDE = 1.9
"""Between two arrows, at least: a step of the lattice, but for rounding."""
_BEND, _OVER_ARROW = 8, 16
"""What a bend costs, and each point of the lattice near another arrow, in steps of the lattice."""
_FINE = 0.4
"""Between the points by which an arrow's distance from other things is measured."""
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)
"""Where a label may stand along a stretch of its arrow, from the best on."""

_UP, _DOWN, _LEFT, _RIGHT = (0, 1), (0, -1), (-1, 0), (1, 0)
_NO_POINTS = np.empty((0, 2))


class Edge(NamedTuple):
    """An arrow between two boxes by their numbers, with `NO_BOX` for outside, and the size of its `label`."""

    source: int
    target: int
    label: Size

    @property
    def joins_two(self) -> bool:
        return self.source != self.target and NO_BOX not in self[:2]


class Graph(NamedTuple):
    """Boxes of one size. A label that has no room gives way to a `tag`, which refers to a key."""

    box_count: int
    infected: Collection[int]
    edges: Sequence[Edge]
    box: Size
    tag: Size


class Arrow(NamedTuple):
    """The corners of its `path` as rows, and the centre of its `label`, or of the tag in its place."""

    path: Array
    label: Array
    is_tagged: bool


class Arrangement(NamedTuple):
    """`arrows` are in the order of the edges. All lies between the corners `low` and `high`."""

    centres: Array
    arrows: list[Arrow]
    low: Array
    high: Array


def arranged(graph: Graph, width: float) -> Arrangement | None:
    """None if it cannot be done within this width."""
    course = _Course.of(graph)
    columns = min(graph.box_count, int((width + _COLUMN_GAP) // (graph.box[0] + _COLUMN_GAP)))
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
            tries = (_Sheet(graph, centres, width, gives_way=each).filled() for each in (False, True))
            for found in filter(None, tries):
                if (total := spread_cost + _untidiness(found)) < least:
                    best, least = found, total
        columns = max(column for column, _ in cells.values())
    return best


def _untidiness(found: Arrangement) -> float:
    return sum(_IN_KEY * arrow.is_tagged + _WINDING * max(len(arrow.path) - 4, 0) for arrow in found.arrows)


# The grid.


class _Course(NamedTuple):
    """The boxes in the `order` in which the disease reaches them, and a weight for each pair that is joined.

    A pair has the box first that comes first in the course.
    """

    order: list[int]
    weights: dict[tuple[int, int], float]

    @classmethod
    def of(cls, graph: Graph) -> "_Course":
        """By a depth-first search that prefers infected boxes. Its first descent is the main course."""
        ends = {(edge.source, edge.target) for edge in graph.edges if edge.source != edge.target}
        boxes = sorted(range(graph.box_count), key=lambda box: box not in graph.infected)
        order: list[int] = []
        weights: dict[tuple[int, int], float] = {}

        def visit(box: int, earlier: Sequence[int], is_main: bool) -> None:
            order.append(box)
            for target in (other for other in boxes if (box, other) in ends):
                if target not in order:
                    weights[box, target] = _MAIN_COURSE[: len(earlier) + 1][-1] if is_main else 1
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


class _Placement(NamedTuple):
    cost: float
    cells: dict[int, _Cell]


def _grid(course: _Course, columns: int) -> _Placement:
    first, *others = course.order
    beam = [_Placement(0, {first: (0, 0)})]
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
        is_new_row = not top <= cell[1] <= bottom
        indent = 0 if own else _PER_CELL * cell[0]  # A chain of its own, as of vectors, starts at the left.
        return arrows + indent + _PER_ROW * is_new_row + _UPWARD * (cell[1] < 0)

    free = [cell for cell in product(range(columns), range(top - 1, bottom + 2)) if cell not in taken]
    for cell in sorted(free, key=nearness)[:_TRIED_CELLS]:
        new = [(cells.get(a, cell), cells.get(b, cell)) for a, b in own]
        detours = sum(not taken.isdisjoint(_passed(*line)) for line in new)
        detours += sum(cell in _passed(*line) for line in straight)
        crossings = sum(_cross(*line, *other) for line in new for other in straight)
        cost = grid.cost + nearness(cell) + _DETOUR * detours + _CROSSING * crossings
        yield _Placement(cost, {**cells, box: cell})


def _arrow_cost(earlier: _Cell, later: _Cell) -> float:
    across, down = later[0] - earlier[0], later[1] - earlier[1]
    direction = (_SLANT if across and down else bool(down)) + _UPWARD * (down < 0)
    return direction + _PER_CELL * (max(abs(across), 1) + max(abs(down), 1) - 2) + _LEFTWARD * (across < 0)


@cache
def _passed(start: _Cell, end: _Cell) -> frozenset[_Cell]:
    """The cells between two others whose box a straight arrow would touch."""
    (x, y), across, down = start, end[0] - start[0], end[1] - start[1]
    between = product(range(min(x, end[0]), max(x, end[0]) + 1), range(min(y, end[1]), max(y, end[1]) + 1))
    near = (cell for cell in between if 2 * abs(_side(start, end, cell)) < math.hypot(across, down))
    return frozenset(near) - {start, end}


def _side(start: _Cell, end: _Cell, cell: _Cell) -> int:
    return (end[0] - start[0]) * (cell[1] - start[1]) - (end[1] - start[1]) * (cell[0] - start[0])


def _cross(a: _Cell, b: _Cell, c: _Cell, d: _Cell) -> bool:
    return _side(a, b, c) * _side(a, b, d) < 0 and _side(c, d, a) * _side(c, d, b) < 0


def _centres(graph: Graph, cells: Mapping[int, _Cell], width: float, spread: float) -> Array | None:
    """Columns are equally far apart if there is room. Otherwise the widest gaps shrink."""
    columns, rows = np.array([cells[box] for box in range(graph.box_count)]).T
    gaps = np.full(columns.max(), _COLUMN_GAP * spread)
    margin, tallest = 0.0, 0.0
    for edge in graph.edges:
        source, target, (across, height) = edge
        if source == NO_BOX and columns[target] == 0:
            margin = _STUB
        elif edge.joins_two and math.isfinite(across):
            tallest = max(tallest, height)
            if abs(columns[source] - columns[target]) == 1:
                left = min(columns[source], columns[target])
                gaps[left] = max(gaps[left], across + _AROUND_LABEL)
    room = width - margin - (len(gaps) + 1) * graph.box[0]

    def on_lattice(steps: Array) -> Array:
        return _PITCH * np.ceil(steps / _PITCH)

    limits = np.arange(gaps.max(initial=_COLUMN_GAP), _COLUMN_GAP - 1, -1)
    for tried in (np.full_like(gaps, limits[0]), *(np.minimum(gaps, limit) for limit in limits)):
        steps = on_lattice(tried + graph.box[0])
        if (steps - graph.box[0]).sum() <= room:
            down = on_lattice(np.array(graph.box[1] + spread * _ROW_GAP + max(tallest - graph.tag[1], 0)))
            return np.column_stack([np.cumsum([0, *steps])[columns], -down * rows])
    return None


# Arrows and labels.


class _Sheet:
    """What has been drawn. A rectangle is a row of its centre and half its size.

    If it `gives_way`, the labels around a box keep away from the side on which an arrow will come round.
    """

    def __init__(self, graph: Graph, centres: Array, width: float, *, gives_way: bool) -> None:
        self._graph, self._centres, self._width, self._gives_way = graph, centres, width, gives_way
        self._half = np.array(graph.box) / 2
        self._boxes = np.array([[*centre, *self._half] for centre in centres])
        self._labels = np.empty((0, 4))
        self._paths: dict[Edge, Array] = {}
        self._points: dict[Edge, Array] = {}
        between = [edge for edge in graph.edges if edge.joins_two]
        between.sort(key=lambda edge: math.dist(centres[edge.source], centres[edge.target]))
        for edge in between:
            if (path := self._straight(edge)) is not None:
                self._add_path(edge, path)
        self._detours = [edge for edge in between if edge not in self._paths]

    def filled(self) -> Arrangement | None:
        """Straight arrows come first, then loops, inflows and outflows, and last those that go round."""
        stubs = [edge for edge in self._graph.edges if not edge.joins_two]
        stubs.sort(key=lambda edge: (edge.source != edge.target, edge.target == NO_BOX))
        arrows = {}
        for edge in (*self._paths, *stubs, *self._detours):
            arrow = self._between_boxes(edge) if edge.joins_two else self._at_one_box(edge)
            if arrow is None:
                return None
            arrows[edge] = arrow
        return Arrangement(self._centres, [arrows[edge] for edge in self._graph.edges], *self._extent())

    def _add_path(self, edge: Edge, path: Array) -> None:
        self._paths[edge], self._points[edge] = path, _points_along(path)

    def _points_of_others(self, edge: Edge) -> Array:
        return np.vstack([_NO_POINTS, *(points for other, points in self._points.items() if other != edge)])

    def _extent(self, *more: Array) -> tuple[Array, Array]:
        """The two corners of all that is drawn, and of more points."""
        corners = np.vstack([_corners(self._boxes), _corners(self._labels), *self._paths.values(), *more])
        return corners.min(axis=0), corners.max(axis=0)

    def _straight(self, edge: Edge) -> Array | None:
        """The path between two boxes, if no third is in its way, and no other arrow at its ends."""
        source, target, _ = edge
        along = _unit(self._centres[target] - self._centres[source])
        is_two_way = any(other[:2] == (target, source) for other in self._graph.edges)
        aside = _LANE * is_two_way * np.array([-along[1], along[0]])
        path = np.array([self._exit(source, aside, along), self._exit(target, aside, -along)])
        others = np.delete(self._boxes, [source, target], axis=0)
        is_apart = cdist(path, self._points_of_others(edge)).min(initial=np.inf) >= _SIDE_BY_SIDE
        return path if is_apart and _gap(others, _points_along(path)) >= _TO_BOX / 2 else None

    def _between_boxes(self, edge: Edge) -> Arrow | None:
        path = self._paths[edge] if edge in self._paths else self._way_round(edge)
        if path is None:
            return None
        self._add_path(edge, path)
        for size, is_tagged in self._sizes(edge):
            if (centre := self._add_label(edge, path, size, _beside(path, size))) is not None:
                return Arrow(path, centre, is_tagged)
        return None

    def _at_one_box(self, edge: Edge) -> Arrow | None:
        """An arrow from outside, to outside or back to its box, on the first side that has room."""
        box = max(edge.source, edge.target)
        others, taken = np.delete(self._boxes, box, axis=0), self._points_of_others(edge)
        for size, is_tagged in self._sizes(edge):
            for path, places in self._shapes(edge, box, size):
                points = _points_along(path)
                is_level = np.ptp(path[:, 1]) == 0  # It could be read as a flow to the next box of its row.
                is_free = (
                    _gap(others, points) >= (_COLUMN_GAP if is_level else _STUB)
                    and _gap(self._labels, points) >= _TO_OTHERS
                    and cdist(points, taken).min(initial=np.inf) >= _SIDE_BY_SIDE
                )
                if is_free and (centre := self._add_label(edge, path, size, places)) is not None:
                    self._add_path(edge, path)
                    return Arrow(path, centre, is_tagged)
        return None

    def _shapes(self, edge: Edge, box: int, size: Array) -> Iterator[tuple[Array, list[Array]]]:
        """Each path that such an arrow may take, with the places for its label."""
        partners = [sum(each[:2]) - box for each in self._detours if box in each[:2] and self._gives_way]
        wanted_side = np.sign(self._centres[partners, 0] - self._centres[box, 0]).sum()
        slack = np.array([max(size[0] / 2 - _PITCH, 0), 0])
        for start, direction in self._ports(edge, box):
            along = _unit(direction)
            if edge.source == edge.target:
                tip, across = start + _LOOP * along, _LOOP / 2 * np.abs(along[::-1])
                path = np.array([start - across, tip - across, tip + across, start + across])
            else:
                tip = start + _STUB * along
                path = np.array([tip, start] if edge.source == NO_BOX else [start, tip])
            beyond = tip + direction * size / 2 + _TO_OWN_ARROW * along
            slides = [0] if direction[0] else sorted((0, 1, -1), key=lambda side: side * wanted_side)
            yield path, [*(beyond + side * slack for side in slides), *_beside(path, size)]

    def _ports(self, edge: Edge, box: int) -> Iterator[tuple[Array, Array]]:
        """Points of a box's outline, each with a direction: the sides, the corners, and beside those."""
        centre, heights = self._centres[box], self._centres[:, 1]
        joins_rows = any(heights[a.source] != heights[a.target] for a in self._graph.edges if a.joins_two)
        outward, inward = (_UP, _DOWN) if joins_rows and centre[1] == heights.max() else (_DOWN, _UP)
        corners = [(x, y) for _, y in (outward, inward) for x in (1, -1)]
        if edge.source == edge.target:
            directions = [inward, outward, _RIGHT, _LEFT]
        elif edge.source == NO_BOX:
            directions = [_LEFT, inward, outward, _RIGHT, *corners]
        else:
            directions = [outward, inward, _RIGHT, _LEFT, *corners]
        for direction in np.array(directions):
            yield centre + direction * self._half, direction
        for corner in np.array(corners):
            yield centre + corner * (self._half - [_LOOP / 2 + _CORNER_ROOM, 0]), corner * [0, 1]

    def _way_round(self, edge: Edge) -> Array | None:
        """The shortest path of level and upright stretches. It may cross an arrow, but not run along one."""
        low, high = self._extent()
        margin = np.array([min((self._width - (high - low)[0]) / 2, _COLUMN_GAP), _ROW_GAP])
        lattice = _Lattice(low - margin, high + margin)
        costs = np.stack([self._costs(lattice, axis, edge) for axis in (0, 1)])
        bends = np.where(lattice.near(self._boxes, 0), 0, _BEND)
        points = lattice.shortest_way(costs, bends, self._centres[edge.source], self._centres[edge.target])
        if points is None:
            return None
        in_source, in_target = (np.flatnonzero(_gaps(self._boxes[[box]], points) <= 0) for box in edge[:2])
        points = points[in_source[-1] : in_target[0] + 1]
        start = self._exit(edge.source, points[0] - self._centres[edge.source], _unit(points[1] - points[0]))
        end = self._exit(edge.target, points[-1] - self._centres[edge.target], _unit(points[-2] - points[-1]))
        return np.array([start, *(a for a, b in pairwise(points) if (a == b).all()), end])

    def _costs(self, lattice: "_Lattice", axis: int, edge: Edge) -> Array:
        """Of moving along an axis, at each point. Near its own boxes, a path can only head for them."""
        own = self._boxes[[edge.source, edge.target]]
        lanes = own.copy()
        lanes[:, 2 + axis] += _TO_BOX
        lanes[:, 3 - axis] -= _CORNER_ROOM
        paths = self._paths.values()
        stretches = [np.array(ends) for path in paths for ends in pairwise(path)]
        alongside = [_around(ends) for ends in stretches if np.ptp(ends[:, 1 - axis]) < _FINE]
        tips = [_around(path[[k]]) for path in paths for k in (0, -1)]
        is_closed = lattice.near(self._boxes, _TO_BOX) & ~lattice.near(lanes, 0)
        is_closed |= lattice.near(self._labels, _TO_OTHERS) | lattice.near([*alongside, *tips], _SIDE_BY_SIDE)
        points = self._points_of_others(edge)
        is_on_arrow = lattice.near(np.hstack([points, 0 * points]), _PITCH / 2 + _FINE)
        return np.where(is_closed, np.inf, 1 + _OVER_ARROW * is_on_arrow)

    def _exit(self, box: int, aside: Array, along: Array) -> Array:
        """Where a ray leaves a box, which starts so far `aside` from its centre."""
        is_moving = along != 0
        reach = (np.sign(along) * self._half - aside)[is_moving] / along[is_moving]
        return self._centres[box] + aside + reach.min() * along

    def _sizes(self, edge: Edge) -> list[tuple[Array, bool]]:
        """That of the label, and then that of the tag."""
        sizes = [(np.array(edge.label), False), (np.array(self._graph.tag), True)]
        return [(size, is_tag) for size, is_tag in sizes if size[0] <= self._width]

    def _add_label(self, edge: Edge, path: Array, size: Array, places: Iterable[Array]) -> Array | None:
        """In the first of the places that is clear of all else, and within the width."""
        own, others = _points_along(path), self._points_of_others(edge)
        extent = np.array(self._extent(path))
        for centre in places:
            label = np.array([[*centre, *size / 2]])
            grown = np.array([0, 0, *size / 2])
            if (
                _gap(self._boxes + grown, centre[None]) >= _TO_OTHERS
                and _gap(self._labels + grown, centre[None]) >= _TO_OTHERS
                and _gap(label, own) >= _TO_OWN_ARROW / 1.5  # At a slant, the gap is 1/sqrt(2) of it.
                and _gap(label, others) >= _TO_OTHERS
                and np.ptp(np.vstack([extent, _corners(label)])[:, 0]) <= self._width
            ):
                self._labels = np.vstack([self._labels, label])
                return centre
        return None


class _Lattice:
    """The multiples of `_PITCH` between two corners. An array on it has an axis for x, and one for y."""

    def __init__(self, low: Array, high: Array) -> None:
        ends = zip(np.ceil(low / _PITCH), np.floor(high / _PITCH), strict=True)
        self._axes = [_PITCH * np.arange(first, last + 1) for first, last in ends]

    def near(self, rectangles: Array | Sequence[Array], distance: float) -> Array:
        """Whether each point is within this distance of one of them."""
        rows = np.reshape(rectangles, (-1, 4))
        x, y = (np.abs(self._axes[k] - rows[:, [k]]) < rows[:, [k + 2]] + distance for k in (0, 1))
        return x.T.astype(np.float32) @ y > 0

    def shortest_way(self, costs: Array, bends: Array, start: Array, end: Array) -> Array | None:
        """Its points, with each bend twice. `costs` has those of moving along x, and those along y."""
        points = np.stack(np.meshgrid(*self._axes, indexing="ij"), axis=-1).reshape(-1, 2)
        nodes = np.arange(costs.size).reshape(costs.shape)  # Each is a point, and an axis to move along.
        steps = [(nodes[0, :-1], nodes[0, 1:]), (nodes[1, :, :-1], nodes[1, :, 1:]), (nodes[0], nodes[1])]
        tails, heads = (np.concatenate([step[k].ravel() for step in steps]) for k in (0, 1))
        lengths = (costs.flat[tails] + costs.flat[heads]) / 2
        lengths[-bends.size :] += bends.ravel()
        is_open = np.isfinite(lengths)
        roads = sparse.csr_matrix((lengths[is_open], (tails[is_open], heads[is_open])), (costs.size,) * 2)
        starts, ends = (
            nodes.reshape(2, -1)[:, (points == each).all(axis=1)].ravel() for each in (start, end)
        )
        far, before, _ = dijkstra(
            roads, directed=False, indices=starts, return_predecessors=True, min_only=True
        )
        way = [ends[far[ends].argmin()]]
        while before[way[-1]] >= 0:
            way.append(before[way[-1]])
        return points[np.array(way[::-1]) % len(points)] if np.isfinite(far[way[0]]) else None


def _beside(path: Array, size: Array) -> Iterator[Array]:
    """Centres for a label: by the longest stretch first, and above it or on its right first."""
    for start, end in sorted(pairwise(path), key=lambda ends: -math.dist(*ends)):
        along = _unit(end - start)
        normal = np.array(max((along[0], -along[1]), (-along[0], along[1]))[::-1])
        distance = np.abs(normal) @ size / 2 + _TO_OWN_ARROW
        for share, side in product(_ALONG, (1, -1)):
            yield start + share * (end - start) + side * distance * normal


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _points_along(path: Array) -> Array:
    return np.vstack([np.linspace(a, b, math.ceil(math.dist(a, b) / _FINE) + 1) for a, b in pairwise(path)])


def _around(points: Array) -> Array:
    """The least rectangle that holds them."""
    low, high = points.min(axis=0), points.max(axis=0)
    return np.concatenate([high + low, high - low]) / 2


def _corners(rectangles: Array) -> Array:
    return np.vstack([rectangles[:, :2] - rectangles[:, 2:], rectangles[:, :2] + rectangles[:, 2:]])


def _gaps(rectangles: Array, points: Array) -> Array:
    """From each rectangle to each point, along the axis on which that is more. Inside it is below 0."""
    x, y = (np.abs(points[:, k] - rectangles[:, [k]]) - rectangles[:, [k + 2]] for k in (0, 1))
    return np.maximum(x, y)


def _gap(rectangles: Array, points: Array) -> float:
    return _gaps(rectangles, points).min(initial=np.inf)
