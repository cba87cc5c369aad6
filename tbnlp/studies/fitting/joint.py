"""Draws of a fit's estimates, together as the data have determined them.

They are normal with the fit's correlations. Each side of each estimate is stretched so that 95% of the draws
lie in its interval, which so carries Student's quantile and the profile likelihood over. Draws outside the
fit's ranges are passed over.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike
from tbnlp.studies.fitting.result import FORMAT

_QUANTILE = stats.norm.ppf(0.975)
_MOST_ROUNDS = 1000
"""Of draws, to fill up for those outside the ranges. An estimate inside its range keeps half of each."""


class Estimates(NamedTuple):
    """Those fields of a `Fit` that the draws need, as its file has them too."""

    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    correlations: Mapping[str, Mapping[str, float]]
    ranges: Mapping[str, tuple[float, float]]
    undetermined: tuple[str, ...]
    at_bounds: tuple[str, ...]

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "Estimates":
        return cls(*(fields[name] for name in cls._fields))

    @classmethod
    def saved_in(cls, path: PathLike) -> "Estimates":
        document = FORMAT.read(path)
        try:
            estimates = cls.of(document)
            estimates.draws(runs=2, seed=0)
        except (KeyError, TypeError, ValueError, np.linalg.LinAlgError):
            raise ProblemError(f"{path}: the file is damaged: it does not hold a whole fit.") from None
        return estimates

    @property
    def drawn(self) -> list[str]:
        """One on its bound has no standard error, and stays there."""
        return [name for name in self.parameters if name not in self.at_bounds]

    @property
    def doubts(self) -> Iterator[str]:
        if self.at_bounds:
            yield f"The fit has {', '.join(self.at_bounds)} on a bound, so every draw keeps it there."
        if self.undetermined:
            yield (
                f"The data hardly determine {', '.join(self.undetermined)}. Draws of those may fit the data "
                "badly, and their spread is rough. Fix one of them and fit again."
            )

    def draws(self, runs: int, seed: int) -> Array:
        """A column for each of the `drawn`."""
        names = self.drawn
        lost = [name for name in names if self.standard_errors[name] in (np.inf, None)]
        if lost or not names:
            fault = f"the data have not determined {', '.join(lost or self.at_bounds)}"
            raise ProblemError(f"vary: {fault}. Fix what they leave open and fit again, or give ranges.")

        def column(field: Mapping[str, Any]) -> Array:
            return np.array([field[name] for name in names], dtype=float).T

        estimates, (lower, upper) = column(self.parameters), column(self.ranges)
        # An interval that a range has cut short says nothing of the spread on that side.
        below, above = np.maximum(
            np.abs(column(self.intervals) - estimates) / _QUANTILE, column(self.standard_errors)
        )
        variances, axes = np.linalg.eigh([column(self.correlations[name]) for name in names])
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        hypercube, kept = qmc.LatinHypercube(len(names), seed=seed), np.empty((0, len(names)))
        for _ in range(_MOST_ROUNDS):
            normal = stats.norm.ppf(hypercube.random(runs)) @ root
            draws = estimates + normal * np.where(normal < 0, below, above)
            kept = np.vstack([kept, draws[((lower <= draws) & (draws <= upper)).all(axis=1)]])
            if len(kept) >= runs:
                return kept[:runs]
        raise ProblemError(
            "vary: nearly all draws from this fit leave its ranges. Widen those, and fit again."
        )
