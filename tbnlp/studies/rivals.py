"""The simplest refutation: other controls keep every constraint, and cost clearly less."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from tbnlp.errors import AccuracyWarning, Error
from tbnlp.pmp.checks.examination import Examination
from tbnlp.pmp.checks.objective import cost_of_moving
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import COARSE_CEILING, SAFETY, judged
from tbnlp.results.verification import Check
from tbnlp.simulation.simulate import simulate

CLEARLY = 1e-4
"""A solver's answer that costs this share more than another is not the optimum by any printed table."""


def cost_check(subject: Subject, rival: Examination) -> Check:
    """The subject's cost, against that of admissible controls. Its tolerance buys it a little more."""
    own = subject.solution
    other = rival.subject.solution
    share = CLEARLY if subject.tol is None else min(subject.tol, COARSE_CEILING)
    with np.errstate(all="ignore"):
        allowed = max(share * abs(other.objective), cost_of_moving(other.trajectory, rival.minima, share))
    allowed += SAFETY * (own.error + other.error)
    excess = subject.model.sense * (own.objective - other.objective)
    return judged("cost", max(excess, 0), allowed, ceiling=math.inf, detail="against admissible controls")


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
