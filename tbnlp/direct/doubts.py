"""A sentence on each way in which an answer is less than was asked for."""

from collections.abc import Iterator

from tbnlp.direct.accuracy.judgement import Judged
from tbnlp.direct.answers import ONE_DIGIT, TWO_DIGITS, Answer

SADDLE_NOTE = "This is a saddle point and no optimum, but no way down from it converged. Give a guess."
_ANY_GRID = "Leave scheme and steps out."
_OTHER_STARTS = "Give a guess, or try starts=50."


class WarnedNote(str):
    """A note that `solve` also warns of. A study keeps it in its table instead."""


def doubts_about(answer: Answer, tol: float | None, *, is_grid_named: bool) -> Iterator[str]:
    """`tol` is the user's. With neither that nor a named grid, the user has asked for two digits."""
    for text in answer.iterate.held_denominators:
        yield (
            f"The denominator {text} is held just off 0, on the side where it started. "
            "The ratio has no optimum without a constraint on it."
        )
    if answer.is_ill_posed:
        return
    share = ONE_DIGIT if is_grid_named else TWO_DIGITS
    yield from _on_optimality(answer, is_grid_named=is_grid_named)
    yield from _on_replay(answer.judged, tol, share)
    if tol is not None:
        yield from _on_tolerance(answer.judged, tol)
    elif not answer.is_within(share):
        if is_grid_named:
            yield f"The grid is too coarse for this problem: see the error. {_ANY_GRID}"
        else:
            yield f"No scheme gave two digits: see the error. {_OTHER_STARTS}"


def _on_optimality(answer: Answer, *, is_grid_named: bool) -> Iterator[str]:
    if answer.iterate.escapes:
        yield SADDLE_NOTE
    if answer.unconfirmed is not None:
        yield (
            f"Near the guess this grid has a better optimum, {answer.unconfirmed:.4g}, "
            "which a simulation of its controls did not confirm. Use the Gauss scheme, with tol=."
        )
    if answer.beaten_by is not None:
        objective = answer.iterate.values.model.sense * answer.beaten_by.cost
        advice = _ANY_GRID if is_grid_named else _OTHER_STARTS
        yield (f"This is a poor local optimum: other controls give about {objective:.3g}. {advice}")


def _on_replay(judged: Judged, tol: float | None, share: float) -> Iterator[str]:
    replay = judged.replay
    is_enough = judged.relative_error <= (tol or TWO_DIGITS)
    if replay.run is None:
        yield replay.note
    elif judged.was_surprised and replay.objective is not None and not is_enough:
        yield (
            f"A simulation of these controls gives an objective of {replay.objective:.7g}, "
            "further off than the grids had told. The error covers that gap."
        )
    breach = replay.worst_breach
    if breach and not breach.share <= share:
        yield (
            f"A simulation of these controls misses the constraint '{breach.condition.name}' "
            f"({breach.condition.text}) by {breach.amount:.3g}."
        )


def _on_tolerance(judged: Judged, tol: float) -> Iterator[str]:
    if not judged.relative_error <= tol:
        yield f"tol={tol:g} was not reached: the estimated relative error is {judged.relative_error:.2g}."
    elif not judged.relative_error <= ONE_DIGIT:
        yield "The error leaves no digit of the objective. Use a smaller tol."
