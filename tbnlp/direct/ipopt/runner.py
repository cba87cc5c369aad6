"""Solve one grid's NLP: by the reduced-space iteration where that settles, and otherwise by IPOPT.

Most grids only lead to the next, so IPOPT does not see that iteration's optimum unless it becomes an answer.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tbnlp.arrays import Mask
from tbnlp.direct.ipopt import curvature, options, reduced_space
from tbnlp.direct.ipopt.call import History, Result, call_ipopt
from tbnlp.direct.ipopt.dormancy import Dormancy
from tbnlp.direct.ipopt.guards import Guards
from tbnlp.direct.ipopt.programs import Programs
from tbnlp.direct.ipopt.progress import Progress
from tbnlp.direct.nlp import statuses
from tbnlp.direct.nlp.discrete import DiscreteSolution
from tbnlp.direct.nlp.footprint import Footprint, refuse_large_factorisation
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.program import Program
from tbnlp.direct.nlp.scaled import ScaledNlp
from tbnlp.direct.nlp.starting_point import Manner, StartingPoint
from tbnlp.direct.nlp.vectors import NlpArguments, NlpPoint
from tbnlp.errors import ProblemError

_ESCAPE = 0.2
"""The first step down from a saddle, as a share of the unknowns' sizes.

It must outweigh the barrier's pull back.
"""
_DEAR_BYTES = 3e8
"""With larger factors, each iteration of IPOPT takes about a second or more.

The optimum nearest to a cold start is then sought by the reduced-space iteration first.
"""


class Ipopt:
    """IPOPT with the user's options. Given any, it runs on every grid, since they may ask for more."""

    def __init__(
        self, users_options: Mapping[str, Any] | None = None, progress: Callable[[str], object] | None = None
    ) -> None:
        if not isinstance(users_options, Mapping | None):
            raise ProblemError(
                f"ipopt: got {users_options!r:.60}, expected options such as {{'max_iter': 100}}."
            )
        self.users_options = dict(users_options or {})
        self.programs = Programs()
        self._progress = Progress(progress)
        self._sees_every_grid = bool(self.users_options)
        self._unconfirmed: WeakKeyDictionary[DiscreteSolution, tuple[Program, NlpArguments]] = (
            WeakKeyDictionary()
        )

    def run(self, nlp: ScaledNlp, start: StartingPoint, guarded: Mask) -> Iterate:
        """The iterate at which the run stops, converged or not.

        `guarded` marks the states to keep from turning negative on the way. Where one ends at its guard, the
        answer comes from a second run without any.
        """
        self._progress.grid(nlp.program.grid, nlp.blocks.objective_unit)
        dormancy = Dormancy(nlp)
        by_ipopt = partial(self._by_ipopt, nlp, start, dormancy)
        if start.is_warm:
            warm = replace(nlp.arguments(), multipliers=nlp.multipliers_of(start))
        elif start.manner is Manner.LOCAL and _is_dear_to_factorise(nlp):
            with np.errstate(all="ignore"):
                warm = reduced_space.warmed(nlp.program, nlp.arguments())
        else:
            return by_ipopt(nlp.arguments(), options.FOR_COLD_START[start.manner], guarded)
        with np.errstate(all="ignore"):
            reduced = (
                None if dormancy.fixes_any else reduced_space.optimum_near(nlp.program, warm, self._progress)
            )
        if reduced is None and not start.is_warm:
            return by_ipopt(nlp.arguments(), options.FOR_COLD_START[start.manner], guarded)
        if reduced is None:
            return by_ipopt(warm, options.FOR_WARM_START, guarded)

        arguments = replace(warm, x=reduced.point.x, multipliers=reduced.point.multipliers)
        if self._sees_every_grid:  # It is at the optimum already, and needs no guard.
            return by_ipopt(arguments, options.FOR_OPTIMAL_START, np.zeros_like(guarded))
        with np.errstate(all="ignore"):
            iterate = nlp.iterate_at(
                reduced.point,
                reduced.objective,
                barrier=_complementarity(arguments, reduced.point),
                status=statuses.SOLVED,
                iterations=0,
            )
        self._unconfirmed[iterate.solution] = nlp.program, arguments
        if start.is_minimum:
            return iterate
        return replace(iterate, escapes=_escapes(nlp, arguments, reduced.point))

    def confirms(self, iterate: Iterate) -> bool:
        """Whether IPOPT found this optimum, or takes it as one without a step."""
        if iterate.solution not in self._unconfirmed:
            return True
        program, arguments = self._unconfirmed.pop(iterate.solution)
        return self._call(program, arguments, options.FOR_CONFIRMATION).history.status in statuses.CONVERGED

    @contextmanager
    def on_every_grid(self) -> Iterator[None]:
        """A block in which IPOPT goes on from each optimum of the reduced-space iteration."""
        before, self._sees_every_grid = self._sees_every_grid, True
        try:
            yield
        finally:
            self._sees_every_grid = before

    def _by_ipopt(
        self,
        nlp: ScaledNlp,
        start: StartingPoint,
        dormancy: Dormancy,
        arguments: NlpArguments,
        for_start: options.Options,
        guarded: Mask,
    ) -> Iterate:
        program = nlp.program
        if for_start is not options.FOR_OPTIMAL_START:
            refuse_large_factorisation(nlp.start.values, program.grid.node_count)
        guards = Guards(nlp, guarded, is_warm=start.is_warm)
        if not start.is_warm:
            guards.push_others_inside(arguments, start.manner)
        guards.add_to(arguments)
        dormancy.fix_in(arguments)

        point, objective, history = self._call(program, arguments, for_start)
        barrier = history.last_barrier(at_most=options.final_barrier(program, for_start))
        with np.errstate(all="ignore"):
            iterate = nlp.iterate_at(
                dormancy.released(point, arguments.p),
                objective,
                barrier=max(barrier, _complementarity(arguments, point)),
                status=_true_status(program, history, arguments, point),
                iterations=history.iterations,
            )
        if not iterate.converged:
            return iterate
        if guards.bind_at(point.x):
            again = self.run(nlp.restarted_at(iterate.solution), iterate.as_start, np.zeros_like(guarded))
            return replace(again, iterations=iterate.iterations + again.iterations)
        if self._shows_minimum(history, start):
            return iterate
        return replace(iterate, escapes=_escapes(nlp, arguments, point))

    def _call(self, program: Program, arguments: NlpArguments, for_start: options.Options) -> Result:
        ours = options.all_options(program, for_start)
        result = call_ipopt(program, arguments, ours, self.users_options, self._progress)
        statuses.raise_if_fatal(result.history.status, self.users_options)
        return result

    def _shows_minimum(self, history: History, start: StartingPoint) -> bool:
        if history.iterations == 0:
            return start.is_minimum
        return options.needs_hessian(self.users_options) and history.ended_unregularised


def _is_dear_to_factorise(nlp: ScaledNlp) -> bool:
    footprint = Footprint(nlp.start.values, is_factorised=True)
    return footprint.bytes_on(nlp.program.grid.node_count) > _DEAR_BYTES


def _true_status(program: Program, history: History, arguments: NlpArguments, point: NlpPoint) -> str:
    """IPOPT's own, except in three cases that it misjudges."""
    if history.status == statuses.FEASIBLE:
        violation = np.maximum(arguments.g_bounds.lower - point.g, point.g - arguments.g_bounds.upper).max()
        return statuses.LOCALLY_INFEASIBLE if violation > options.FEASIBLE else history.status
    if history.status == statuses.OUT_OF_ITERATIONS and history.has_settled(program.grid.node_count):
        return statuses.SETTLED
    if history.status in statuses.LOST and program.inventory.model.logarithms and history.has_run_away:
        return statuses.DIVERGING
    return history.status


def _complementarity(arguments: NlpArguments, point: NlpPoint) -> float:
    """The mean of each multiplier times its bound's distance, which the barrier keeps above 0."""
    total, count = 0.0, 0
    for values, (lower, upper), multipliers in (
        (point.x, arguments.x_bounds, point.multipliers.of_bounds),
        (point.g, arguments.g_bounds, point.multipliers.of_rows),
    ):
        distances = np.abs(values - np.where(multipliers > 0, upper, lower))
        products = np.abs(multipliers * distances)[np.isfinite(distances) & (lower < upper)]
        total += products.sum()
        count += len(products)
    return float(total / max(count, 1))


def _escapes(nlp: ScaledNlp, arguments: NlpArguments, point: NlpPoint) -> tuple[StartingPoint, ...]:
    """Starts on both sides of a saddle, and none at a minimum."""
    with np.errstate(all="ignore"):
        direction = curvature.downhill(nlp, arguments, point)
        if direction is None:
            return ()
        moved = (np.clip(point.x + side * _ESCAPE * direction, *arguments.x_bounds) for side in (1, -1))
        return tuple(StartingPoint(nlp.solution_at(x).curves(), manner=Manner.LOCAL) for x in moved)
