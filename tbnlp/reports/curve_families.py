"""The simulated curves of a scan, overlaid."""

from collections.abc import Sequence
from typing import Any

from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tbnlp.model.problem import Problem, label
from tbnlp.reports import charts, plots
from tbnlp.studies.outcome import Curves


def overlay(
    problem: Problem, names: Sequence[str], inputs: charts.Columns, runs: Sequence[Curves | None]
) -> Figure:
    """A panel for each of these states and controls, with a line for each run that did not fail.

    With more lines than styles, colour shows the main input, and dashes show the others.
    """
    figure, axes = plots.panels(
        [label(problem, name) for name in names], plots.time_label(problem), problem.title
    )
    across = charts.main_axis(inputs)
    varying = {name: column for name, column in inputs.items() if len(set(column)) > 1} or inputs
    colours = None
    if len(runs) > plots.STYLE_COUNT and not isinstance(inputs[across][0], str):
        colours = ScalarMappable(Normalize(min(inputs[across]), max(inputs[across])), "viridis")
        figure.colorbar(colours, ax=axes, label=plots.plain(across))
        varying = {name: column for name, column in varying.items() if name != across}
    labels = [
        charts.assignments({name: column[row] for name, column in varying.items()})
        for row in range(len(runs))
    ]
    style_of_label = {words: index for index, words in enumerate(dict.fromkeys(labels))}

    variables = [*problem.states, *problem.controls]
    for row, run in enumerate(runs):
        if run is None:
            continue
        style: dict[str, Any] = plots.line_style(style_of_label[labels[row]])
        if colours is not None:
            style |= {"color": colours.to_rgba(inputs[across][row]), "linewidth": 1}
        if len(style_of_label) <= plots.STYLE_COUNT:
            style["label"] = plots.plain(labels[row])
        for panel, name in zip(axes, names, strict=True):
            panel.plot(run.times, run.rows[:, variables.index(name)], **style)
    for panel in axes:
        panel.margins(x=0)
        panel.ticklabel_format(axis="x", useOffset=False)
    plots.legend(figure)
    return figure
