"""Figures of tables: lines, heat maps, contours and bars."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from tbnlp.arrays import Array
from tbnlp.files.text import listed
from tbnlp.reports import plots

Columns = Mapping[str, Sequence[Any]]
"""Columns of a table by their headings. Each has a cell for every row."""

_MOST_LINES = 6
"""More lines than this are hard to tell apart, so a second input with more values makes a heat map."""
_FEWEST_FOR_CONTOURS = 4
"""A second input with fewer values is better shown as a few curves."""
_CONTOURS = 12
_THRESHOLD = "R0 = 1"
_MOST_MARKERS = 25
"""On a line with more points, the markers would hide its dashes."""
_LOGARITHMIC_RATIO = 100
"""An axis can be logarithmic if its values span this ratio, two decades."""
_CROWDED_MEDIAN = 0.2
"""Of the largest value. Equal steps put the median near 0.5, and equal ratios over two decades near 0.1."""
_CONSTANT = 1e-9
"""A result that varies by less than this share of itself is a constant, but for rounding."""
_ROOM_AROUND_CONSTANT = 0.05
"""Its axis reaches this share of it to each side. Left to itself, the axis would magnify the rounding."""
_BARS_PER_PANEL_HEIGHT = 12
"""With more bars than this, the figure grows, so that their labels do not overlap."""


def table_figure(inputs: Columns, results: Columns, title: str) -> Figure:
    """A panel for each result, against the main input."""
    across = main_axis(inputs)
    x = inputs[across]
    if _is_words(x):  # Words and sets of controls have no place on an axis of numbers.
        labels = [listed(cell) if isinstance(cell, tuple) else cell for cell in x]
        return bar_figure(labels, results, title)

    varying = _varying_beside(across, inputs)
    is_map = len(varying) == 1 and all(len(set(y)) > _MOST_LINES for y in varying.values())
    figure, axes = plots.panels(list(results), across, title)
    for panel, (name, result) in zip(axes, results.items(), strict=True):
        if is_map:
            (upward,) = varying
            _draw_heat_map(panel, x, varying[upward], result, name)
            panel.set_ylabel(plots.plain(upward))
        else:
            _draw_lines(panel, x, result, varying)
        if _looks_geometric(x):
            panel.set_xscale("log")
    plots.legend(figure)
    return figure


def r0_figure(inputs: Columns, r0: Sequence[float], title: str) -> Figure:
    """Curves or bars, or contours over two inputs. Each has the line R0 = 1."""
    across = main_axis(inputs)
    varying = _varying_beside(across, inputs)
    is_surface = len(varying) == 1 and all(
        len(set(y)) >= _FEWEST_FOR_CONTOURS and not _is_words(y) for y in varying.values()
    )
    if is_surface and np.isfinite(r0).any():
        ((upward, y),) = varying.items()
        figure, (panel,) = plots.panels([upward], across, title)
        _draw_contours(panel, inputs[across], y, r0)
    else:
        figure = table_figure(inputs, {"R0": r0}, title)
        panel = figure.axes[0]
        draw_level = panel.axvline if _is_words(inputs[across]) else panel.axhline
        draw_level(1, label=_THRESHOLD, **plots.LEVEL_LINE)
        figure.legends.clear()
    if not _is_words(inputs[across]) and panel.get_xscale() == "linear":
        panel.ticklabel_format(axis="x", scilimits=plots.PLAIN_EXPONENTS, useMathText=True)
    plots.legend(figure)
    return figure


def _draw_contours(panel: Axes, x: Sequence[float], y: Sequence[float], r0: Sequence[float]) -> None:
    x_values, y_values, grid = _on_grid(x, y, r0)
    panel.grid(False)
    filled = panel.contourf(x_values, y_values, grid, levels=_CONTOURS, cmap="YlGnBu")
    bar = panel.figure.colorbar(filled, ax=panel, label="R0")
    if grid.min() < 1 < grid.max():
        line = panel.contour(
            x_values, y_values, grid, [1], colors=plots.VERMILION, linewidths=plots.LINE_WIDTH
        )
        bar.add_lines(line)
        panel.plot([], [], color=plots.VERMILION, linewidth=plots.LINE_WIDTH, label=_THRESHOLD)
    for column, set_scale in ((x, panel.set_xscale), (y, panel.set_yscale)):
        if _looks_geometric(column):
            set_scale("log")


def main_axis(inputs: Columns) -> str:
    """The input that takes the most numbers."""

    def rank(name: str) -> tuple[bool, int]:
        count = len(set(inputs[name]))
        return count > 1 and not _is_words(inputs[name]), count

    return max(inputs, key=rank)


def _varying_beside(across: str, inputs: Columns) -> Columns:
    return {name: column for name, column in inputs.items() if name != across and len(set(column)) > 1}


def _is_words(column: Sequence[Any]) -> bool:
    return isinstance(column[0], str | tuple)


def _looks_geometric(column: Sequence[float]) -> bool:
    """Whether the values are positive and would crowd at the left of a linear axis."""
    values = np.unique(column)
    smallest, largest = values.min(), values.max()
    is_wide = smallest > 0 and largest >= _LOGARITHMIC_RATIO * smallest
    return bool(is_wide and np.median(values) < _CROWDED_MEDIAN * largest)


def _draw_lines(panel: Axes, x: Sequence[float], y: Sequence[float], others: Columns) -> None:
    """A line for each combination of the other inputs."""
    points_by_label: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for row, point in enumerate(zip(x, y, strict=True)):
        label = assignments({name: column[row] for name, column in others.items()})
        points_by_label[label].append(point)

    level = y[0]
    if np.ptp(y) < _CONSTANT * abs(level):
        room = _ROOM_AROUND_CONSTANT * abs(level)
        panel.set_ylim(level - room, level + room)

    for index, (label, points) in enumerate(points_by_label.items()):
        line_x, line_y = np.transpose(sorted(points))
        marker = "o" if len(points) <= _MOST_MARKERS else ""
        style = plots.line_style(index)
        panel.plot(line_x, line_y, label=plots.plain(label), marker=marker, markersize=3, **style)


def assignments(values: Mapping[str, float | str]) -> str:
    """The label of a line. A word speaks for itself."""
    return ", ".join(
        value if isinstance(value, str) else f"{name} = {value:g}" for name, value in values.items()
    )


def _on_grid(x: Sequence[float], y: Sequence[float], result: Sequence[float]) -> tuple[Array, Array, Array]:
    """The distinct x and y, and the result with a row for each y. That of a failed row is masked."""
    x_values, columns = np.unique(x, return_inverse=True)
    y_values, rows = np.unique(y, return_inverse=True)
    grid = np.full((len(y_values), len(x_values)), np.nan)
    grid[rows, columns] = result
    return x_values, y_values, np.ma.masked_invalid(grid)


def _draw_heat_map(
    panel: Axes, x: Sequence[float], y: Sequence[float], result: Sequence[float], name: str
) -> None:
    """A cell for each row of the table. That of a failed row stays blank."""
    panel.grid(False)
    cells = panel.pcolormesh(*_on_grid(x, y, result), shading="nearest", cmap="viridis")
    panel.figure.colorbar(cells, ax=panel, label=plots.plain(name))


def bar_figure(labels: Sequence[str], results: Columns, title: str) -> Figure:
    """A panel of horizontal bars for each result, with the first bar at the top."""
    figure, axes = plots.panels([""] * len(results), "", title)
    make_room_for_bars(figure, len(labels))
    for panel, (name, column) in zip(axes, results.items(), strict=True):
        draw_bars(panel, labels, column)
        panel.set_xlabel(plots.plain(name))
    return figure


def make_room_for_bars(figure: Figure, count: int) -> None:
    """For so many in one panel."""
    figure.set_figheight(figure.get_figheight() * max(1, count / _BARS_PER_PANEL_HEIGHT))


def draw_bars(panel: Axes, labels: Sequence[str], column: Sequence[float]) -> BarContainer:
    """With the first at the top."""
    positions = range(len(labels))
    lengths = np.where(np.isfinite(column), column, np.nan)
    colours = [plots.VERMILION if length < 0 else plots.BLUE for length in lengths]
    bars = panel.barh(positions, lengths, color=colours)
    panel.set_yticks(positions, [plots.plain(label) for label in labels])
    panel.set_ylim(len(labels) - 0.4, -0.6)  # A little room beyond the last bar and the first.
    panel.ticklabel_format(axis="x", scilimits=plots.PLAIN_EXPONENTS, useMathText=True)
    panel.axvline(0, color="0.2", linewidth=0.8)
    return bars
