"""An optimum with its estimated errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.sensitivity import slopes_in_outer

PROMISE = 3
"""The true error is at most this multiple of the estimate. docs/accuracy.md promises it."""
_SAME = 1e-7
"""Two runs to one optimum end within this share of its size, which is ten times IPOPT's tolerance."""

NumbersOf = Callable[[Iterate], Array]
ErrorSource = Callable[[Array, NumbersOf], Array]
"""One part of the error of an optimum's numbers, from those and from a way to find them at other optima."""


def unknown_error(numbers: Array, numbers_of: NumbersOf) -> Array:
    """The source where there is no other optimum to compare with."""
    return np.full(len(numbers), np.inf)


def change_to(other: Iterate, share: float) -> ErrorSource:
    """The source that is this share of the change to another optimum."""
    return lambda numbers, numbers_of: share * np.abs(numbers_of(other) - numbers)


def in_proportion(iterate: Iterate, share: float) -> ErrorSource:
    """The source that is this share of each number, and the share that the solver has left in the objective.

    Where roots were shifted, the multipliers are still those of the last shift, and not of the limit.
    """
    share += (iterate.solver_error + abs(iterate.objective_in_limit - iterate.objective)) / iterate.magnitude
    return lambda numbers, _: share * np.abs(numbers)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A converged iterate. `error` is that of its objective, and `errors` are as in `Solution.errors`.

    The `sources` add up to the error of numbers that are found only when asked for, as sensitivities are.
    """

    iterate: Iterate
    error: float
    errors: dict[str, float]
    sources: tuple[ErrorSource, ...] = field(default=(unknown_error,), kw_only=True)

    @property
    def relative_error(self) -> float:
        return self.error / self.iterate.magnitude


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def distinct(estimates: list[AnyEstimate]) -> list[AnyEstimate]:
    """The best first, and without any whose objective is that of the one before."""
    kept: list[AnyEstimate] = []
    for estimate in sorted(estimates, key=lambda each: each.iterate.cost):
        if not kept or differ(estimate, kept[-1]):
            kept.append(estimate)
    return kept


def differ(one: Estimate, other: Estimate) -> bool:
    """Whether two objectives are further apart than their errors allow."""
    room = _SAME * one.iterate.objective_size + PROMISE * (one.error + other.error)
    return abs(one.iterate.objective - other.iterate.objective) > room


def estimated_numbers(iterate: Iterate) -> dict[str, float]:
    """What gets an error beside the objective: the reported numbers, and the slopes in outer constants."""
    slopes = slopes_in_outer(iterate) if iterate.values.freedom.outer else {}
    return iterate.reported_numbers | {slope_key(name): slope for name, slope in slopes.items()}


def slope_key(name: str) -> str:
    return f"d objective / d {name}"
