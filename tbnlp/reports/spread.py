"""The figure of an uncertainty analysis: tornado plots, and bands over time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import Problem
from tbnlp.reports import bars, curves, plots
from tbnlp.results.frame import Frame
from tbnlp.studies.draws import Band
from tbnlp.studies.prcc import Correlations
from tbnlp.typesetting.words import Math, Words

_SIGNIFICANT = 0.05
"""A bar with a larger p-value is drawn hollow."""
_BAND_OPACITY = 0.2
"""Of the widest band. Each narrower one is darker by as much."""


def tornado(found: Correlations, frame: Frame) -> Figure:
    made = bars.panels({found.column: _axis_label(found)}, len(found), frame)
    legend = plots.Legend(made.figure)
    _draw_tornado(made.axes[0], found, made.width, legend)
    legend.draw()
    return made.figure


def figure(
    problem: Problem,
    tornadoes: Sequence[Correlations],
    bands: Mapping[str, Mapping[float, Band]],
    frame: Frame,
) -> Figure:
    """`bands` has, for each state or control, the band that holds each share of the draws, widest first."""
    lettering = Lettering(problem.to_dict())
    made = bars.panels(
        {found.column: _axis_label(found) for found in tornadoes},
        max(map(len, tornadoes), default=0),
        frame,
        {name: lettering.variable(name) for name in bands},
        plots.Quantity("t", curves.time_label(problem.time_unit)),
    )
    legend = plots.Legend(made.figure)
    for panel, found in zip(made.axes, tornadoes, strict=False):
        _draw_tornado(panel, found, made.width, legend)
    for panel, by_share in zip(made.axes[len(tornadoes) :], bands.values(), strict=True):
        for count, (share, band) in enumerate(by_share.items(), start=1):
            style: dict[str, Any] = {"color": plots.BLUE, "alpha": count * _BAND_OPACITY, "linewidth": 0}
            label = legend.label(f"{share:.0%} of the draws")
            panel.fill_between(band.t, band.lower, band.upper, label=label, **style)
        panel.plot(band.t, band.median, label=legend.label("median"), **plots.line_style(0))
        panel.margins(x=0)
    legend.draw()
    return made.figure


def _axis_label(found: Correlations) -> Words:
    return ("PRCC with ", found._labels[found.column])


def _draw_tornado(panel: Axes, found: Correlations, width: float, legend: plots.Legend) -> None:
    names = sorted(found, key=lambda name: 0 if math.isnan(found[name]) else -abs(found[name]))
    drawn = bars.draw(panel, [found._labels[name] for name in names], [found[name] for name in names], width)
    for bar, name in zip(drawn, names, strict=True):
        if found.p_values[name] > _SIGNIFICANT:
            label = legend.label(Math(f"p > {_SIGNIFICANT}", f"p > {_SIGNIFICANT}"))
            bar.set(facecolor="white", edgecolor="0.45", linewidth=plots.RULE_WIDTH, label=label)
    panel.set_xlim(-1.05, 1.05)
