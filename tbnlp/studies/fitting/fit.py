"""`fit`: from a table of observations to estimates of a problem's numbers, with their intervals."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.errors import AccuracyWarning, ProblemError, SolveError, whole_number
from tbnlp.files import dates, numerals
from tbnlp.files.disk import PathLike
from tbnlp.files.layouts import Wanted
from tbnlp.files.series import read_series
from tbnlp.interrupts import interruptible
from tbnlp.model.data import readers
from tbnlp.model.data.slots import START, start_slot
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.ranges import Range, by_name, checked_range, refuse_barred_ends
from tbnlp.results.solution import Solution
from tbnlp.simulation.accuracy import checked_tolerance
from tbnlp.simulation.user_controls.given import GivenControls, chosen_by, read_once
from tbnlp.studies.batch import Progress, ignore_progress
from tbnlp.studies.fitting.intervals import Intervals, runs_in_residuals
from tbnlp.studies.fitting.likelihood import Likelihood
from tbnlp.studies.fitting.noise import NOISES
from tbnlp.studies.fitting.observations import Observations, observations
from tbnlp.studies.fitting.predictions import Prediction, Predictor, counting_columns
from tbnlp.studies.fitting.result import Curve, Fit, FittedColumn
from tbnlp.studies.fitting.search import Optima, Search
from tbnlp.studies.fitting.stripped import stripped
from tbnlp.studies.fitting.timeline import timeline

_MOST_STARTS = 1000
"""More would take hours, and are rather a slip of the keyboard."""
_FINER = 100
"""The errors of the estimates come from a simulation whose tolerance is lower by this factor."""
_FINEST_TOL = 1e-13
_NEGLIGIBLE, _OF_ESTIMATE = 0.1, 1e-4
"""A numerical error matters once it is above this share of the standard error, and this of the estimate."""
_CURVE_TIMES = 400


@interruptible()
def fit(
    problem: Problem,
    data: PathLike | Mapping[str, Any],
    *,
    observe: Mapping[str, str],
    estimate: Mapping[str, Any],
    noise: str = "normal",
    controls: Mapping[str, Any] | PathLike | Solution | None = None,
    time: str | None = None,
    origin: object = None,
    where: Mapping[str, object] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    starts: int = 5,
    seed: int = 0,
    tol: float = 1e-8,
    progress: Progress | None = None,
) -> Fit:
    """Estimate some of a problem's numbers from a table, or from a mapping of columns.

    `observe` has a formula for each observed column. In it, integral(f) runs from the row before. `estimate`
    has a range [min, max] for any number that `set` takes. `noise` is "normal", "lognormal" or "poisson".
    `controls` are as for `simulate`, and `tol` is the error allowed in each step of a simulation.

    `time` names the time column, and `origin` is the date at which the problem starts. `where` keeps the rows
    with these cells. `date_order` ("dmy", "mdy" or "ymd") and `decimal` ("." or ",") say what a table leaves
    open. `starts` counts the starting points, of which all but the first are drawn from `seed`.
    """
    formulas = _checked_formulas(observe)
    kind = NOISES[readers.one_of(*NOISES)(noise, "noise")]
    starts, seed = whole_number("starts", starts, 1, _MOST_STARTS), whole_number("seed", seed, 0, limits.SEED)
    tol = max(checked_tolerance(tol), _FINER * _FINEST_TOL)
    controls = read_once(problem, controls)
    fixed = problem.set(values_of(problem).chosen | chosen_by(controls, problem))
    ranges, guesses = _checked_ranges(fixed, estimate)
    is_count = counting_columns(values_of(fixed).model, formulas)

    wanted = _wanted(problem, list(formulas), time, where)
    date_order = date_order and readers.one_of(*dates.ORDERS)(date_order, "date_order")
    decimal = decimal and readers.one_of(numerals.POINT, numerals.COMMA)(decimal, "decimal")
    series = read_series(data, wanted, date_order=date_order, decimal=decimal)
    latest = [each.upper for each in ranges if each.name == START == start_slot(fixed.to_dict())]
    line = timeline(series, fixed, origin, date_order)
    observed = observations(
        series,
        line,
        wanted.names,
        is_count,
        max(latest, default=fixed.start),
        is_start_estimated=bool(latest),
    )
    if len(observed.vector) <= len(ranges):
        raise ProblemError(
            f"fit: {len(observed.vector)} observations cannot give {len(ranges)} estimates and their errors. "
            "Estimate fewer."
        )

    predictor = _predictor(fixed, ranges, guesses, list(formulas.values()), observed, controls)
    search = Search(predictor, Likelihood(kind, observed, len(ranges)))
    optima = search.optima(guesses, starts, seed, tol, progress or ignore_progress)
    fitted, doubts = _judged(problem, [each.name for each in ranges], noise, search, optima, starts)
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    return fitted


def _checked_formulas(observe: object) -> dict[str, str]:
    if not isinstance(observe, Mapping) or not observe:
        raise readers.unexpected(observe, "observe", expected="columns and formulas, as in {'cases': 'I'}")
    return {str(name): str(readers.scalar(formula, f"observe.{name}")) for name, formula in observe.items()}


def _wanted(problem: Problem, names: list[str], time: object, where: object) -> Wanted:
    if not isinstance(where, Mapping | None):
        raise readers.unexpected(where, "where", expected="headings and cells, as in {'country': 'Peru'}")
    return Wanted(
        names=names,
        time=None if time is None else readers.text(time, "time"),
        where={str(heading): str(cell) for heading, cell in (where or {}).items()},
        taken=[*problem.states, *problem.controls],
    )


def _checked_ranges(problem: Problem, estimate: object) -> tuple[list[Range], Array]:
    """Also the first start: the problem's own values, or the middle of a range that does not hold its own."""
    values = values_of(problem)
    ranges, guesses = [], []
    for name, entry in by_name(problem, estimate, "estimate").items():
        stated = checked_range(problem, name, entry, "estimate")
        if name in values.model.slots:
            own = values.value_of(name)
        else:
            own = problem.start if name == START else values.operators[0].normalization
        ranges.append(stated)
        guesses.append(own if stated.lower <= own <= stated.upper else (stated.lower + stated.upper) / 2)
    return ranges, np.array(guesses)


def _predictor(
    problem: Problem,
    ranges: Sequence[Range],
    guesses: Array,
    formulas: Sequence[str],
    observed: Observations,
    controls: Mapping[str, Any] | Solution,
) -> Predictor:
    of_controls = list(controls.values()) if isinstance(controls, Mapping) else []
    bare = stripped(problem, [*formulas, *of_controls], [each.name for each in ranges])
    ranges = [each._replace(name=bare.slots.get(each.name, each.name)) for each in ranges]
    first_values = {each.name: guess for each, guess in zip(ranges, guesses.tolist(), strict=True)}
    if START in first_values and start_slot(bare.data) == START:
        bare.data[START] = first_values[START]
    if isinstance(controls, Mapping):
        controls = {name: bare.formula(given) for name, given in controls.items()}
    try:
        simulated = bare.until(float(observed.times[-1])).set(first_values)
        GivenControls(simulated, controls)
    except ProblemError as error:
        raise ProblemError(f"fit, with the last observation at {observed.times[-1]:.12g}: {error}") from None
    for each in ranges:
        refuse_barred_ends(simulated, each, "estimate")
    return Predictor(simulated, ranges, [bare.formula(formula) for formula in formulas], observed, controls)


def _judged(
    problem: Problem, names: list[str], noise: str, search: Search, optima: Optima, starts: int
) -> tuple[Fit, list[str]]:
    """The result, and those of its notes that are warnings."""
    best, likelihood = optima.best, search.likelihood
    if not np.isfinite(best.jacobian).all():
        raise SolveError(
            "fit: the model has no finite derivatives at the best values found. Narrow the ranges."
        )
    intervals = Intervals(search, optima, names)
    errors = np.where(np.isfinite(intervals.standard_errors), _numerical_errors(search, best), 0)
    doubts = list(intervals.doubts)
    is_rough = errors > np.maximum(
        _NEGLIGIBLE * intervals.standard_errors, _OF_ESTIMATE * np.abs(best.estimates)
    )
    if (is_rough & (errors > _OF_ESTIMATE**2 * (search.predictor.upper - search.predictor.lower))).any():
        doubts.append(
            f"The search has not settled in {', '.join(np.array(names)[is_rough])}. "
            "The intervals are widened by "
            "what is left. Set values nearer to the optimum, narrow the ranges, or lower tol."
        )
    notes = [*doubts, *intervals.notes, *runs_in_residuals(search, best), *likelihood.data.notes]
    if optima.reached_by == 1 < starts:
        notes.append(f"Only one of {starts} starts led to this optimum. More starts may find a better one.")
    if not best.has_exact_slopes:
        notes.append("A step of a state has no exact derivative, so differences were used.")

    def named(numbers: Array) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    lower = np.maximum(intervals.ends.lower - errors, search.predictor.lower)
    upper = np.minimum(intervals.ends.upper + errors, search.predictor.upper)
    spreads = np.where(np.isfinite(intervals.standard_errors), intervals.standard_errors, np.nan)
    deviance = likelihood.deviance(best)
    columns, curves = _columns(likelihood, best)
    fitted = Fit(
        problem=problem.set(named(best.estimates)),
        parameters=named(best.estimates),
        standard_errors=named(intervals.standard_errors),
        intervals=dict(zip(names, zip(lower.tolist(), upper.tolist(), strict=True), strict=True)),
        errors=named(errors),
        correlations=dict(
            zip(names, map(named, intervals.covariance / np.outer(spreads, spreads)), strict=True)
        ),
        undetermined=tuple(np.array(names)[intervals.is_undetermined].tolist()),
        at_bounds=tuple(np.array(names)[intervals.is_on_bound].tolist()),
        noise=noise,
        log_likelihood=-deviance / 2,
        aic=deviance + 2 * (len(names) + likelihood.level_count),
        sum_of_squares=float(np.sum((best.values - likelihood.observed) ** 2)),
        observations=len(likelihood.observed),
        left_out=likelihood.data.left_out,
        columns=columns,
        notes=tuple(notes),
        _curves=curves,
    )
    return fitted, doubts


def _numerical_errors(search: Search, best: Prediction) -> Array:
    """How far the estimates would still move, by a finer simulation."""
    try:
        finer = search.predictor(best.estimates, best.tol / _FINER, refinement=2)
    except SolveError:
        finer = best
    estimates, _ = search.step(finer, search.likelihood.levels(best))
    return np.abs(estimates - best.estimates) + best.tol * np.abs(best.estimates)


def _columns(likelihood: Likelihood, best: Prediction) -> tuple[dict[str, FittedColumn], dict[str, Curve]]:
    """A count has no value between the rows, so its curve joins those."""
    data = likelihood.data
    residuals = -likelihood.residuals(best) / likelihood.levels(best)
    dense_times, dense_values = best.curves(_CURVE_TIMES)
    columns, curves = {}, {}
    for k, name in enumerate(data.names):
        own, times = data.columns == k, data.times[data.is_observed[:, k]]
        columns[name] = FittedColumn(times, likelihood.observed[own], best.values[own], residuals[own])
        is_count = np.isnan(dense_values[:, k]).all()
        curves[name] = Curve(times, best.values[own]) if is_count else Curve(dense_times, dense_values[:, k])
    return columns, curves
