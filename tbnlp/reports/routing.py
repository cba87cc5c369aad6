"""The arrows and labels of a diagram, between boxes that stand. Lengths are in millimetres, and y points up.

Each takes, one by one, the first place that is free. An arrow that cannot be straight takes the shortest way
round, by Dijkstra's method on a lattice.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from tbnlp.arrays import Array

Size = tuple[float, float]
NO_BOX = -1

COLUMN_GAP, ROW_GAP = 14, 14
"""Between boxes, at least. An arrow of this length has room for a short rate."""
STUB, _LOOP = 7, 5
"""The length of an arrow from or to outside, and the height and width of one that returns to its box."""
_LANE = 1.5
"""From the middle to each of two arrows that go opposite ways."""
_TO_OWN_ARROW, _TO_OTHERS = 1.1, 1.9
"""From a label. The difference shows to which arrow it belongs."""
_TO_BOX = 3.5
"""From an arrow to a box that it does not join. It leaves room for a head after the last bend."""
_CORNER_ROOM = 1
"""From a corner of a box to an arrow that meets it at a right angle."""
PITCH = 2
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
    def ends(self) -> tuple[int, int]:
        return self.source, self.target

    @property
    def joins_two(self) -> bool:
        return self.source != self.target and NO_BOX not in self.ends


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


@dataclass(frozen=True)
class _Rectangles:
    """Each has a row in `centres`, and one in `halves` with half its width and height."""

    centres: Array
    halves: Array

    @classmethod
    def around(cls, groups: Sequence[Array]) -> Self:
        """For each group of points, the least rectangle that holds them."""
        low = np.vstack([_NO_POINTS, *(points.min(axis=0) for points in groups)])
        high = np.vstack([_NO_POINTS, *(points.max(axis=0) for points in groups)])
        return cls((high + low) / 2, (high - low) / 2)

    @property
    def corners(self) -> Array:
        """Two opposite ones of each."""
        return np.vstack([self.centres - self.halves, self.centres + self.halves])

    def only(self, *numbers: int) -> "_Rectangles":
        return _Rectangles(self.centres[list(numbers)], self.halves[list(numbers)])

    def without(self, *numbers: int) -> "_Rectangles":
        return self.only(*(k for k in range(len(self.centres)) if k not in numbers))

    def joined(self, others: "_Rectangles") -> "_Rectangles":
        return _Rectangles(np.vstack([self.centres, others.centres]), np.vstack([self.halves, others.halves]))

    def grown(self, margins: Array) -> "_Rectangles":
        return _Rectangles(self.centres, self.halves + margins)

    def gaps(self, points: Array) -> Array:
        """From each rectangle to each point, along the axis on which that is more. Inside it is below 0."""
        x, y = (np.abs(points[:, k] - self.centres[:, [k]]) - self.halves[:, [k]] for k in (0, 1))
        return np.maximum(x, y)

    def gap(self, points: Array) -> float:
        return self.gaps(points).min(initial=np.inf)


class Routing:
    """What has been drawn.

    If it `gives_way`, the labels around a box keep away from the side on which an arrow will come round.
    """

    def __init__(self, graph: Graph, centres: Array, width: float, *, gives_way: bool) -> None:
        self._graph, self._centres, self._width, self._gives_way = graph, centres, width, gives_way
        self._half = np.array(graph.box) / 2
        self._boxes = _Rectangles(centres, np.tile(self._half, (len(centres), 1)))
        self._labels = _Rectangles(_NO_POINTS, _NO_POINTS)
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
        corners = np.vstack([self._boxes.corners, self._labels.corners, *self._paths.values(), *more])
        return corners.min(axis=0), corners.max(axis=0)

    def _straight(self, edge: Edge) -> Array | None:
        """The path between two boxes, if no third is in its way, and no other arrow at its ends."""
        source, target = edge.ends
        along = _unit(self._centres[target] - self._centres[source])
        is_two_way = any(other.ends == (target, source) for other in self._graph.edges)
        aside = _LANE * is_two_way * np.array([-along[1], along[0]])
        path = np.array([self._exit(source, aside, along), self._exit(target, aside, -along)])
        others = self._boxes.without(source, target)
        is_apart = cdist(path, self._points_of_others(edge)).min(initial=np.inf) >= _SIDE_BY_SIDE
        return path if is_apart and others.gap(_points_along(path)) >= _TO_BOX / 2 else None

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
        others, taken = self._boxes.without(box), self._points_of_others(edge)
        for size, is_tagged in self._sizes(edge):
            for path, places in self._shapes(edge, box, size):
                points = _points_along(path)
                is_level = np.ptp(path[:, 1]) == 0  # It could be read as a flow to the next box of its row.
                is_free = (
                    others.gap(points) >= (COLUMN_GAP if is_level else STUB)
                    and self._labels.gap(points) >= _TO_OTHERS
                    and cdist(points, taken).min(initial=np.inf) >= _SIDE_BY_SIDE
                )
                if is_free and (centre := self._add_label(edge, path, size, places)) is not None:
                    self._add_path(edge, path)
                    return Arrow(path, centre, is_tagged)
        return None

    def _shapes(self, edge: Edge, box: int, size: Array) -> Iterator[tuple[Array, list[Array]]]:
        """Each path that such an arrow may take, with the places for its label."""
        detours = [each for each in self._detours if box in each.ends and self._gives_way]
        partners = [end for each in detours for end in each.ends if end != box]
        wanted_side = np.sign(self._centres[partners, 0] - self._centres[box, 0]).sum()
        slack = np.array([max(size[0] / 2 - PITCH, 0), 0])
        for start, direction in self._ports(edge, box):
            along = _unit(direction)
            if edge.source == edge.target:
                tip, across = start + _LOOP * along, _LOOP / 2 * np.abs(along[::-1])
                path = np.array([start - across, tip - across, tip + across, start + across])
            else:
                tip = start + STUB * along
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
        margin = np.array([min((self._width - (high - low)[0]) / 2, COLUMN_GAP), ROW_GAP])
        lattice = _Lattice(low - margin, high + margin)
        costs = np.stack([self._costs(lattice, axis, edge) for axis in (0, 1)])
        bends = np.where(lattice.near(self._boxes, 0), 0, _BEND)
        points = lattice.shortest_way(costs, bends, self._centres[edge.source], self._centres[edge.target])
        if points is None:
            return None
        in_source, in_target = map(np.flatnonzero, self._boxes.only(*edge.ends).gaps(points) <= 0)
        points = points[in_source[-1] : in_target[0] + 1]
        start = self._exit(edge.source, points[0] - self._centres[edge.source], _unit(points[1] - points[0]))
        end = self._exit(edge.target, points[-1] - self._centres[edge.target], _unit(points[-2] - points[-1]))
        return np.array([start, *(a for a, b in pairwise(points) if (a == b).all()), end])

    def _costs(self, lattice: "_Lattice", axis: int, edge: Edge) -> Array:
        """Of moving along an axis, at each point. Near its own boxes, a path can only head for them."""
        is_along = np.arange(2) == axis
        lanes = self._boxes.only(*edge.ends).grown(np.where(is_along, _TO_BOX, -_CORNER_ROOM))
        paths = self._paths.values()
        stretches = [np.array(ends) for path in paths for ends in pairwise(path)]
        alongside = [ends for ends in stretches if np.ptp(ends[:, 1 - axis]) < _FINE]
        tips = [path[[k]] for path in paths for k in (0, -1)]
        is_closed = lattice.near(self._boxes, _TO_BOX) & ~lattice.near(lanes, 0)
        is_closed |= lattice.near(self._labels, _TO_OTHERS)
        is_closed |= lattice.near(_Rectangles.around([*alongside, *tips]), _SIDE_BY_SIDE)
        points = self._points_of_others(edge)
        is_on_arrow = lattice.near(_Rectangles(points, np.zeros_like(points)), PITCH / 2 + _FINE)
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
            label = _Rectangles(centre[None], size[None] / 2)
            if (
                self._boxes.grown(size / 2).gap(label.centres) >= _TO_OTHERS
                and self._labels.grown(size / 2).gap(label.centres) >= _TO_OTHERS
                and label.gap(own) >= _TO_OWN_ARROW / 1.5  # At a slant, the gap is 1/sqrt(2) of it.
                and label.gap(others) >= _TO_OTHERS
                and np.ptp(np.vstack([extent, label.corners])[:, 0]) <= self._width
            ):
                self._labels = self._labels.joined(label)
                return centre
        return None


class _Lattice:
    """The multiples of `PITCH` between two corners. An array on it has an axis for x, and one for y."""

    def __init__(self, low: Array, high: Array) -> None:
        ends = zip(np.ceil(low / PITCH), np.floor(high / PITCH), strict=True)
        self._axes = [PITCH * np.arange(first, last + 1) for first, last in ends]

    def near(self, rectangles: _Rectangles, distance: float) -> Array:
        """Whether each point is within this distance of one of them."""
        centres, reaches = rectangles.centres, rectangles.halves + distance
        x, y = (np.abs(self._axes[k] - centres[:, [k]]) < reaches[:, [k]] for k in (0, 1))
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
        normal = np.array([-along[1], along[0]])
        rightward, upward = normal
        if (upward, rightward) < (0, 0):
            normal = -normal
        distance = np.abs(normal) @ size / 2 + _TO_OWN_ARROW
        for share, side in product(_ALONG, (1, -1)):
            yield start + share * (end - start) + side * distance * normal


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _points_along(path: Array) -> Array:
    return np.vstack([np.linspace(a, b, math.ceil(math.dist(a, b) / _FINE) + 1) for a, b in pairwise(path)])
