"""Figures of tables: lines, heat maps and contours."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.arrays import Array
from tbnlp.reports import bars, curves, plots
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table
from tbnlp.typesetting.words import R0, Words, assignment

_MOST_LINES = 6
"""More lines than this are hard to tell apart, so a second input with more values makes a heat map."""
_FEWEST_FOR_CONTOURS = 4
"""A second input with fewer values is better shown as a few curves."""
_CONTOURS = 12
_THRESHOLD = assignment(R0, 1)
_MOST_MARKERS = 25
"""On a line with more points, the markers would hide its dashes."""
_LOGARITHMIC_RATIO = 100
"""An axis can be logarithmic if its values span this ratio, two decades."""
_CROWDED_MEDIAN = 0.2
"""Of the largest value. Equal steps put the median near 0.5, and equal ratios over two decades near 0.1."""


def table_figure(table: Table, results: Sequence[str], frame: Frame) -> Figure:
    """A panel for each result, against the main input."""
    made, legend = _table_panels(table, results, frame)
    legend.draw()
    return made.figure


def _table_panels(table: Table, results: Sequence[str], frame: Frame) -> tuple[plots.Panels, plots.Legend]:
    across = main_axis(table)
    labels = {name: table._heading_of(name) for name in results}
    if is_words(table[across]):  # Words and sets of controls have no place on an axis of numbers.
        made = bars.of_rows(table, labels, frame)
        return made, plots.Legend(made.figure)

    varying = _varying_beside(across, table)
    if upward := _second_axis(table, varying, fewest=_MOST_LINES + 1):
        made = _map_panels(table, results, upward, frame)
        for panel, name in zip(made.axes, results, strict=True):
            grid = _on_grid(table[across], table[upward], table[name])
            # A cell for each row. That of a failed row stays blank.
            plots.colour_bar(panel, panel.pcolormesh(*grid, shading="nearest", cmap="viridis"), labels[name])
        return made, plots.Legend(made.figure)

    made = plots.panels(labels, quantity(table, across), frame)
    legend = plots.Legend(made.figure)
    for panel, name in zip(made.axes, results, strict=True):
        _draw_lines(panel, table, across, name, varying, legend)
        curves.keep_constant_flat(panel)
        if _looks_geometric(table[across]):
            panel.set_xscale("log")
    return made, legend


def r0_figure(table: Table, r0: str, frame: Frame) -> Figure:
    """Curves or bars, or contours over two inputs. Each has the line R0 = 1."""
    across = main_axis(table)
    upward = _second_axis(table, _varying_beside(across, table), fewest=_FEWEST_FOR_CONTOURS)
    if upward and np.isfinite(table[r0]).any():
        made = _map_panels(table, [r0], upward, frame)
        legend = plots.Legend(made.figure)
        _draw_contours(made.axes[0], *_on_grid(table[across], table[upward], table[r0]), legend)
    else:
        made, legend = _table_panels(table, [r0], frame)
        panel = made.axes[0]
        draw_level = panel.axvline if is_words(table[across]) else panel.axhline
        draw_level(1, label=legend.label(_THRESHOLD), **plots.LEVEL_LINE)
    legend.draw()
    return made.figure


def _map_panels(table: Table, results: Sequence[str], upward: str, frame: Frame) -> plots.Panels:
    """With an input on each axis."""
    across = main_axis(table)
    labels = dict.fromkeys(results, table._heading_of(upward))
    logarithmic = frame.logarithmic([upward], across)
    made = plots.panels(labels, quantity(table, across), Frame(frame.title, frame.width))
    for panel in made.axes:
        for name, set_scale in ((across, panel.set_xscale), (upward, panel.set_yscale)):
            if name in logarithmic or _looks_geometric(table[name]):
                set_scale("log")
    return made


def _draw_contours(panel: Axes, x: Array, y: Array, r0: Array, legend: plots.Legend) -> None:
    bar = plots.colour_bar(panel, panel.contourf(x, y, r0, levels=_CONTOURS, cmap="YlGnBu"), R0)
    if r0.min() < 1 < r0.max():
        bar.add_lines(panel.contour(x, y, r0, [1], colors=plots.VERMILION, linewidths=plots.LINE_WIDTH))
        panel.plot([], [], color=plots.VERMILION, linewidth=plots.LINE_WIDTH, label=legend.label(_THRESHOLD))


def main_axis(table: Table) -> str:
    """The input that takes the most numbers."""

    def rank(name: str) -> tuple[bool, int]:
        count = len(set(table[name]))
        return count > 1 and not is_words(table[name]), count

    return max(table._inputs, key=rank)


def quantity(table: Table, column: str) -> plots.Quantity:
    return plots.Quantity(column, table._heading_of(column))


def _varying_beside(across: str, table: Table) -> list[str]:
    return [name for name in table._inputs if name != across and len(set(table[name])) > 1]


def _second_axis(table: Table, varying: Sequence[str], fewest: int) -> str | None:
    """The only other input that varies, if it takes at least so many numbers."""
    if len(varying) != 1:
        return None
    (name,) = varying
    return name if len(set(table[name])) >= fewest and not is_words(table[name]) else None


def is_words(column: Sequence[Any]) -> bool:
    return isinstance(column[0], str | tuple)


def _looks_geometric(column: Sequence[float]) -> bool:
    """Whether the values are positive and would crowd at the left of a linear axis."""
    values = np.unique(column)
    smallest, largest = values.min(), values.max()
    is_wide = smallest > 0 and largest >= _LOGARITHMIC_RATIO * smallest
    return bool(is_wide and np.median(values) < _CROWDED_MEDIAN * largest)


def _draw_lines(
    panel: Axes, table: Table, across: str, result: str, others: Sequence[str], legend: plots.Legend
) -> None:
    """A line for each combination of the other inputs."""
    points_by_label: dict[Words, list[tuple[float, float]]] = defaultdict(list)
    for row in table.rows:
        points_by_label[table._described(row, others)].append((row[across], row[result]))
    for index, (words, points) in enumerate(points_by_label.items()):
        style = plots.line_style(index)
        if len(points) <= _MOST_MARKERS:
            style |= {"marker": plots.MARKERS[index % len(plots.MARKERS)], "markersize": 2.5, "markevery": 1}
        panel.plot(*np.transpose(sorted(points)), label=legend.label(words), **style)


def _on_grid(x: Sequence[float], y: Sequence[float], result: Sequence[float]) -> tuple[Array, Array, Array]:
    """The distinct x and y, and the result with a row for each y. That of a failed row is masked."""
    x_values, columns = np.unique(x, return_inverse=True)
    y_values, rows = np.unique(y, return_inverse=True)
    grid = np.full((len(y_values), len(x_values)), np.nan)
    grid[rows, columns] = result
    return x_values, y_values, np.ma.masked_invalid(grid)
