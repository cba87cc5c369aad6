"""From a first solve to the best outer constants, with the errors that they leave in every result.

At the end, each constant that no bound holds is moved by a small probe, and the problem is solved once more.
That gives the curvature H of the optimal cost, and how each result responds. With the slopes g and their
errors e, the constants are then off by up to

    d = |inverse of H| (|g| + e),

the objective by d . (|g| + e), and any other result by its response times d.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import PROMISE, change_to, distinct, slope_key
from tbnlp.direct.answers import Answer
from tbnlp.direct.doubts import WarnedNote
from tbnlp.direct.other_optima import sentence_on
from tbnlp.direct.outer.descent import BLUR, FIRST_RADIUS, NARROW, Descent, End
from tbnlp.direct.outer.elastic import Elastic, relaxable
from tbnlp.direct.outer.elsewhere import starts_elsewhere
from tbnlp.direct.outer.trial import SolveAt, Solved, Trial, Trials, starting_values
from tbnlp.direct.search.budget import may_fail
from tbnlp.direct.task import StartOptions
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.results.solution import Solution

_PROBE = 0.02
"""In units of a constant's size. The change in a slope then stands well above its noise."""

_FLAT = 1e-7
"""A curvature below this share of the objective's size is none that a probe could tell from noise."""

_MOST_ROUNDS = 3
"""A measured curvature may show that the descent has stopped short, or on a saddle. It then goes on."""

_BRACKET = 4
"""A descent that closes in on a kink or a wall has it within so many radii."""


class _OuterOptimum(NamedTuple):
    """`answer` has the errors of the whole loop. `is_stationary` is false at a kink or a wall."""

    answer: Answer
    doubts: list[str]
    iterations: int
    is_stationary: bool
    trial: Trial


class _Probes(NamedTuple):
    """A trial beside the best for each of the constants at the places `moved`, and the curvature in those.

    The curvature is held as its `eigenvalues` and `eigenvectors`. One below `flat` is taken to be none.
    """

    moved: list[int]
    trials: list[Trial]
    eigenvalues: Array
    eigenvectors: Array
    flat: float


class _TrialFailedError(Exception):
    """It ends a loop that would otherwise take a shorter step."""


def with_outer_constants(
    problem: Problem,
    values: ProblemValues,
    first: StartOptions,
    solved: Callable[[Problem, ProblemValues, StartOptions], Solved],
    solution_of: Callable[[Problem, Answer, int], Solution],
) -> Solution:
    """With the constraints as they are and, if a trial then fails, with slacks in them.

    `solved` solves at given outer constants. `solution_of` takes an answer and its count of iterations.
    """

    def looped(
        problem: Problem, values: ProblemValues, options: StartOptions, *, is_patient: bool
    ) -> Solution:
        def solve_at(moved: ProblemValues, neighbour: Solution | None, count: int | None = 1) -> Solved:
            return solved(problem, moved, StartOptions(count, first.seed, neighbour=neighbour))

        def solve_or_end(moved: ProblemValues, neighbour: Solution | None) -> Solved:
            with may_fail():
                return solve_at(moved, neighbour)
            raise _TrialFailedError

        # A patient loop meets a failure with a shorter step.
        best = _optimised(values, solved(problem, values, options), solve_at if is_patient else solve_or_end)
        if options.count != 1:
            best = _best_of_starts(values, best, solve_at, partial(solve_at, count=options.count), options)
        solution = solution_of(problem, best.answer, best.iterations)
        notes = (*map(WarnedNote, best.doubts), *solution.notes)
        derivatives = solution.derivatives if best.is_stationary else None
        return replace(solution, notes=notes, derivatives=derivatives)

    def round_of(elastic: Problem, before: Solution | None) -> Solution:
        options = first if before is first.given else StartOptions(1, first.seed, neighbour=before)
        return looped(elastic, starting_values(elastic, before), options, is_patient=True)

    if not relaxable(values):
        return looped(problem, values, first, is_patient=True)
    with may_fail(), suppress(_TrialFailedError):
        return looped(problem, values, first, is_patient=False)
    return Elastic(problem, values).solve(round_of, first.given)


def _best_of_starts(
    values: ProblemValues, first: _OuterOptimum, solve_at: SolveAt, search_at: SolveAt, options: StartOptions
) -> _OuterOptimum:
    """From other outer constants, and then from the other controls that `search_at` finds at the best."""
    optima = [first]
    elsewhere = starts_elsewhere(values, solve_at, first.trial, options)
    for start in elsewhere.solves:
        with may_fail():
            optima.append(_optimised(values, start, solve_at))
    best = min(optima, key=lambda optimum: optimum.answer.iterate.cost)
    with may_fail():
        other = search_at(best.trial.iterate.values.in_model(values.model), best.trial.solved.solution)
        if other.answer.beats(best.answer) and other.answer.iterate.cost < best.answer.iterate.cost:
            optima.append(_optimised(values, other, solve_at))

    by_estimate = {optimum.answer.judged: optimum for optimum in optima}
    estimates = distinct(list(by_estimate))
    best = by_estimate[estimates[0]]
    minima = tuple(estimate.iterate.objective for estimate in estimates)
    answer = replace(best.answer, minima=minima, search=sentence_on(elsewhere.tried + 1, len(minima)))
    return best._replace(answer=answer, iterations=sum(optimum.iterations for optimum in optima))


def _optimised(values: ProblemValues, first: Solved, solve_at: SolveAt) -> _OuterOptimum:
    trials = Trials(values, solve_at, first)
    best = trials.of(first)
    if not trials.constants or not np.isfinite(best.slopes).all():
        doubts = [
            f"The objective has no slope in {c.name} at its guess, so that was kept."
            for c in trials.constants
        ]
        return _OuterOptimum(
            _with_errors(best, 0.0, {}), doubts, trials.iterations, is_stationary=not doubts, trial=best
        )

    descent = Descent(trials, best)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        end = descent.run()
        failure = trials.failure
        probes = _probed(trials, descent.best)
        if end is End.AT_KINK and _offsets(trials, descent.best, probes).max() < NARROW:
            # Beside the measured curvature the slopes are slight, as they are not at a kink.
            end = End.SETTLED
        if end is not End.SETTLED or not rounds_left or not _goes_on(trials, descent, probes):
            break

    best = descent.best
    if end is End.SETTLED:
        offsets = _offsets(trials, best, probes)
        of_objective = offsets[probes.moved] @ (np.abs(best.slopes) + best.slope_errors)[probes.moved]
    else:
        offsets = np.full(len(best.place), _BRACKET * max(descent.radius, BLUR))
        of_objective = offsets @ np.abs(best.slopes)
    errors = _carried_over(best, probes, offsets)
    errors |= {
        c.name: float(offset) for c, offset in zip(trials.constants, offsets * trials.sizes, strict=True)
    }
    if end is not End.SETTLED:  # The multipliers of one NLP know nothing of what has stopped the loop.
        errors |= dict.fromkeys(best.iterate.shadow_prices, np.inf)
    doubts = list(_doubts(trials, end, offsets, failure))
    answer = _with_errors(best, float(of_objective), errors)
    of_offsets = (
        change_to(trial.iterate, offsets[k] / abs(trial.place[k] - best.place[k]))
        for k, trial in zip(probes.moved, probes.trials, strict=True)
    )
    answer = replace(answer, judged=replace(answer.judged, sources=(*answer.judged.sources, *of_offsets)))
    return _OuterOptimum(answer, doubts, trials.iterations, is_stationary=end is End.SETTLED, trial=best)


def _probed(trials: Trials, best: Trial) -> _Probes:
    """A probe goes toward the farther bound, or the other way if that fails."""
    lower, upper = trials.bounds
    is_pressed = np.abs(best.slopes) > best.slope_errors
    is_held = is_pressed & np.where(best.slopes > 0, best.place <= lower, best.place >= upper)
    moved, beside = [], []
    for k in np.flatnonzero(~is_held).tolist():
        ends = sorted([lower[k], upper[k]], key=lambda end: -abs(end - best.place[k]))
        for end in ends:
            place = best.place.copy()
            place[k] += np.clip(end - place[k], -_PROBE, _PROBE)
            if place[k] != best.place[k] and (trial := trials.at(place, neighbour=best)):
                moved.append(k)
                beside.append(trial)
                break
    rises = [
        (trial.slopes - best.slopes)[moved] / (trial.place - best.place)[k]
        for k, trial in zip(moved, beside, strict=True)
    ]
    matrix = np.reshape(rises, (len(moved), len(moved)))
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return _Probes(moved, beside, eigenvalues, eigenvectors, _FLAT * best.iterate.objective_size)


def _goes_on(trials: Trials, descent: Descent, probes: _Probes) -> bool:
    """Whether the measured curvature shows a way further down. The descent is then set to take it."""
    best = descent.best
    if not probes.moved:
        return False
    eigenvalues, eigenvectors, floor = probes.eigenvalues, probes.eigenvectors, probes.flat
    among_moved = (eigenvectors * np.maximum(np.abs(eigenvalues), floor)) @ eigenvectors.T
    curvature = np.diag(descent.curvature.diagonal())
    curvature[np.ix_(probes.moved, probes.moved)] = among_moved

    if eigenvalues[0] < -floor:
        direction = np.zeros(len(best.place))
        direction[probes.moved] = FIRST_RADIUS * eigenvectors[:, 0]
        for side in (1, -1):
            trial = trials.at(np.clip(best.place + side * direction, *trials.bounds), neighbour=best)
            if trial is not None and trial.iterate.cost < best.iterate.cost - floor:
                descent.go_on(trial, curvature)
                return True
        return False
    descent.go_on(best, curvature)
    inverse = np.linalg.inv(among_moved)
    step = np.abs(inverse @ best.slopes[probes.moved])
    return bool(np.any(step > np.abs(inverse) @ best.slope_errors[probes.moved]))


def _offsets(trials: Trials, best: Trial, probes: _Probes) -> Array:
    """d, in units of each constant's size. It is 0 for one that a bound holds."""
    eigenvalues, eigenvectors = probes.eigenvalues, probes.eigenvectors
    inverse = (eigenvectors / np.maximum(eigenvalues, probes.flat)) @ eigenvectors.T
    is_flat = np.abs(eigenvectors[:, eigenvalues <= probes.flat]).max(axis=1, initial=0) > _PROBE
    in_doubt = (np.abs(best.slopes) + best.slope_errors)[probes.moved]
    with np.errstate(invalid="ignore"):
        moved = np.where(is_flat, np.inf, np.nan_to_num(np.abs(inverse) @ in_doubt, nan=np.inf))
    offsets = np.zeros(len(best.place))
    offsets[probes.moved] = moved
    return np.minimum(offsets, np.minimum(trials.bounds.span, 1))


def _carried_over(best: Trial, probes: _Probes, offsets: Array) -> dict[str, float]:
    """What the offsets leave in each reported number and curve."""
    here = best.iterate
    errors: dict[str, float] = {}
    for k, trial in zip(probes.moved, probes.trials, strict=True):
        there = trial.iterate
        changes = {
            name: abs(there.reported_numbers[name] - value) for name, value in here.reported_numbers.items()
        }
        changes |= here.users_trajectory.distance(there.users_trajectory)
        share = float(offsets[k] / abs(trial.place[k] - best.place[k]))
        for name, change in changes.items():
            errors[name] = errors.get(name, 0.0) + share * change
    return errors


def _with_errors(best: Trial, of_objective: float, more: dict[str, float]) -> Answer:
    """The trial's answer with these errors added, and without those of its slopes."""
    answer = best.solved.answer
    judged = answer.judged
    slopes = {slope_key(name) for name in judged.iterate.values.freedom.outer}
    errors = {
        name: error + more.get(name, 0.0) for name, error in judged.errors.items() if name not in slopes
    }
    judged = replace(
        judged, error=judged.error + of_objective, grid_error=judged.grid_error + of_objective, errors=errors
    )
    return replace(answer, judged=judged)


def _doubts(trials: Trials, end: End, offsets: Array, failure: str) -> Iterator[str]:
    names = ", ".join(constant.name for constant in trials.constants)
    if end is End.AT_WALL:
        yield (
            f"The objective still gains with {names}, but just beyond this answer no solution was found, "
            f"so it may be no optimum. {' '.join(failure.split())}"
        )
    elif end is End.UNFINISHED or (end is End.AT_KINK and len(trials.constants) > 1):
        yield f"The search for {names} has stalled, so this may be no optimum. Give a guess, or scan them."
    elif end is End.SETTLED:
        for constant, offset, span in zip(trials.constants, offsets, trials.bounds.span, strict=True):
            if PROMISE * offset >= min(span, 1):
                yield (
                    f"Within its error the objective hardly depends on {constant.name} here, so other values "
                    "may be as good. Use a smaller tol, or try another guess."
                )
