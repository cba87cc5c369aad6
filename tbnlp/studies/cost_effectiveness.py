"""Which strategies are worth their cost.

Each strategy has a cost C and an effect E, of which more is better. One is dominated if another has no less
effect for no more cost. It is extendedly dominated if a mix of two others has. Those that are left form the
frontier: the lower convex hull of the points (E, C). Its slopes are the incremental cost-effectiveness ratios

    ICER = (C - C') / (E - E'),

where C' and E' belong to the next cheaper strategy on the frontier.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from tbnlp.studies.outcome import UNDEFINED, Number

_TIE = 1e-6
"""Costs or effects agree if they differ by less than this share of the largest of their kind.

A control that stays unused repeats the strategy without it, but only to the accuracy of the two solves.
"""


class Frontier(NamedTuple):
    """For each strategy its ICER, and "dominated", "extendedly dominated" or None.

    The ICER is undefined off the frontier, and for the cheapest strategy on it.
    """

    icers: list[Number]
    dominance: list[str | None]


class Placed(NamedTuple):
    """The strategy of a `row` in the cost-effectiveness plane, whose origin is no control."""

    row: int
    averted: float
    extra_cost: float
    is_dominated: bool


class _Strategy(NamedTuple):
    place: int
    cost: Number
    effect: Number


def frontier(costs: Sequence[Number], effects: Sequence[Number]) -> Frontier:
    """The frontier of the strategies whose cost and effect are defined.

    Of two that agree within rounding, the earlier one dominates: it has no more controls.
    """
    strategies = [
        _Strategy(place, cost, effect)
        for place, (cost, effect) in enumerate(zip(costs, effects, strict=True))
        if math.isfinite(cost.value + effect.value)
    ]
    cost_tie = _tie(strategy.cost for strategy in strategies)
    effect_tie = _tie(strategy.effect for strategy in strategies)

    def dominates(rival: _Strategy, strategy: _Strategy) -> bool:
        saving = strategy.cost.value - rival.cost.value
        gain = rival.effect.value - strategy.effect.value
        is_worse_in_one = saving < -cost_tie or gain < -effect_tie
        is_better_in_one = saving > cost_tie or gain > effect_tie
        return not is_worse_in_one and (is_better_in_one or rival.place < strategy.place)

    dominance: list[str | None] = [None] * len(costs)
    hull: list[_Strategy] = []
    for strategy in sorted(strategies, key=lambda strategy: strategy.effect.value):
        if any(dominates(rival, strategy) for rival in strategies):
            dominance[strategy.place] = "dominated"
            continue
        while len(hull) > 1 and _lies_above_chord(hull[-2], hull[-1], strategy):
            dominance[hull.pop().place] = "extendedly dominated"
        hull.append(strategy)

    icers = [UNDEFINED] * len(costs)
    for cheaper, dearer in pairwise(hull):
        icers[dearer.place] = _icer(cheaper, dearer)
    return Frontier(icers, dominance)


def _tie(numbers: Iterable[Number]) -> float:
    return _TIE * max((abs(number.value) for number in numbers), default=0)


def _icer(cheaper: _Strategy, dearer: _Strategy) -> Number:
    return (dearer.cost - cheaper.cost) / (dearer.effect - cheaper.effect)


def _lies_above_chord(cheaper: _Strategy, middle: _Strategy, dearer: _Strategy) -> bool:
    """Whether a mix of the outer two gives the middle one's effect for less."""
    return _icer(cheaper, middle).value > _icer(middle, dearer).value
