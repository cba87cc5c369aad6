"""The verdict on a solver's answer, from what its controls truly cost."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .costs import ZERO_FLOOR, Controls, Truth, constant, survey, truth
from .model import Draw

Verdict = Literal["right", "rough", "local", "refused", "wrong", "crashed", "unjudged"]

_USEFUL_ERROR = 0.02
"""The largest relative estimate of a right answer: about the two digits that a paper would quote."""

_ESTIMATE_FACTOR = 3
"""The manual promises a true error within three times the estimate."""

_ROUNDING = 1e-9
"""The share of the objective that rounding may take, where the estimate is smaller still."""

_CAP_TOLERANCE = 0.02
"""The share by which I may pass its cap: about what a plot would show."""

_LOCAL_MARGIN = 0.03
"""A constant control must be cheaper by this share. It exceeds the 2% by which a right answer may be off."""

_CONSTANT_SHARES = (0, 0.1, 0.25, 0.5, 0.75, 1)
"""The rivals of an answer, as shares of the upper bounds. Each costs a run, so they are few."""

_JUDGEABLE = 0.005
"""Beyond this relative error, as in chaos, the judge cannot tell whether an answer is within 2%."""


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a solver claims. `cap_price` is d objective / d cap."""

    objective: float
    error: float
    controls: Controls
    warned: bool = False
    cap_price: float = 0.0


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    truth: Truth
    reason: str = ""


def judge(draw: Draw, answer: Answer) -> Judgement:
    """The first of these that applies.

    rough: the solver warned.
    wrong: the controls pass the cap by over 2%, or their true cost is over three estimates off.
    unjudged: the judge's own error is too large to say more.
    rough: the estimate holds, but exceeds 2%.
    local: a constant control that meets the cap is clearly cheaper.
    right: none of these.
    """
    true = truth(draw, answer.controls)
    if answer.warned:
        return Judgement("rough", true)
    floor = ZERO_FLOOR * draw.full_cost if _optimum_is_zero(draw) else 0.0
    if fault := fault_of_cap(draw, true) or fault_of_estimate(draw, answer, true, floor):
        return Judgement("wrong", true, fault)

    peak_unsure = draw.cap is not None and true.peak_error > _JUDGEABLE * draw.cap
    if peak_unsure or true.cost_error > _JUDGEABLE * true.cost + floor:
        return Judgement("unjudged", true, "the judge's resolutions disagree")
    if answer.error > _USEFUL_ERROR * abs(answer.objective) + floor:
        return Judgement("rough", true, f"the estimate exceeds {_USEFUL_ERROR:.0%}")
    to_beat = (1 - _LOCAL_MARGIN) * (answer.objective - _ESTIMATE_FACTOR * answer.error) - floor
    for share in _CONSTANT_SHARES:
        if (cost := _cost_if_cheaper(draw, share, to_beat)) is not None:
            return Judgement("local", true, f"a constant {share:.0%} of full control costs {cost:.6g}")
    return Judgement("right", true)


def fault_of_cap(draw: Draw, true: Truth) -> str:
    """Words for a peak that passes the cap by over 2%, or else none."""
    if draw.cap is not None and true.peak - true.peak_error > (1 + _CAP_TOLERANCE) * draw.cap:
        return f"the peak is {true.peak / draw.cap:.3g} times the cap"
    return ""


def fault_of_estimate(draw: Draw, answer: Answer, true: Truth, floor: float = 0.0) -> str:
    """Words for an objective that is over three estimates and `floor` from the true cost, or else none."""
    allowed = _ESTIMATE_FACTOR * answer.error + true.cost_error + _ROUNDING * abs(answer.objective) + floor
    gap = _unexplained_gap(draw, answer, true)
    return "" if gap <= allowed else f"off by {gap:.2g}, where {allowed:.2g} is allowed"  # NaN is a fault.


def _optimum_is_zero(draw: Draw) -> bool:
    return draw.costs_alone and (draw.cap is None or survey(draw, constant(draw, 0)).peak <= draw.cap)


def _unexplained_gap(draw: Draw, answer: Answer, true: Truth) -> float:
    """The distance from the objective to the true cost, less what missing the cap is worth.

    Controls that pass a binding cap are cheaper than the optimum, by up to the shadow price times the
    breach, and those that stay below it are dearer. So the objective may lie anywhere between the true cost
    and that corrected one, but gains nothing on the other side. The price is the solver's own word, so the
    correction is limited to 2% of the cap, and to 2% of the cost.
    """
    worth = 0.0
    if draw.cap is not None:
        breach = np.clip(true.peak - draw.cap, -_CAP_TOLERANCE * draw.cap, _CAP_TOLERANCE * draw.cap)
        most = _USEFUL_ERROR * true.cost
        worth = float(np.clip(abs(answer.cap_price) * breach, -most, most))
    lowest, highest = sorted([true.cost, true.cost + worth])
    return abs(answer.objective - float(np.clip(answer.objective, lowest, highest)))


def _cost_if_cheaper(draw: Draw, share: float, to_beat: float) -> float | None:
    """The cost of a constant control, if it certainly meets the cap and costs less than `to_beat`."""
    if share**2 * draw.full_cost >= to_beat:
        return None
    cap = math.inf if draw.cap is None else draw.cap
    quick = survey(draw, constant(draw, share))
    if quick.cost >= to_beat or quick.peak > cap:
        return None
    true = truth(draw, constant(draw, share))
    return true.cost if true.cost + true.cost_error < to_beat and true.peak + true.peak_error <= cap else None
