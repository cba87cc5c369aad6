"""Bifurcation diagrams: the equilibria against one number, with their stability."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.epidemic.thresholds import Diagram
from tbnlp.model.problem import Problem, label
from tbnlp.reports import charts, plots

_WORDS = {True: "stable", False: "unstable", None: "not judged"}
_DASHES = {True: "-", False: "--", None: ":"}
_COLOURS = {True: plots.BLUE, False: plots.VERMILION, None: "0.45"}
_MARKERS = {"fold": "o", "transcritical": "s", "hopf": "^"}


def of_branches(
    problem: Problem, across: str, names: Sequence[str], diagrams: Mapping[str, Diagram]
) -> Figure:
    """A panel for each of these states. `diagrams` are by their labels, and several differ in colour."""
    figure, axes = plots.panels([label(problem, name) for name in names], across, problem.title)
    for panel, name in zip(axes, names, strict=True):
        for index, (words, diagram) in enumerate(diagrams.items()):
            own = {"color": plots.line_style(index)["color"]} if len(diagrams) > 1 else {}
            _draw_diagram(panel, diagram, name, f", {words}" if own else "", own)
        _finish_axis(panel)
    plots.legend(figure)
    return figure


def _draw_diagram(panel: Axes, diagram: Diagram, state: str, suffix: str, own_style: dict[str, Any]) -> None:
    for stretch in diagram.stretches:
        if len(stretch) < 2:  # An equilibrium that exists only at an end of the range.
            continue
        stable = stretch[len(stretch) // 2].stability.is_stable
        style: dict[str, Any] = {
            "color": _COLOURS[stable],
            "linestyle": _DASHES[stable],
            "linewidth": plots.LINE_WIDTH,
        }
        levels = [point.system.by_name(point.x).get(state, np.nan) for point in stretch]
        words = plots.plain(_WORDS[stable] + suffix)
        panel.plot([point.value for point in stretch], levels, label=words, **style | own_style)
    for threshold in diagram.thresholds:
        level = threshold.state.get(state, np.nan)
        words = "Hopf" if threshold.kind == "hopf" else threshold.kind
        panel.plot(
            threshold.value, level, _MARKERS[threshold.kind], color="k", markersize=5, label=words, zorder=3
        )


def of_rows(
    problem: Problem,
    across: str,
    values: Sequence[Any],
    levels: charts.Columns,
    stable: Sequence[bool | None],
) -> Figure:
    """A marker for each equilibrium, which is filled if that is stable."""
    figure, axes = plots.panels([label(problem, name) for name in levels] or [""], across, problem.title)
    for panel, column in zip(axes, levels.values(), strict=False):
        for verdict, words in _WORDS.items():
            rows = [row for row, each in enumerate(stable) if each is verdict and np.isfinite(column[row])]
            if rows:
                fill = _COLOURS[verdict] if verdict else "none"
                style: dict[str, Any] = {"color": _COLOURS[verdict], "markerfacecolor": fill, "markersize": 4}
                panel.plot(
                    [values[row] for row in rows], [column[row] for row in rows], "o", label=words, **style
                )
        if not isinstance(values[0], str):
            _finish_axis(panel)
    plots.legend(figure)
    return figure


def _finish_axis(panel: Axes) -> None:
    panel.ticklabel_format(axis="x", scilimits=plots.PLAIN_EXPONENTS, useMathText=True)
