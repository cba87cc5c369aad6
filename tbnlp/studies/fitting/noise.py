"""How observations y scatter around the model's values m. Each kind makes its likelihood a sum of squares.

    normal      y - m is normal                  r = m - y
    lognormal   log y - log m is normal          r = log m - log y
    poisson     y is a count with the mean m     r^2 = 2 (m - y + y log(y/m)), the deviance

-2 log likelihood is the sum of (r/s)^2 and of terms without m. The level s is 1 for counts, and is otherwise
estimated.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from tbnlp.arrays import TINY, Array, Mask

_NEAR = 1e-4
"""Where m is within this share of y, the deviance cancels, and its series is exact to rounding."""


class Noise(ABC):
    name: str
    has_level = True
    """Whether s is estimated."""
    needs = ""
    """What each observation must be."""

    def admits(self, observed: Array) -> Mask:
        return np.isfinite(observed)

    @abstractmethod
    def residuals(self, predicted: Array, observed: Array) -> Array:
        """r. It is not finite where the observation could not have happened."""

    @abstractmethod
    def slopes(self, predicted: Array, observed: Array) -> Array:
        """dr/dm."""

    def information(self, predicted: Array, observed: Array) -> Array:
        """The root of Fisher's information on m, at a level of 1."""
        return self.slopes(predicted, observed)

    def sizes(self, observed: Array) -> Array:
        """What r is when m is off by its own size."""
        return np.abs(observed)

    def log_likelihood(self, predicted: Array, observed: Array, levels: Array) -> float:
        standardised = self.residuals(predicted, observed) / levels
        return float(-np.sum(standardised**2 + np.log(2 * np.pi * levels**2)) / 2)


class Normal(Noise):
    name = "normal"

    def residuals(self, predicted: Array, observed: Array) -> Array:
        return predicted - observed

    def slopes(self, predicted: Array, observed: Array) -> Array:
        return np.ones(len(observed))


class Lognormal(Noise):
    name = "lognormal"
    needs = "above 0"

    def admits(self, observed: Array) -> Mask:
        return observed > 0

    def residuals(self, predicted: Array, observed: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(predicted / observed)

    def slopes(self, predicted: Array, observed: Array) -> Array:
        return 1 / np.maximum(predicted, TINY)

    def sizes(self, observed: Array) -> Array:
        return np.ones(len(observed))

    def log_likelihood(self, predicted: Array, observed: Array, levels: Array) -> float:
        """That of y, and not of log y, so that it can be compared with the others."""
        return super().log_likelihood(predicted, observed, levels) - float(np.log(observed).sum())


class Poisson(Noise):
    name = "poisson"
    has_level = False
    needs = "0 or more"

    def admits(self, observed: Array) -> Mask:
        return observed >= 0

    def residuals(self, predicted: Array, observed: Array) -> Array:
        means = np.maximum(predicted, 0)
        with np.errstate(all="ignore"):
            excess = (means - observed) / observed
            far = np.sign(means - observed) * np.sqrt(2 * special.kl_div(observed, means))
            near = np.sqrt(observed) * excess * (1 - excess / 3 + 7 * excess**2 / 36)
        return np.where(np.abs(excess) < _NEAR, near, far)

    def slopes(self, predicted: Array, observed: Array) -> Array:
        residuals = self.residuals(predicted, observed)
        with np.errstate(all="ignore"):
            slopes = (predicted - observed) / predicted / residuals
        return np.where(np.isfinite(slopes), slopes, self.information(predicted, observed))

    def information(self, predicted: Array, observed: Array) -> Array:
        return np.where(predicted > 0, 1 / np.sqrt(np.maximum(predicted, TINY)), 0)

    def sizes(self, observed: Array) -> Array:
        return np.sqrt(observed)

    def log_likelihood(self, predicted: Array, observed: Array, levels: Array) -> float:
        means = np.maximum(predicted, 0)
        return float(np.sum(special.xlogy(observed, means) - means - special.gammaln(observed + 1)))


NOISES = {kind.name: kind for kind in (Normal(), Lognormal(), Poisson())}
