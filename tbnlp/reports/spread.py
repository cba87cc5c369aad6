"""The figure of an uncertainty analysis: tornado plots, and bands over time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.reports import charts, plots
from tbnlp.studies.draws import Band
from tbnlp.studies.prcc import Correlations

_SIGNIFICANT = 0.05
"""A bar with a larger p-value is drawn grey."""
_GREY = "0.7"
_BAND_OPACITY = 0.2
"""Of the widest band. Each narrower one is darker by as much."""


def figure(
    tornadoes: Sequence[Correlations], bands: Mapping[str, Mapping[float, Band]], time_label: str, title: str
) -> Figure:
    """`bands` has, for each panel's label, the band that holds each share of the draws, widest first."""
    made, axes = plots.panels([""] * len(tornadoes) + list(bands), time_label, title)
    charts.make_room_for_bars(made, max(map(len, tornadoes), default=0))
    for panel, found in zip(axes, tornadoes, strict=False):
        _draw_tornado(panel, found)
    for panel, by_share in zip(axes[len(tornadoes) :], bands.values(), strict=True):
        for count, (share, band) in enumerate(by_share.items(), start=1):
            style: dict[str, Any] = {"color": plots.BLUE, "alpha": count * _BAND_OPACITY, "linewidth": 0}
            panel.fill_between(band.t, band.lower, band.upper, label=f"{share:.0%} of the draws", **style)
        panel.plot(band.t, band.median, label="median", **plots.line_style(0))
        panel.set_xlim(band.t[0], band.t[-1])
        panel.ticklabel_format(axis="x", useOffset=False)
    plots.legend(made)
    return made


def _draw_tornado(panel: Axes, found: Correlations) -> None:
    names = sorted(found, key=lambda name: 0 if math.isnan(found[name]) else -abs(found[name]))
    bars = charts.draw_bars(panel, names, [found[name] for name in names])
    for bar, name in zip(bars, names, strict=True):
        if found.p_values[name] > _SIGNIFICANT:
            bar.set(color=_GREY, label=f"p > {_SIGNIFICANT}")
    panel.set(xlabel=plots.plain(f"PRCC with {found.column}"), xlim=(-1.05, 1.05))
