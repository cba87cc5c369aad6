"""States, controls and formulas of them over time: a panel for each, with a line for each run."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.lettering import Lettering
from tbnlp.reports import plots
from tbnlp.results.frame import Frame
from tbnlp.results.sampling import sampled
from tbnlp.results.schedule import drawn_times
from tbnlp.results.trajectory import Trajectory
from tbnlp.typesetting.words import Words

_FARTHEST_BOUND = 20
"""A bound beyond this multiple of a curve's size would squash the curve into a flat line."""
_UNIT_BOUND = 1
"""A bound up to this size is drawn all the same, so that an unused control shows its range of 0 to 1."""
_CONSTANT = 1e-9
"""Curves that vary by less than this share of themselves are constant, but for rounding."""
_ROOM_AROUND_CONSTANT = 0.05
"""Their axis reaches this share of them to each side. Left to itself, it would magnify the rounding."""


class Line(NamedTuple):
    """Without `words` it is not in the legend. It is left out of the panels that it `skips`."""

    run: Trajectory
    words: Words
    style: Mapping[str, Any]
    skips: Collection[str] = ()


def styled(runs: Sequence[tuple[Words, Trajectory]]) -> list[Line]:
    return [Line(run, words, plots.line_style(k)) for k, (words, run) in enumerate(runs)]


def overlay(lines: Sequence[Line], show: Sequence[str] | Mapping[str, Words], frame: Frame) -> plots.Panels:
    """`show` has the formulas, perhaps with their labels. A run of another model may lack some."""
    knowing = {formula: _knowing(formula, lines) for formula in show}
    labels = (
        show
        if isinstance(show, Mapping)
        else {f: _lettering(own[0].run).quantity(f) for f, own in knowing.items()}
    )
    made = plots.panels(labels, time_axis([line.run for line in lines]), frame)
    legend = plots.Legend(made.figure)
    for panel, (formula, own) in zip(made.axes, knowing.items(), strict=True):
        for line in own:
            label = legend.label(line.words)
            if formula not in line.skips:
                draw(panel, line.run, formula, label=label, **line.style)
        draw_bounds(panel, [line.run for line in own], formula)
        keep_constant_flat(panel)
    legend.draw()
    return made


def _lettering(run: Trajectory) -> Lettering:
    return Lettering(run.values.model.data)


def _knowing(formula: str, lines: Sequence[Line]) -> list[Line]:
    """The lines whose models have all the formula's names. If none has, the first says what is wrong."""
    refusals: dict[object, ProblemError] = {}
    for model, run in {line.run.values.model: line.run for line in lines}.items():
        try:
            sampled(run, formula, np.zeros(1), "show")
        except ProblemError as refusal:
            refusals[model] = refusal
    knowing = [line for line in lines if line.run.values.model not in refusals]
    if not knowing:
        raise next(iter(refusals.values()))
    return knowing


def time_axis(runs: Sequence[Trajectory]) -> plots.Quantity:
    units = list(dict.fromkeys(filter(None, (run.values.model.data.get("time_unit") for run in runs))))
    if len(units) > 1:
        raise ProblemError(
            f"plot: the time_unit is '{units[0]}' in one result and '{units[1]}' in another. Draw them apart."
        )
    return plots.Quantity("t", time_label(units[0] if units else ""))


def time_label(unit: str) -> str:
    return f"Time ({unit})" if unit else "Time"


def draw(panel: Axes, run: Trajectory, formula: str, **style: Any) -> None:
    """Over the user's time. A held control is drawn as stairs."""
    stated, read = drawn_times(run)
    panel.plot(run.values.users_times(stated), sampled(run, formula, read, "show"), **style)
    panel.margins(x=0)


def draw_bounds(panel: Axes, runs: Sequence[Trajectory], formula: str) -> None:
    """Dotted lines at those bounds of a state or control that all runs share, and that squash no curve."""
    node = parse(formula, "show")
    bounded = [run for run in runs if node.kind == "name" and _is_bounded(run, node.label)]
    if not bounded or panel.get_yscale() == "log":
        return
    size = max(abs(panel.dataLim.ymin), abs(panel.dataLim.ymax))
    reach = max(_FARTHEST_BOUND * size, _UNIT_BOUND)
    for bound in set.intersection(*(_bounds(run, node.label) for run in bounded)):
        if math.isfinite(bound) and abs(bound) <= reach:
            panel.axhline(bound, zorder=1, **plots.LEVEL_LINE)


def _is_bounded(run: Trajectory, name: str) -> bool:
    """An inactive control stays at its baseline, whatever its bounds are."""
    model = run.values.model
    if name in model.controls:
        return bool(FixedControls.of(run.values).is_active[model.controls.index(name)])
    return name in model.states


def _bounds(run: Trajectory, name: str) -> set[float]:
    variable = run.values.model.variables.index(name)
    return {run.values.lower[variable], run.values.upper[variable]}


def keep_constant_flat(panel: Axes) -> None:
    level = panel.dataLim.ymax
    if panel.get_yscale() == "linear" and panel.dataLim.height < _CONSTANT * abs(level):
        room = _ROOM_AROUND_CONSTANT * abs(level)
        panel.set_ylim(level - room, level + room)
