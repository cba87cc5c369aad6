"""The last strategy of a solve: look for other local optima, and keep the best.

A `Survey` lists them roughly. A coarse grid has false optima too, so the best few are then refined and
replayed as any answer is. Only those count. They are ranked by the Gauss scheme, since two optima can differ
by less than the error of L1.
"""

from dataclasses import replace

from tbnlp.direct.accuracy.estimate import differ
from tbnlp.direct.answers import DEFAULT_TOL, ONE_DIGIT, TWO_DIGITS, Answer
from tbnlp.direct.search.budget import WORK, GaveUpError, log, may_fail
from tbnlp.direct.search.plateaus import plateaus_of
from tbnlp.direct.search.starts import RankedRun
from tbnlp.direct.survey import Survey, effort_of, wastes
from tbnlp.direct.task import Task
from tbnlp.schemes.gauss import GaussGrid

NO_SEARCH = "The optimum is local, and no search for others was made."
FAILED_SEARCH = "The optimum is local, and the search for others has failed."

_REFINED = 3
"""So many other optima are refined, since each takes as long as a solve. With `starts`, all are."""
_WORK_PER_OPTIMUM = WORK / 16
"""A second or two, on a small model. A false optimum is hard to refine, and must not take much longer."""


def other_optima(task: Task, best: Answer | None) -> Answer:
    """The best optimum, with the others in its `minima`, and a sentence on the `search`."""
    survey = _surveyed(task, best)
    optima = _refined(task, survey)
    if best is not None:
        optima = _with_own(task, best, optima) if optima else [best]
    if not optima:
        raise GaveUpError("No other start has led to an optimum.")
    first = optima[0] if task.is_default or optima[0] is best else _as_asked(task, optima[0], best)
    # A rough grid may put its optimum's cost above that of the next.
    dearer = [each for each in optima[1:] if each.iterate.cost > first.iterate.cost]
    dearer = [each for each in dearer if not any(plateaus_of(each.iterate))]
    minima = tuple(each.iterate.objective for each in [first, *dearer])
    has_failed = survey.count == survey.failures > 0
    search = FAILED_SEARCH if has_failed else sentence_on(survey.count + 1, len(minima))
    return replace(first, minima=minima, search=search)


def sentence_on(starts: int, optima: int) -> str:
    """What a search from so many starts has shown."""
    if starts == 1:
        return NO_SEARCH
    found = "no other local optimum was found" if optima == 1 else f"it is the best of {optima} local optima"
    return f"From {starts} starting points, {found}."


def _surveyed(task: Task, best: Answer | None) -> Survey:
    optimiser, count = task.optimiser, task.starts.count
    survey = Survey(optimiser, best if best and best.is_within(ONE_DIGIT) else None)
    for plateau in plateaus_of(best.iterate) if best else ():
        log.debug("  along the range of %s, since it lies on a plateau", plateau.name)
        survey.from_starts(plateau.ways_off(optimiser.starts))
    if count != 1:
        survey.from_shapes(count and count - 1, task.starts.seed)
    return survey


def _refined(task: Task, survey: Survey) -> list[Answer]:
    """The best few of the survey's optima, best first. As many again may fail, or turn out to be the same."""
    most, optima = task.starts.count or _REFINED, list[Answer]()
    budget, work = task.optimiser.budget, _WORK_PER_OPTIMUM / effort_of(task.optimiser.values)
    last_work = budget.work + work * (task.starts.count or 1)
    for rough in survey.others[: 2 * most]:
        with may_fail(), budget.limited(work if optima else 4 * work):
            if isinstance(rough.grid, GaussGrid):
                answer = task.from_start(task.gauss, survey.optimiser, rough.as_start, rough.grid.mesh)
            else:
                answer = task.near(task.scheme, task.optimiser, rough.as_start)
            log.debug("  another start leads to %s", answer)
            if _counts(answer):
                optima = _distinct([*optima, answer])
        if len(optima) >= most or budget.work > last_work + (0 if optima else 4 * work):
            break
    return optima


def _with_own(task: Task, best: Answer, others: list[Answer]) -> list[Answer]:
    """The list with the optimum of the answer so far. That answer itself is first, if it still stands."""
    own = best
    if best.is_within(ONE_DIGIT) and not best.is_within(DEFAULT_TOL):
        with may_fail(), task.optimiser.budget.limited(_WORK_PER_OPTIMUM / effort_of(task.optimiser.values)):
            own = task.near(others[0].scheme, others[0].optimiser, best.iterate.as_start)
    winner, *rest = _distinct([own, *others] if _counts(own) else others)
    has_won = not (_differ(winner, own) or _differ(winner, best))
    is_accurate = (
        task.shortfall_of(best) is None and best.judged.error <= TWO_DIGITS * winner.iterate.magnitude
    )
    if best.beats(winner) and not _counts(own):
        return [best, winner, *rest]
    # By default several optima are all given by Gauss, so that their objectives can be compared.
    needs_gauss = task.is_default and (rest or wastes(best, winner.iterate))
    return [best if has_won and is_accurate and not needs_gauss else winner, *rest]


def _counts(answer: Answer) -> bool:
    return answer.is_within(TWO_DIGITS) and not answer.iterate.escapes


def _distinct(answers: list[Answer]) -> list[Answer]:
    """Best first. Of those whose objectives agree within their errors, the first accurate one is kept."""
    kept: list[Answer] = []
    for answer in sorted(answers, key=lambda each: max(each.judged.relative_error, DEFAULT_TOL)):
        if all(_differ(answer, other) for other in kept):
            kept.append(answer)
    return sorted(kept, key=lambda each: each.iterate.cost)


def _differ(one: Answer, other: Answer) -> bool:
    return differ(one.judged, other.judged)


def _as_asked(task: Task, winner: Answer, best: Answer | None) -> Answer:
    """The winner on the user's scheme and grid. Where those cannot hold it, the answer so far says so."""
    scheme = task.scheme
    if scheme.is_adaptive:
        with may_fail():
            iterate = winner.iterate
            finer = task.from_start(scheme, winner.optimiser, iterate.as_start, iterate.grid.mesh)
            return min([finer, winner], key=lambda each: (_has_strayed(each, winner), each.doubt))
        return winner
    with may_fail():
        on_grid = task.near(scheme, task.optimiser, winner.iterate.as_start)
        if best is None or (on_grid.is_within(ONE_DIGIT) and not _has_strayed(on_grid, winner)):
            return on_grid
    if best is None:
        raise GaveUpError("The optimum of another start is lost on this grid.")
    is_beaten = winner.beats(best) and _has_strayed(best, winner)
    return replace(best, beaten_by=RankedRun.of(winner.iterate.trajectory)) if is_beaten else best


def _has_strayed(answer: Answer, winner: Answer) -> bool:
    return winner.iterate.cost < answer.iterate.cost and _differ(answer, winner)
