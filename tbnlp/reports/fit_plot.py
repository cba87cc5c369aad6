"""The figure of a fit."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from tbnlp.model.problem import Problem
from tbnlp.reports import plots
from tbnlp.studies.fitting.result import Curve, FittedColumn

_RESIDUALS = "Residual / noise"
_USUAL = 2
"""About 95% of the residuals lie within so many times their noise."""


def draw(problem: Problem, columns: Mapping[str, FittedColumn], curves: Mapping[str, Curve]) -> Figure:
    """A row for each column: its data with the fitted curve, and beside those its residuals."""
    labels = [label for name in columns for label in (name, _RESIDUALS)]
    figure, axes = plots.panels(labels, plots.time_label(problem), problem.title, columns=2)
    for (name, column), fit_panel, residual_panel in zip(columns.items(), axes[::2], axes[1::2], strict=True):
        fit_panel.plot(*curves[name], label="model", **plots.line_style(0))
        fit_panel.plot(column.t, column.observed, "o", color=plots.VERMILION, markersize=4, label="data")
        residual_panel.plot(column.t, column.residuals, "o", color=plots.VERMILION, markersize=4)
        residual_panel.axhline(0, color="0.2", linewidth=0.8)
        for level in (-_USUAL, _USUAL):
            residual_panel.axhline(level, **plots.LEVEL_LINE)
        residual_panel.sharex(fit_panel)
        fit_panel.ticklabel_format(axis="x", useOffset=False)
    plots.legend(figure)
    return figure
