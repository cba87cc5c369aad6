"""Epidemics at random. Weights and caps come from the judge's runs without control and at full control."""

import math
from dataclasses import replace

import numpy as np

from .costs import constant, survey
from .model import DAYS_IN, YEAR, Control, Draw, Seasons, Vectors

CAP_MARGIN = 1.15
"""The least ratio of a cap to the peak under full control. Rounding to two digits takes at most 5% of it."""

_DEARER_UNDER_A_CAP = 20
"""A cheap control would keep I far below its cap unasked, and the cap would seldom bind."""

_LEAST_BENEFIT = 0.05
"""The share of the burden by which weights are set, where full control averts less, or even adds to it."""


class Dice:
    """Random numbers of two digits, as a paper would print them."""

    def __init__(self, index: int, seed: int) -> None:
        self._random = np.random.default_rng([seed, index])

    def chance(self, probability: float) -> bool:
        return bool(self._random.random() < probability)

    def uniform(self, low: float, high: float) -> float:
        return rounded(low + (high - low) * self._random.random())

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(low * (high / low) ** self._random.random())

    def shuffled(self, names: list[str]) -> list[str]:
        return sorted(names, key=lambda _: self._random.random())


def draw(index: int, seed: int = 0) -> Draw:
    """The problem of this number. It depends on nothing but the two arguments."""
    dice = Dice(index, seed)
    return _with_weights_and_cap(_epidemic(dice), dice)


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _epidemic(dice: Dice) -> Draw:
    """A draw whose controls are still free of cost."""
    people = dice.log_uniform(1e3, 1e8)
    infectious = float(round(dice.log_uniform(1, 100)))
    r0 = dice.log_uniform(1.1, 10)
    like_tuberculosis = dice.chance(0.2)
    days_ill = dice.log_uniform(60, 365) if like_tuberculosis else dice.log_uniform(3, 30)
    days_latent = days_ill * dice.log_uniform(0.3, 3) if dice.chance(0.5) else 0.0
    days_delay = days_ill * dice.log_uniform(0.2, 1.5) if dice.chance(0.22) else 0.0
    days_of_vector = dice.log_uniform(7, 30) if dice.chance(0.22) else 0.0
    order = dice.uniform(0.7, 0.99) if dice.chance(0.25) else 1.0

    # Nobody studies a horizon that ends long before the outbreak, but slow ones must still vary.
    generation = days_ill + days_latent + days_delay + days_of_vector
    days_to_outbreak = generation * math.log(people / infectious) / (r0 - 1)
    days = dice.log_uniform(min(max(days_to_outbreak, 90), 5 * YEAR), 30 * YEAR)
    in_years = days > 3 * YEAR and dice.chance(0.7)
    time_unit = "years" if in_years else "weeks" if dice.chance(0.2) else "days"
    unit = DAYS_IN[time_unit]

    def rate(period: float) -> float:
        return rounded((unit / period) ** order, 3)

    seasons = Seasons(dice.uniform(0.05, 0.4), dice.uniform(0, 1), YEAR / unit)
    vectors = None
    if days_of_vector:
        vectors = Vectors(dice.log_uniform(1, 10), rate(days_of_vector), rate(dice.log_uniform(3, 20)))
    uppers = {
        "distancing": dice.uniform(0.3, 0.9),
        "vaccination": rate(days_ill * dice.log_uniform(3, 100)),
        "treatment": rate(days_ill * dice.log_uniform(0.3, 3)),
    }
    names = dice.shuffled(list(uppers))
    if vectors is not None and dice.chance(0.7):
        uppers["spraying"] = rate(days_of_vector * dice.log_uniform(0.3, 2))
        names.insert(0, "spraying")
    chosen = names[: 2 if dice.chance(0.4) else 1]
    return Draw(
        people=people,
        in_shares=dice.chance(0.4),
        infectious=infectious,
        exposed=infectious if days_latent and dice.chance(0.5) else 0.0,
        r0=r0,
        recovery=rate(days_ill),
        incubation=rate(days_latent) if days_latent else None,
        writes_recovered=dice.chance(0.5),
        births=rate(YEAR * dice.uniform(40, 80)) if dice.chance(0.5) else 0.0,
        waning=rate(YEAR * dice.log_uniform(0.5, 10)) if dice.chance(0.35) else 0.0,
        seasons=seasons if dice.chance(0.22) else None,
        vectors=vectors,
        delay=rounded(days_delay / unit),
        order=order,
        horizon=rounded(days / unit),
        time_unit=time_unit,
        controls=tuple(Control(name, uppers[name], weight=0.0) for name in chosen),
    )


def _with_weights_and_cap(epidemic: Draw, dice: Dice) -> Draw:
    """Let full control, for a time between an outbreak's and the horizon, cost about what it averts."""
    free = survey(epidemic, constant(epidemic, 0))
    full = survey(epidemic, constant(epidemic, 1))
    benefit = max(free.cost - full.cost, _LEAST_BENEFIT * free.cost)
    outbreak = min(3 * free.cost / free.peak, epidemic.horizon)  # A bell is about three mean widths long.
    duration = dice.log_uniform(outbreak, epidemic.horizon)
    capped = dice.chance(0.25)
    worth = benefit / duration * (_DEARER_UNDER_A_CAP if capped else 1)
    controls = tuple(
        replace(control, weight=rounded(dice.log_uniform(0.05, 10) * worth / control.upper**2))
        for control in epidemic.controls
    )
    if not capped:
        return replace(epidemic, controls=controls)
    never_reached = dice.chance(0.1)
    between = full.peak + dice.uniform(0.1, 0.8) * (free.peak - full.peak)
    cap = max(1.3 * free.peak if never_reached else between, CAP_MARGIN * full.peak)
    return replace(epidemic, controls=controls, cap=rounded(cap), costs_alone=dice.chance(0.4))
