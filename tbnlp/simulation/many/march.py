"""Radau collocation on one mesh for many sets of values, with Newton's method on all sets at once.

The equations are those of `tbnlp.simulation.adaptive.integral_form`, in time that is scaled to [0, 1]. Arrays
run over the sets, then over steps and nodes, and then over the states. No state is instant.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.formulas.compiled import NO_NUMBERS, NO_SYMBOLS, RowFunctions
from tbnlp.model.linearised import Linearised
from tbnlp.model.operators import Caputo
from tbnlp.model.points import clock
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues
from tbnlp.results.piecewise import lagrange
from tbnlp.simulation.adaptive.equations import times_inside
from tbnlp.simulation.adaptive.fading import Fading
from tbnlp.simulation.adaptive.radau import (
    NODES,
    STAGES,
    START_AND_NODES,
    inverse_stage_weights,
    stage_weights,
)
from tbnlp.simulation.forcing import Controls

_MOST_ITERATIONS = 8
"""A set that needs more has outrun this mesh."""
_OF_ROOT = 0.1
"""Newton's method stops at this share of the root of the tolerance. Its next change would be the square."""
_OF_TOL, _OF_SQUARE = 1e-4, 1e-3
"""A linear solve may leave this share of the tolerance, or this share of the square of its residual."""
_MOST_TERMS = 16
"""More terms of a series would cost about as much as an elimination."""
_FALLING = 0.7
"""Each term must be below this share of the last, so that the rest of the series is about one term."""


class March:
    """The sets share their model and their delays as shares of the horizon, which no step exceeds.

    Newton's method leaves far less than `tol` of each state.
    """

    def __init__(
        self, sets: Sequence[ProblemValues], controls: Sequence[Controls], mesh: Array, tol: float
    ) -> None:
        self._first = first = sets[0]
        self.model = first.model
        self._mesh = mesh
        self.lengths = np.diff(mesh)
        self._shares = times_inside(mesh, NODES, horizon=1)
        self._last_change = _OF_ROOT * np.sqrt(tol)
        self._negligible = _OF_TOL * tol
        self.known_points = np.array(
            [_known_points(*each, self._shares) for each in zip(sets, controls, strict=True)]
        )
        self.p = np.array([values.p for values in sets])
        self.durations = np.array([values.duration for values in sets])
        self._initial = np.array([values.initial for values in sets])
        self._orders = np.array([values.operators.kernel_orders for values in sets])
        self._stretch = np.array([values.operators.stretch(values.duration) for values in sets])
        self._weights = np.array([[stage_weights(each) for each in values.operators] for values in sets])
        self._inverses = np.array(
            [[inverse_stage_weights(each) for each in values.operators] for values in sets]
        )

    def states(self, guess: Array | None = None) -> Array:
        """At the start and the nodes of each step. They are NaN from where a set has found no solution."""
        sets, count = self._initial.shape
        states = np.empty((sets, len(self.lengths), len(START_AND_NODES), count))
        memory = _Memory(self._orders, self.lengths)
        start = self._initial
        for step, length in enumerate(self.lengths.tolist()):
            recalled = self._initial[:, None] + self._stretch[:, None] * memory.recalled(step)
            base = np.where(self._orders[:, None] < 1, recalled, start[:, None])
            own_stretch = self._stretch * length**self._orders
            weights = own_stretch[..., None, None] * self._weights
            states[:, step] = start[:, None] if guess is None else guess[:, step]
            states[:, step, 0] = start
            own_part = self._solve(self._points(step, states), base, weights, states[:, step, 1:])
            rates = _weighted(self._inverses, own_part) / own_stretch[:, None]
            memory.store(step, rates)
            start = states[:, step, -1]
        return states

    def _points(self, step: int, states: Array) -> Array:
        """At the nodes of a step, and with p after each. Only the present states are left to fill in."""
        model, first = self.model, self._first
        points = np.concatenate(
            [self.known_points[:, step], np.repeat(self.p[:, None], STAGES, axis=1)], axis=-1
        )
        for place, (lag, delay) in enumerate(
            zip(model.lags, first.delays, strict=True), model.columns.lags.start
        ):
            then = self._shares[step] - delay / first.duration
            if lag.variable in model.states and np.any(then > 0):
                steps = np.minimum(self._mesh[1:].searchsorted(then[then > 0]), step - 1)
                basis = lagrange(START_AND_NODES, (then[then > 0] - self._mesh[steps]) / self.lengths[steps])
                past = states[..., model.states.index(lag.variable)][:, steps]
                points[:, then > 0, place] = (basis * past).sum(axis=-1)
        return points

    def _solve(self, points: Array, base: Array, weights: Array, at_nodes: Array) -> Array:
        """The step's own part. The states `at_nodes` are improved in place."""
        own_part = at_nodes - base
        unsettled = np.flatnonzero(np.isfinite(own_part).all(axis=(1, 2)))
        for _ in range(_MOST_ITERATIONS):
            if not len(unsettled):
                break
            states = at_nodes[unsettled]
            sizes = np.where(self.model.logarithmic, 1, np.abs(states).max(axis=1, keepdims=True) + TINY)
            own = states - base[unsettled]
            change = self._newton_change(points[unsettled], states, own, weights[unsettled], sizes)
            own_part[unsettled] = own + change
            at_nodes[unsettled] = base[unsettled] + own_part[unsettled]
            # A set whose change has no value counts as settled, on NaN.
            unsettled = unsettled[np.abs(change / sizes).max(axis=(1, 2)) > self._last_change]
        at_nodes[unsettled] = np.nan
        return own_part

    def _newton_change(
        self, points: Array, states: Array, own_part: Array, weights: Array, sizes: Array
    ) -> Array:
        """It solves (1 - W J) change = residual, with the step's weights W and the Jacobians J."""
        points[..., self.model.columns.states] = states
        rates, jacobians = self.model.derived(_linearised)(
            points.reshape(len(states) * STAGES, -1), NO_NUMBERS
        )
        jacobians = jacobians.reshape(*states.shape, -1)
        residual = _weighted(weights, rates.reshape(states.shape)) - own_part
        change = _by_series(weights, jacobians, residual, sizes, self._negligible)
        return _by_elimination(weights, jacobians, residual, sizes) if change is None else change


def _weighted(weights: Array, at_nodes: Array) -> Array:
    """Each state's own matrix times its values at the nodes. It is faster than einsum."""
    return (weights @ at_nodes.transpose(0, 2, 1)[..., None])[..., 0].transpose(0, 2, 1)


def _by_series(
    weights: Array, jacobians: Array, residual: Array, sizes: Array, negligible: float
) -> Array | None:
    """As the sum of (W J)^k residual, which is several times cheaper. None where the step is stiff."""
    change, term = residual.copy(), residual
    last_shares = np.abs(residual / sizes).max(axis=(1, 2))
    # Newton's method leaves about the square of its change in any case.
    enough = np.clip(_OF_SQUARE * last_shares**2, negligible, _OF_SQUARE)
    for _ in range(_MOST_TERMS):
        term = _weighted(weights, np.einsum("skij,skj->ski", jacobians, term))
        change += term
        shares = np.abs(term / sizes).max(axis=(1, 2))
        if not np.all(shares <= _FALLING * last_shares):
            return None
        if np.all(shares <= enough):
            return change
        last_shares = shares
    return None


def _by_elimination(weights: Array, jacobians: Array, residual: Array, sizes: Array) -> Array:
    sets, unknowns = len(residual), residual[0].size
    # The unknowns run over the states and then the nodes, so that the last axis here is a long one.
    by_state = residual.transpose(0, 2, 1)
    slopes = jacobians.transpose(0, 2, 3, 1).reshape(sets, -1, 1, unknowns)
    own_part_slopes = np.tile(weights, residual.shape[-1]) * slopes
    matrices = np.eye(unknowns) - own_part_slopes.reshape(sets, unknowns, unknowns)
    # Each row is divided by its state's size, or pivoting would let a large state swamp a small one.
    scales = np.repeat(np.maximum(sizes[:, 0], np.abs(by_state).max(axis=-1)), STAGES, axis=1)[..., None]
    try:
        change = np.linalg.solve(matrices / scales, by_state.reshape(scales.shape) / scales)
    except np.linalg.LinAlgError:
        return np.full(residual.shape, np.nan)
    return change.reshape(by_state.shape).transpose(0, 2, 1)


class _Memory:
    """The earlier steps' part of I^b f, where b < 1. All orders have modes with the same rates."""

    def __init__(self, orders: Array, lengths: Array) -> None:
        distinct = np.unique(orders[orders < 1]).tolist()
        fadings = {order: Fading(Caputo(order), lengths.min(), horizon=1) for order in distinct}
        self._on_steps = None
        if fadings:
            one = fadings[distinct[0]]
            self._on_steps = one.on_steps(lengths)
            felt = self._on_steps.recalling.shape[-1]
            weights = np.array([fadings.get(order, one).weights[:felt] for order in orders.flat])
            self._factors = weights / one.weights[:felt]
            """For each set and state, its modes' weights over those that `_on_steps` holds."""
            self._integrals = np.zeros(self._factors.shape)
        self._shape = orders.shape

    def recalled(self, step: int) -> Array:
        if self._on_steps is None:
            return np.zeros(1)
        recalled = self._integrals @ self._on_steps.recalling[step].T
        return recalled.reshape(*self._shape, STAGES).transpose(0, 2, 1)

    def store(self, step: int, rates: Array) -> None:
        if self._on_steps is not None:
            added = rates.transpose(0, 2, 1).reshape(-1, STAGES) @ self._on_steps.storing[step].T
            self._integrals *= self._on_steps.decay[step].T
            self._integrals += np.multiply(added, self._factors, out=added)


def _known_points(values: ProblemValues, controls: Controls, shares: Array) -> Array:
    """The points at these shares of the horizon, with all that no state decides."""
    model, times = values.model, values.duration * shares.ravel()
    points = np.zeros((len(times), model.columns.width))
    points[:, model.columns.clock] = clock(times)
    points[:, model.columns.controls] = controls.at(times)
    for place, (lag, delay) in enumerate(
        zip(model.lags, values.delays, strict=True), model.columns.lags.start
    ):
        then = times - delay
        points[then <= 0, place] = values.history(lag.variable, then[then <= 0])
        if lag.variable in model.controls:
            points[then > 0, place] = controls.at(then[then > 0])[:, model.controls.index(lag.variable)]
    return points.reshape(*shares.shape, -1)


def _linearised(model: Model) -> RowFunctions[Linearised]:
    """From rows that hold a point and then p."""
    expressions = Linearised(model.dynamics, ca.jacobian(model.dynamics, model.x))
    return RowFunctions(ca.vertcat(model.point, model.p), NO_SYMBOLS, expressions, matrices=["jacobian"])
