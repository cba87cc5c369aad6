"""Roots whose argument reaches 0, where their slope is infinite.

The problem is solved with each such argument raised by a small shift. The optimum moves by a power of the
shift. So as the shift shrinks by equal factors, the changes of any result form a geometric series with some
ratio r, and the limit is the last result plus r/(1 - r) times the last change. This is Aitken's
extrapolation.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.direct.nlp.discrete import DiscreteSolution
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.formulas.compiled import RowFunction, column
from tbnlp.model.symbolic import Model
from tbnlp.model.values import Bounds, ProblemValues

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


def sizes_of_vanishing(values: ProblemValues, solutions: list[DiscreteSolution]) -> dict[str, float]:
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


def states_under(values: ProblemValues, keys: Iterable[str]) -> tuple[int, ...]:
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


def toward_limit(
    values: ProblemValues,
    sizes: Mapping[str, float],
    floored: tuple[int, ...],
    solve: Callable[[ProblemValues, StartingPoint], Iterate],
    start: StartingPoint,
    tol: float,
) -> Iterate:
    """The iterate of the last shift, with its `limit`. Its `solver_error` includes the error of that limit.

    The states at the places `floored` get a min of 0.
    """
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
    return Model(model.data, model.callables, model.logarithms, model.plain, dict(shifts), floored)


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
