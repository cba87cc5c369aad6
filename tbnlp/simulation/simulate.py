"""Simulation under given controls."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tbnlp.errors import AccuracyWarning, SolveError
from tbnlp.model.files import PathLike
from tbnlp.model.interrupts import interruptible
from tbnlp.model.nodal import Array
from tbnlp.model.problem import Problem, values_of
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.controls import GivenControls
from tbnlp.simulation.extrapolation import MOST_STEPS, converge, resolution
from tbnlp.simulation.forward import Forward
from tbnlp.simulation.mesh import first_mesh


@interruptible()
def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | PathLike | None = None,
    *,
    steps: int | None = None,
    tol: float = 1e-7,
) -> Solution:
    """Integrate the dynamics by the product-trapezoid rule, of second order, with extrapolation.

    `controls` maps names to a number, a formula of t or (times, values), or is the path of a file of curves.
    Controls not given stay at baseline. The step is halved until the states' relative error is below
    `tol`, unless `steps` fixes the longest step at horizon / steps.
    """
    given = GivenControls(problem, controls)
    values = values_of(problem).with_horizon(given.horizon)
    first, tol = resolution(steps, tol)

    def run(mesh: Array, before: Trajectory | None) -> Trajectory:
        forward, u = Forward(values, mesh), given(mesh)
        return forward.trajectory(forward(u, before.states(mesh) if before else None), u)

    def attempt(count: int) -> Solution:
        mesh = first_mesh(values, count, given.jumps, given.kinks)
        return converge(problem, "simulation", run, mesh, tol=tol, most=MOST_STEPS // 2)

    try:
        solution = attempt(first)
    except SolveError:
        if steps is not None:
            raise
        solution = attempt(16 * first)  # Fast rates can defeat the first mesh.
    notes = [*given.notes, *given.outside_bounds(solution.t)]
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return replace(solution, notes=(*solution.notes, *notes))
