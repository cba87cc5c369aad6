"""The likelihood of a prediction, and the levels of noise that its residuals show.

Columns differ in size and in precision, as cases and deaths do. So each has a level of its own, unless it is
too short to show one. That depends on the data alone, so that fits of the same data can be compared.
"""

import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.errors import ProblemError
from tbnlp.studies.fitting.noise import Noise
from tbnlp.studies.fitting.observations import Observations
from tbnlp.studies.fitting.predictions import Prediction

_FEWEST_FOR_LEVEL = 6
"""A shorter column is soon fitted closely by chance, and its weight would then drown the others."""
_OF_TOL = 3
"""Residuals below this multiple of a simulation's tolerance may be its own error."""


class Likelihood:
    """Arrays have an entry for each observation. Those with one of the `groups` share a level.

    Residuals are in units of their noise, at the `levels` that are given.
    """

    def __init__(self, noise: Noise, data: Observations) -> None:
        self.noise, self.data = noise, data
        self.observed = observed = data.vector
        if not (is_admitted := noise.admits(observed)).all():
            entry = int(is_admitted.argmin())
            raise ProblemError(
                f"noise: this kind needs every observation to be {noise.needs}, and that in "
                f"{data.place_of(entry)} is {observed[entry]:g}. Choose another kind, "
                "or leave that cell blank."
            )
        columns = data.columns
        self._typical = np.where(_root_mean_squares(observed, columns) > 0, observed, 1)
        self.first_levels = noise.first_levels(_root_mean_squares(self._typical, columns))
        lengths = np.bincount(columns)
        lenders = np.where(lengths < _FEWEST_FOR_LEVEL, lengths.argmax(), np.arange(len(lengths)))
        self.groups = np.unique(lenders, return_inverse=True)[1][columns]
        self.shares_level = np.bincount(lenders, minlength=len(lengths))[lenders] > 1
        """For each column."""
        self.level_count = int(self.groups.max()) + 1 if noise.has_level else 0
        self.notes = [
            f"{name} is too short for its own level of noise. It is weighed like {data.names[lender]}."
            for name, lender in zip(data.names, lenders, strict=True)
            if noise.has_level and name != data.names[lender]
        ]
        if noise.is_of_counts and (is_fraction := observed % 1 != 0).any():
            entry = int(is_fraction.argmax())
            self.notes.append(
                f"{noise.name.capitalize()} noise is for counts, but {observed[entry]:g} in "
                f"{data.place_of(entry)} is no whole number. For rates or means the intervals and the AIC "
                "do not hold. Try lognormal noise."
            )

    def residuals(self, prediction: Prediction, levels: Array) -> Array:
        return self.noise.residuals(prediction.values, self.observed, levels)

    def jacobian(self, prediction: Prediction, levels: Array) -> Array:
        """That of the residuals."""
        return self.noise.slopes(prediction.values, self.observed, levels)[:, None] * prediction.jacobian

    def sizes(self, levels: Array) -> Array:
        """What a residual of each one's column is where the model is off by its own size."""
        return _root_mean_squares(self._typical / self.noise.spread(self._typical, levels), self.data.columns)

    def scales(self, prediction: Prediction, levels: Array) -> Array:
        """For each estimate, the change that would move the model by its own size, wherever its 0 lies."""
        relative = self.jacobian(prediction, levels) / self.sizes(levels)[:, None]
        return 1 / (np.sqrt(np.mean(relative**2, axis=0)) + TINY)

    def blur(self, tol: float, levels: Array) -> Array:
        """By how much a simulation of this tolerance may move the residuals."""
        return _OF_TOL * tol * self.sizes(levels)

    def levels(self, prediction: Prediction) -> Array:
        """The most likely ones."""
        levels = np.empty(len(self.observed))
        for group in range(self.groups.max() + 1):
            own = self.groups == group
            given = (prediction.values[own], self.observed[own], self.first_levels[own])
            with np.errstate(all="ignore"):
                levels[own] = self.noise.likeliest(*given, least=_OF_TOL * prediction.tol)
        return levels

    def reweighing(self, before: Array, after: Array) -> float:
        """By what share other levels change the weights of the observations against each other."""
        counts = np.maximum(self.observed, 1)
        return float(np.ptp(np.log(self.noise.spread(counts, after) / self.noise.spread(counts, before))))

    def deviance(self, prediction: Prediction) -> float:
        """-2 log likelihood, at the most likely levels. It is infinite for a prediction that cannot be."""
        with np.errstate(all="ignore"):
            deviance = -2 * self.noise.log_likelihood(
                prediction.values, self.observed, self.levels(prediction)
            )
        return deviance if np.isfinite(deviance) else np.inf


def _root_mean_squares(numbers: Array, groups: Array) -> Array:
    """For each number, that of its group."""
    return np.sqrt(np.bincount(groups, numbers**2) / np.bincount(groups))[groups]
