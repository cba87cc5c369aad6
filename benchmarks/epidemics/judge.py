"""What given controls truly cost, and the verdict on a solver's answer. No code is shared with tbnlp.

The Caputo equation of order a is solved as x(t) = x0 + integral of k(t - s) f(s) ds, with
k(t) = t^(a - 1)/Gamma(a), by collocation at Radau points on steps of adaptive length. Within a step, f is a
polynomial and the integral is exact. Earlier steps act through a sum of exponentials, the trapezoid rule in
log r for

    k(t) = sin(pi a)/pi * integral from 0 to infinity of r^(-a) exp(-r t) dr.

At order 1 this is Radau IIA, and the infected are integrated as logarithms, so no trough is too deep. Below
order 1 there is no chain rule, and no need of one: memory keeps the infected from falling faster than a
power of t.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special
from scipy.interpolate import PPoly

if TYPE_CHECKING:
    from tbnlp import Solution

    from .draws import Draw

Array = NDArray[np.float64]
Curve = Callable[[Array], Array]

# The integrator

_SHORTEST_STEP = 1e-13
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
    coefficients: Array

    @property
    def final(self) -> Array:
        return self.coefficients[-1].sum(axis=0)

    def highest(self, state: int) -> float:
        """The maximum of a state: all steps are sampled, and the highest few again and closely."""
        series = self.coefficients[:, :, state].T
        tops = legendre.legval(np.linspace(-1, 1, 33), series).max(axis=1)
        return float(legendre.legval(np.linspace(-1, 1, 4001), series[:, np.argsort(tops)[-20:]]).max())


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
            slowest, fastest = 1e-9 / equation.horizon, 1e3 / (_SHORTEST_STEP * equation.horizon)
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
        return Run(self._integral, self._series[: self._count].copy())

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
        edges = self._edges[: self._count + 1]
        times = np.clip(times, 0, self.time)
        step = np.maximum(np.searchsorted(edges, times) - 1, 0)
        shares = (times - edges[step]) / (edges[step + 1] - edges[step])
        basis = legendre.legvander(2 * shares - 1, len(self._rule.nodes))
        return np.einsum("td,tds->ts", basis, self._series[step])


def integrate(equation: Equation, resolution: Resolution) -> Run:
    """Solve the equation up to its horizon."""
    shortest = _SHORTEST_STEP * equation.horizon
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


# The epidemic

_STAND_IN_FOR_ZERO = 1e-8
"""A logarithm cannot start from 0, so it starts from this share of the seed. That adds as much error."""

_PIECES = 32
"""Cubics for each element of a control. Only that in which it meets a bound is inexact, by about 1/32^2."""

_LEAST_ERROR = 1e-7
"""Added to the judge's relative error, for what all resolutions share: the stand-in for 0, and the pieces."""

_WANTED_ERROR = 1e-5
"""Where two resolutions differ by more than this share, the next one is run."""


@dataclass(frozen=True)
class Controls:
    """A function of time for each control, by name, and the times at which they may jump or kink."""

    curves: Mapping[str, Curve]
    breaks: Array = field(default_factory=lambda: np.empty(0))


def constant(draw: "Draw", *shares: float) -> Controls:
    """Each control at a share of its upper bound. A single share holds for all."""

    def level(value: float) -> Curve:
        return lambda times: np.full_like(times, value)

    pairs = zip(draw.controls, itertools.cycle(shares))
    return Controls({control.name: level(share * control.upper) for control, share in pairs})


def controls_of(draw: "Draw", solution: "Solution") -> Controls:
    """A solution's controls, sampled once and rebuilt as cubics, within their bounds."""
    edges = _elements(solution)
    cuts = np.append(np.linspace(edges[:-1], edges[1:], _PIECES, endpoint=False, axis=1), edges[-1])
    lengths = np.diff(cuts)
    shares = (legendre.leggauss(4)[0] + 1) / 2  # No sample lies on an edge, where a control has two values.
    times = cuts[:-1] + shares[:, None] * lengths

    def rebuilt(name: str, upper: float) -> Curve:
        cubics = np.linalg.solve(np.vander(shares), solution.sample(name, times))
        curve = PPoly(cubics / lengths ** np.arange(3, -1, -1)[:, None], cuts)
        # A step's last node is its end, and must see the element that the step lies in.
        return lambda times: curve(times * (1 - _SHORTEST_STEP)).clip(0, upper)

    return Controls({control.name: rebuilt(control.name, control.upper) for control in draw.controls}, edges)


def _elements(solution: "Solution") -> Array:
    """The edges between a solution's polynomials. A Gauss solution's `t` has its nodes and both ends."""
    edges = solution.t
    horizon = edges[-1]
    if solution.method == "gauss":
        nodes = edges[1:-1].reshape(solution.steps, -1)
        halves = (nodes[:, -1] - nodes[:, 0]) / (2 * legendre.leggauss(nodes.shape[1])[0][-1])
        starts, ends = nodes.mean(axis=1) - halves, nodes.mean(axis=1) + halves
        if np.abs(np.append(starts, horizon) - np.append(0, ends)).max() > 10 * _SHORTEST_STEP * horizon:
            raise JudgeError("solution.t does not hold the Gauss points of solution.steps elements.")
        edges = np.append(starts, horizon)
    least = 10 * _PIECES * _SHORTEST_STEP * horizon  # Shorter elements could not be cut into pieces.
    inner = edges[1:-1][(np.diff(edges)[:-1] > least) & (edges[1:-1] < horizon - least)]
    return np.concatenate([[0], inner, [horizon]])


class _Epidemic:
    """A draw's equations in shares of the population. The recovered are whoever is left."""

    def __init__(self, draw: "Draw", controls: Controls) -> None:
        self._draw = draw
        self._controls = controls
        self._in_logarithms = draw.order == 1
        self._seed = draw.infectious / draw.people
        start = {"S": 1 - self._seed - draw.exposed / draw.people, "I": self._seed}
        if draw.incubation is not None:
            start["E"] = draw.exposed / draw.people
        if draw.vectors is not None:
            start |= {"U": draw.vectors.per_person, "V": 0.0}
        self._column = {name: column for column, name in enumerate(start)}
        self._infected = np.array([name in "EIV" for name in start])
        self._initial = np.array(list(start.values()))
        if self._in_logarithms:
            logarithms = np.log(np.maximum(self._initial, _STAND_IN_FOR_ZERO * self._seed))
            self._initial = np.where(self._infected, logarithms, self._initial)
        self._times = np.empty(0)
        self._levels: dict[str, Array] = {}

    def equation(self) -> Equation:
        draw = self._draw
        # The least that a cost can matter: the seed's own illness, or the verdict's floor.
        own_illness = draw.size * self._seed * min(draw.recovery ** (-1 / draw.order), draw.horizon)
        return Equation(
            rates=self._rates,
            initial=self._initial,
            horizon=draw.horizon,
            scale=self._scale,
            running=self._running,
            negligible=_ZERO_FLOOR * draw.full_cost if draw.costs_alone else own_illness,
            order=draw.order,
            delay=draw.delay,
            breaks=self._controls.breaks,
        )

    def peak(self, run: Run) -> float:
        return self._draw.size * float(self._share(np.float64(run.highest(self._column["I"]))))

    def _share(self, infected: Array) -> Array:
        return np.exp(infected) if self._in_logarithms else infected

    def _inflow(self, source: Array, target: Array) -> Array:
        """What a flow of `source` adds to the rate of the infected state `target`."""
        return np.exp(source - target) if self._in_logarithms else source

    def _levels_at(self, times: Array) -> dict[str, Array]:
        if times is not self._times:  # All passes of Newton's method ask for the same.
            self._times = times
            self._levels = {name: curve(times) for name, curve in self._controls.curves.items()}
        return self._levels

    def _scale(self, states: Array) -> Array:
        # Susceptibles below a hundredth sustain no outbreak, and fractional troughs stay near the seed's
        # millionth or above, so smaller values need no digits of their own.
        infected = 1.0 if self._in_logarithms else np.abs(states) + 1e-6 * self._seed
        return np.where(self._infected, infected, np.abs(states) + 0.01)

    def _running(self, times: Array, states: Array) -> Array:
        draw, levels = self._draw, self._levels_at(times)
        costs = sum(control.weight * levels[control.name] ** 2 for control in draw.controls)
        burden = 0.0 if draw.costs_alone else draw.size * self._share(states[:, self._column["I"]])
        return np.zeros_like(times) + costs + burden

    def _rates(self, times: Array, states: Array, lagged: Array) -> Array:
        draw, levels = self._draw, self._levels_at(times)
        x = {name: states[..., column] for name, column in self._column.items()}
        spreaders = lagged[..., self._column["I"]]
        source = spreaders if draw.vectors is None else x["V"]
        contact = draw.transmission * (1 - levels.get("distancing", 0.0))
        if (seasons := draw.seasons) is not None:
            angle = 2 * np.pi * (times / seasons.year - seasons.phase)
            contact = contact * (1 + seasons.amplitude * np.cos(angle))
        exposure = contact * x["S"]

        def infected(name: str, gain: Array | float, origin: Array, loss: Array | float) -> Array:
            """The rate of an infected state that gains `gain` times `origin`, and loses `loss` a head."""
            outflow = loss if self._in_logarithms else loss * x[name]
            return gain * self._inflow(origin, x[name]) - outflow

        leaving = draw.births + levels.get("vaccination", 0.0)
        rates = {"S": draw.births - exposure * self._share(source) - leaving * x["S"]}
        if draw.waning:
            ill = sum(self._share(x[name]) for name in "EI" if name in x)
            rates["S"] += draw.waning * (1 - x["S"] - ill)
        removal = draw.recovery + draw.births + levels.get("treatment", 0.0)
        if draw.incubation is None:
            rates["I"] = infected("I", exposure, source, removal)
        else:
            rates["E"] = infected("E", exposure, source, draw.incubation + draw.births)
            rates["I"] = infected("I", draw.incubation, x["E"], removal)
        if (vectors := draw.vectors) is not None:
            death = vectors.death + levels.get("spraying", 0.0)
            biting = vectors.transmission * x["U"]
            rates["U"] = vectors.death * vectors.per_person - biting * self._share(spreaders) - death * x["U"]
            rates["V"] = infected("V", biting, spreaders, death)
        return np.stack([rates[name] for name in self._column], axis=-1)


@dataclass(frozen=True)
class Outcome:
    """The objective and the peak of I under some controls, in the problem's units."""

    cost: float
    peak: float


@dataclass(frozen=True)
class Truth(Outcome):
    """An outcome with its absolute errors: the change from the resolution before."""

    cost_error: float
    peak_error: float


def survey(draw: "Draw", controls: Controls, resolution: Resolution = RESOLUTIONS[0]) -> Outcome:
    """The outcome at one resolution, by default the quickest."""
    epidemic = _Epidemic(draw, controls)
    run = integrate(epidemic.equation(), resolution)
    return Outcome(run.integral, epidemic.peak(run))


def truth(draw: "Draw", controls: Controls) -> Truth:
    """The outcome of these controls, to about five digits or better."""
    outcomes = (survey(draw, controls, resolution) for resolution in RESOLUTIONS)
    for coarse, fine in itertools.pairwise(outcomes):
        cost_error = abs(fine.cost - coarse.cost) + _LEAST_ERROR * fine.cost
        peak_error = abs(fine.peak - coarse.peak) + _LEAST_ERROR * fine.peak
        # A peak is only compared with a cap, and to 2%.
        peak_settled = draw.cap is None or peak_error <= 10 * _WANTED_ERROR * fine.peak
        if cost_error <= _WANTED_ERROR * fine.cost and peak_settled:
            break
    return Truth(fine.cost, fine.peak, cost_error, peak_error)


# The verdict

Verdict = Literal["right", "rough", "local", "refused", "wrong", "crashed", "unjudged"]

_USEFUL_ERROR = 0.02
"""The largest relative estimate of a right answer: about the two digits that a paper would quote."""

_ESTIMATE_FACTOR = 3
"""The manual promises a true error within three times the estimate."""

_ROUNDING = 1e-9
"""The share of the objective that rounding may take, where the estimate is smaller still."""

_CAP_TOLERANCE = 0.02
"""The share by which I may pass its cap: about what a plot would show."""

_LOCAL_MARGIN = 0.03
"""A constant control must be cheaper by this share. It exceeds the 2% by which a right answer may be off."""

_ZERO_FLOOR = 1e-6
"""Where the optimum is 0, nothing is small against it. This share of the cost of full control counts as 0."""

_CONSTANT_SHARES = (0, 0.1, 0.25, 0.5, 0.75, 1)
"""The rivals of an answer, as shares of the upper bounds. Each costs a run, so they are few."""

_JUDGEABLE = 0.005
"""Beyond this relative error, as in chaos, the judge cannot tell whether an answer is within 2%."""


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a solver claims. `cap_price` is d objective / d cap."""

    objective: float
    error: float
    controls: Controls
    warned: bool = False
    cap_price: float = 0.0


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    truth: Truth
    reason: str = ""


def judge(draw: "Draw", answer: Answer) -> Judgement:
    """The first of these that applies.

    rough: the solver warned.
    wrong: the controls pass the cap by over 2%, or their true cost is over three estimates off.
    unjudged: the judge's own error is too large to say more.
    rough: the estimate holds, but exceeds 2%.
    local: a constant control that meets the cap is clearly cheaper.
    right: none of these.
    """
    true = truth(draw, answer.controls)
    if answer.warned:
        return Judgement("rough", true)
    if draw.cap is not None and true.peak - true.peak_error > (1 + _CAP_TOLERANCE) * draw.cap:
        return Judgement("wrong", true, f"the peak is {true.peak / draw.cap:.3g} times the cap")

    floor = _ZERO_FLOOR * draw.full_cost if _optimum_is_zero(draw) else 0.0
    size = abs(answer.objective)
    allowed = _ESTIMATE_FACTOR * answer.error + true.cost_error + _ROUNDING * size + floor
    gap = _unexplained_gap(draw, answer, true)
    if not gap <= allowed:  # So that NaN fails.
        return Judgement("wrong", true, f"off by {gap:.2g}, where {allowed:.2g} is allowed")

    peak_unsure = draw.cap is not None and true.peak_error > _JUDGEABLE * draw.cap
    if peak_unsure or true.cost_error > _JUDGEABLE * true.cost + floor:
        return Judgement("unjudged", true, "the judge's resolutions disagree")
    if answer.error > _USEFUL_ERROR * size + floor:
        return Judgement("rough", true, f"the estimate exceeds {_USEFUL_ERROR:.0%}")
    to_beat = (1 - _LOCAL_MARGIN) * (answer.objective - _ESTIMATE_FACTOR * answer.error) - floor
    for share in _CONSTANT_SHARES:
        if (cost := _cost_if_cheaper(draw, share, to_beat)) is not None:
            return Judgement("local", true, f"a constant {share:.0%} of full control costs {cost:.6g}")
    return Judgement("right", true)


def _optimum_is_zero(draw: "Draw") -> bool:
    return draw.costs_alone and (draw.cap is None or survey(draw, constant(draw, 0)).peak <= draw.cap)


def _unexplained_gap(draw: "Draw", answer: Answer, true: Truth) -> float:
    """The distance from the objective to the true cost, less what missing the cap is worth.

    Controls that pass a binding cap are cheaper than the optimum, by up to the shadow price times the
    breach, and those that stay below it are dearer. So the objective may lie anywhere between the true cost
    and that corrected one, but gains nothing on the other side. The price is the solver's own word, so the
    correction is limited to 2% of the cap, and to 2% of the cost.
    """
    worth = 0.0
    if draw.cap is not None:
        breach = np.clip(true.peak - draw.cap, -_CAP_TOLERANCE * draw.cap, _CAP_TOLERANCE * draw.cap)
        most = _USEFUL_ERROR * true.cost
        worth = float(np.clip(abs(answer.cap_price) * breach, -most, most))
    lowest, highest = sorted([true.cost, true.cost + worth])
    return abs(answer.objective - float(np.clip(answer.objective, lowest, highest)))


def _cost_if_cheaper(draw: "Draw", share: float, to_beat: float) -> float | None:
    """The cost of a constant control, if it certainly meets the cap and costs less than `to_beat`."""
    if share**2 * draw.full_cost >= to_beat:
        return None
    cap = math.inf if draw.cap is None else draw.cap
    quick = survey(draw, constant(draw, share))
    if quick.cost >= to_beat or quick.peak > cap:
        return None
    true = truth(draw, constant(draw, share))
    return true.cost if true.cost + true.cost_error < to_beat and true.peak + true.peak_error <= cap else None
