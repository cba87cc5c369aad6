"""The figure of one solution, and that of its check."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import active_controls
from tbnlp.reports import curves, plots
from tbnlp.results.first_jump import Jump, first_jumps
from tbnlp.results.frame import Frame
from tbnlp.results.methods import METHODS
from tbnlp.results.trajectory import Trajectory
from tbnlp.results.verification import Verification

_ABOVE_THE_FRAME = 3
"""Matplotlib draws a panel's frame at level 2.5, and the jump lies on that frame."""

# Which of the line styles each curve of a check has.
_OWN_STYLE = 0
_CALLED_FOR_STYLE = 1
_OPTIMUM_STYLE = 3


def of_solution(run: Trajectory, show: Sequence[str], frame: Frame) -> Figure:
    """By default the controls and then the states."""
    model = run.values.model
    show = show or [*model.controls, *model.states]
    made = curves.overlay([curves.Line(run, "", plots.line_style(0))], show, frame)
    legend = plots.Legend(made.figure)
    jumps = first_jumps(run)
    for panel, name in zip(made.axes, show, strict=True):
        if name in model.controls:
            panel.lines[0].set_color(plots.VERMILION)
        if name in jumps:
            _draw_jump(panel, run.values.start, jumps[name], legend)
    legend.draw()
    return made.figure


def _draw_jump(panel: Axes, time: float, jump: Jump, legend: plots.Legend) -> None:
    for value, fill, words in (
        (jump.stated, "white", "initial value"),
        (jump.after, plots.BLUE, "after the jump"),
    ):
        panel.plot(
            [time],
            [value],
            "o",
            color=plots.BLUE,
            markerfacecolor=fill,
            markersize=3.5,
            label=legend.label(words),
            clip_on=False,
            zorder=_ABOVE_THE_FRAME,
        )


def of_verification(report: Verification, frame: Frame) -> Figure:
    """The active controls. Failing those, all controls; and failing those, the first state."""
    solution, called_for = report.solution, report._called_for
    problem, run = solution.problem, solution.trajectory
    active = [problem.controls[k] for k in active_controls(problem)]
    names = active or problem.controls or problem.states[:1]
    lettering = Lettering(run.values.model.data)
    made = plots.panels({name: lettering.variable(name) for name in names}, curves.time_axis([run]), frame)
    legend = plots.Legend(made.figure)
    for panel, name in zip(made.axes, names, strict=True):
        label = legend.label(METHODS[solution.method].curve_label)
        curves.draw(panel, run, name, label=label, **plots.line_style(_OWN_STYLE))
        if called_for is not None and name in problem.controls:
            best = called_for.controls[:, problem.controls.index(name)]
            style = plots.line_style(_CALLED_FOR_STYLE)
            panel.plot(solution.start + called_for.times, best, label=legend.label("PMP"), **style)
        if report.optimum is not None:
            style = plots.line_style(_OPTIMUM_STYLE)
            curves.draw(panel, report.optimum.trajectory, name, label=legend.label("Optimum (NLP)"), **style)
        curves.draw_bounds(panel, [run], name)
    legend.draw()
    return made.figure
