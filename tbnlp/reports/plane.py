"""The cost-effectiveness plane: what each strategy averts, against what it costs."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.reports import bars, plots
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table
from tbnlp.studies.cost_effectiveness import Placed


def figure(table: Table, results: Sequence[str], strategies: Sequence[Placed], frame: Frame) -> Figure:
    """A panel of bars for each of these columns, and then the plane."""
    labels = {name: table._heading_of(name) for name in results}
    made = bars.of_rows(table, labels, frame, {"plane": "Extra cost"}, plots.Quantity("", "Burden averted"))
    legend = plots.Legend(made.figure)
    _draw(made.axes[-1], table, strategies, legend)
    legend.draw()
    return made.figure


def _draw(panel: Axes, table: Table, strategies: Sequence[Placed], legend: plots.Legend) -> None:
    """A strategy on the frontier has a filled marker. Of many, those that are dominated share one."""
    frontier = sorted((each.averted, each.extra_cost) for each in strategies if not each.is_dominated)
    panel.plot(*zip(*frontier, strict=True), color="0.45", linewidth=0.8, label=legend.label("Frontier"))
    are_all_named = len(strategies) <= len(plots.MARKERS)
    named = 0
    for strategy in strategies:
        style: dict[str, Any] = {"marker": "x", "color": "0.45", "label": legend.label("Dominated")}
        if are_all_named or not strategy.is_dominated:
            style = {
                "marker": plots.MARKERS[named % len(plots.MARKERS)],
                "color": plots.line_style(named)["color"],
                "label": legend.label(table._described(table.rows[strategy.row], table._inputs)),
                "fillstyle": "none" if strategy.is_dominated else "full",
            }
            named += 1
        panel.plot(
            strategy.averted, strategy.extra_cost, linestyle="", markersize=4.5, markeredgewidth=0.7, **style
        )
