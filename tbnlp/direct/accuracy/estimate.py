"""An optimum with its estimated errors."""

from dataclasses import dataclass

from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.sensitivity import slopes_in_outer

PROMISE = 3
"""The true error is at most this multiple of the estimate. docs/accuracy.md promises it."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A converged iterate. `error` is that of its objective, and `errors` are as in `Solution.errors`."""

    iterate: Iterate
    error: float
    errors: dict[str, float]

    @property
    def relative_error(self) -> float:
        return self.error / self.iterate.magnitude


def estimated_numbers(iterate: Iterate) -> dict[str, float]:
    """What gets an error beside the objective: the reported numbers, and the slopes in outer constants."""
    slopes = slopes_in_outer(iterate) if iterate.values.freedom.outer else {}
    return iterate.reported_numbers | {slope_key(name): slope for name, slope in slopes.items()}


def slope_key(name: str) -> str:
    return f"d objective / d {name}"
