"""The judge's own integrator. No code is shared with tbnlp.

The Caputo equation of order a is solved as x(t) = x0 + integral of k(t - s) f(s) ds, with
k(t) = t^(a - 1)/Gamma(a), by collocation at Radau points on steps of adaptive length. Within a step, f is a
polynomial and the integral is exact. Earlier steps act through a sum of exponentials, the trapezoid rule in
log r for

    k(t) = sin(pi a)/pi * integral from 0 to infinity of r^(-a) exp(-r t) dr.

At order 1 this is Radau IIA.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]
Curve = Callable[[Array], Array]

SHORTEST_STEP = 1e-13
"""As a share of the horizon. Times near the horizon have only three more digits."""

_MOST_STEPS = 200_000
"""Some minutes of work, and a hundred times what 30 years of a fast disease need."""

_MODE_SPACING = 0.45
"""The spacing of the exponentials in log r. The kernel's relative error is about exp(-pi^2/0.45) = 3e-10."""

_NEWTON_PASSES = 8
"""Newton's method needs two to four. Where eight fail, a shorter step is cheaper than going on."""

_NUDGE = 1e-7
"""The relative size of the finite differences in Newton's method: about the root of the rounding error."""


class JudgeError(Exception):
    """The judge's own integration failed."""


@dataclass(frozen=True)
class Resolution:
    """`tolerance` bounds the last Legendre coefficient in each step. The step's error is far smaller."""

    nodes: int
    tolerance: float


RESOLUTIONS = (Resolution(7, 1e-4), Resolution(8, 3e-6), Resolution(10, 1e-8))
"""The nodes differ too, or else two runs whose steps are set by the controls' breaks would be the same."""


@dataclass(frozen=True, kw_only=True)
class Equation:
    """D^order x = rates(t, x, x(t - delay)), with x = initial up to time 0. States run along the last axis.

    `scale(x)` is the size against which each state's error counts. `running(t, x)` is integrated, and errors
    of that integral count against its value so far plus `negligible`. No step crosses one of the `breaks`.
    """

    rates: Callable[[Array, Array, Array], Array]
    initial: Array
    horizon: float
    scale: Callable[[Array], Array]
    running: Callable[[Array, Array], Array]
    negligible: float
    order: float = 1.0
    delay: float = 0.0
    breaks: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Run:
    """`coefficients` holds the states as Legendre series, by step, degree and state."""

    integral: float
    edges: Array
    coefficients: Array

    @property
    def final(self) -> Array:
        return self.coefficients[-1].sum(axis=0)

    def at(self, times: Array) -> Array:
        """The states at these times, by time and state."""
        return _states_at(times, self.edges, self.coefficients)

    def highest(self, state: int) -> float:
        """The maximum of a state: all steps are sampled, and the highest few again and closely."""
        series = self.coefficients[:, :, state].T
        tops = legendre.legval(np.linspace(-1, 1, 33), series).max(axis=1)
        return float(legendre.legval(np.linspace(-1, 1, 4001), series[:, np.argsort(tops)[-20:]]).max())


def _states_at(times: Array, edges: Array, series: Array) -> Array:
    times = np.clip(times, 0, edges[-1])
    step = np.maximum(np.searchsorted(edges, times) - 1, 0)
    shares = (times - edges[step]) / (edges[step + 1] - edges[step])
    basis = legendre.legvander(2 * shares - 1, series.shape[1] - 1)
    return np.einsum("td,tds->ts", basis, series[step])


class _Rule:
    """Collocation at Radau points on a step from 0 to 1."""

    def __init__(self, count: int, order: float) -> None:
        self.nodes = np.append((special.roots_jacobi(count - 1, 1, 0)[0] + 1) / 2, 1)
        to_series = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, count - 1))
        self.weights = to_series[0]
        self.last_coefficient = to_series[-1]
        # Row i integrates k(node i - s) f(s) from 0 to node i. Gauss-Jacobi quadrature is exact for that.
        points, weights = special.roots_jacobi(count, order - 1, 0)
        basis = legendre.legvander(np.outer(self.nodes, points + 1) - 1, count - 1) @ to_series
        self.integrals = (self.nodes[:, None] / 2) ** order * (weights @ basis) / math.gamma(order)
        self.to_series = to_series
        # The states' polynomial also passes through the start of the step.
        self.state_series = np.linalg.inv(legendre.legvander(2 * np.append(0, self.nodes) - 1, count))

    def state_basis(self, shares: Array) -> Array:
        """The weights that give the states at shares of the step from those at its start and nodes."""
        return legendre.legvander(2 * shares - 1, len(self.nodes)) @ self.state_series


class _Memory:
    """What the finished steps add to x. Each mode holds the integral of exp(-r (t - s)) f(s) so far."""

    def __init__(self, equation: Equation, rule: _Rule) -> None:
        self._rule = rule
        self._initial = equation.initial
        order = equation.order
        if order == 1:
            self._decays, self._weights = np.zeros(1), np.ones(1)
        else:
            # Slower modes are constant to nine digits, and are summed into one. Faster ones have died
            # by the first node of the shortest step.
            slowest, fastest = 1e-9 / equation.horizon, 1e3 / (SHORTEST_STEP * equation.horizon)
            decays = np.exp(np.arange(math.log(slowest), math.log(fastest), _MODE_SPACING))
            weights = _MODE_SPACING * math.sin(math.pi * order) / math.pi * decays ** (1 - order)
            self._decays = np.append(0, decays)
            self._weights = np.append(weights[0] / math.expm1((1 - order) * _MODE_SPACING), weights)
        self._modes = np.zeros((len(self._decays), len(equation.initial)))

    def ahead(self, length: float) -> Array:
        """x at the nodes of the next step, if f were 0 on it."""
        fading = np.exp(-length * self._rule.nodes[:, None] * self._decays)
        return self._initial + (fading * self._weights) @ self._modes

    def advance(self, length: float, rates: Array) -> None:
        if len(self._decays) == 1:
            self._modes += length * self._rule.weights @ rates
            return
        # The integral from 0 to 1 of exp(-2 z (1 - s)) P_n(2 s - 1) is a modified Bessel function of z.
        # It fails beyond 1e9, but a mode that has died within 1e-8 of a step is never read again.
        z = np.clip(length * self._decays / 2, 1e-30, 1e8)[:, None]
        moments = np.sqrt(np.pi / (2 * z)) * special.ive(np.arange(len(rates)) + 0.5, z)
        moments *= z / np.maximum(z, length * self._decays[:, None] / 2)
        self._modes *= np.exp(-length * self._decays)[:, None]
        self._modes += length * moments @ (self._rule.to_series @ rates)


@dataclass(frozen=True)
class _Step:
    """States and rates at the nodes, the step's part of the integral, and its error over the tolerance."""

    states: Array
    rates: Array
    integral: float
    excess: float


class _March:
    """An integration under way."""

    def __init__(self, equation: Equation, resolution: Resolution) -> None:
        self._equation = equation
        self._tolerance = resolution.tolerance
        self._rule = _Rule(resolution.nodes, equation.order)
        self._to_rates = np.linalg.inv(self._rule.integrals)
        self._memory = _Memory(equation, self._rule)
        self._state = equation.initial
        self._slope = np.zeros_like(equation.initial)
        unknowns = resolution.nodes * len(equation.initial)
        self._nudges = np.eye(unknowns + 1, unknowns, -1).reshape(unknowns + 1, resolution.nodes, -1)
        self._edges = np.zeros(_MOST_STEPS + 1)
        self._series = np.zeros((_MOST_STEPS, resolution.nodes + 1, len(equation.initial)))
        self._count = 0
        self._integral = 0.0

    @property
    def time(self) -> float:
        return float(self._edges[self._count])

    def run(self) -> Run:
        return Run(self._integral, self._edges[: self._count + 1].copy(), self._series[: self._count].copy())

    def attempt(self, length: float) -> _Step | None:
        """The next step, or None if Newton's method fails on it."""
        equation, rule = self._equation, self._rule
        times = self.time + length * rule.nodes
        base = self._memory.ahead(length)
        integrals = length**equation.order * rule.integrals
        lagged = self._lagged(length)
        states = self._state + length * rule.nodes[:, None] * self._slope
        for _ in range(_NEWTON_PASSES):
            scale = equation.scale(states).max(axis=0)
            trials = states + self._nudges * (_NUDGE * scale)
            defects = (trials - base - integrals @ equation.rates(times, trials, lagged(trials))) / scale
            defects = defects.reshape(len(trials), -1)
            try:
                change = np.linalg.solve((defects[1:] - defects[0]).T / _NUDGE, defects[0])
            except np.linalg.LinAlgError:
                return None
            states = states - change.reshape(states.shape) * scale
            size = np.abs(change).max()
            if not np.isfinite(size):
                return None
            if size < self._tolerance:  # What is left is of the order of its square.
                break
        else:
            return None
        # Rates taken from the states do not magnify what Newton's method left, however stiff they are.
        increments = self._to_rates @ (states - base)
        running = length * equation.running(times, states)
        integral = float(rule.weights @ running)
        errors = np.append(
            rule.last_coefficient @ increments / scale,
            rule.last_coefficient @ running / (abs(self._integral) + abs(integral) + equation.negligible),
        )
        excess = float(np.abs(errors).max()) / self._tolerance
        return _Step(states, increments / length**equation.order, integral, excess) if excess >= 0 else None

    def accept(self, step: _Step, end: float) -> None:
        if self._count == _MOST_STEPS:
            raise JudgeError(f"{_MOST_STEPS} steps reached only t = {self.time:g}.")
        length = end - self.time
        self._memory.advance(length, step.rates)
        self._series[self._count] = self._rule.state_series @ np.vstack([self._state, step.states])
        self._state = step.states[-1]
        self._slope = (step.states[-1] - step.states[-2]) / (length * (1 - self._rule.nodes[-2]))
        self._integral += step.integral
        self._count += 1
        self._edges[self._count] = end

    def _lagged(self, length: float) -> Curve:
        """The delayed states as a function of those at the nodes, since a step may outlast the delay."""
        if not self._equation.delay:
            return lambda states: states
        offsets = length * self._rule.nodes - self._equation.delay
        inside = offsets > 0
        basis = self._rule.state_basis(np.maximum(offsets, 0) / length) * inside[:, None]
        known = np.where(inside[:, None], basis[:, :1] * self._state, self._past(self.time + offsets))
        return lambda states: known + basis[:, 1:] @ states

    def _past(self, times: Array) -> Array:
        if not self._count:
            return self._equation.initial
        return _states_at(times, self._edges[: self._count + 1], self._series)


def integrate(equation: Equation, resolution: Resolution) -> Run:
    """Solve the equation up to its horizon."""
    shortest = SHORTEST_STEP * equation.horizon
    # The kink at time 0 returns after each delay, a little smoother each time.
    stops = np.union1d(equation.breaks, equation.delay * np.arange(1, 5))
    stops = [*stops[stops < equation.horizon - shortest], equation.horizon]
    march = _March(equation, resolution)
    wanted = 1e-6 * equation.horizon
    with np.errstate(all="ignore"):  # A step that overflows is rejected.
        for stop in stops:
            while (left := stop - march.time) > shortest / 2:
                pieces = math.ceil(left / wanted)
                end = stop if pieces == 1 else march.time + left / pieces
                length = end - march.time
                step = march.attempt(length)
                if step is None and length <= shortest:
                    raise JudgeError(f"no step succeeds at t = {march.time:g}.")
                # The error goes as the length to the power of the nodes, where all is smooth.
                factor = 0.3 if step is None else 0.8 * max(step.excess, 1e-30) ** (-1 / resolution.nodes)
                if step is not None and (step.excess <= 1 or length <= shortest):
                    march.accept(step, end)
                    wanted = max(min(factor, 3) * length, wanted if factor > 1 else shortest)
                else:
                    wanted = max(min(max(factor, 0.1), 0.5) * length, shortest / 2)
    return march.run()
