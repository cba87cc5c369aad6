"""The likelihood of a prediction, and the levels of noise that its residuals show.

Columns differ in size and in precision, as cases and deaths do. So each has a level of its own, which is the
root mean square of its residuals. A short column could be fitted exactly, and would then seem to have no
noise. Where there is one, all columns share a level, relative to their sizes.
"""

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.studies.fitting.noise import Noise
from tbnlp.studies.fitting.observations import Observations
from tbnlp.studies.fitting.predictions import Prediction

_SPARE_OBSERVATIONS = 5
"""A column with its own level needs so many more observations than there are estimates."""
_OF_TOL = 3
"""Residuals below this multiple of a simulation's tolerance may be its own error."""


class Likelihood:
    """Arrays have an entry for each observation. Those with one of the `groups` share a level."""

    def __init__(self, noise: Noise, data: Observations, estimate_count: int) -> None:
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
        sizes = _root_mean_squares(noise.sizes(observed), columns)
        self.sizes = np.where(sizes > 0, sizes, 1)
        """Those of each one's column."""
        are_long = np.bincount(columns).min() >= estimate_count + _SPARE_OBSERVATIONS
        self.groups = columns if are_long else np.zeros_like(columns)
        self.level_count = int(self.groups.max()) + 1 if noise.has_level else 0
        self.first_levels = self.sizes if noise.has_level else np.ones(len(observed))

    def residuals(self, prediction: Prediction) -> Array:
        return self.noise.residuals(prediction.values, self.observed)

    def jacobian(self, prediction: Prediction) -> Array:
        """That of the residuals."""
        return self.noise.slopes(prediction.values, self.observed)[:, None] * prediction.jacobian

    def blur(self, tol: float) -> Array:
        """By how much a simulation of this tolerance may move the residuals."""
        return _OF_TOL * tol * self.sizes

    def levels(self, prediction: Prediction) -> Array:
        """The most likely ones."""
        if not self.noise.has_level:
            return self.first_levels
        shares = _root_mean_squares(self.residuals(prediction) / self.sizes, self.groups)
        return np.maximum(shares * self.sizes, self.blur(prediction.tol))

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
