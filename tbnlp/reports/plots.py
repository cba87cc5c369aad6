"""The parts of every figure: panels, line styles, a legend, and the file.

Figures belong to no pyplot state, so drawing one changes no global setting. Lengths are in inches.
"""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, suffix_of, write_file
from tbnlp.files.text import one_line
from tbnlp.model.problem import Problem
from tbnlp.results.schedule import drawn_times
from tbnlp.results.trajectory import Trajectory

BLUE = "#0072B2"
VERMILION = "#D55E00"
_COLOURS = (BLUE, VERMILION, "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
"""Okabe and Ito's colours survive colour blindness."""
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)), (0, (1, 3)))
"""Each colour has its own dashes, which survive grey print."""
STYLE_COUNT = len(_COLOURS)
LINE_WIDTH = 1.7
LEVEL_LINE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1}
"""The style of a bound or a threshold, which must not be taken for a curve."""
PLAIN_EXPONENTS = (-3, 5)
"""Between these powers of ten, the numbers on an axis are short enough to be written out."""

_LONE_PANEL_SIZE = (5.8, 3.8)
_PANEL_WIDTH = 3.7
_PANEL_HEIGHT = 2.6
_MARGIN_HEIGHT = 0.6
"""The room for the title and the legend."""
_MOST_IN_ONE_ROW = 3
"""A longer row of panels would be hard to read at the width of a page."""

_LEGEND_SAMPLE_WIDTH = 0.9
_LEGEND_LETTER_WIDTH = 0.07
"""A legend's entry is about as wide as its sample of line, and this much more for each letter."""
_LEAST_LEGEND_COLUMNS = 2
"""A single column would take too much height from the panels."""

_FARTHEST_BOUND = 20
"""A bound beyond this multiple of a curve's size would squash the curve into a flat line."""
_UNIT_BOUND = 1
"""A bound up to this size is drawn all the same, so that an unused control shows its range of 0 to 1."""

_NOTEBOOK_DPI = 90
_FILE_DPI = 150
_FILE_KINDS = ("png", "pdf", "svg", "eps", "jpg", "tiff")


class Plot(Figure):
    """A figure that shows itself in a notebook, and in a window on `show`."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=_NOTEBOOK_DPI)

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        def this_figure(*_: Any, **__: Any) -> Figure:
            return self

        # pyplot gives a window only to a figure that it has made, so it is handed this one as if new.
        pyplot.figure(FigureClass=this_figure)  # type: ignore[arg-type]
        pyplot.show()


class Panels(NamedTuple):
    figure: Figure
    axes: list[Axes]


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend."""
    escaped = one_line(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes of the index-th line of a panel."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": LINE_WIDTH,
    }


def time_label(problem: Problem) -> str:
    return f"Time ({problem.time_unit})" if problem.time_unit else "Time"


def panels(labels: Sequence[str], xlabel: str, title: str = "", *, columns: int | None = None) -> Panels:
    """A figure with one labelled panel for each quantity."""
    count = len(labels)
    columns = columns or _column_count(count)
    rows = math.ceil(count / columns)
    size = _LONE_PANEL_SIZE if count == 1 else (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows + _MARGIN_HEIGHT)
    figure = Plot(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.05))
    figure.suptitle(plain(title), fontsize=11, wrap=True)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel, label in zip(axes, labels, strict=True):
        panel.set(xlabel=plain(xlabel), ylabel=plain(label))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
        panel.ticklabel_format(axis="y", useOffset=False, scilimits=PLAIN_EXPONENTS, useMathText=True)
    return Panels(figure, axes)


def _column_count(panel_count: int) -> int:
    """A few panels stand in one row. More form a square, or nearly one."""
    if panel_count <= _MOST_IN_ONE_ROW:
        return panel_count
    return math.ceil(math.sqrt(panel_count))


def legend(figure: Figure) -> None:
    """One legend below the panels, with each label once."""
    handles_by_label: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))
    if not handles_by_label:
        return
    entry_width = _LEGEND_SAMPLE_WIDTH + _LEGEND_LETTER_WIDTH * max(map(len, handles_by_label))
    fitting = max(_LEAST_LEGEND_COLUMNS, int(figure.get_figwidth() / entry_width))
    columns = min(len(handles_by_label), fitting)
    place: Any = "outside lower center"
    figure.legend(handles_by_label.values(), handles_by_label, loc=place, ncols=columns, frameon=False)


def draw_curve(panel: Axes, trajectory: Trajectory, name: str, **style: Any) -> None:
    """A state or control over the user's time. A held control is drawn as stairs."""
    stated, read = drawn_times(trajectory)
    panel.plot(trajectory.values.users_times(stated), trajectory.variable(name, read), **style)
    panel.ticklabel_format(axis="x", useOffset=False)  # Years are written out, and not as 2020 + 5.


def draw_bounds(panel: Axes, trajectory: Trajectory, name: str) -> None:
    """Dotted lines at those bounds of a state or control that would not squash its curve."""
    values = trajectory.values
    variable = values.model.variables.index(name)
    size = np.nanmax(np.abs(trajectory.variable(name, trajectory.t)), initial=0)
    reach = max(_FARTHEST_BOUND * size, _UNIT_BOUND)
    for bound in (values.lower[variable], values.upper[variable]):
        if math.isfinite(bound) and abs(bound) <= reach:
            panel.axhline(bound, zorder=1, **LEVEL_LINE)


def render(figure: Figure, kind: str, dpi: int = _FILE_DPI) -> bytes:
    """The content of the figure's file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """The figure, written to a file if there is a path."""
    if path is not None:
        kind = suffix_of(path).lstrip(".")
        if kind not in _FILE_KINDS:
            raise ProblemError(f"{path}: a figure's file ends in .png, .pdf, .svg, .eps, .jpg or .tiff.")
        write_file(path, render(figure, kind))
    return figure
