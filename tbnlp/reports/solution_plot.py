"""The figure of a solution."""

from matplotlib.figure import Figure

from tbnlp.model.problem import Problem, active_controls, label
from tbnlp.reports import plots
from tbnlp.results.trajectory import Trajectory


def draw(problem: Problem, trajectory: Trajectory, title: str) -> Figure:
    """Controls, then states, each on a panel of its own."""
    names = [*problem.controls, *problem.states]
    figure, axes = plots.panels([label(problem, name) for name in names], plots.time_label(problem), title)

    start = trajectory.values.start
    # An inactive control stays at its baseline, whatever its bounds are.
    held_by_bounds = {*problem.states, *(problem.controls[k] for k in active_controls(problem))}
    for panel, name in zip(axes, names, strict=True):
        colour = plots.VERMILION if name in problem.controls else plots.BLUE
        plots.draw_curve(panel, trajectory, name, color=colour, linewidth=plots.LINE_WIDTH)
        panel.set_xlim(start, start + trajectory.duration)
        if name in held_by_bounds:
            plots.draw_bounds(panel, trajectory, name)
    return figure
