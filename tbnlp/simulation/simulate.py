"""Simulation under given controls."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tbnlp.errors import AccuracyWarning, SolveError, number_between, whole_number
from tbnlp.model.files import PathLike
from tbnlp.model.nodal import Array
from tbnlp.model.problem import Problem, values_of
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.controls import GivenControls
from tbnlp.simulation.extrapolation import converge
from tbnlp.simulation.forward import Forward
from tbnlp.simulation.mesh import first_mesh

MOST_STEPS = 100_000
_FIRST_STEPS = (200, 3200)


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
    tol = number_between("tol", tol, 1e-14, 1) if steps is None else math.inf

    def run(mesh: Array, before: Trajectory | None) -> Trajectory:
        forward, u = Forward(values, mesh), given(mesh)
        return forward.trajectory(forward(u, before and before.states(mesh)), u)

    def attempt(first: int) -> Solution:
        mesh = first_mesh(values, first, given.jumps, given.kinks)
        return converge(problem, "simulation", run, mesh, tol=tol, most=MOST_STEPS // 2)

    if steps is not None:
        solution = attempt(math.ceil(whole_number("steps", steps, 4, MOST_STEPS) / 4))
    else:
        try:
            solution = attempt(_FIRST_STEPS[0])
        except SolveError:
            solution = attempt(_FIRST_STEPS[1])
    notes = given.outside_bounds(solution.t)
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return replace(solution, notes=(*solution.notes, *notes))
