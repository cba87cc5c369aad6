"""The errors of a run, taken from its gaps to a coarser one, and the warning where they stay large."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array, finite_or_zero, joined
from tbnlp.errors import AccuracyWarning, number_between
from tbnlp.model.epigraph import epigraph_of
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.properties.cancellation import cancelled_sizes
from tbnlp.properties.features import NO_FEATURES, Features, features_of
from tbnlp.properties.singular_ends import cap_error, cap_error_of_measures
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory, root_mean_square

OBJECTIVE = 0
"""Its place among the `figures`."""

_SMALLEST_TOL = 1e-14
"""A smaller relative error than this would be lost in rounding."""
_ROUNDING = 1e-11
"""What the rounding of many steps can add up to."""
FINAL_FLOOR = 1e-3
"""A final value may happen to be near 0. Its size is at least this share of the state's usual size."""
_WARN_ABOVE = 1e-3
"""A smaller relative error gets no warning even if it misses the tolerance, since no plot would show it."""


class Estimated(NamedTuple):
    """A solution, and the largest relative error of its states."""

    solution: Solution
    relative_error: float


def checked_tolerance(tol: float) -> float:
    """The user's `tol`, or an error that says what it may be."""
    return number_between("tol", tol, _SMALLEST_TOL, 1)


def rounding_share(values: ProblemValues, of_controls: Features) -> float:
    """Added to each error, as a share of its figure. Two runs can agree more closely than either is right."""
    return _ROUNDING + features_of(values, of_controls).rounding(values)


def figures(run: Trajectory) -> Array:
    """The numbers by which two runs are compared: the objective, the measures and the final states."""
    measures = run.evaluate(run.values.model.measures)
    return joined(run.functionals().objective, list(measures.values()), run.states.values[-1])


def compared(
    problem: Problem,
    method: str,
    coarser: Trajectory,
    best: Trajectory,
    least_errors: Array | float = 0.0,
    of_controls: Features = NO_FEATURES,
) -> Estimated:
    """The solution `best`, whose errors are its gaps to a coarser run.

    Those of its `figures` are no smaller than `least_errors`.
    """
    coarser, best = coarser.with_tight_epigraph(), best.with_tight_epigraph()
    model = best.values.model
    found = figures(best)
    measures = slice(OBJECTIVE + 1, -len(model.states))
    # Capped weights leave these shares in doubt.
    cap_shares = np.full(len(found), cap_error(best.values))
    cap_shares[measures] = cap_error_of_measures(best.values)
    least_errors = np.maximum(least_errors, cap_shares * np.abs(finite_or_zero(found)))
    rounding = rounding_share(best.values, of_controls)
    with np.errstate(all="ignore"):
        errors = np.maximum(np.abs(found - figures(coarser)), least_errors) + rounding * np.abs(found)
    # Nothing is known of the error of a figure that had no value on the coarser run.
    errors[np.isnan(errors) & np.isfinite(found)] = np.inf

    curve_errors = coarser.distance(best)
    measure_errors = dict(zip(model.measures.names, errors[measures].tolist(), strict=True))
    constant_errors = dict.fromkeys(["horizon", *model.free_slots], 0.0)
    if epigraph := model.derived(epigraph_of):
        constant_errors[epigraph.name] = float(errors[OBJECTIVE])
    has_objective = model.objective_formula is not None
    solution = Solution(
        problem=problem,
        method=method,
        objective=float(found[OBJECTIVE]) if has_objective else math.nan,
        error=float(errors[OBJECTIVE]) if has_objective else math.nan,
        measures=dict(zip(model.measures.names, found[measures].tolist(), strict=True)),
        errors={**curve_errors, **measure_errors, **constant_errors},
        trajectory=best,
    )
    state_errors = np.array([curve_errors[name] for name in model.states])
    return Estimated(solution, _relative_error(best, errors[measures.stop :], state_errors))


def _relative_error(run: Trajectory, final_errors: Array, curve_errors: Array) -> float:
    """The largest error of a state as a share of its size: at the horizon, or along its whole curve."""
    typical = root_mean_square(run.own_variables[:, : len(final_errors)], run.weights)
    final_sizes = np.maximum(np.abs(run.states.values[-1]), FINAL_FLOOR * typical)
    peaks = np.abs(run.states.values).max(axis=0)
    errors = joined(final_errors, curve_errors)
    sizes = np.maximum(np.array([final_sizes, peaks]), least_sizes(run)).ravel()
    return max((error / size for error, size in zip(errors, sizes, strict=True) if size > 0), default=0.0)


def least_sizes(run: Trajectory) -> Array:
    """For each state that stays at 0 by cancellation, the size of its terms. It is 0 for any other."""
    if run.values.initial.all():
        return np.zeros(len(run.values.initial))
    return cancelled_sizes(run.values, run.points(run.t, run.weights), run.weights, run.duration)


def shortfall(solution: Solution, relative: float, tol: float) -> Solution:
    """The solution, with a warning and a note if its relative error is well above the tolerance."""
    notes = shortfall_notes(solution, relative, tol)
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=4)
    return replace(solution, notes=notes) if notes else solution


def shortfall_notes(solution: Solution, relative: float, tol: float) -> tuple[str, ...]:
    """That note, or none."""
    if tol == np.inf or relative <= max(tol, _WARN_ABOVE):
        return ()
    return (
        f"The {solution.method} reached a relative error of only {relative:.1g} in {solution.steps} steps.",
    )
