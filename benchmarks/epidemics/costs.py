"""What given controls truly cost in a drawn epidemic.

At order 1 the infected are integrated as logarithms, so no trough is too deep. Below order 1 there is no
chain rule, and no need of one: memory keeps the infected from falling faster than a power of t.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PPoly

from tbnlp import Solution

from .integrator import (
    RESOLUTIONS,
    SHORTEST_STEP,
    Array,
    Curve,
    Equation,
    JudgeError,
    Resolution,
    Run,
    integrate,
)
from .model import Draw

ZERO_FLOOR = 1e-6
"""Where the optimum is 0, nothing is small against it. This share of the cost of full control counts as 0."""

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


def constant(draw: Draw, *shares: float) -> Controls:
    """Each control at a share of its upper bound. A single share holds for all."""

    def level(value: float) -> Curve:
        return lambda times: np.full_like(times, value)

    pairs = zip(draw.controls, itertools.cycle(shares))
    return Controls({control.name: level(share * control.upper) for control, share in pairs})


def stepwise(draw: Draw, edges: Array, levels: Array) -> Controls:
    """Controls that are constant between the edges. `levels` has a row for each control."""

    def curve(row: Array) -> Curve:
        # A step's last node is its end, and must see the piece that the step lies in.
        return lambda times: row[np.searchsorted(edges[1:-1], times * (1 - SHORTEST_STEP))]

    pairs = zip(draw.controls, levels, strict=True)
    return Controls({control.name: curve(row.clip(0, control.upper)) for control, row in pairs}, edges)


def controls_of(draw: Draw, solution: Solution) -> Controls:
    """A solution's controls, sampled once and rebuilt as steps or cubics, within their bounds."""
    if draw.hold is not None:
        edges = np.append(np.arange(0, draw.horizon * (1 - SHORTEST_STEP), draw.hold), draw.horizon)
        middles = (edges[:-1] + edges[1:]) / 2
        return stepwise(
            draw, edges, np.array([solution.sample(each.name, middles) for each in draw.controls])
        )
    edges = _elements(solution)
    cuts = np.append(np.linspace(edges[:-1], edges[1:], _PIECES, endpoint=False, axis=1), edges[-1])
    lengths = np.diff(cuts)
    shares = (legendre.leggauss(4)[0] + 1) / 2  # No sample lies on an edge, where a control has two values.
    times = cuts[:-1] + shares[:, None] * lengths

    def rebuilt(name: str, upper: float) -> Curve:
        cubics = np.linalg.solve(np.vander(shares), solution.sample(name, times))
        curve = PPoly(cubics / lengths ** np.arange(3, -1, -1)[:, None], cuts)
        # A step's last node is its end, and must see the element that the step lies in.
        return lambda times: curve(times * (1 - SHORTEST_STEP)).clip(0, upper)

    return Controls({control.name: rebuilt(control.name, control.upper) for control in draw.controls}, edges)


def _elements(solution: Solution) -> Array:
    """The edges between a solution's polynomials. A Gauss solution's `t` has its nodes and both ends."""
    edges = solution.t
    horizon = edges[-1]
    if solution.method == "gauss":
        nodes = edges[1:-1].reshape(solution.steps, -1)
        halves = (nodes[:, -1] - nodes[:, 0]) / (2 * legendre.leggauss(nodes.shape[1])[0][-1])
        starts, ends = nodes.mean(axis=1) - halves, nodes.mean(axis=1) + halves
        if np.abs(np.append(starts, horizon) - np.append(0, ends)).max() > 10 * SHORTEST_STEP * horizon:
            raise JudgeError("solution.t does not hold the Gauss points of solution.steps elements.")
        edges = np.append(starts, horizon)
    least = 10 * _PIECES * SHORTEST_STEP * horizon  # Shorter elements could not be cut into pieces.
    inner = edges[1:-1][(np.diff(edges)[:-1] > least) & (edges[1:-1] < horizon - least)]
    return np.concatenate([[0], inner, [horizon]])


class _Epidemic:
    """A draw's equations in shares of the population. The recovered are whoever is left."""

    def __init__(self, draw: Draw, controls: Controls) -> None:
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
            negligible=ZERO_FLOOR * draw.full_cost if draw.costs_alone else own_illness,
            order=draw.order,
            delay=draw.delay,
            breaks=self._controls.breaks,
        )

    def peak(self, run: Run) -> float:
        return self._draw.size * float(self._share(np.float64(run.highest(self._column["I"]))))

    def infectious(self, run: Run, times: Array) -> Array:
        return self._draw.size * self._share(run.at(times)[:, self._column["I"]])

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
        costs = sum(control.cost(levels[control.name]) for control in draw.controls)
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
    """The objective, the peak of I and its curve under some controls, in the problem's units."""

    cost: float
    peak: float
    infectious: Curve = field(repr=False, compare=False)


@dataclass(frozen=True)
class Truth:
    """A cost and a peak with their absolute errors: the change from the resolution before."""

    cost: float
    peak: float
    cost_error: float
    peak_error: float


def survey(draw: Draw, controls: Controls, resolution: Resolution = RESOLUTIONS[0]) -> Outcome:
    """The outcome at one resolution, by default the quickest."""
    epidemic = _Epidemic(draw, controls)
    run = integrate(epidemic.equation(), resolution)
    return Outcome(run.integral, epidemic.peak(run), partial(epidemic.infectious, run))


def truth(draw: Draw, controls: Controls) -> Truth:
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
