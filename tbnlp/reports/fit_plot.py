"""The figure of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from tbnlp.model.problem import Problem
from tbnlp.reports import curves, plots
from tbnlp.results.frame import Frame
from tbnlp.studies.fitting.result import Curve, FittedColumn

_USUAL = 2
"""About 95% of the residuals lie within so many times their noise."""
_DOTS: dict[str, Any] = {"marker": "o", "linestyle": "", "color": plots.VERMILION, "markersize": 2.5}


def draw(
    problem: Problem, columns: Mapping[str, FittedColumn], fitted: Mapping[str, Curve], frame: Frame
) -> Figure:
    """A row for each column: its data with the fitted curve, and beside those its residuals."""
    labels: dict[str, str] = {}
    for name in columns:
        labels |= {name: name, f"the residuals of {name}": "Residual / noise"}
    if frame.log is True:  # Residuals have either sign.
        frame = replace(frame, log=tuple(columns))
    made = plots.panels(labels, plots.Quantity("t", curves.time_label(problem.time_unit)), frame, columns=2)
    legend = plots.Legend(made.figure)
    pairs = zip(made.axes[::2], made.axes[1::2], strict=True)
    for (name, column), (fit_panel, residual_panel) in zip(columns.items(), pairs, strict=True):
        fit_panel.plot(*fitted[name], label=legend.label("model"), **plots.line_style(0))
        fit_panel.plot(column.t, column.observed, label=legend.label("data"), **_DOTS)
        residual_panel.plot(column.t, column.residuals, **_DOTS)
        residual_panel.axhline(0, color="k", linewidth=plots.RULE_WIDTH)
        for level in (-_USUAL, _USUAL):
            residual_panel.axhline(level, **plots.LEVEL_LINE)
        residual_panel.sharex(fit_panel)
    legend.draw()
    return made.figure
