"""How observations y scatter around the model's values m. Each kind makes its likelihood a sum of squares.

    normal              y - m has the deviation s    r = (m - y)/s
    lognormal           log y - log m has it         r = (log m - log y)/s
    poisson             the variance is m            r^2 = 2 y log(y/m) - 2 (y - m)
    negative-binomial   it is m + m^2/k              r^2 = 2 y log(y/m) - 2 (y + k) log((y + k)/(m + k))

-2 log likelihood is the sum of r^2 and of terms without m. For counts r^2 is the deviance, as in a
generalised linear model. The *level* of noise is s, or for counts 1/k, which is 0 for Poisson's.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, special

from tbnlp.arrays import TINY, Array, Mask

_NEAR = 1e-5
"""Where m is within this share of y, the deviance cancels, and two terms of its series have more digits."""
_NO_EXCESS = 1e-100
"""Stands for a level of 0 where it is divided by."""
_LEAST_EXCESS, _MOST_EXCESS = 1e-6, 1e6
"""The level is sought from where it adds the first share to any variance, up to the second."""
_CLOSELY = 1e-8
"""That search ends within this share of it. The likelihood is too flat there to tell more."""


class Noise(ABC):
    """Arrays have an entry for each observation."""

    name: str
    has_level = True
    """Whether that is estimated."""
    is_of_counts = False
    needs = ""
    """What each observation must be."""

    def admits(self, observed: Array) -> Mask:
        return np.isfinite(observed)

    @abstractmethod
    def spread(self, predicted: Array, levels: Array) -> Array:
        """The change in m that moves r by 1 where y = m. Its square is 1 over Fisher's information."""

    @abstractmethod
    def residuals(self, predicted: Array, observed: Array, levels: Array) -> Array:
        """r. It is not finite where the observation could not have happened."""

    def slopes(self, predicted: Array, observed: Array, levels: Array) -> Array:
        """dr/dm."""
        return 1 / self.spread(predicted, levels)

    def first_levels(self, sizes: Array) -> Array:
        """Those of a noise about as large as the observations, whose columns have these sizes."""
        return np.ones(len(sizes))

    def likeliest(self, predicted: Array, observed: Array, first_levels: Array, least: float) -> Array:
        """The most likely multiple of the first levels. One below `least` would be the error of m itself."""
        return first_levels * max(
            np.sqrt(np.mean(self.residuals(predicted, observed, first_levels) ** 2)), least
        )

    def log_likelihood(self, predicted: Array, observed: Array, levels: Array) -> float:
        """That of y, and not of log y, so that all kinds can be compared."""
        constants = np.log(2 * np.pi) + 2 * np.log(self.spread(observed, levels))
        return float(-np.sum(self.residuals(predicted, observed, levels) ** 2 + constants) / 2)


class Normal(Noise):
    name = "normal"

    def spread(self, predicted: Array, levels: Array) -> Array:
        return levels

    def residuals(self, predicted: Array, observed: Array, levels: Array) -> Array:
        return (predicted - observed) / levels

    def first_levels(self, sizes: Array) -> Array:
        return sizes


class Lognormal(Noise):
    name = "lognormal"
    needs = "above 0"

    def admits(self, observed: Array) -> Mask:
        return observed > 0

    def spread(self, predicted: Array, levels: Array) -> Array:
        return np.maximum(predicted, TINY) * levels

    def residuals(self, predicted: Array, observed: Array, levels: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(predicted / observed) / levels


class NegativeBinomial(Noise):
    name = "negative-binomial"
    is_of_counts = True
    needs = "0 or more"

    def admits(self, observed: Array) -> Mask:
        return observed >= 0

    def spread(self, predicted: Array, levels: Array) -> Array:
        """A mean of 0 has no scatter, and tells nothing."""
        means = np.maximum(predicted, 0)
        return np.where(means > 0, np.sqrt(means) * np.sqrt(1 + levels * means), np.inf)

    def residuals(self, predicted: Array, observed: Array, levels: Array) -> Array:
        """With a for 1/k, in a form that keeps its digits as a goes to 0."""
        m, y, a = np.maximum(predicted, 0), observed, np.maximum(levels, _NO_EXCESS)
        with np.errstate(all="ignore"):
            excess = (m - y) / (1 + a * y)
            of_counts = np.where(m < 2 * y, np.log1p(-excess / m), np.log(y / m) + np.log1p(a * excess))
            far = np.sign(m - y) * np.sqrt(2 * (np.where(y > 0, y * of_counts, 0) + np.log1p(a * excess) / a))
            near = (m - y) / self.spread(y, levels) * (1 - (1 + 2 * a * y) * excess / (3 * y))
        return np.where(np.abs(m - y) < _NEAR * y, near, far)

    def slopes(self, predicted: Array, observed: Array, levels: Array) -> Array:
        spread = self.spread(predicted, levels)
        with np.errstate(all="ignore"):
            slopes = (predicted - observed) / spread**2 / self.residuals(predicted, observed, levels)
        return np.where(np.isfinite(slopes), slopes, 1 / spread)

    def likeliest(self, predicted: Array, observed: Array, first_levels: Array, least: float) -> Array:
        """It is 0 where the counts scatter no more than Poisson's."""
        none = np.zeros(len(observed))

        def misfit(logarithm: float) -> float:
            return -self.log_likelihood(predicted, observed, np.exp(logarithm) * first_levels)

        if not np.isfinite(misfit(0)):
            return first_levels
        bounds = np.log([_LEAST_EXCESS / max(observed.max(), 1), _MOST_EXCESS])
        found = optimize.minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": _CLOSELY})
        is_likelier = -found.fun > self.log_likelihood(predicted, observed, none)
        return np.exp(found.x) * first_levels if is_likelier else none

    def log_likelihood(self, predicted: Array, observed: Array, levels: Array) -> float:
        m, y = np.maximum(predicted, 0), observed
        if not levels.all():
            is_poisson = levels == 0
            of_poisson = np.sum(special.xlogy(y, m) - m - special.gammaln(y + 1), where=is_poisson)
            return float(of_poisson) + self.log_likelihood(*(each[~is_poisson] for each in (m, y, levels)))
        k = 1 / levels
        ways = -special.betaln(y + 1, k) - np.log(y + k)
        return float(np.sum(ways + special.xlogy(y, m / (m + k)) - k * np.log1p(m / k)))


class Poisson(NegativeBinomial):
    name = "poisson"
    has_level = False

    def first_levels(self, sizes: Array) -> Array:
        return np.zeros(len(sizes))

    def likeliest(self, predicted: Array, observed: Array, first_levels: Array, least: float) -> Array:
        return first_levels


NOISES = {kind.name: kind for kind in (Normal(), Lognormal(), Poisson(), NegativeBinomial())}
