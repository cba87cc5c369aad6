"""Hold a solution against rivals: an optimum that the NLP finds more finely, or else constant controls.

Errors in the controls reach Pontryagin's gaps through the dynamics, which can magnify them. So a gap refutes
only if the finer optimum differs too, or breaks the principle itself. And where the finer optimum meets the
principle, so does a control that agrees with it.

The simplest refutation needs no principle: a rival keeps every constraint, and costs clearly less.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbnlp.direct.doubts import SADDLE_NOTE
from tbnlp.direct.nlp.kinks import is_kinked
from tbnlp.direct.solve import Solver
from tbnlp.errors import AccuracyWarning, Error
from tbnlp.model.values import FreeConstant
from tbnlp.pmp.checks.controls import Distance
from tbnlp.pmp.checks.examination import Examination
from tbnlp.pmp.checks.free_constants import free_constant_name
from tbnlp.pmp.checks.sizes import Extent, cost_of_moving
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import (
    CEILING,
    COARSE_CEILING,
    FAR,
    FLOOR,
    SAFETY,
    decisive,
    judged,
    share_text,
)
from tbnlp.results.piecewise import linear
from tbnlp.results.resampling import in_users_states
from tbnlp.results.scales import magnitude_of, size_of
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import costate_key
from tbnlp.results.verification import Check
from tbnlp.simulation.adaptive.integrator import Integrator
from tbnlp.simulation.forcing import Controls
from tbnlp.simulation.simulate import simulate
from tbnlp.simulation.trapezoid.mesh import trapezoid_weights

_CLEARLY = 1e-4
"""A solver's answer that costs this share more than another is not the optimum by any printed table."""
_NEVER_EXCUSED = 0.5
"""Controls that truly cost this share more are no rough optimum, however large an error they came with.

It is five times the ceiling of one digit, so that a grid which is merely coarse stays undecided.
"""
_TOL = 1e-7
"""The objective is flat, so this gives the controls a few digits more than the tolerance of a curve."""
_FINER = 100
"""So much less error in the objective gives the controls one more digit."""
_FINEST_TOL = 1e-9
"""However fine the solution is, no more is asked than the one digit beyond `_TOL`."""
_GUESS_ROWS = 500
_GUESS_TOL = 1e-3
"""A guess has only to lie nearer to its own optimum than to any other."""
_SAMPLES = 5000
"""Two controls are compared at their nodes, and at this many times between them."""
_VOUCHED = 0.025
"""The finer optimum's own error widens a tolerance by at most this share of the ceiling: half a curve's."""


def finer_optimum(subject: Subject, *, nearby: bool) -> Solution:
    """By the Gauss scheme; from the solution itself if `nearby`. This can raise Error."""
    solution = subject.solution
    tol = _TOL
    is_of_high_order = subject.method.is_nlp and not subject.method.is_first_order
    if is_of_high_order and solution.objective:
        relative_error = solution.error / magnitude_of(solution.objective, subject.given)
        tol = float(np.clip(relative_error / _FINER, _FINEST_TOL, _TOL))
    guess = as_guess(subject) if nearby else None
    return Solver(tol=tol, starts=1).solve(solution.problem, guess)


def as_guess(subject: Subject) -> Solution:
    """A solve follows every step of a simulation, and one along a table has a step for each row."""
    solution = subject.solution
    if not subject.is_only_controls:
        return solution
    times = np.linspace(0, subject.given.duration, _GUESS_ROWS)
    controls = Controls.of(linear(times, subject.given.controls(times)))
    run = Integrator(subject.given.values).run(controls, _GUESS_TOL)
    return replace(solution, trajectory=in_users_states(run))


def cost_check(subject: Subject, rival: Examination) -> Check:
    """The subject's cost, against that of admissible controls. Its tolerance buys it a little more."""
    own = subject.solution
    other = rival.subject.solution
    share = _CLEARLY if subject.tol is None else min(subject.tol, COARSE_CEILING)
    magnitude = magnitude_of(other.objective, other.trajectory)
    allowed = max(share * magnitude, cost_of_moving(other.trajectory, rival.extents, share))
    allowed += SAFETY * (own.error + other.error)
    excess = subject.model.sense * (own.objective - other.objective)
    as_stated = _judged_cost(excess, allowed)
    if as_stated.ok is False or own.replayed is None:
        return as_stated

    true_excess = subject.model.sense * (own.replayed - other.objective)
    as_replayed = _judged_cost(true_excess, _NEVER_EXCUSED * magnitude + SAFETY * other.error)
    return as_replayed if as_replayed.ok is False and _is_clear_of_zero(magnitude, rival) else as_stated


def _judged_cost(excess: float, allowed: float) -> Check:
    return judged("cost", max(excess, 0), allowed, ceiling=math.inf, detail="against admissible controls")


def _is_clear_of_zero(magnitude: float, rival: Examination) -> bool:
    """A share of an objective means nothing where curves with two digits could change it by as much."""
    return magnitude > cost_of_moving(rival.subject.solution.trajectory, rival.extents, CEILING)


def constant_rivals(subject: Subject) -> Iterator[Examination]:
    """The simulations under the lowest, middle and highest controls that keep every constraint."""
    problem = subject.solution.problem
    ends = np.array([subject.solution.start, subject.solution.horizon])
    lowest, highest = subject.given.values.control_box
    for levels in (lowest, (lowest + highest) / 2, highest):
        tables = {problem.controls[k]: (ends, [levels[k], levels[k]]) for k in subject.free_controls}
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                simulation = simulate(problem, tables)
        except Error:
            continue
        rival = Examination(Subject(simulation), priced=None)
        if rival.replays is not None and all(check.gap == 0 for check in rival.constraint_checks()):
            yield rival


@dataclass(frozen=True, kw_only=True)
class _Agreement:
    """The gap between a control and that of the finer optimum, and the error that each of them is allowed."""

    gap: float
    allowed: float
    finer_allowed: float
    variation: float

    @property
    def tolerance(self) -> float:
        ceiling = CEILING * self.variation
        return min(self.allowed + min(self.finer_allowed, _VOUCHED * ceiling), ceiling)

    @property
    def agrees(self) -> bool:
        return self.gap <= self.tolerance

    @property
    def differs(self) -> bool:
        """Whether the gap is more than both errors explain. It can be too large to agree, and not differ."""
        return self.gap > self.allowed + self.finer_allowed


class SecondOpinion:
    """What the optimum `finer` says about the solution in `subject`."""

    def __init__(self, subject: Subject, finer: Solution) -> None:
        self.finer = finer
        self._subject = subject

    @cached_property
    def examination(self) -> Examination:
        """Of the finer optimum."""
        return Examination.of(Subject(self.finer), priced=self.finer)

    @property
    def is_admissible(self) -> bool:
        """Whether the replay upholds the finer optimum's objective and constraints."""
        if self.examination.replays is None:
            return False
        checks = self.examination.checks
        constraints = (check for name, check in checks.items() if name.startswith("constraint"))
        return all(check.ok for check in constraints) and checks["objective"].ok is not False

    @property
    def is_near(self) -> bool:
        """Whether the two are the same optimum, by the looks of their controls and free parameters."""
        values, finer = self._subject.given.values, self.finer.trajectory.values
        for name in values.chosen.keys() - {"horizon"}:
            if abs(values.chosen[name] - finer.chosen[name]) > FAR * size_of(self._subject.given, name):
                return False
        return all(agreement.gap <= FAR * agreement.variation for agreement in self._agreements.values())

    def saddle_suspicion(self) -> str:
        """Why the solution may still be a saddle point. It is empty if there is no such reason.

        `solve` leaves a saddle where it can, and says so where it cannot.
        """
        if SADDLE_NOTE in self.finer.notes:
            return "this is a saddle point, but no way down converged"
        if not self.is_near:
            return "the solver went from here to another optimum"
        return ""

    def reconsidered(self, check: Check) -> Check:
        """One of the solution's own checks, in the light of the finer optimum."""
        if check.name in self._agreements:
            return decisive(self._reconsidered_control(check, self._agreements[check.name]))
        free_constants = {free_constant_name(c.name): c for c in self._subject.given.values.free}
        if check.name in free_constants and not check.ok:
            return decisive(self._reconsidered_constant(check, free_constants[check.name]))
        if check.ok is False and self._agrees_in(check):
            return Check(check.name, check.gap, detail="the replay differs, but a finer solve agrees")
        if check.ok is False and self._is_costate_at_kink(check):
            return Check(check.name, check.gap, detail="at a kink it has no one value")
        return check

    def _is_costate_at_kink(self, check: Check) -> bool:
        """Where the two sides of a max tie, a costate mixes both. Then the finer optimum's fails too."""
        if not (check.name.startswith("costate ") and self._subject.model.derived(is_kinked)):
            return False
        finer_check = self.examination.checks.get(check.name)
        return finer_check is not None and not finer_check.ok

    @cached_property
    def _agreements(self) -> dict[str, _Agreement]:
        """By the name of each control's check. The finer horizon is scaled to the solution's."""
        subject = self._subject
        given = subject.given
        finer = self.finer.trajectory
        stretch = finer.t[-1] / given.t[-1]
        times = np.unique(np.r_[given.t, finer.t / stretch, np.linspace(0, given.t[-1], _SAMPLES)])
        weights = trapezoid_weights(times)
        finer_controls = finer.controls(times * stretch)
        for k, levels in self.examination.subject.levels.items():
            # They are compared period by period, wherever their ends are.
            if k in subject.levels and len(levels.values) == len(subject.levels[k].values):
                finer_controls[:, k] = levels._replace(edges=subject.levels[k].edges).at(times)
        gaps = np.abs(subject.controls_at(times) - finer_controls)
        extents = self.examination.extents

        agreements = {}
        for k in subject.free_controls:
            control = subject.model.controls[k]
            best = finer_controls[:, k]
            extent = extents.get(k) or Extent.of(best, best, weights, given.values.control_bounds.span[k])
            switches = subject.near_switches(k, best, times, extent.variation)
            distance = Distance.of(gaps[:, k], weights, switches)
            agreements[f"control {control}"] = _Agreement(
                gap=distance.total,
                allowed=subject.allowed_gap(k, extent.size) + distance.at_switches,
                finer_allowed=SAFETY * self.finer.errors[control],
                variation=extent.variation,
            )
        return agreements

    def _reconsidered_control(self, check: Check, agreement: _Agreement) -> Check:
        """An NLP's pass stands, and another's if the finer optimum agrees. A failure stands if it differs."""
        if check.ok and (agreement.agrees or self._subject.method.is_nlp):
            return check
        if check.ok is False and agreement.differs:
            return check
        finer_check = self.examination.checks[check.name]
        share = share_text(agreement.gap, agreement.variation, "variation")
        if finer_check.ok and agreement.agrees:
            detail = f"{share} from a finer optimum, which meets the principle"
            return Check(check.name, agreement.gap, agreement.tolerance, detail)
        if finer_check.ok or check.ok:
            return Check(check.name, agreement.gap, detail=f"it is {share} from a finer optimum")

        # Neither passes. At a kink the adjoint can have a range of rates, and this route tries only one.
        if self._subject.model.derived(is_kinked):
            return Check(check.name, check.gap, detail="a state may ride a kink, where it has no one costate")
        # Elsewhere a failure stands only if the finer optimum is far from the principle too.
        finer_is_far = finer_check.ok is False and (finer_check.gap or 0) > FAR * agreement.variation
        if check.ok is None or finer_is_far:
            return check
        return Check(check.name, check.gap, detail="the two routes disagree")

    def _reconsidered_constant(self, check: Check, constant: FreeConstant) -> Check:
        """A free constant that has not passed does so if it agrees with a finer one that has."""
        name = constant.name
        size = size_of(self._subject.given, name)
        gap = abs(constant.value - self.finer.trajectory.values.value_of(name))
        allowed = SAFETY * (self._subject.solution.errors[name] + self.finer.errors[name])
        allowed += ((self._subject.tol or 0) + FLOOR) * size
        if gap > allowed:
            return check
        if not self.examination.checks[check.name].ok:
            return Check(check.name, check.gap, detail="the principle is not met by a finer optimum either")
        return judged(check.name, gap, allowed, ceiling=CEILING * size, detail="from a finer optimum")

    @cached_property
    def _distances(self) -> dict[str, float]:
        return self._subject.given.distance(self.finer.trajectory)

    def _agrees_in(self, failed: Check) -> bool:
        """Whether the finer optimum has the same objective, state or costate as that which failed."""
        own, finer = self._subject.solution, self.finer
        tolerance = failed.tolerance or 0
        kind, _, state = failed.name.partition(" ")
        if kind in ("state", "costate"):
            key = state if kind == "state" else costate_key(state)
            return not self._distances[key] > tolerance + SAFETY * finer.errors[key]

        magnitude = magnitude_of(finer.objective, finer.trajectory)
        allowance = SAFETY * (own.error + finer.error) + _CLEARLY * magnitude
        if kind == "objective" and (failed.gap or 0) > tolerance + allowance and self.is_admissible:
            return False  # The finer optimum's replay holds, so the dynamics are not what spoils this one.
        return kind in ("objective", "states") and abs(own.objective - finer.objective) <= allowance
