"""The steps of one window, and the error that each leaves.

The error comes from the defect

    d(t) = f(t, x(t)) - q(t),

where x is the step's polynomial for the states, and q the polynomial through the rates at its nodes. d is 0
at the nodes. It is sampled at the checks between them, where a pole, a kink or a short pulse would hide.
The error of a state is the integral of its defect, less what a stiff state forgets of it. The integrands and
the controls have defects too, so that the steps follow them as well. An instant state is also off by c times
its defect at each time.

Arrays run over the steps, then over places within a step, and then over the states or other columns.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array, leading
from tbnlp.model.linearised import Linearised
from tbnlp.properties.instant import continued_root, has_feedback
from tbnlp.simulation.adaptive.allowance import Allowance
from tbnlp.simulation.adaptive.equations import Equations, Readings
from tbnlp.simulation.adaptive.integral_form import Carry, WindowForm
from tbnlp.simulation.adaptive.linear_systems import IdentityMinus, Pattern
from tbnlp.simulation.adaptive.newton import Collocation, Failure, Guess, Newton
from tbnlp.simulation.adaptive.radau import (
    NODES,
    STAGES,
    START_AND_NODES,
    TAIL,
    Samples,
    at_rest,
)

_CHECKS = np.sort(np.r_[START_AND_NODES, (START_AND_NODES[:-1] + NODES) / 2])
"""The shares of a step at which its defect is always sampled: the start, the nodes, and halfway between."""
_USUAL_SAMPLES = Samples(np.r_[NODES, _CHECKS])
_AT_NODES = slice(STAGES)
_AT_CHECKS = slice(STAGES, None)
_AT_START = slice(STAGES, STAGES + 1)
"""A step's samples are its nodes and then its checks, of which the first is its start."""

_RIPPLE = 1 / (4 * STAGES)
"""A defect changes sign at each node, so it adds up over about this share of the step."""


@dataclass(frozen=True, eq=False)
class Steps:
    """The first steps of a window, as far as they have a finite solution.

    For each, `states` are at its start and nodes, `rates` at its nodes, and `points` at all its samples.
    `own_slopes` is the diagonal of the Jacobian at its end. `errors` has the largest in a state, as a
    multiple of what is allowed. For each watched integrand, `integrals` has the integral of its magnitude,
    and `integral_errors` the error in integrating it.
    """

    states: Array
    rates: Array
    carries: list[Carry]
    points: Array
    own_slopes: Array
    errors: Array
    integrals: Array
    integral_errors: Array


class _Checked(NamedTuple):
    """A row for each check: the `defects` of all that is watched, and the `magnitudes` of the integrands."""

    defects: Array
    magnitudes: Array


class Stepper:
    """Takes steps of any length."""

    def __init__(self, equations: Equations, blur: Array) -> None:
        """`blur` is a change of a point's controls that is too small to matter."""
        self._equations = equations
        self._blur = blur
        self._newton = Newton(equations)
        pattern = equations.pattern
        self._present = Pattern(
            pattern.rows[pattern.present], pattern.columns[pattern.present], len(pattern.diagonal)
        )

    def take(
        self, edges: Array, form: WindowForm, marks: list[Array], allowance: Allowance, guess: Guess
    ) -> Steps | Failure:
        """The steps between these times. Their defects are sampled at the times `marks` too."""
        equations = self._equations
        samples = _samples_with(edges, marks)
        readings = equations.readings(edges, samples)
        if equations.values.operators.any_instant:
            solved = self._solve_with_jump(readings, form, allowance, start=guess.states[0, 0])
        else:
            solved = self._newton.solve(readings[_AT_NODES], form, allowance, guess)
        if isinstance(solved, Failure):
            return solved

        points = equations.points(readings, solved.states)
        defects, magnitudes = self._check(points, samples, solved)
        rates, integrands = equations.watched_rates, equations.watched_integrands
        count = leading(np.isfinite(defects[: len(solved.carries), :, rates]).all(axis=(1, 2)))
        if not count:
            return Failure(points[0, _AT_CHECKS])

        # The trapezoid rule over the checks, on a step of length 1.
        checks = samples.shares[..., _AT_CHECKS, None]
        half_gaps = (checks[..., 1:, :] - checks[..., :-1, :]) / 2
        running_defects = np.cumsum(half_gaps * (defects[:, :-1] + defects[:, 1:]), axis=1)
        mean_magnitudes = (half_gaps * (magnitudes[:, :-1] + magnitudes[:, 1:])).sum(axis=1)
        lengths = (edges[1:] - edges[:-1])[:, None]
        errors = self._state_errors(defects[..., rates], running_defects[..., rates], solved, form, allowance)
        return Steps(
            states=solved.states[:count],
            rates=solved.rates[:count],
            carries=solved.carries[:count],
            points=points[:count],
            own_slopes=solved.final_entries[:count, equations.pattern.diagonal],
            errors=errors[:count],
            integrals=(lengths * mean_magnitudes)[:count],
            integral_errors=(lengths * np.abs(running_defects[..., integrands]).max(axis=1))[:count],
        )

    def _solve_with_jump(
        self, readings: Readings, form: WindowForm, allowance: Allowance, start: Array
    ) -> Collocation | Failure:
        """Instant states first jump to their root at the step's start, and must end on that root too.

        Their window has a single step.
        """
        equations, weights = self._equations, form.instant_weights
        linearise = partial(equations.at_instant, readings[_AT_START])
        root = continued_root(start, form.first.smooth, weights, linearise)
        resting = at_rest(root.states, steps=1)
        if not root.is_found:
            return Failure(equations.points(readings[_AT_START], resting)[0], has_no_root=True)

        solved = self._newton.solve(readings[_AT_NODES], form, allowance, Guess(resting))
        if isinstance(solved, Collocation):
            at_end = Linearised(solved.rates[0, -1], equations.jacobian(solved.final_entries[0]))
            if has_feedback(1, weights, solved.states[0, -1], at_end):
                return Failure(equations.points(readings[_AT_NODES], solved.states)[0])
        return solved

    def _check(self, points: Array, samples: Samples, solved: Collocation) -> _Checked:
        """Compare all that is watched with the polynomials through its values at the nodes."""
        rates = self._equations.watched_rates
        integrands = self._equations.watched_integrands
        # One more row has a step's last point with its controls blurred.
        with_blurred = self._equations.watched(np.concatenate([points, points[:, -1:] + self._blur], axis=1))
        watched = with_blurred[:, :-1]
        uncertainty = np.abs(with_blurred[:, -1:] - watched[:, -1:])
        uncertainty[~np.isfinite(uncertainty)] = 0
        uncertainty[..., rates] += solved.noise

        watched[:, _AT_NODES, rates] = solved.rates
        defects = watched[:, _AT_CHECKS] - samples.of_rates[..., _AT_CHECKS, :] @ watched[:, _AT_NODES]
        # Only what exceeds the uncertainty counts. A state that is fed only by a control's trace at its bound
        # has no digits of its own to follow.
        defects -= np.maximum(np.minimum(defects, uncertainty), -uncertainty)

        magnitudes = np.abs(watched[:, _AT_CHECKS, integrands])
        # An integrand with no value at an end of the step counts as unknown in it, so the steps close in.
        is_singular = ~np.isfinite(magnitudes[:, :1] + magnitudes[:, -1:])
        if is_singular.any():
            magnitudes = np.where(is_singular, magnitudes[:, 1:-1].max(axis=1, keepdims=True), magnitudes)
            defects[..., integrands] = np.where(is_singular, magnitudes, defects[..., integrands])
        return _Checked(defects, magnitudes)

    def _state_errors(
        self,
        defects: Array,
        running_defects: Array,
        solved: Collocation,
        form: WindowForm,
        allowance: Allowance,
    ) -> Array:
        """The largest error of a state in each solved step, as a multiple of what is allowed."""
        operators, count = self._equations.values.operators, len(solved.carries)
        allowed = allowance.errors(solved.states, solved.rates)
        undamped = form.stretch * running_defects
        if operators.any_instant:
            undamped = np.concatenate([undamped, allowance.lasting * form.instant_weights * defects], axis=1)
        errors = np.abs(self._damped(undamped[:count], solved.final_entries, form, allowed)).max(axis=1)
        if operators.any_memory:
            # A state can then be rough where its rate is smooth, and is read from its polynomial later.
            starts = np.array([carry.smooth for carry in (form.first, *solved.carries[:-1])])
            smooth_parts = (solved.states[:, 1:] - form.instant_weights * solved.rates)[:count]
            tails = TAIL @ (smooth_parts - starts[:, None])
            errors = np.maximum(errors, np.abs(tails) * operators.with_memory)
        return (errors / allowed[:count, 0]).max(axis=1)

    def _damped(self, errors: Array, entries: Array, form: WindowForm, allowed: Array) -> Array:
        """A stiff state forgets a defect long before it has added up.

        So each row of errors is multiplied by (1 - (c + ripple d h^b) df/dx)^-1, as by a short implicit step.
        """
        pattern = self._equations.pattern
        weights = form.instant_weights + _RIPPLE * form.stretch[:, 0]
        weighted = (weights[:, pattern.rows] * entries)[:, pattern.present]
        systems = IdentityMinus(self._present, weighted, allowed[:, 0])
        return np.array([systems.solve(step, own.T).T for step, own in enumerate(errors)])


def _samples_with(edges: Array, marks: list[Array]) -> Samples:
    """A step with fewer marks than another repeats a check, which changes no sum."""
    most = max(map(len, marks), default=0)
    if not most:
        return _USUAL_SAMPLES
    usual = len(_USUAL_SAMPLES.shares)
    shares = np.full((len(marks), usual + most), NODES[0])
    shares[:, :usual] = _USUAL_SAMPLES.shares
    for own, times, start, end in zip(shares, marks, edges, edges[1:], strict=False):
        own[usual : usual + len(times)] = (times - start) / (end - start)
    shares[:, _AT_CHECKS].sort()
    return Samples(shares)
