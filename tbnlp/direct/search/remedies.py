"""Solve a problem that fails as it is written with its rough places taken out: kinks, and roots at 0.

Kinks are smoothed ever less, until the side of each at each node shows. The nodes are then held to their
sides, and those at a kink try the other one. `tbnlp.direct.nlp.kinks` has the formulas.

A root has an infinite slope where its argument reaches 0, so that argument is raised by a small shift. The
optimum moves by a power of the shift. So as the shift shrinks by equal factors, the changes of any result
form a geometric series with some ratio r, and the limit is the last result plus r/(1 - r) times the last
change. This is Aitken's extrapolation.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.direct.nlp.discrete import NODES, DiscreteSolution
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.kinks import KinkTreatment, is_kinked, kink_arguments
from tbnlp.direct.nlp.starting_point import Remedy, StartingPoint
from tbnlp.direct.search.runs import Runs
from tbnlp.formulas.compiled import RowFunction, column
from tbnlp.model.symbolic import Model
from tbnlp.model.values import Bounds, ProblemValues
from tbnlp.schemes.grid import Grid

_SolveWithKinks = Callable[[StartingPoint, KinkTreatment], Iterate]

_SMOOTHINGS = (0.1, 0.03, 0.01, 0.003)
"""Shares by which kinks are smoothed, until the side of each node shows.

Each optimum is near enough to the next.
"""
_NARROWING = 4
"""Once the nodes have their sides, each round divides the smoothing that is left by about as much."""
_NARROWEST = 1e-9
"""A narrower smoothing is lost in IPOPT's tolerance."""
_MOST_FLIPS = 30
"""Each round of flips moves the end of an arc along a kink by a node or more."""

_FIRST_SHIFT = 1e-3
"""As a share of its argument's size. It is small enough for the series to be geometric from the start."""
_SHRINKING, _MOST_SHIFTS = 5, 13
"""Each optimum is then near enough to start the next, and the last shift is near rounding."""
_SLOWEST_RATIO = 0.7
"""A cube root gives a ratio of 0.58. With one nearer to 1, the extrapolation would mostly magnify noise."""
_NEAR_ZERO = 0.01
"""An argument that stays above this share of its size is not the cause of a failure."""
_NUDGE = 0.1
"""A move of the variables by this share of their sizes gives a size to an argument that is 0 throughout."""
_FAR_OFF = 1e6
"""An iterate whose objective is this multiple of its size tells nothing of the solution's sizes."""


def solved(runs: Runs, grid: Grid, values: ProblemValues, start: StartingPoint, tol: float) -> Iterate:
    """Solve under the start's remedy, which may add `tol` to the objective's relative error."""
    remedy = start.remedy
    if remedy == Remedy():
        return runs.persist(grid, values, start)

    def solve(values: ProblemValues, start: StartingPoint) -> Iterate:
        persist = partial(runs.persist, grid, values)
        return _around_kinks(persist, start, tol) if remedy.without_kinks else persist(start)

    iterate = _toward_limit(solve, values, start, tol) if remedy.shifted_roots else solve(values, start)
    return replace(iterate, remedy=remedy)


def stronger(remedy: Remedy, start: DiscreteSolution, failed: Iterate) -> Iterator[Remedy]:
    """What more could be taken out after a run from this start has failed, the least first."""
    values = start.values
    if not remedy.shifted_roots:
        has_run_off = abs(failed.objective - start.functionals.objective) > _FAR_OFF * failed.objective_size
        if sizes := _sizes_of_vanishing(values, [start] if has_run_off else [start, failed.solution]):
            remedy = replace(remedy, shifted_roots=sizes)
            yield remedy
    if not remedy.floored and (floored := _states_under(values, remedy.shifted_roots)):
        yield replace(remedy, floored=floored)
    if not remedy.without_kinks and values.model.derived(is_kinked):
        yield replace(remedy, without_kinks=True)


def sits_on_kink(solution: DiscreteSolution) -> bool:
    """Exactly on a kink, IPOPT sees the mean of its two slopes. So it can take a ridge for a minimum."""
    model = solution.values.model
    if not model.derived(is_kinked):
        return False
    points = solution.points[NODES.start :]
    rows = np.hstack([points, np.tile(solution.atoms, (len(points), 1))])
    return bool(np.any(model.derived(kink_arguments)(rows, solution.values.p) == 0))


def _around_kinks(solve: _SolveWithKinks, start: StartingPoint, tol: float) -> Iterate:
    """An optimum of the problem with its kinks, which may add `tol` to the objective's relative error."""
    if start.is_minimum:  # It shows the sides already.
        iterate = _by_sides(solve, start, tol)
        if iterate.converged:
            return iterate
    widest, *narrower = _SMOOTHINGS
    iterate = solve(start, KinkTreatment(widest))
    if not iterate.converged:
        return iterate
    for smoothing in narrower:
        sharper = solve(iterate.as_start, KinkTreatment(smoothing))
        if not sharper.converged:
            break
        iterate = sharper
    return _by_sides(solve, iterate.as_start, tol)


def _by_sides(solve: _SolveWithKinks, start: StartingPoint, tol: float) -> Iterate:
    """Let the nodes at a kink try its other side, and smooth the scalars less, until neither gains."""
    smoothing = min(_SMOOTHINGS)
    iterate = solve(start, KinkTreatment(smoothing, holds_sides=True))
    if not iterate.converged:
        return iterate
    change = 0.0
    for _ in range(_MOST_FLIPS):
        if iterate.next_kink_sides is None and not iterate.equations.scalar_kinks:
            return iterate
        smoothing = max(smoothing / _NARROWING, _NARROWEST)
        other = solve(
            iterate.as_start, KinkTreatment(smoothing, holds_sides=True, sides=iterate.next_kink_sides)
        )
        if not other.converged:
            change = max(change, smoothing * iterate.objective_size)
            break
        change = abs(other.objective - iterate.objective)
        iterate = other
        if change <= tol * iterate.magnitude:
            break
    return replace(iterate, solver_error=iterate.solver_error + change)


def _sizes_of_vanishing(values: ProblemValues, solutions: list[DiscreteSolution]) -> dict[str, float]:
    """The size of each root's argument that comes near 0 in one of these solutions, by its key."""
    model = values.model
    if not model.translator.roots:
        return {}
    arguments_at = model.derived(_arguments)
    points = np.vstack([solution.points for solution in solutions])
    seen = arguments_at(points, values.p)
    comes_near_zero = np.any(~(seen > _NEAR_ZERO * np.abs(seen).max(axis=0)), axis=0)

    spread = np.abs(finite_or_zero(points[:, model.columns.inputs])).max(axis=0)
    directions = np.random.default_rng(0).uniform(-1, 1, spread.shape)
    points[:, model.columns.inputs] += _NUDGE * np.where(spread > 0, spread, 1) * directions
    sizes = np.abs(finite_or_zero(np.vstack([seen, arguments_at(points, values.p)]))).max(axis=0)
    # Powers of two let neighbouring problems share their shifted models.
    return {
        key: 2.0 ** round(np.log2(size))
        for key, size, vanishes in zip(model.translator.roots, sizes, comes_near_zero, strict=True)
        if vanishes and size > 0
    }


def _states_under(values: ProblemValues, keys: Iterable[str]) -> tuple[int, ...]:
    """The states of which one of these roots takes a positive multiple, so that they cannot be negative."""
    model = values.model
    found = set()
    for key in keys:
        argument = model.translator.roots[key]
        for k, state in enumerate(model.x.nonzeros()):
            if not ca.depends_on(argument, state):
                continue
            slope = ca.jacobian(argument, state)
            is_multiple = (
                not ca.depends_on(slope, model.point) and ca.substitute(argument, state, 0).is_zero()
            )
            if is_multiple and ca.Function("slope", [model.p], [slope])(values.p) > 0:
                found.add(k)
    return tuple(sorted(found))


def _toward_limit(
    solve: Callable[[ProblemValues, StartingPoint], Iterate],
    values: ProblemValues,
    start: StartingPoint,
    tol: float,
) -> Iterate:
    """The iterate of the last shift, with its `limit`. Its `solver_error` includes that limit's error."""
    sizes, floored = start.remedy.shifted_roots, start.remedy.floored
    iterates: list[Iterate] = []
    limits: list[Iterate] = []
    error = np.inf
    for k in range(_MOST_SHIFTS):
        shifts = ((key, size * _FIRST_SHIFT / _SHRINKING**k) for key, size in sizes.items())
        iterate = solve(values.in_model(values.model.derived(_shifted, floored, *shifts)), start)
        if not iterate.converged:
            break
        iterates.append(iterate)
        start = iterate.as_start
        rest = _rest_of_series(iterates)
        before = iterates[-2] if len(iterates) > 1 else iterate
        limits.append(_extrapolated(iterate, before, rest, values.model))
        if len(limits) > 1:
            # The limits settle faster than the iterates do, so at most this much of a change is left.
            error = abs(limits[-1].objective - limits[-2].objective) * (rest or 1)
        if error <= tol * iterate.magnitude:
            break
    if len(iterates) < 2:  # One shift tells nothing of the limit, so this is the run that failed.
        return iterate
    last = iterates[-1]
    return replace(last, solver_error=last.solver_error + error, limit=limits[-1])


def _arguments(model: Model) -> RowFunction:
    return RowFunction(model.point, model.p, column(model.translator.roots.values()))


def _shifted(model: Model, floored: tuple[int, ...], *shifts: tuple[str, float]) -> Model:
    return Model(model.statement, model.callables, model.logarithms, model.plain, dict(shifts), floored)


def _rest_of_series(iterates: list[Iterate]) -> float:
    """r/(1 - r), from the objective's last two changes.

    It is 0 where they are no series that shrinks well.
    """
    if len(iterates) < 3:
        return 0.0
    before, last = np.diff([iterate.objective for iterate in iterates[-3:]])
    if not (before * last > 0 and abs(last) < _SLOWEST_RATIO * abs(before)):
        return 0.0
    ratio = float(last / before)
    return ratio / (1 - ratio)


def _extrapolated(last: Iterate, before: Iterate, rest: float, model: Model) -> Iterate:
    """The last iterate plus the rest of the series, in the model that has no shifts."""

    def limit_of(new: Array, old: Array) -> Array:
        return new + rest * (new - old)

    new, old = last.solution, before.solution
    values = ProblemValues.of(model, limit_of(new.values.p, old.values.p))
    bounds = Bounds(values.lower, values.upper).widened_to(new.variables)
    state_bounds = values.state_bounds.widened_to(new.states)
    solution = DiscreteSolution(
        new.grid,
        values,
        variables=np.clip(limit_of(new.variables, old.variables), *bounds),
        final_states=np.clip(limit_of(new.final_states, old.final_states), *state_bounds),
        inner_states=limit_of(new.inner_states, old.inner_states),
        given_rates=limit_of(new.terms.rates, old.terms.rates),
    )
    objective = last.objective + rest * (last.objective - before.objective)
    return replace(last, solution=solution, objective=objective, escapes=())
