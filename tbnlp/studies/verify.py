"""Cross-validate a solution, or controls from elsewhere, against Pontryagin's principle.

`tbnlp.pmp.checks` examines the solution by the second route alone. This module adds what needs the NLP: the
curvature, the multipliers for controls that come with none, the second opinion of a finer optimum, and the
search for a cheaper one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tbnlp.direct.saddles import may_be_saddle
from tbnlp.errors import Error, ProblemError, number_between
from tbnlp.files.text import with_error
from tbnlp.interrupts import interruptible
from tbnlp.pmp.checks.examination import Examination
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import any_failed
from tbnlp.properties.convexity import is_convex
from tbnlp.properties.posedness import require_objective
from tbnlp.results.solution import Solution
from tbnlp.results.verification import OTHER_OPTIMA, CalledFor, Check, Verification
from tbnlp.studies.best_optimum import SearchResult, search_beyond
from tbnlp.studies.second_opinion import SecondOpinion, constant_rivals, cost_check, finer_optimum

_LEAST_TOL = 1e-12
"""A smaller share of a control's range is near the rounding of its values."""


@interruptible()
def verify(solution: Solution, *, tol: float | None = None) -> Verification:
    """Check a result against Pontryagin's principle, by a route that shares no weights with the solver.

    It simulates the controls anew, integrates the adjoint equation, and minimises the Hamiltonian at each
    time. Where that does not decide the verdict, it solves the problem more finely and compares the two.
    Unless the problem is convex, it also searches for a cheaper optimum, as `solve` does.

    Parameters
    ----------
    solution : Solution
        From `solve` or `sweep`; or from `simulate`, to check controls that come from elsewhere.
    tol : float, optional
        The error allowed in each control, as a share of its range. By default the solution's own error
        estimates count, and a result of `simulate` may be off by 1e-3 of each control's size.

    Returns
    -------
    Verification
        Its `verdict` is "verified", "refuted" or "undecided", and its `checks` say why. Only where it
        `is_global` is it proved that no better optimum lies elsewhere.

    Raises
    ------
    ProblemError
        If `solution` is no `Solution`, its problem has no objective, or `tol` is not from 1e-12 to 1.
    SolveError
        If the check would not fit in memory.

    Examples
    --------
    >>> import tbnlp
    >>> problem = tbnlp.Problem(
    ...     horizon=1, minimize="integral(x^2 + u^2)",
    ...     states={"x": 1}, controls={"u": {}}, dynamics={"x": "u"},
    ... )
    >>> tbnlp.verify(tbnlp.solve(problem)).verdict
    'verified'
    >>> report = tbnlp.verify(tbnlp.simulate(problem, {"u": -0.5}))
    >>> report.verdict, [check.name for check in report.checks if check.status == "failed"]
    ('refuted', ['control u', 'cost'])
    """
    if not isinstance(solution, Solution):
        raise ProblemError(
            f"verify: got {solution!r:.60}, expected a Solution from solve, sweep or simulate."
        )
    if not solution.converged:
        return Verification(
            solution=solution,
            checks=(Check("all", detail="the solve did not converge", decisive=True),),
            notes=("To decide it, make the solve converge.",),
        )
    require_objective(solution.trajectory.values.model)
    stated_tol = None if tol is None else number_between("tol", tol, _LEAST_TOL, 1)
    subject = Subject(solution, stated_tol)
    inquire = _inquire_into_nlp if subject.method.is_nlp else _inquire_into_controls
    with np.errstate(all="ignore"):
        inquiry = inquire(subject)
        if is_convex(subject.given.values):
            return replace(_report(inquiry), _is_convex=True)
        if inquiry.has_choices:
            search = search_beyond(subject, inquiry.optimum, is_local_optimum=inquiry.is_verified)
            inquiry = replace(inquiry, search=search)
        return _report(inquiry)


@dataclass(frozen=True, eq=False)
class _Inquiry:
    """All that is known of a subject. `opinion` is that of a finer optimum.

    Where one was sought in vain, `failure` says why. Only the NLP's own curvature can rule out a saddle.
    """

    examination: Examination
    opinion: SecondOpinion | None = None
    failure: str = ""
    may_be_saddle: bool = True
    search: SearchResult | None = None

    @property
    def subject(self) -> Subject:
        return self.examination.subject

    @property
    def has_choices(self) -> bool:
        return bool(self.subject.free_controls or self.subject.model.free_parameters.numel())

    @property
    def optimum(self) -> Solution | None:
        """The best that was solved for."""
        cheaper = self.search.cheaper if self.search else None
        return cheaper or (self.opinion.finer if self.opinion else None)

    @property
    def is_verified(self) -> bool:
        """Whether it is a local optimum, with no need of a second opinion."""
        return not self.may_be_saddle and self.examination.has_passed

    def is_refuted_anyway(self) -> bool:
        """Whether the controls fail a check that needs neither multipliers nor a second opinion."""
        return any_failed([*self._cost_checks(), *self.examination.constraint_checks()])

    def checks(self) -> list[Check]:
        """Those of the report. The curvature matters only where nothing has failed."""
        checks = list(self.examination.checks.values())
        if self.opinion is not None:
            checks = [self.opinion.reconsidered(check) for check in checks]
        checks += self._cost_checks()
        if self.has_choices and not any_failed(checks):
            checks.append(self._curvature_check())
        return [*checks, self.search.check] if self.search else checks

    def _cost_checks(self) -> list[Check]:
        """Against the finer optimum. Where that cannot be had, against a constant control that is cheaper."""
        if self.opinion is not None and self.opinion.is_admissible:
            return [cost_check(self.subject, self.opinion.examination)]
        was_sought = self.opinion is not None or self.failure
        if was_sought:
            for rival in constant_rivals(self.subject):
                check = cost_check(self.subject, rival)
                if check.ok is False:
                    return [check]
        return []

    def _curvature_check(self) -> Check:
        if not self.may_be_saddle:
            suspicion = ""
        elif self.opinion is None:
            suspicion = "no optimum was found near it, so it may be a saddle"
        else:
            suspicion = self.opinion.saddle_suspicion()
        if suspicion:
            return Check("curvature", detail=suspicion, decisive=True)
        return Check("curvature", gap=0, tolerance=0, detail="no direction lowers the cost", decisive=True)


def _inquire_into_nlp(subject: Subject) -> _Inquiry:
    """Its solution brings multipliers. A finer optimum is sought only where that could change the verdict."""
    examination = Examination.of(subject, priced=subject.solution)
    with_costates = examination.extremals.fine.run if examination.extremals else None
    inquiry = _Inquiry(examination, may_be_saddle=may_be_saddle(subject.solution, with_costates))
    if inquiry.is_verified or inquiry.is_refuted_anyway():
        return inquiry
    try:
        finer = finer_optimum(subject, nearby=True)
    except Error as error:
        return replace(inquiry, failure=str(error))
    return replace(inquiry, opinion=SecondOpinion(subject, finer))


def _inquire_into_controls(subject: Subject) -> _Inquiry:
    """Those of a sweep or a simulation come with no multipliers, so an optimum lends its own.

    If that optimum is not theirs, they may belong to another, which is then sought from them.
    """
    first = _with_multipliers_of_optimum(subject, nearby=False)
    if first.opinion is not None and (first.opinion.is_near or is_convex(subject.given.values)):
        return first
    second = _with_multipliers_of_optimum(subject, nearby=True)
    if second.opinion is None and first.opinion is not None:
        return first
    return second


def _with_multipliers_of_optimum(subject: Subject, *, nearby: bool) -> _Inquiry:
    try:
        finer = finer_optimum(subject, nearby=nearby)
    except Error as error:
        return _Inquiry(Examination.of(subject, priced=None), failure=str(error))
    return _Inquiry(Examination.of(subject, priced=finer), opinion=SecondOpinion(subject, finer))


def _report(inquiry: _Inquiry) -> Verification:
    examination, solution = inquiry.examination, inquiry.subject.solution
    checks = inquiry.checks()
    return Verification(
        solution=solution,
        checks=tuple(checks),
        claim=tuple(examination.claim_checks()),
        cost=float(examination.replays.fine.functionals.objective) if examination.replays else math.nan,
        optimum=inquiry.optimum,
        notes=(
            *solution.notes,
            *_cost_notes(inquiry),
            *_on_local_optimum(checks),
            *_caveats(examination),
            *_mend(inquiry, checks),
        ),
        _called_for=_called_for(examination),
    )


def _called_for(examination: Examination) -> CalledFor | None:
    """The controls that minimise H. Those that are not optimised stay as they are given."""
    if examination.extremals is None:
        return None
    times = examination.extremals.times
    controls = examination.subject.given.controls(times)
    for minimum in examination.minima:
        controls[:, minimum.k] = minimum.called_for
    return CalledFor(times, np.where(np.isfinite(controls), controls, np.nan))


def _cost_notes(inquiry: _Inquiry) -> Iterator[str]:
    """What the controls cost, and how that compares with the finer optimum."""
    solution, values = inquiry.subject.solution, inquiry.subject.given.values
    is_only_controls = inquiry.subject.is_only_controls
    if is_only_controls:
        end = values.time_text(solution.trajectory.duration)
        span = f", up to t = {end}," if values.model.has_free_horizon else ""
        yield f"The true cost of these controls{span} is {with_error(solution.objective, solution.error)}."
        guessed = [f"{name} = {value:.6g}" for name, value in values.chosen.items() if name != "horizon"]
        if guessed:
            yield f"They were checked with each free parameter at its guess: {', '.join(guessed)}."
    if (optimum := inquiry.optimum) is not None:
        excess = solution.objective - optimum.objective
        share = f" ({abs(excess / optimum.objective):.2g} of it)" if optimum.objective else ""
        difference = f"{abs(excess):.2g}{share} {'above' if excess > 0 else 'below'}"
        value = with_error(optimum.objective, optimum.error)
        if inquiry.search and inquiry.search.cheaper:
            yield f"The objective is {difference} that of a better optimum, {value}."
        elif is_only_controls:
            yield f"That is {difference} the optimum, {value}."
        else:
            yield f"The objective is {difference} the optimum of a finer solve, {value}."
    elif inquiry.failure:
        yield f"No optimum was found to compare with. {inquiry.failure}"


def _on_local_optimum(checks: list[Check]) -> Iterator[str]:
    """What the other checks say of controls that a better optimum has refuted."""
    others = [check for check in checks if check.name != OTHER_OPTIMA]
    if any_failed(check for check in checks if check.name == OTHER_OPTIMA):
        if any_failed(others):
            yield "These controls are no local optimum either."
        elif all(check.ok for check in others if check.decisive):
            yield "These controls meet the principle, so they are still a local optimum."
        else:
            yield "It is undecided whether these controls are still a local optimum."


def _caveats(examination: Examination) -> Iterator[str]:
    """Where this check is not independent of what it checks."""
    if examination.needs_multipliers and examination.extremals is not None:
        yield "The multipliers of constraints and peaks are the NLP's."
    if examination.is_stabilised:
        yield "The dynamics are unstable, so states and costates were pulled toward the solution's own."
    method = examination.subject.method
    if method.optimises and not method.is_nlp:
        yield "A sweep shares its adjoint with this check, so it was also compared with the NLP."


def _mend(inquiry: _Inquiry, checks: list[Check]) -> Iterator[str]:
    """What would decide a verdict that is undecided."""
    if any_failed(checks) or all(check.ok for check in checks if check.decisive):
        return
    if inquiry.opinion is None:
        yield "To decide it, make solve(problem, tol=1e-7) converge, as by a guess or starts=50."
    elif inquiry.opinion.examination.has_passed:
        yield (
            "The finer optimum meets the principle, but known errors leave open whether this result "
            "does. To decide it, use that one: it is the report's optimum, which "
            "solve(tol=1e-7, guess=...) finds from here."
        )
    else:
        yield (
            "A finer solve does not decide it either. To decide it, smooth any kink or root that "
            "a state reaches, use an equality on states to remove a state, or, where the optimum is not "
            "unique, give the controls a small quadratic cost."
        )
