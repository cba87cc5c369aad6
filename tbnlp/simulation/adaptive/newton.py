"""Newton's method for the states x at the nodes of each step of a window.

With A for `WindowForm.own_part`, a step has

    x = base + A f(x),     and each iteration solves     (1 - A df/dx) change = base + A f - x.

f and df/dx are taken on all steps at once. The changes are found one step after the other, since each moves
the bases of those after it. The unknowns of a step run over the nodes, and within each node over the states.
"""

from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array, leading
from tbnlp.model.symbolic import Model
from tbnlp.simulation.adaptive.allowance import Allowance
from tbnlp.simulation.adaptive.equations import Equations, JacobianPattern, Readings, SparseLinearised
from tbnlp.simulation.adaptive.integral_form import Carry, WindowForm
from tbnlp.simulation.adaptive.linear_systems import IdentityMinus, Pattern
from tbnlp.simulation.adaptive.radau import STAGES

_MOST_ITERATIONS = 10
"""Where these do not settle the states, the run tries a shorter step, which starts nearer to its solution."""
_FREE_ITERATIONS = 3
"""In so many iterations the changes may grow, since the start is crude. After them, growth is divergence."""
_LEFT_OVER = 0.01
"""Newton's method may leave this share of the allowed error."""
_NEARLY_THERE = 10
"""From a start this many allowed errors off, one iteration squares what is left. If not, the defect shows."""
_EPSILON = np.finfo(float).eps
_ROUNDING = 16 * _EPSILON
"""The rounding error of a rate, as a share of its terms, with a margin for the many operations in it."""


class Guess(NamedTuple):
    """`states` at the start and nodes of each step, of which the very first are known.

    It `is_near` if the others are those of an earlier run.
    """

    states: Array
    is_near: bool = False


class Collocation(NamedTuple):
    """A window whose first steps are solved. Those have a carry for the step after them.

    For each step, `states` are at its start and nodes, and `rates` at its nodes. `final_entries` are those of
    the Jacobian at its end, and `noise` is the rounding error of each rate.
    """

    carries: list[Carry]
    states: Array
    rates: Array
    final_entries: Array
    noise: Array


class Failure(NamedTuple):
    """A first step with no finite solution. The `points` that were last read may tell why.

    It `has_no_root` if the equation of the instant states has none at the first of them.
    """

    points: Array
    has_no_root: bool = False


class _Sweep(NamedTuple):
    """One iteration. The arrays run over all steps, and are 0 in those that were given up."""

    carries: list[Carry]
    own_parts: Array
    residuals: Array
    changes: Array


class Newton:
    """Solves the windows of one run."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._pattern = pattern = equations.pattern
        self._state_columns = equations.values.model.columns.states
        self._present_columns = pattern.columns[pattern.present]
        present_rows = pattern.rows[pattern.present]
        self._by_row = present_rows.argsort()
        self._first_of_rows = present_rows[self._by_row].searchsorted(np.arange(len(pattern.diagonal)))

    def solve(
        self, readings: Readings, form: WindowForm, allowance: Allowance, guess: Guess
    ) -> Collocation | Failure:
        """`readings` are at the nodes."""
        states = guess.states.copy()
        hopeful = len(states)
        last_sizes = np.full(hopeful, np.inf)
        for iteration in range(_MOST_ITERATIONS):
            points = self._equations.points(readings, states)
            linearised = self._equations.linearised(points)
            hopeful = leading(np.isfinite(linearised.rates[:hopeful]).all(axis=(1, 2)))
            if not hopeful:
                break
            if iteration == 0:
                allowed = allowance.errors(states, linearised.rates)
            noise = self._noise(points, linearised)

            systems = self._systems(readings, form, linearised.entries[:hopeful], allowed[:hopeful])
            sweep = _swept(form, systems, states[:hopeful], form.own_part(linearised.rates))
            allowed = allowance.errors(states, linearised.rates)
            residual_noise = (form.instant_weights + form.stretch) * noise + _EPSILON * np.abs(states[:, 1:])
            sizes = _sizes_of(sweep.changes / allowed, counts=np.abs(sweep.residuals) > residual_noise)

            is_lost = (sizes == np.inf) | ((sizes >= last_sizes) & (iteration >= _FREE_ITERATIONS))
            is_settled = (sizes <= _LEFT_OVER) | _rest_is_slight(sizes, last_sizes)
            if iteration == 0:
                is_settled = sizes <= (_NEARLY_THERE if guess.is_near else _LEFT_OVER)
            is_lost &= ~is_settled  # While other steps settle, rounding alone moves this one.
            hopeful = leading(~is_lost[:hopeful])
            settled = leading(is_settled[:hopeful])
            if not hopeful:
                break
            states[hopeful:] = guess.states[hopeful:]
            if settled == hopeful or (settled and iteration + 1 == _MOST_ITERATIONS):
                # In a stiff state f at the nodes magnifies what Newton's method has left. These rates do not.
                rates = form.rates_for(sweep.own_parts)
                return Collocation(sweep.carries[:settled], states, rates, linearised.entries[:, -1], noise)
            last_sizes = sizes
        return Failure(points[0])

    def _noise(self, points: Array, linearised: SparseLinearised) -> Array:
        """The rounding error of each rate. Its terms are about as large as each state times its slope."""
        states = points[..., self._state_columns]
        products = linearised.entries[..., self._pattern.present] * states[..., self._present_columns]
        largest = np.abs(products).max(axis=1, keepdims=True)
        terms = np.add.reduceat(largest[..., self._by_row], self._first_of_rows, axis=-1)
        return _ROUNDING * (np.abs(linearised.rates).max(axis=1, keepdims=True) + terms)

    def _systems(self, readings: Readings, form: WindowForm, entries: Array, allowed: Array) -> IdentityMinus:
        """M is A df/dx: the derivative of what a step adds, in the states at its nodes."""
        pattern, has_overlaps = self._pattern, bool(readings.overlaps)
        blocks = form.own_part_slopes(entries, pattern.rows)
        for lag, of_lag in pattern.by_lag.items() if has_overlaps else ():
            # The states at the start are no unknowns.
            from_nodes = (
                readings.overlaps[lag][0, :, 1:] if lag in readings.overlaps else np.zeros((STAGES,) * 2)
            )
            blocks[:, of_lag] = blocks[:, of_lag] @ from_nodes
        if pattern.by_lag and not has_overlaps:
            blocks = blocks[:, pattern.present]
        scales = np.concatenate([allowed[:, 0]] * STAGES, axis=1)
        model = self._equations.values.model
        return IdentityMinus(model.derived(_block_pattern, pattern, has_overlaps), blocks, scales)


def _block_pattern(model: Model, pattern: JacobianPattern, with_lags: bool) -> Pattern:
    """Each entry of the Jacobian of f gives a block of M, from all nodes to all nodes."""
    is_used = pattern.present | with_lags
    state_count = len(model.states)
    first_of_node = state_count * np.arange(STAGES)
    rows, columns = np.broadcast_arrays(
        pattern.rows[is_used, None, None] + first_of_node[:, None],
        pattern.columns[is_used, None, None] + first_of_node,
    )
    return Pattern(rows, columns, STAGES * state_count)


def _swept(form: WindowForm, systems: IdentityMinus, states: Array, wanted: Array) -> _Sweep:
    """Improve the states of some first steps in place. `wanted` is A f, on all steps."""
    sweep = _Sweep([], *np.zeros((3, *wanted.shape)))
    carry = form.first
    for step, at_nodes in enumerate(states[:, 1:]):
        base = form.base(step, carry)
        # The change makes up for the rounding of this, so the own part of a tiny step keeps its digits.
        own_part = at_nodes - base
        sweep.residuals[step] = residual = wanted[step] - own_part
        sweep.changes[step] = change = systems.solve(step, residual.reshape(-1, 1)).reshape(residual.shape)
        sweep.own_parts[step] = own_part = own_part + change
        np.add(base, own_part, out=at_nodes)
        carry = form.carried(step, carry, own_part, end=at_nodes[-1].copy())
        sweep.carries.append(carry)
    states[1:, 0] = states[:-1, -1]
    return sweep


def _sizes_of(multiples: Array, counts: Array) -> Array:
    """For each step, the largest change that counts, of these multiples of the allowed error.

    It is infinite if any change has no value.
    """
    sizes = np.abs(multiples * counts.any(axis=1, keepdims=True)).max(axis=(1, 2))
    return np.where(np.isnan(sizes), np.inf, sizes)


def _rest_is_slight(sizes: Array, last_sizes: Array) -> Array:
    """Whether the changes still to come may be left. They are at most those of a geometric series."""
    return sizes * sizes <= _LEFT_OVER * (last_sizes - sizes)
