"""The curves of a study's rows, overlaid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from tbnlp.reports import charts, curves, plots
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table
from tbnlp.results.trajectory import Trajectory
from tbnlp.typesetting.words import plain

_MOST_LABELS = 2 * plots.STYLE_COUNT
"""A longer legend would take the figure's room, and nobody could match it to the lines."""
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 200)))
"""They grow lighter, also in grey print. The last yellow is left out, since a line of it hardly shows."""


def overlay(table: Table, runs: Sequence[Trajectory | None], show: Sequence[str], frame: Frame) -> Figure:
    """A line for each row that has a run.

    With more lines than styles, colour shows the main input, and dashes show the others.
    """
    across = charts.main_axis(table)
    levels = table[across]
    varying = table._telling_inputs
    colours = None
    if len(runs) > plots.STYLE_COUNT and not charts.is_words(levels):
        colours = ScalarMappable(Normalize(min(levels), max(levels)), _COLOURS)
        varying.remove(across)
    labels = [table._described(row, varying) for row in table.rows]
    style_of_label = {text: index for index, text in enumerate(dict.fromkeys(map(plain, labels)))}

    lines = []
    for run, words, level in zip(runs, labels, levels, strict=True):
        style = plots.line_style(style_of_label[plain(words)])
        if colours is not None:
            style |= {"color": colours.to_rgba(level), "linewidth": 0.7}
        if run is not None:
            lines.append(curves.Line(run, words if len(style_of_label) <= _MOST_LABELS else "", style))
    if len(lines) < len(runs):
        failures = f"{len(runs) - len(lines)} of {len(runs)} rows failed and are left out"
        frame = replace(frame, title=": ".join(filter(None, [frame.title, failures])))
    made = curves.overlay(lines, show, frame)
    if colours is not None:
        plots.colour_bar(made.axes, colours, table._heading_of(across))
    return made.figure
