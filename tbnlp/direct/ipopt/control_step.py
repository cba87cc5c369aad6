"""The polish's step d in the controls: a quadratic program with a diagonal Hessian and a few dense rows,

    minimise  s . d + d . D d / 2     within bounds,  with  gaps + A d  at most, at least or equal to 0.

Given the rows' multipliers m, each control has its own answer, which is -(s + A'm) / D cut to its bounds. So
what is left is to maximise the dual, a concave function of the few multipliers, by Newton's method.
"""

from typing import NamedTuple

import numpy as np

from tbnlp.arrays import TINY, Array, Mask
from tbnlp.model.values import Bounds

_MOST_ITERATIONS = 6
"""Each finds which controls are at their bounds. If they still change, the next pass goes on from there."""
_MOST_HALVINGS = 12
"""Where many controls leave their bounds at once, Newton's step can be a thousand times too long."""


class Linearisation(NamedTuple):
    """s, D, the gaps and A. `slopes` already hold the pull of the present `multipliers`."""

    slopes: Array
    curvatures: Array
    gaps: Array
    gap_slopes: Array
    senses: Array
    multipliers: Array


class ControlStep(NamedTuple):
    """The best controls under some multipliers, with the rows' `gaps` and the `dual` there."""

    controls: Array
    multipliers: Array
    is_free: Mask
    gaps: Array
    dual: float


def control_step(u: Array, bounds: Bounds, model: Linearisation) -> ControlStep:
    """From the controls u."""
    curvatures = np.maximum(model.curvatures, TINY)

    def under(multipliers: Array) -> ControlStep:
        pulls = model.slopes + (multipliers - model.multipliers) @ model.gap_slopes
        controls = (u - pulls / curvatures).clip(*bounds)
        d = controls - u
        is_free = (bounds.lower < controls) & (controls < bounds.upper)
        dual = (pulls + curvatures * d / 2) @ d + multipliers @ model.gaps
        return ControlStep(controls, multipliers, is_free, model.gaps + model.gap_slopes @ d, dual)

    step = under(model.multipliers)
    for _ in range(_MOST_ITERATIONS if len(model.gaps) else 0):
        binds = (step.multipliers != 0) | (model.senses * step.gaps >= 0)
        slopes = model.gap_slopes[binds][:, step.is_free]
        response = slopes / curvatures[step.is_free] @ slopes.T
        if not np.isfinite(response).all():
            break
        change = np.zeros(len(binds))
        change[binds] = np.linalg.lstsq(response, step.gaps[binds])[0]
        for halvings in range(_MOST_HALVINGS):
            wanted = step.multipliers + change / 2**halvings
            has_wrong_sign = model.senses * wanted < 0
            tried = under(np.where(has_wrong_sign, 0, wanted))
            if not (halvings or has_wrong_sign.any()) and _has_same_bounds(tried, step):
                return tried  # The dual is a parabola so far, and this is its top.
            if tried.dual > step.dual:
                break
        else:
            break
        step = tried
    return step


def _has_same_bounds(one: ControlStep, other: ControlStep) -> bool:
    """Whether the same controls are at the same bounds."""
    return bool(np.all(np.where(one.is_free, other.is_free, one.controls == other.controls)))
