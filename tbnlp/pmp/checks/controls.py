"""Whether each control minimises the Hamiltonian H. For a held control, H is its mean over each period.

Where H has a clear minimum, the gap is the control's distance from it, and only that can fail the check. But
H can be flat within the known errors, as on a singular arc or along a constraint, and then any value
minimises it. And beside a switch the minimum jumps from one bound to the other. At such ambiguous times the
minimum can be far from a control that is right, so any gap is explained. It still counts toward the ceiling,
and too large a one keeps the check from passing, unless the control's response shows it to be smaller.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.errors import SolveError
from tbnlp.minimiser import ControlCost, ControlMove
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.pmp.adjoint import Extremal
from tbnlp.pmp.checks.evidence import Extremals, users_curves
from tbnlp.pmp.checks.sizes import Extent
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import (
    CEILING,
    COARSE_CEILING,
    FAR,
    FLOOR,
    ROUNDING,
    SAFETY,
    intervals_text,
    joined,
    judged,
    largest_nearby,
    share_text,
)
from tbnlp.pmp.claims.comparison import ClaimTrials
from tbnlp.results.piecewise import Piecewise
from tbnlp.results.trajectory import control_ranges
from tbnlp.results.verification import Check
from tbnlp.simulation.replay import ReplayedRun

_AT_BOUND = 1e-3
"""IPOPT's barrier holds a control off its bound by less than this share of its variation."""
_PLAIN_ENOUGH = 0.5
"""A gap within this share of the ceiling needs no closer look."""
_BINS = 40
"""A control's shift at the ambiguous times has this many straight pieces. More fit better, but add kinks."""
_MOSTLY = 0.8
"""A constraint that binds on this share of the ambiguous times accounts for them. The rest are their ends."""


@dataclass(frozen=True)
class Distance:
    """A root mean square, and apart from it a mean over the times at which a switch may part two curves.

    A switch that is late by a share s of the horizon gives a mean of s, but a root mean square of its root.
    """

    smooth: float
    at_switches: float

    @classmethod
    def of(cls, gaps: Array, weights: Array, switches: Mask) -> "Distance":
        """The size of these gaps, of which those marked in `switches` count by their mean."""
        squares = np.where(switches, 0, gaps) ** 2
        return cls(
            smooth=float(np.sqrt(np.average(squares, weights=weights))),
            at_switches=float(np.average(np.where(switches, gaps, 0), weights=weights)),
        )

    @property
    def total(self) -> float:
        return self.smooth + self.at_switches


class GivenCosts:
    """H along any extremal as a function of the controls, from the given ones. All controls share these."""

    def __init__(self, subject: Subject, extremals: Extremals) -> None:
        self.subject = subject
        self.extremals = extremals
        self.controls = subject.controls_at(extremals.times)
        self._costs: WeakKeyDictionary[Extremal, ControlCost] = WeakKeyDictionary()

    def along(self, extremal: Extremal) -> ControlCost:
        if extremal not in self._costs:
            self._costs[extremal] = extremal.control_cost(self.controls)
        return self._costs[extremal]


class ControlMinimum:
    """The minimum of H in the control at the place `k`, with the others as they are given.

    Its arrays have an entry for each of the extremals' times. `best` is the control that minimises H, `gaps`
    is how far the given one lies from it, and `switching` is dH/du at the given one.
    """

    def __init__(self, costs: GivenCosts, k: int) -> None:
        self.subject = subject = costs.subject
        self.extremals = extremals = costs.extremals
        self.k = k
        self.name = subject.model.controls[k]
        self._bounds = subject.given.values.control_bounds
        self._costs = costs
        self._u = costs.controls[:, k]

        self.best, self._fall = self._descend(extremals.fine)
        self.gaps = np.abs(self._u - self.best)
        self.extent = Extent.of(self._u, self.best, extremals.weights, self._bounds.span[k])
        at_given = costs.along(extremals.fine).along(k, self._u)
        self.switching = at_given.slope
        self._curvature = at_given.curvature
        self._is_convex: Mask = self._curvature > 0

    def switching_along(self, extremal: Extremal, controls: Array | None = None) -> Array:
        """dH/du along another extremal, at these controls or else at the given ones."""
        cost = self._costs.along(extremal) if controls is None else extremal.control_cost(controls)
        return cost.along(self.k, cost.controls[:, self.k], needs_cost=False).slope

    def distance(self, gaps: Array) -> Distance:
        """The size of some gaps in this control. Those at the ambiguous times count by their mean."""
        return Distance.of(gaps, self.extremals.weights, switches=self.is_ambiguous)

    @property
    def called_for(self) -> Array:
        """The control that minimises H. Where that is any within the errors, it is the given one."""
        return np.where(self.is_ambiguous & self._is_explained, self._u, self.best)

    @cached_property
    def is_ambiguous(self) -> Mask:
        """The times at which the minimum is far off, but hardly lower or only a moment away.

        Unless H is convex, its minimum is at a bound, and a control that is not at that bound is far off.
        """
        variation = self.extent.variation
        near = np.where(self._is_convex, FAR, _AT_BOUND) * variation
        is_far = ~(self.gaps + self.best_error <= near)
        is_at_switch = self.subject.near_switches(self.k, self.best, self.extremals.times, variation)
        return is_far & (self._is_explained | is_at_switch)

    @cached_property
    def best_error(self) -> Array:
        """This route's own error in `best`."""
        return self.extremals.own_error(lambda extremal: self._descend(extremal).best)

    @cached_property
    def steepness(self) -> Array:
        """How steeply H falls on the way from the control to its minimum."""
        local = np.abs(self.switching)
        has_length = (self.gaps > ROUNDING * self.extent.size) & np.isfinite(self.gaps)
        on_the_way = np.where(has_length, self._fall / self.gaps, local)
        model = self.subject.model
        constraints = (c for c in model.conditions if c.at_all_times and not c.variable)  # But no bounds.
        if not any(ca.depends_on(constraint.gap, model.u[self.k]) for constraint in constraints):
            return on_the_way
        # A lower valley may be one that a constraint forbids, so only the slope at the control counts.
        near = _AT_BOUND * self.extent.variation
        room_below = self._u - self._bounds.lower[self.k]
        room_above = self._bounds.upper[self.k] - self._u
        room_downhill = np.where(self.switching > 0, room_below, room_above)
        slope_counts = (room_downhill > near) | (self.gaps <= near)
        return np.where(slope_counts, np.minimum(on_the_way, local), 0)

    @property
    def leeway(self) -> float:
        """How far the known errors could move the minimum, as a root mean square.

        An error e in the slope moves a convex minimum by e / curvature. A `tol` already stands for that.
        """
        reach = np.where(self._is_convex, self._slope_error / self._curvature, 0)
        moves = np.maximum(self.gaps, np.minimum(reach, FAR * self.extent.variation))
        counts = self._is_explained
        if self.subject.tol is not None:
            counts = counts & ~self._is_convex
        return self.distance(np.where(counts, moves, 0)).smooth

    @cached_property
    def _is_explained(self) -> Mask:
        """The times at which known errors could account for the steepness."""
        return ~(self.steepness > self._slope_error)

    @cached_property
    def _slope_error(self) -> Array:
        """How much of dH/du known errors explain."""
        uncertainty = largest_nearby(self.extremals.uncertainty(self.switching_along))
        size = np.average(np.nan_to_num(np.abs(self.switching)), weights=self.extremals.weights)
        return SAFETY * uncertainty + FLOOR * size

    def _descend(self, extremal: Extremal) -> ControlMove:
        return self._costs.along(extremal).best_alone(self.k, *self._bounds)


def control_check(minimum: ControlMinimum, *, by_response: bool) -> Check:
    """Whether a control minimises H. A response tells nothing where the replay has strayed."""
    gaps = minimum.distance(minimum.gaps)
    own_errors = minimum.distance(minimum.best_error)
    explained = minimum.subject.allowed_gap(minimum.k, minimum.extent.size)
    explained += SAFETY * own_errors.smooth + minimum.leeway
    if gaps.smooth > explained:
        return _failed(minimum, gaps.smooth, explained)

    ceiling = CEILING * minimum.extent.variation
    gap_where_ambiguous = gaps.at_switches
    own_error = own_errors.total
    remark = ""
    is_plain = gaps.total + own_error <= _PLAIN_ENOUGH * ceiling
    if by_response and minimum.is_ambiguous.any() and not is_plain:
        by_source = _gaps_by_response(minimum)
        source = min(by_source, key=lambda each: by_source[each])
        if not by_source[source] >= gaps.at_switches + own_errors.at_switches:
            gap_where_ambiguous, remark = by_source[source], source
            own_error = own_errors.smooth  # That of the ambiguous times is part of that gap.

    gap = gaps.smooth + gap_where_ambiguous
    detail = joined(
        share_text(gap, minimum.extent.variation, "variation"),
        remark,
        "by the mean of dH/du over each period" if minimum.k in minimum.subject.levels else "",
    )
    name = f"control {minimum.name}"
    return judged(name, gap, explained + gap_where_ambiguous, ceiling, own_error=own_error, detail=detail)


def hold_check(subject: Subject, k: int) -> Check:
    """Whether a held control is constant in each period."""
    levels = subject.levels[k]
    allowed = max(levels.allowed_straying, (subject.stated_tol or 0) * control_ranges(subject.given)[k])
    detail = "it varies within its periods" if levels.straying > allowed else ""
    return Check(f"hold of {subject.model.controls[k]}", levels.straying, float(allowed), detail)


def _failed(minimum: ControlMinimum, gap: float, tolerance: float) -> Check:
    """It says when the control is off. The share of the range is the `tol` that would accept this gap."""
    share = share_text(gap, control_ranges(minimum.subject.given)[minimum.k], "range")
    times = minimum.extremals.times
    gaps = np.where(minimum.is_ambiguous, 0, np.nan_to_num(minimum.gaps, posinf=np.inf))
    worst = gaps.argmax()
    values = minimum.subject.given.values
    when = (
        f"off for t in {intervals_text(values, times, gaps > tolerance)}, "
        f"most by {gaps[worst]:.2g} at t = {values.time_text(times[worst], 4)}"
    )
    return Check(f"control {minimum.name}", gap, tolerance, joined(share, when))


def _gaps_by_response(minimum: ControlMinimum) -> dict[str, float]:
    """A control's gap at the ambiguous times, from each other thing that must be 0 there, by a remark on it.

    That is the switching function dH/du, or the gap of a constraint that binds. What is left of it is its
    residual. The control is moved by a small shift at those times, and the states and costates are found
    anew. If the residual responds linearly, then

        gap at those times = shift * |residual| / |response|

    where |.| is a root mean square over those times. Over the whole horizon, the gap is that times the root
    of their share. The residual that gives the least gap counts. Without a replay the gap is infinite.
    """
    extremals, replays = minimum.extremals, minimum.extremals.replays
    times, counts = extremals.times, minimum.is_ambiguous
    weights = extremals.weights * counts
    share = weights.sum() / extremals.weights.sum()
    shift = CEILING * minimum.extent.variation
    try:
        moved_replay = _replay_shifted(minimum, shift, weights)
        moved_extremal = extremals.along(moved_replay)
    except SolveError:
        return {"": math.inf}
    gaps = {}

    def judge_by(source: str, residual: Array, response: Array) -> None:
        squared_ratio = (weights[counts] @ residual[counts] ** 2) / (weights[counts] @ response[counts] ** 2)
        gap = shift * math.sqrt(share * (math.inf if math.isnan(squared_ratio) else squared_ratio))
        gaps[f"judged by {source} {share:.0%} of the time"] = gap

    moved_switching = minimum.switching_along(moved_extremal, moved_replay.controls.at(times))
    response = moved_switching - minimum.switching_along(extremals.base)
    residual = minimum.steepness + extremals.own_error(minimum.switching_along)
    judge_by("its switching function", residual, response)
    for key in _binding_constraints(minimum, weights):
        fine, rough, moved = (each.paths(times)[key] for each in (replays.fine, replays.rough, moved_replay))
        judge_by(f"the constraint {key}", np.abs(fine) + np.abs(fine - rough), moved - rough)
    return gaps


def _replay_shifted(minimum: ControlMinimum, shift: float, weights: Array) -> ReplayedRun:
    """In each bin the control is moved by the shift, times the share of that bin that has these weights."""
    times = minimum.extremals.times
    edges = np.linspace(0, times[-1], _BINS + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    heights = shift * np.diff(np.interp(edges, times, np.cumsum(weights))) / np.diff(edges)
    this_control = np.arange(len(minimum.subject.model.controls)) == minimum.k
    return minimum.extremals.replays.changed(
        lambda times: np.outer(np.interp(times, middles, heights), this_control), kinks=middles
    )


def _binding_constraints(minimum: ControlMinimum, weights: Array) -> list[str]:
    """The keys of those that account for the control at the times that have these weights.

    They bind at most of those times, and their multipliers have made the switching function small there:
    beside its size over the whole horizon, or beside that of the running cost's slope if that is larger.
    """
    fine = minimum.extremals.fine
    without_costates = replace(fine.run, costates=_zero_like(fine.costates))
    without_densities = replace(fine.multipliers, densities=_zero_like(fine.multipliers.densities))
    running_cost_alone = Extremal(without_costates, without_densities, fine.times, fine.weights)
    slopes = (minimum.switching_along(running_cost_alone), minimum.switching)
    size = max(np.average(np.abs(slope), weights=fine.weights) for slope in slopes)
    if not np.average(minimum.steepness, weights=weights) <= FAR * size:
        return []
    binds = fine.multipliers.densities_at(fine.times, fine.times[-1]) != 0
    shares = np.average(binds, axis=0, weights=weights)
    paths = fine.run.values.model.derived(Hamiltonian).paths
    return [
        path.key for path, share in zip(paths, shares, strict=True) if path.condition and share >= _MOSTLY
    ]


def _zero_like(curve: Piecewise) -> Piecewise:
    return replace(curve, values=np.zeros_like(curve.values))


def claimed_law_checks(
    subject: Subject, extremals: Extremals, minima: Sequence[ControlMinimum]
) -> Iterator[Check]:
    """Whether the control laws that a problem claims give the solution's controls.

    They are evaluated with this route's states and costates, in the claim's own sign convention. The times
    at which a law and the control lie on different sides of a nearby switch are left out.
    """
    trials = ClaimTrials(subject.solution.problem)
    claim = trials.claim
    convention = trials.best.reading.convention

    def by_the_laws(extremal: Extremal) -> Array:
        return claim.controls_along(users_curves(extremal), convention)

    times, weights = extremals.times, extremals.weights
    claimed = by_the_laws(extremals.fine)
    uncertainties = extremals.uncertainty(by_the_laws)
    gaps = np.abs(claimed - subject.given.controls(times))
    for minimum in minima:
        if minimum.name not in claim.controls or minimum.k in subject.levels:  # A law is for each instant.
            continue
        k = minimum.k
        variation = minimum.extent.variation
        is_far = gaps[:, k] > FAR * variation
        switches = is_far & subject.near_switches(k, claimed[:, k], times, variation)
        gap = Distance.of(gaps[:, k], weights, switches).smooth
        explained = subject.allowed_gap(k, minimum.extent.size)
        if subject.tol is None:
            explained += SAFETY * Distance.of(uncertainties[:, k], weights, switches).smooth
        yield judged(f"claimed law of {minimum.name}", gap, explained, ceiling=COARSE_CEILING * variation)
