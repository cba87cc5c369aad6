"""Other values of the outer constants, from which a descent may reach another optimum.

A descent takes many solves. So the problem is first solved once at each of a few values, which are spread
over the ranges as a Latin hypercube. A descent follows only where that is cheaper than the optimum, or where
the way to the optimum begins uphill. Neither can happen if the optimal cost has a single valley.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tbnlp.direct.accuracy.estimate import PROMISE
from tbnlp.direct.nlp.sensitivity import slopes_in_outer
from tbnlp.direct.outer.trial import SolveAt, Solved, Trial
from tbnlp.direct.search.budget import may_fail
from tbnlp.direct.search.shapes import searched_range
from tbnlp.direct.task import StartOptions
from tbnlp.errors import ProblemError, SolveError
from tbnlp.model.value_checks import check
from tbnlp.model.values import ProblemValues

_VALUES, _FOR_EACH_CONSTANT = 6, 2
"""Eight for one constant, as `tbnlp.direct.survey` has for one optimum."""
_MOST_DESCENTS = 3
"""From the cheapest of those values, since each takes as long as the first."""
_MOST_FAILURES = 2
"""A solve tries many starts before it fails, and takes as long as dozens that succeed."""


class Elsewhere(NamedTuple):
    """The `solves` from which to descend, and how many values were `tried`."""

    solves: list[Solved]
    tried: int


def starts_elsewhere(
    values: ProblemValues, solve_at: SolveAt, best: Trial, options: StartOptions
) -> Elsewhere:
    """Where the user has asked for a number of starts, each gets a descent."""
    constants = [constant for constant in best.iterate.values.free if constant.is_outer]
    count = options.count - 1 if options.count else _VALUES + _FOR_EACH_CONSTANT * len(constants)
    generator = np.random.default_rng(options.seed)
    shares = (generator.permuted(np.tile(np.arange(count), (len(constants), 1)), axis=1).T + 0.5) / count
    lower, upper = np.transpose([searched_range(constant, best.iterate.trajectory) for constant in constants])

    solves: list[Solved] = []
    failures: list[SolveError] = []
    for chosen in lower + shares * (upper - lower):
        moved = values.with_chosen({c.name: value for c, value in zip(constants, chosen, strict=True)})
        with suppress(ProblemError), may_fail(failures):
            check(moved)
            solves.append(solve_at(moved, best.solved.solution))
        if len(failures) >= _MOST_FAILURES and not options.count:
            break
    tried = len(solves) + len(failures)
    if options.count:
        return Elsewhere(solves, tried)
    promising = sorted(
        (each for each in solves if _leads_away(each, best)), key=lambda s: s.answer.iterate.cost
    )
    return Elsewhere(promising[:_MOST_DESCENTS], tried)


def _leads_away(solved: Solved, best: Trial) -> bool:
    iterate, margin = solved.answer.iterate, PROMISE * best.error
    way = {name: best.iterate.values.chosen[name] - value for name, value in iterate.values.chosen.items()}
    rise = iterate.values.model.sense * sum(
        slope * way[name] for name, slope in slopes_in_outer(iterate).items()
    )
    return iterate.cost < best.iterate.cost - margin or rise > margin
