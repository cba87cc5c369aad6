"""Look at a finished solution for a direction of negative curvature, without solving again."""

from dataclasses import replace

import numpy as np

from tbnlp.direct.accuracy.gauss.scheme import GaussScheme
from tbnlp.direct.accuracy.registry import SCHEMES
from tbnlp.direct.answers import DEFAULT_TOL
from tbnlp.direct.ipopt import curvature
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp.footprint import Footprint
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.nlp.vectors import NlpPoint
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.errors import Error
from tbnlp.files.machine import WouldNotFitError
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory
from tbnlp.schemes.grid import Grid


def may_be_saddle(solution: Solution, replay: Trajectory | None) -> bool:
    """Whether the NLP on the solution's own grid curves downward there. Only a solve can show the gain.

    A trough leaves the NLP in the user's states no digits. So where a `replay` with costates is in
    logarithms, the NLP is too, if its scheme allows.
    """
    # The NLP takes outer constants as given, and knows nothing of their curvature.
    if solution.trajectory.values.freedom.outer:
        return True
    try:
        optimiser = Optimiser.of(solution.problem, solution.trajectory.values, Ipopt(), solution, DEFAULT_TOL)
    except Error:
        return True
    scheme = SCHEMES.get(solution.method, GaussScheme)  # Gauss takes the mesh of any other method.
    grid = scheme.grid_of(solution)
    if scheme.fits_mesh and replay is not None and replay.values.model.logarithms:
        in_logarithms = optimiser.in_logarithms
        if in_logarithms is not None:
            run = replace(
                solution.trajectory, values=replay.values, states=replay.states, costates=replay.costates
            )
            return _curves_down(in_logarithms, grid, StartingPoint(run, solution.multipliers, is_warm=True))
    return _curves_down(optimiser, grid, optimiser.first_start)


def _curves_down(optimiser: Optimiser, grid: Grid, start: StartingPoint) -> bool:
    """Where the memory is too little to tell, it may."""
    if Footprint(optimiser.values, is_factorised=False).lack(grid.node_count):
        return True
    with np.errstate(all="ignore"):
        nlp = optimiser.scaled_nlp(grid, start)
        arguments = nlp.arguments()
        multipliers = nlp.multipliers_of(start)
        rows = nlp.program.stationarity(arguments.x, arguments.p, multipliers.of_rows).rows
        try:
            return curvature.downhill(nlp, arguments, NlpPoint(arguments.x, rows, multipliers)) is not None
        except WouldNotFitError:
            return True
