"""The polish's step d in the controls: a quadratic program with a diagonal Hessian and a few dense rows,

    minimise  s . d + d . D d / 2     within bounds,  with  gaps + A d  at most, at least or equal to 0.

Given the rows' multipliers m, each control has its own answer, which is -(s + A'm) / D cut to its bounds. So
Newton's method on the few multipliers solves it.
"""

from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.model.values import Bounds

_MOST_ITERATIONS = 6
"""Each finds which controls are at their bounds. If they still change, the next pass goes on from there."""
_TINY = 1e-300


class Linearisation(NamedTuple):
    """s, D, the gaps and A. `slopes` already hold the pull of the present `multipliers`."""

    slopes: Array
    curvatures: Array
    gaps: Array
    gap_slopes: Array
    senses: Array
    multipliers: Array


def control_step(u: Array, bounds: Bounds, model: Linearisation) -> tuple[Array, Array]:
    """The controls after the step, and the multipliers."""
    curvatures = np.maximum(model.curvatures, _TINY)
    multipliers = model.multipliers
    stepped = (u - model.slopes / curvatures).clip(*bounds)
    for _ in range(_MOST_ITERATIONS if len(multipliers) else 0):
        gaps = model.gaps + model.gap_slopes @ (stepped - u)
        binds = (multipliers != 0) | (model.senses * gaps >= 0)
        is_free = (bounds.lower < stepped) & (stepped < bounds.upper)
        slopes = model.gap_slopes[binds][:, is_free]
        response = slopes / curvatures[is_free] @ slopes.T
        if not np.isfinite(response).all():
            break
        wanted = multipliers.copy()
        wanted[binds] += np.linalg.lstsq(response, gaps[binds])[0]
        has_wrong_sign = model.senses * wanted < 0
        multipliers = np.where(has_wrong_sign, 0, wanted)

        pulls = model.slopes + (multipliers - model.multipliers) @ model.gap_slopes
        stepped = (u - pulls / curvatures).clip(*bounds)
        stays_free = (bounds.lower < stepped) & (stepped < bounds.upper)
        if np.array_equal(is_free, stays_free) and not has_wrong_sign.any():
            break
    return stepped, multipliers
