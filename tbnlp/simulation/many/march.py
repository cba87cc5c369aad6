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


class March:
    """The sets share their model and their delays as shares of the horizon, which no step exceeds.

    Newton's method leaves far less than `tol` of each state.
    """

    def __init__(
        self, sets: Sequence[ProblemValues], controls: Sequence[Controls], mesh: Array, tol: float
    ) -> None:
        self._first = first = sets[0]
        self._model = first.model
        self._mesh = mesh
        self._lengths = np.diff(mesh)
        self._shares = times_inside(mesh, NODES, horizon=1)
        self._last_change = _OF_ROOT * np.sqrt(tol)
        self._known = np.array(
            [_known_points(*each, self._shares) for each in zip(sets, controls, strict=True)]
        )
        self._p = np.array([values.p for values in sets])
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
        states = np.empty((sets, len(self._lengths), len(START_AND_NODES), count))
        memory = _Memory(self._orders, self._lengths)
        start = self._initial
        for step, length in enumerate(self._lengths.tolist()):
            recalled = self._initial[:, None] + self._stretch[:, None] * memory.recalled(step)
            base = np.where(self._orders[:, None] < 1, recalled, start[:, None])
            own_stretch = self._stretch * length**self._orders
            weights = own_stretch[..., None, None] * self._weights
            states[:, step] = start[:, None] if guess is None else guess[:, step]
            states[:, step, 0] = start
            own_part = self._solve(self._points(step, states), base, weights, states[:, step, 1:])
            rates = np.einsum("sijk,ski->sji", self._inverses, own_part) / own_stretch[:, None]
            memory.store(step, rates)
            start = states[:, step, -1]
        return states

    def _points(self, step: int, states: Array) -> Array:
        """At the nodes of a step, and with p after each. Only the present states are left to fill in."""
        model, first = self._model, self._first
        points = np.concatenate([self._known[:, step], np.repeat(self._p[:, None], STAGES, axis=1)], axis=-1)
        for place, (lag, delay) in enumerate(
            zip(model.lags, first.delays, strict=True), model.columns.lags.start
        ):
            then = self._shares[step] - delay / first.duration
            if lag.variable in model.states and np.any(then > 0):
                steps = np.minimum(self._mesh[1:].searchsorted(then[then > 0]), step - 1)
                basis = lagrange(START_AND_NODES, (then[then > 0] - self._mesh[steps]) / self._lengths[steps])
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
            sizes = np.where(self._model.logarithmic, 1, np.abs(states).max(axis=1, keepdims=True) + TINY)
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
        sets, unknowns = len(states), states[0].size
        points[..., self._model.columns.states] = states
        rates, jacobians = self._model.derived(_linearised)(points.reshape(sets * STAGES, -1), NO_NUMBERS)
        wanted = np.einsum("sijk,ski->sij", weights, rates.reshape(states.shape))
        residual = wanted - own_part.transpose(0, 2, 1)
        # The unknowns run over the states and then the nodes, so that the last axis here is a long one.
        slopes = jacobians.reshape(*states.shape, -1).transpose(0, 2, 3, 1).reshape(sets, -1, 1, unknowns)
        own_part_slopes = np.tile(weights, states.shape[-1]) * slopes
        matrices = np.eye(unknowns) - own_part_slopes.reshape(sets, unknowns, unknowns)
        # Each row is divided by its state's size, or pivoting would let a large state swamp a small one.
        scales = np.repeat(np.maximum(sizes[:, 0], np.abs(residual).max(axis=-1)), STAGES, axis=1)[..., None]
        try:
            change = np.linalg.solve(matrices / scales, residual.reshape(scales.shape) / scales)
        except np.linalg.LinAlgError:
            return np.full(states.shape, np.nan)
        return change.reshape(residual.shape).transpose(0, 2, 1)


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
