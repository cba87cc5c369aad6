"""Whether a cheaper optimum lies elsewhere, which Pontryagin's principle cannot tell.

The search is that of `solve`. What it finds is compared with the subject's own optimum, solved as finely,
since two optima can differ by less than the subject's error. It counts only if the second route replays it.
"""

from dataclasses import replace
from typing import NamedTuple

from tbnlp.direct.other_optima import FAILED_SEARCH, NO_SEARCH
from tbnlp.direct.solve import Solver
from tbnlp.errors import Error
from tbnlp.pmp.checks.subject import Subject
from tbnlp.results.scales import magnitude_of
from tbnlp.results.solution import Solution
from tbnlp.results.verification import OTHER_OPTIMA, Check
from tbnlp.studies.second_opinion import SecondOpinion, as_guess, cost_check

_TOL = 1e-5
"""A tenth of the share by which another optimum must be cheaper."""


class SearchResult(NamedTuple):
    """`cheaper` is the optimum that has made the check fail."""

    check: Check
    cheaper: Solution | None = None


def search_beyond(subject: Subject, own: Solution | None, *, is_local_optimum: bool) -> SearchResult:
    """`own` is the finer optimum with which the subject has been compared already, if there is one.

    A subject that the principle has shown to be a local optimum is its own, if it is fine enough.
    """
    problem = subject.solution.problem
    try:
        nearest = own or (subject.solution if is_local_optimum and _is_fine(subject) else None)
        nearest = nearest or Solver(tol=_TOL, starts=1).solve(problem, as_guess(subject))
        best = Solver(tol=_TOL).solve(problem, nearest, brief=True)
    except Error:
        return SearchResult(Check(OTHER_OPTIMA, detail="no search could be made"))

    # The way to the nearest optimum may have left the subject's own.
    for compared in [Subject(nearest)] if own or nearest is subject.solution else [Subject(nearest), subject]:
        gain = subject.model.sense * (compared.solution.objective - best.objective)
        if gain > compared.solution.error + best.error + _TOL * magnitude_of(best.objective, best.trajectory):
            rival = SecondOpinion(compared, best)
            check = cost_check(compared, rival.examination)
            if check.ok is False and rival.is_admissible:
                return SearchResult(replace(check, name=OTHER_OPTIMA, detail="a cheaper one was found"), best)
    if best.search in (NO_SEARCH, FAILED_SEARCH):
        return SearchResult(Check(OTHER_OPTIMA, detail="no search could be made"))
    found = "none cheaper than the finer optimum" if own else "no cheaper one"
    return SearchResult(Check(OTHER_OPTIMA, gap=0, tolerance=0, detail=f"a search found {found}"))


def _is_fine(subject: Subject) -> bool:
    solution, method = subject.solution, subject.method
    is_of_high_order = method.is_nlp and not method.is_first_order
    return is_of_high_order and solution.error <= _TOL * magnitude_of(solution.objective, subject.given)
