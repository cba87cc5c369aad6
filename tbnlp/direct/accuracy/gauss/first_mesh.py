"""The first Gauss mesh, on [0, 1].

It must follow the start's rates. On a mesh that is too coarse for those, the optimiser finds a false optimum,
which refinement would keep.
"""

import math
from itertools import pairwise

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.direct.accuracy.gauss import meshes
from tbnlp.direct.nlp.discrete import NODES, DiscreteSolution
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.errors import SolveError
from tbnlp.model.points import SAME_TIME
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import merge, pulse_times, rough_times
from tbnlp.properties.features import features_of
from tbnlp.properties.singular_ends import rungs
from tbnlp.results.piecewise import nearest_points
from tbnlp.schemes.gauss import GaussGrid, top_coefficients
from tbnlp.schemes.projection import NODES_PER_ELEMENT
from tbnlp.simulation.accuracy import least_sizes

_FEWEST = 6
"""Elements enough for a control to show its arcs, so that the first indicator knows where to cut."""
_GROWTHS_PER_ELEMENT = 2
"""Four Gauss points follow an exponential closely over two growths."""
_GROWTHS_IN_LOGARITHM, _MOST_IN_LOGARITHMS = 6, 100
"""A logarithm grows along a straight line, so only the peaks of outbreaks need short elements."""
_ROOM_TO_REFINE = 8
"""Equal elements take no more than an eighth of the limit, which leaves room for three halvings."""
_ECHOES, _MOST_ECHOES = 4, 24
"""Each delay smooths a break by one derivative, so after four a cubic no longer feels it.

Several delays have many.
"""
_FIRST_ERROR = 1e3
"""The grading aims at this multiple of the tolerance.

Refinement adds layers only at an end that needs them.
"""

_MOST_HALVINGS = 30
"""These reach a billionth of an element."""
_STEPS_IN_LOGARITHMS, _STEPS_IN_STATES = 0.75, 10
"""The most steps of a simulation in one element. In plain states they only show what nodes would miss."""
_FOLLOWED = 0.03
"""An element follows a curve to about two digits if its highest mode is below this share of the curve."""
_SHORTEST = 1 / 200
"""A curve that is still rough on shorter elements has a jump, unless it grows that fast."""
_SHORT = 1e-3
"""As a share of an element. The error at its end falls by 1e-12, and a pulse in it lasts only a moment."""

_SLOW_RATE = 0.1
"""A rate that moves its state by less than this share in all need not be followed to its own size."""


def first_mesh(optimiser: Optimiser, start: StartingPoint, elements: int | None, tol: float) -> Array:
    """Equal elements between the known breaks, graded toward both ends where a state has a memory.

    Unless their number is given, they are then halved until they follow the start.
    """
    values = optimiser.values
    breaks = known_breaks(values)
    if len(breaks) > meshes.most_elements(values):
        raise SolveError(too_many_breaks(values))
    count = elements or _elements_for_growth(optimiser)
    stretches = [
        np.linspace(left, right, math.ceil((right - left) * count - SAME_TIME) + 1)
        for left, right in pairwise(breaks)
    ]
    mesh = merge(breaks, np.concatenate(stretches))
    knots_fit = len(values.knots) <= meshes.most_elements(values) // 2
    if knots_fit and not values.freedom.stretches_time:
        mesh = merge(mesh, values.knots / values.duration)
    # Features that the nodes show are left to refinement, since a cold start is slow on a fine mesh.
    mean_gap = values.duration / (count * NODES_PER_ELEMENT)
    if elements or features_of(values).least_width < mean_gap:
        mesh = with_features(mesh, values, longest=1 / count)
    toward_ends = rungs(values, 1 / meshes.GRADING, reach=np.diff(mesh)[[0, -1]].max() / 2)
    if values.operators.any_memory:
        mesh = _graded(mesh, values.operators.roughest.kernel_order, tol)
    mesh = meshes.with_points(mesh, toward_ends)
    if not elements:
        mesh = following(optimiser, start, mesh)
    return _with_short_elements(mesh, values)


def with_features(mesh: Array, values: ProblemValues, longest: float = 1 / _FEWEST) -> Array:
    """The mesh, cut where a feature of time is narrower than `longest`. It stays whole if that cannot fit."""
    features, duration = features_of(values), values.duration
    if not features.is_narrow:
        return mesh
    graded = features.graded(duration, longest * duration)
    finer = meshes.with_points(merge(mesh, features.switches / duration), graded / duration)
    return finer if len(finer) <= meshes.most_elements(values) else mesh


def _with_short_elements(mesh: Array, values: ProblemValues) -> Array:
    """An instant state is read off its cubic, which has only half the scheme's order at an element's end."""
    edges = nearest_points(mesh, pulse_times(values) / values.duration)
    lengths = np.diff(mesh)[edges - 1]
    is_long = lengths > _SHORT
    return meshes.with_points(mesh, mesh[edges[is_long]] - _SHORT * lengths[is_long])


def too_many_breaks(values: ProblemValues) -> str:
    """Why the Gauss scheme cannot take a problem."""
    return (
        f"The problem has more periods and jumps than the {meshes.most_elements(values)} elements that the "
        'Gauss scheme can have here. Use scheme="l1", or longer periods.'
    )


def known_breaks(values: ProblemValues) -> Array:
    """Both ends, and the times at which breakpoints, steps and delays make a solution rough.

    A free horizon would move those.
    """
    if values.freedom.stretches_time:
        return np.array([0.0, 1.0])
    times = rough_times(values, echoes=_ECHOES, most=_MOST_ECHOES, jumps=features_of(values).jumps)
    return np.r_[0.0, times / values.duration, 1]


def following(optimiser: Optimiser, start: StartingPoint, mesh: Array) -> Array:
    """The mesh, with elements halved until they follow the start's states, rates and integrands."""
    values, run = optimiser.values, start.trajectory
    is_simulated = run.costates is None
    if is_simulated and (values.model.logarithms or not values.operators.any_memory):
        # The simulation's own steps know of stiff transients and short pulses, which no node need show.
        most_steps = _STEPS_IN_LOGARITHMS if values.model.logarithms else _STEPS_IN_STATES
        mesh = _within_steps(mesh, run.states.mesh / run.t[-1], most_steps)

    least = least_sizes(run)
    shortest = min(_SHORTEST, 1 / (1 + optimiser.growth.at_worst))
    for _ in range(_MOST_HALVINGS):
        on_mesh = start.on_grid(GaussGrid(mesh, memory_tol=0), values, optimiser.fixed)
        to_halve = _is_rough(on_mesh, values.duration, least) & (np.diff(mesh) > shortest)
        if not to_halve.any() or len(mesh) + to_halve.sum() > meshes.most_elements(values) / 2:
            break
        mesh = meshes.split(mesh, np.where(to_halve, 2, 1))
    return mesh


def _elements_for_growth(optimiser: Optimiser) -> int:
    growths = optimiser.growth.at_worst
    if optimiser.values.model.logarithms:
        return int(np.clip(growths / _GROWTHS_IN_LOGARITHM, _FEWEST, _MOST_IN_LOGARITHMS))
    most = meshes.most_elements(optimiser.values) // _ROOM_TO_REFINE
    return int(np.clip(growths / _GROWTHS_PER_ELEMENT, _FEWEST, most))


def _graded(mesh: Array, order: float, tol: float) -> Array:
    """A state starts like t^b and a costate ends so.

    The error of an end element goes as its length to 1 + b.
    """
    shares = meshes.layers(math.ceil(math.log(_FIRST_ERROR * tol) / math.log(meshes.GRADING) / (1 + order)))
    lengths = np.diff(mesh)
    return meshes.with_points(mesh, np.r_[lengths[0] * shares, 1 - lengths[-1] * shares])


def _is_rough(solution: DiscreteSolution, horizon: float, least_states: Array) -> Mask:
    """For each element, whether its polynomials miss a state, a rate or an integrand."""
    with np.errstate(all="ignore"):
        rates = solution.terms.rates[NODES]
        integrands = solution.terms.integrands[NODES]
        state_sizes = np.maximum(np.abs(solution.states).max(axis=0), least_states)
        slow = _SLOW_RATE * state_sizes / solution.values.operators.reach(horizon)
        sizes = np.r_[
            np.maximum(np.abs(rates).max(axis=0), slow), np.abs(integrands).max(axis=0), state_sizes
        ]
        modes = top_coefficients(np.hstack([rates, integrands, solution.states]))
        return np.any(modes > _FOLLOWED * sizes, axis=1)


def _within_steps(mesh: Array, steps: Array, most: float) -> Array:
    """The mesh, with elements halved until none is over `most` times the shortest step within it."""
    halves = meshes.halved(steps)  # So a step that lies across two elements counts in both.
    middles = (halves[:-1] + halves[1:]) / 2
    step_lengths = 2 * np.diff(halves)
    for _ in range(_MOST_HALVINGS):
        shortest = np.full(len(mesh) - 1, np.inf)
        np.minimum.at(shortest, np.searchsorted(mesh, middles) - 1, step_lengths)
        too_long = np.diff(mesh) > most * shortest
        if not too_long.any():
            break
        mesh = meshes.split(mesh, np.where(too_long, 2, 1))
    return mesh
