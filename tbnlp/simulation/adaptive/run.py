"""The loop of the adaptive integrator: try a window of steps, and keep those up to the first that fails.

NumPy takes about as long for a few steps as for one, so a window is far cheaper than its steps one by one.
"""

import numpy as np

from tbnlp.arrays import Array, leading
from tbnlp.properties.diagnosis import explain_not_finite
from tbnlp.properties.instant import explain_lost_root, no_root_text
from tbnlp.results.piecewise import Piecewise
from tbnlp.simulation.adaptive import SimulationError
from tbnlp.simulation.adaptive.budget import ErrorBudget
from tbnlp.simulation.adaptive.equations import Equations
from tbnlp.simulation.adaptive.integral_form import IntegralForm, Reached, WindowForm
from tbnlp.simulation.adaptive.landmarks import Landmarks
from tbnlp.simulation.adaptive.newton import Failure, Guess
from tbnlp.simulation.adaptive.pace import Headway, Pace
from tbnlp.simulation.adaptive.radau import START_AND_NODES, at_rest
from tbnlp.simulation.adaptive.step import Stepper, Steps

_SHORTEST = 1e-14
"""The shortest step, as a share of the time that has passed. Below it, rounding merges the nodes."""
_SHORTEST_AT_START = 1e-24
"""The shortest step as a share of the horizon. With memory a state starts as t^b, which takes tiny steps."""
_LARGEST_LOGARITHM = 700
"""A little above this, the exponential overflows."""


class AdaptiveRun:
    """One run from time 0 to the horizon. `tol` is the error allowed in each step, relative to each state.

    Every time in `stops` ends a step. After `most_tries` steps, kept or refused, the run gives up. `near` has
    the states of an earlier run of the same equations, from which Newton's method starts.
    """

    def __init__(
        self, equations: Equations, tol: float, stops: Array, most_tries: int, near: Piecewise | None = None
    ) -> None:
        self._equations = equations
        self._values = values = equations.values
        self._tries_left = most_tries
        self._near = near
        self._shortest_at_start = _SHORTEST_AT_START * values.duration
        self._landmarks = Landmarks(equations, tol, stops)
        self._headway = Headway(values.duration, has_switch=bool(values.model.translator.jumps.of_variables))
        self._form = IntegralForm(values.operators, values.initial, self._shortest_at_start, values.duration)
        self._budget = ErrorBudget(equations, tol)
        self._pace = Pace(
            values, first_length=self._budget.first_length() if near is None else values.duration
        )
        self._stepper = Stepper(equations, self._budget.blur)
        self._time = 0.0
        self._states = values.initial.copy()
        self._reached = self._form.start
        self._last_try = Failure(np.empty((0, values.model.columns.width)))
        """This may explain a failure."""

    def to_horizon(self) -> Piecewise:
        """The states over the whole horizon."""
        while self._tries_left > 0 and not self._headway.is_crawling:
            shortest = max(_SHORTEST * self._time, self._shortest_at_start)
            is_last_resort = self._pace.wanted <= shortest
            edges = self._pace.window(self._time, shortest, self._landmarks)
            has_moved = self._try(edges, is_last_resort=is_last_resort)
            if self._time == self._values.duration:
                return self._equations.past.curve()
            if not has_moved and (is_last_resort or self._last_try.has_no_root):
                break
        raise self._stopped()

    def _try(self, edges: Array, *, is_last_resort: bool) -> bool:
        """Whether any step of the window between these times was kept."""
        lengths = edges[1:] - edges[:-1]
        form = WindowForm(self._form, lengths, self._reached)
        allowance = self._budget.allowance(edges[:-1], lengths, is_last_resort=is_last_resort)
        # Where the earlier run's states have failed as a start, they may be what is at fault.
        guess = self._guess(edges, None if is_last_resort or self._pace.follows_refusal else self._near)
        steps = self._stepper.take(edges, form, self._landmarks.marks_in(edges), allowance, guess)
        if isinstance(steps, Failure):
            self._last_try, errors = steps, np.array([np.inf])
        else:
            errors = self._budget.errors_of(steps, is_last_resort=is_last_resort)

        kept = leading(errors <= 1)
        if isinstance(steps, Steps):
            self._last_try = Failure(steps.points[min(kept, len(errors) - 1)])
            if kept:
                self._keep(edges[: kept + 1], steps)
        judged = errors[: kept + 1]
        self._pace.after_window(edges, judged)
        self._tries_left -= len(judged)
        if kept < len(judged):
            self._headway.count_try(self._time, reached_stop=False)
        return kept > 0

    def _guess(self, edges: Array, near: Piecewise | None) -> Guess:
        if near is None:
            return Guess(at_rest(self._states, len(edges) - 1))
        times = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * START_AND_NODES
        states = near(times.ravel()).reshape(*times.shape, -1)
        states[0, 0] = self._states
        return Guess(states, is_near=True)

    def _keep(self, edges: Array, steps: Steps) -> None:
        """The first steps, which lie between these times."""
        ends = edges[1:]
        last = len(ends) - 1
        states = steps.states[: len(ends)]
        if self._values.model.logarithms:
            logarithms = states[..., self._values.model.logarithmic].max(axis=(1, 2))
            finite = leading(logarithms <= _LARGEST_LOGARITHM)
            if finite < len(ends):
                if finite:
                    self._time, self._states = float(ends[finite - 1]), states[finite - 1, -1]
                raise self._stopped()

        before_dips = states[last, -1].copy()
        self._budget.record(ends, steps)
        self._equations.past.append(ends, states)
        self._time = float(ends[last])
        self._states = states[last, -1]
        carry = steps.carries[last]
        carry = carry._replace(smooth=carry.smooth + (self._states - before_dips))
        self._reached = Reached(carry, edges[-1] - edges[-2], steps.rates[last])
        for end in ends.tolist():
            self._headway.count_try(end, reached_stop=self._landmarks.is_stop(end))

    def _lost_root(self) -> str | None:
        last = self._last_try
        if last.has_no_root:
            return no_root_text(self._values, last.points[0])
        return explain_lost_root(self._values, last.points)

    def _stopped(self) -> SimulationError:
        """The error that names a formula with no value, or else the state that has moved the most."""
        values = self._values
        if cause := explain_not_finite(values, self._last_try.points) or self._lost_root():
            return SimulationError(f"The simulation stopped. {cause}")
        states, initial = values.users_states(
            np.array([self._states, values.initial]), np.array([self._time, 0])
        )
        k = int(np.argmax(np.abs(states - initial) / (np.abs(initial) + 1)))
        return SimulationError(
            f"The simulation stopped at t = {values.time_text(self._time)}, "
            f"where {values.model.states[k]} = {states[k]:.6g}: "
            "the states or their rates grow without bound there, or change too fast for any step."
        )
