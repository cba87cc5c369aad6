"""Epidemics of one to about five waves, in which acting and not acting cost about the same.

That is where several local optima are to be expected: suppression against mitigation, and one for each number
of waves. Periods are drawn as multiples of the infectious period. Neither tbnlp nor any optimum has a say.
"""

from dataclasses import replace

from ..epidemics.costs import constant, survey
from ..epidemics.draws import CAP_MARGIN, Dice, rounded
from ..epidemics.model import DAYS_IN, YEAR, Control, Draw, Seasons


def draw(index: int, seed: int = 0) -> Draw:
    """The problem of this number. It depends on nothing but the two arguments."""
    dice = Dice(index, seed)
    return _with_costs_and_cap(_epidemic(dice), dice)


def _epidemic(dice: Dice) -> Draw:
    """A draw whose controls are still free of cost."""
    people = dice.log_uniform(1e5, 1e7)
    infectious = rounded(people * dice.log_uniform(1e-5, 1e-2))
    r0 = dice.uniform(1.3, 4)
    days_ill = dice.log_uniform(5, 14)
    days_latent = days_ill * dice.log_uniform(0.4, 1) if dice.chance(0.3) else 0.0
    days_delay = days_ill * dice.log_uniform(0.3, 1) if dice.chance(0.2) else 0.0
    days_immune = days_ill * dice.log_uniform(10, 60) if dice.chance(0.75) else 0.0
    order = dice.uniform(0.85, 0.99) if dice.chance(0.2) else 1.0
    time_unit = "weeks" if dice.chance(0.5) else "days"
    unit = DAYS_IN[time_unit]

    # Plans change by the fortnight, the month or the quarter, and the horizon is a whole number of those.
    days = days_ill * dice.uniform(30, 80)
    days_held = 14 if days < YEAR else 28 if dice.chance(0.7) else 91 if days > 2 * YEAR else 56
    days = days // days_held * days_held

    def rate(period: float) -> float:
        return rounded((unit / period) ** order, 3)

    seasons = Seasons(dice.uniform(0.1, 0.4), dice.uniform(0, 1), YEAR / unit)
    uppers = {
        "distancing": rounded(max(1 - dice.uniform(0.4, 1.1) / r0, 0.3)),  # Mostly enough to suppress.
        "vaccination": rate(days_ill * dice.log_uniform(10, 60)),
        "treatment": rate(days_ill * dice.log_uniform(0.6, 2)),
    }
    names = dice.shuffled(list(uppers))
    if dice.chance(0.7):
        names.sort(key=lambda name: name != "distancing")
    return Draw(
        people=people,
        in_shares=dice.chance(0.6),
        infectious=infectious,
        exposed=infectious if days_latent else 0.0,
        r0=r0,
        recovery=rate(days_ill),
        incubation=rate(days_latent) if days_latent else None,
        writes_recovered=dice.chance(0.3),
        waning=rate(days_immune) if days_immune else 0.0,
        seasons=seasons if dice.chance(0.3) else None,
        delay=rounded(days_delay / unit),
        order=order,
        horizon=days / unit,
        time_unit=time_unit,
        controls=tuple(Control(name, uppers[name], 0.0) for name in names[: 2 if dice.chance(0.3) else 1]),
        hold=days_held / unit if dice.chance(0.35) else None,
    )


def _with_costs_and_cap(epidemic: Draw, dice: Dice) -> Draw:
    """Let full control throughout cost about as much as the illness without control, or more under a cap."""
    free = survey(epidemic, constant(epidemic, 0))
    capped = dice.chance(0.3)
    worth = free.cost / epidemic.horizon * (dice.log_uniform(1, 3) if capped else 1)
    linear_share = 1.0 if dice.chance(0.3) else dice.uniform(0.2, 0.8) if dice.chance(0.2) else 0.0

    def priced(control: Control) -> Control:
        full_cost = dice.log_uniform(0.5, 2.5) * worth
        weight = rounded((1 - linear_share) * full_cost / control.upper**2)
        return replace(control, weight=weight, price=rounded(linear_share * full_cost / control.upper))

    epidemic = replace(epidemic, controls=tuple(priced(control) for control in epidemic.controls))
    if not capped:
        return epidemic
    full = survey(epidemic, constant(epidemic, 1))
    between = full.peak + dice.log_uniform(0.05, 0.6) * (free.peak - full.peak)
    return replace(epidemic, cap=rounded(max(between, CAP_MARGIN * full.peak)))
