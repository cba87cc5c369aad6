"""Solves at given values of the outer constants, seen as a function of those with a slope."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import slope_key
from tbnlp.direct.answers import Answer
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.sensitivity import slopes_in_outer
from tbnlp.direct.search.budget import may_fail
from tbnlp.errors import ProblemError, SolveError
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.value_checks import check
from tbnlp.model.values import Bounds, ProblemValues
from tbnlp.results.scales import size_of
from tbnlp.results.solution import Solution

_NOISE = 1e-9
"""What IPOPT and a finite difference leave in any slope, as a share of the objective's size."""


class Solved(NamedTuple):
    """The answer of one solve, and the same as a solution from which the next can start."""

    answer: Answer
    solution: Solution


SolveAt = Callable[[ProblemValues, Solution | None], Solved]
"""From other values, and the solution of a neighbour if there is one."""


def starting_values(problem: Problem, guess: Solution | None) -> ProblemValues:
    """The outer constants start where the guess has them, if the problem allows that."""
    values = values_of(problem)
    if guess is not None and values.freedom.outer:
        guessed = values.chosen_as_in(guess.trajectory.values, outer=True)
        with suppress(ProblemError):
            check(guessed)
            return guessed
    return values


@dataclass(frozen=True, eq=False)
class Trial:
    """`place` has each outer constant in units of its size. `slopes` are those of the cost in these units."""

    solved: Solved
    place: Array
    slopes: Array
    slope_errors: Array

    @property
    def iterate(self) -> Iterate:
        return self.solved.answer.iterate

    @property
    def error(self) -> float:
        return self.solved.solution.error


class Trials:
    """Those of one problem. `constants` leaves out any whose bounds leave no choice.

    `failure` says why the last trial that gave nothing failed, and `iterations` counts IPOPT's in the others.
    """

    def __init__(self, values: ProblemValues, solve_at: SolveAt, first: Solved) -> None:
        self._values = values
        self._solve_at = solve_at
        self.constants = [c for c in values.free if c.is_outer and c.lower < c.upper]
        self.sizes = np.array([size_of(first.solution.trajectory, c.name) for c in self.constants])
        self._bounds = Bounds(*np.reshape([(c.lower, c.upper) for c in self.constants], (-1, 2)).T)
        self.bounds = Bounds(self._bounds.lower / self.sizes, self._bounds.upper / self.sizes)
        self.failure = ""
        self.failed_solves = 0
        self.iterations = 0

    def of(self, solved: Solved) -> Trial:
        """The trial that a solve has been."""
        iterate = solved.answer.iterate
        names = [constant.name for constant in self.constants]
        slopes = slopes_in_outer(iterate)
        errors = np.array([solved.solution.errors[slope_key(name)] for name in names])
        self.iterations += solved.solution.iterations
        return Trial(
            solved,
            place=np.array([iterate.values.chosen[name] for name in names]) / self.sizes,
            slopes=iterate.values.model.sense * np.array([slopes[name] for name in names]) * self.sizes,
            slope_errors=np.nan_to_num(errors, nan=np.inf) * self.sizes + _NOISE * iterate.objective_size,
        )

    def at(self, place: Array, neighbour: Trial) -> Trial | None:
        """None where the problem has no meaning, no solution or no slope."""
        # A bound is taken as it is, and not as rounding has left it in these units.
        chosen = np.where(place <= self.bounds.lower, self._bounds.lower, place * self.sizes)
        chosen = np.where(place >= self.bounds.upper, self._bounds.upper, chosen.clip(*self._bounds))
        values = self._values.with_chosen({c.name: v for c, v in zip(self.constants, chosen, strict=True)})
        failures: list[SolveError] = []
        try:
            with may_fail(failures):
                check(values)
                trial = self.of(self._solve_at(values, neighbour.solved.solution))
                if np.isfinite(trial.slopes).all():
                    return trial
        except ProblemError as refusal:
            self.failure = str(refusal)
        else:
            self.failed_solves += 1
            self.failure = str(failures[0]) if failures else "The objective has no slope there."
        return None
