"""Where to start a free constant that has no guess, and a range so wide that its middle says nothing.

With max = 1e9 a user may mean cells of a tumour, or no bound at all. Simulations tell which: they go up from
where the constant would start without that bound, by factors of 10, for as long as that does no harm.
"""

import math
from dataclasses import replace

import numpy as np

from tbnlp.direct.search.starts import RankedRun, Starts
from tbnlp.errors import ProblemError
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.value_checks import check
from tbnlp.model.values import FreeConstant, ProblemValues
from tbnlp.results.resampling import in_users_states
from tbnlp.simulation.adaptive.integrator import Integrator

_GENEROUS = 1e3
"""IPOPT finds its way to an optimum that is this many times nearer to 0 than its start."""
_MOST_DECADES = 30
"""A bound that is further out, such as 1e100, is surely meant as none."""
_HARDLY = 0.1
"""A horizon in which no state moves by this share of its first value is too short for the units of time."""
_ROUGH = 1e-3
"""The relative error of a start's objective."""


def within_generous_ranges(values: ProblemValues) -> ProblemValues:
    """The values with each such constant at the least power of 10 that does as well as any other."""
    ladders = {constant.name: rungs for constant in values.free if (rungs := _rungs(values, constant))}
    chosen = {name: rungs[0] for name, rungs in ladders.items()}
    for name, rungs in ladders.items():
        chosen[name] = _best_rung(values, chosen, name, rungs)
    return _with_chosen(values, chosen)


def _with_chosen(values: ProblemValues, chosen: dict[str, float]) -> ProblemValues:
    """A date without a guess keeps its share of a horizon that would else end before it."""
    moved, stated = values.with_chosen(chosen), values.model.statement.free
    share = moved.duration / values.duration
    dates = (each for each in values.free if each.is_date and stated[each.name].guess is None)
    late = (date for date in dates if date.value - date.origin > moved.duration)
    return moved.with_chosen({date.name: date.origin + share * (date.value - date.origin) for date in late})


def _rungs(values: ProblemValues, constant: FreeConstant) -> list[float]:
    """The values to try, up to the middle of the range. There are none where that will do."""
    if constant.is_date or values.model.statement.free[constant.name].guess is not None:
        return []
    nearest = min(max(constant.origin, constant.lower), constant.upper)
    first, middle = max(abs(nearest - constant.origin), 1), (constant.lower + constant.upper) / 2 - nearest
    if not math.isfinite(middle):  # With one bound, that is where it starts, or half way to it.
        middle = constant.value - nearest
    if abs(middle) < _GENEROUS * first:
        return []
    count = min(math.ceil(math.log10(abs(middle) / first)), _MOST_DECADES)
    return [nearest + math.copysign(first * 10**decade, middle) for decade in range(count)]


def _best_rung(values: ProblemValues, others: dict[str, float], name: str, rungs: list[float]) -> float:
    chosen, best = rungs[0], None
    for rung in rungs:
        moved = _with_chosen(values, others | {name: rung})
        try:
            check(moved)
        except ProblemError:
            break
        ranked = Starts(Integrator(moved), FixedControls.of(moved)).constant
        if not ranked:
            break
        if name == "horizon" and all(map(_hardly_moves, ranked)):
            continue
        if best is None or _clearly_beats(ranked[0], best):
            chosen, best = rung, ranked[0]
        elif _clearly_beats(best, ranked[0]) and not best.broken_constraints:
            break
    return chosen


def _hardly_moves(ranked: RankedRun) -> bool:
    run = in_users_states(ranked.run)
    initial = run.values.initial
    has_size = initial != 0
    changes = np.abs(run.states.values - initial).max(axis=0)
    return bool(has_size.any() and np.all(changes[has_size] < _HARDLY * np.abs(initial[has_size])))


def _clearly_beats(one: RankedRun, other: RankedRun) -> bool:
    """By more than a rough simulation's error in the atoms. A constant in the objective has none."""
    run = in_users_states(one.run)
    error = _ROUGH * np.abs(run.functionals().slopes[0]) @ np.abs(run.problem_atoms)
    return replace(one, cost=one.cost + error) < other
