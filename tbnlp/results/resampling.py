"""A trajectory on shorter elements, and in the user's own states where it was found in logarithms.

Where a model holds z in place of a state x, x grows like exp(z). That is no polynomial, so the elements are
cut until a polynomial follows it. The costate of x is that of z times dz/dx, which is exp(-z).
"""

from dataclasses import replace

import numpy as np

from tbnlp.arrays import Array, Mask, finite_or_zero, joined
from tbnlp.model.values import ProblemValues
from tbnlp.results.piecewise import Piecewise, gauss_rule, in_pieces, places
from tbnlp.results.trajectory import Trajectory

_LOG_SPAN = 1.0
"""Over this change in a logarithm, a polynomial of degree 5 follows the exponential to 1e-6."""
_UNDERFLOW = -745
"""The logarithm of the smallest positive float. Below it a state is 0, with nothing left to follow."""
DEEPEST_LOGARITHM = -600
"""A costate grows as its state falls. Below this logarithm it is held, so that it stays finite."""
_SLOPE_SAMPLES = 16
"""The pieces of an element on which the steepest slope is sought: a few for each degree of the polynomial."""


def in_users_states(run: Trajectory, longest: float = np.inf) -> Trajectory:
    """The same curves with no logarithm, on elements no longer than `longest`.

    The run's controls are given at Gauss points, which are also its quadrature rule.
    """
    model = run.values.model
    if not model.logarithmic.any() and longest == np.inf:
        return run
    mesh = _cut_mesh(run.states, model.logarithmic, longest)
    plain_values = run.values.in_model(model.plain)

    rule = gauss_rule(len(run.controls.points))
    nodes = places(mesh, rule.points)
    weights = np.outer(np.diff(mesh), rule.weights).ravel()
    # The polynomials are clipped after interpolation, so they are copied as they are before it.
    unclipped_controls = replace(run.controls, limits=None)
    return Trajectory(
        values=plain_values,
        t=joined(0, nodes, mesh[-1]),
        weights=joined(0, weights, 0),
        states=_users_states(run, mesh, plain_values),
        controls=replace(run.controls, mesh=mesh, values=unclipped_controls(nodes)),
        costates=_users_costates(run, mesh),
    )


def _users_states(run: Trajectory, mesh: Array, plain_values: ProblemValues) -> Piecewise:
    times = places(mesh, run.states.points)
    rows = run.values.users_states(run.states(times), times)
    rows[0] = np.where(plain_values.operators.instant, rows[0], plain_values.initial)
    limits = run.states.limits
    if limits is not None:
        not_negative = np.array([[0.0], [np.inf]])
        limits = np.where(run.values.model.logarithmic, not_negative, limits)
    return Piecewise(mesh, run.states.points, rows, limits)


def _users_costates(run: Trajectory, mesh: Array) -> Piecewise | None:
    if run.costates is None:
        return None
    times = places(mesh, run.states.points)
    logarithms = np.maximum(run.states(times), DEEPEST_LOGARITHM)
    slopes = np.exp(np.where(run.values.model.logarithmic, -logarithms, 0))
    return Piecewise(mesh, run.states.points, run.costates(times) * slopes)


def _cut_mesh(states: Piecewise, logarithmic: Mask, longest: float) -> Array:
    """The mesh, with each element in as many equal pieces as its length and its steepest logarithm need."""
    for_logarithms = _steepest_rises(states, logarithmic) / _LOG_SPAN if logarithmic.any() else 0
    pieces = np.ceil(np.maximum(for_logarithms, np.diff(states.mesh) / longest)).clip(min=1).astype(int)
    return in_pieces(states.mesh, pieces)


def _steepest_rises(states: Piecewise, logarithmic: Mask) -> Array:
    """For each element, by how much a logarithm would change over it at the steepest slope that it has."""
    samples = states.at_shares(np.arange(_SLOPE_SAMPLES + 1) / _SLOPE_SAMPLES)[:, logarithmic]
    logarithms = np.maximum(samples, _UNDERFLOW).reshape(states.element_count, _SLOPE_SAMPLES + 1, -1)
    steepest = _SLOPE_SAMPLES * np.abs(finite_or_zero(np.diff(logarithms, axis=1))).max(axis=(1, 2))
    # An iterate that has not converged can be arbitrarily steep.
    return np.minimum(steepest, -_UNDERFLOW)
