"""Several local optima, from many starts."""

from collections.abc import Iterable
from typing import TypeVar

from tbnlp.direct.accuracy.estimate import PROMISE, Estimate
from tbnlp.direct.accuracy.scheme import Scheme
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.effort import may_fail
from tbnlp.direct.search.optimiser import Optimiser

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)

_SAME = 1e-7
"""Two runs to one optimum end within this share of its size, which is ten times IPOPT's tolerance."""


def local_optima(optimiser: Optimiser, scheme: Scheme, starts: Iterable[StartingPoint]) -> list[Estimate]:
    """Solve from every start on one cheap grid, and carry each distinct optimum to the end.

    The best comes first.
    """
    grid = scheme.search_grid(optimiser)
    iterates = (optimiser.solve(grid, [start], tries=1) for start in optimiser.adopted(starts))
    coarse = [Estimate(iterate, error=0, errors={}) for iterate in iterates if iterate.converged]
    optima = []
    for estimate in distinct(coarse, within_errors=False):
        with may_fail():
            optima.append(scheme.descend(optimiser, estimate.iterate.as_start, grid.mesh))
    # On one and the same grid, the error is much the same at each optimum, and does not blur their
    # differences.
    return distinct(optima, within_errors=scheme.fits_mesh)


def distinct(estimates: list[AnyEstimate], *, within_errors: bool) -> list[AnyEstimate]:
    """The best first, and without any whose objective is that of the one before."""
    kept: list[AnyEstimate] = []
    for estimate in sorted(estimates, key=lambda each: each.iterate.cost):
        if not kept or _differ(estimate, kept[-1], within_errors=within_errors):
            kept.append(estimate)
    return kept


def _differ(one: Estimate, other: Estimate, *, within_errors: bool) -> bool:
    room = _SAME * one.iterate.objective_size
    if within_errors:
        room += PROMISE * (one.error + other.error)
    return abs(one.iterate.objective - other.iterate.objective) > room
