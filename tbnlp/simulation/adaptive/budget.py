"""How large an error the next steps may leave, given the sizes that a run has seen so far.

Each state is held to `tol` times its own size, however small: the depth of an epidemic's trough sets the date
of its next wave. For a state that is held as a logarithm, that is an absolute error of `tol`. The rest of
this module is about the cases in which a state's own size is too much to ask.
"""

import numpy as np

from tbnlp.arrays import Array, Mask, finite_or_zero, leading
from tbnlp.simulation.adaptive.allowance import Allowance
from tbnlp.simulation.adaptive.equations import Equations
from tbnlp.simulation.adaptive.landmarks import FIRST_LENGTH
from tbnlp.simulation.adaptive.pace import START_AIM
from tbnlp.simulation.adaptive.radau import TAIL, Samples, at_rest, stage_weights
from tbnlp.simulation.adaptive.step import Steps

_SURVEY = Samples((np.arange(64) + 0.5) / 64)
"""The shares of the horizon at which sizes are taken before the first step. They need only be rough."""
_FIRST_SHARES = 0.6 ** np.arange(40)
"""Of the boldest first step. The last is a billionth, and refusals find any that must be shorter."""
_SMALLEST = 1e-250
"""Below this a state counts as 0. It leaves room for products before numbers underflow."""
_SIGNED_FLOOR = 1e-6
"""A state that can change sign is held to its own size, down to this share of its peak."""
_MEMORY_ROUNDING = 1e-14
"""A state with memory is a difference of terms as large as its peak. This share of those is rounding."""
_LONGEST_MOMENT = 1e-3
"""The share of the horizon within which the first moments of a state hardly matter."""
_STALE = 2
"""A window's errors are allowed by the moment at its start. It ends once a moment is so much shorter."""
_ROUGHEST = 1e-3
"""No step errs by more than this share of a state, however soon the error fades. A pole would pass."""
_BLUR = 0.1
"""A control counts as known to this share of the tolerance."""
_IDLE_CONTROL = 0.01
"""A control that stays near 0 has no size of its own. It takes this share of its range, or of 1 where the
range is wider."""


class ErrorBudget:
    """The errors allowed along one run. `tol` is that of each step, relative to each state's own size.

    `blur` is a row like a point's: the change in each control that is too small to matter, and 0 elsewhere.
    """

    def __init__(self, equations: Equations, tol: float) -> None:
        self._values = values = equations.values
        self._tol = tol
        self._nonnegative = equations.nonnegative
        self._floor_shares = np.where(equations.nonnegative, 0, _SIGNED_FLOOR)
        self._peaks = np.abs(values.initial)
        self._last_at_zero = np.where(values.initial == 0, 0, -np.inf)

        # Before the first step, sizes are taken along states that stay as they are.
        readings = equations.readings(np.array([0, values.duration]), _SURVEY)
        (survey,) = equations.points(readings, at_rest(values.initial, steps=1))
        integrands = finite_or_zero(equations.watched(survey)[:, equations.watched_integrands])
        self._integral_sizes = values.duration * np.abs(integrands).mean(axis=0)
        self.blur = _BLUR * tol * self._control_sizes(survey)
        self._first_rates, entries = equations.linearised(survey[:1])
        (self._moment,) = self._moments(entries[:, equations.pattern.diagonal])

    def first_length(self) -> float:
        """With memory a state starts as x0 + f t^b / Gamma(1 + b), whose error is known before any try."""
        values, operators = self._values, self._values.operators
        if not operators.any_memory or operators.any_instant:
            return FIRST_LENGTH * values.duration
        lengths = FIRST_LENGTH * values.duration * _FIRST_SHARES
        shapes = np.array([stage_weights(operator).sum(axis=1) for operator in operators]).T
        gains = finite_or_zero(operators.stretch(lengths[:, None, None]) * shapes * self._first_rates)
        allowance = self.allowance(np.zeros(len(lengths)), lengths, is_last_resort=False)
        allowed = allowance.errors(values.initial + gains, finite_or_zero(self._first_rates[None]))[:, 0]
        is_too_long = (np.abs(TAIL @ gains) > START_AIM * allowed).any(axis=1)
        return float(lengths[min(leading(is_too_long), len(lengths) - 1)])

    def allowance(self, starts: Array, lengths: Array, *, is_last_resort: bool) -> Allowance:
        """As a last resort, a state that runs out is held to its peak, and not to its own size."""
        starts, lengths = starts[:, None, None], lengths[:, None, None]
        operators = self._values.operators
        is_logarithm = self._values.model.logarithmic
        # A state that starts at 0 has no size yet. What its rate will soon give it stands in.
        is_newborn = starts - self._last_at_zero < self._moment
        # With memory, the error of a short step fades as the kernel does, by this factor within a moment.
        fading = np.maximum(self._moment / lengths, 1) ** (1 - operators.kernel_orders)
        shares = self._tol * fading
        shares = np.where(is_newborn, shares, np.minimum(shares, max(self._tol, _ROUGHEST)))
        rounding = np.where(operators.with_memory, _MEMORY_ROUNDING * self._peaks, 0)
        return Allowance(
            shares=np.where(is_logarithm, 0, shares),
            absolute=np.where(is_logarithm, self._tol, rounding + _SMALLEST),
            floors=self._peaks if is_last_resort else self._peaks * self._floor_shares,
            outlook=np.where(is_newborn, operators.stretch(self._moment), 0),
            lasting=np.minimum(lengths / self._moment, 1),
        )

    def errors_of(self, steps: Steps, *, is_last_resort: bool) -> Array:
        """The largest error of each step's states and integrals, as a multiple of what is allowed.

        An integrand that has no value, or a pole, stops no run. Steps that must be taken anew are left out.
        """
        if is_last_resort:
            return steps.errors
        so_far = self._integral_sizes + np.cumsum(finite_or_zero(steps.integrals), axis=0)
        of_integrals = finite_or_zero(steps.integral_errors / (self._tol * so_far))
        of_integrals[~np.isfinite(steps.integrals)] = 0
        errors = np.maximum(steps.errors, of_integrals.max(axis=1, initial=0))
        # The step after a dip must start from 0.
        ends_in_dip = self._dips(steps.states)[:-1, -1].any(axis=1)
        is_stale = _STALE * self._moments(steps.own_slopes[:-1]) < self._moment
        return errors[: 1 + leading(~(ends_in_dip | is_stale))]

    def record(self, ends: Array, steps: Steps) -> None:
        """Take in the first steps, which are kept and end at these times. Their dips are set to 0."""
        states = steps.states[: len(ends)]
        states[self._dips(states)] = 0
        self._peaks = np.maximum(self._peaks, np.abs(states).max(axis=(0, 1)))
        self._integral_sizes += finite_or_zero(steps.integrals[: len(ends)]).sum(axis=0)
        at_zero = np.where(states[:, -1] == 0, ends[:, None], -np.inf)
        self._last_at_zero = np.maximum(self._last_at_zero, at_zero.max(axis=0))
        self._moment = self._moments(steps.own_slopes[: len(ends)])[-1]

    def _dips(self, states: Array) -> Mask:
        """Where a state that cannot be negative is below 0, by no more than the error allowed at its peak."""
        is_negative = self._nonnegative & (states < 0)
        if not is_negative.any():
            return is_negative
        peaks = np.maximum(self._peaks, np.maximum.accumulate(np.abs(states).max(axis=1, keepdims=True)))
        return is_negative & (states > -self._tol * peaks)

    def _moments(self, own_slopes: Array) -> Array:
        """A moment: the time in which the fastest state changes, but at most `_LONGEST_MOMENT`."""
        fastest = self._values.operators.growth_rates(own_slopes).max(axis=1)
        return 1 / np.maximum(fastest, 1 / (_LONGEST_MOMENT * self._values.duration))

    def _control_sizes(self, points: Array) -> Array:
        """A row like a point's, with the size of each control at these points, and 0 elsewhere."""
        columns = self._values.model.columns
        seen = np.abs(points[:, columns.controls]).max(axis=0)
        least = _IDLE_CONTROL * np.minimum(self._values.control_box.span, 1)
        sizes = np.zeros(columns.width)
        sizes[columns.controls] = np.maximum(seen, least)
        return sizes
