"""`fit`: from a table of observations to estimates of a problem's numbers, with their intervals."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.errors import AccuracyWarning, ProblemError, whole_number
from tbnlp.files import dates, numerals
from tbnlp.files.disk import PathLike
from tbnlp.files.layouts import Wanted
from tbnlp.files.series import read_series
from tbnlp.interrupts import interruptible
from tbnlp.model.data import readers
from tbnlp.model.data.slots import START, start_slot
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.ranges import Range, by_name, checked_ends, checked_range, refuse_barred_ends
from tbnlp.results.solution import Solution
from tbnlp.simulation.accuracy import checked_tolerance
from tbnlp.simulation.user_controls.given import GivenControls, chosen_by, read_once
from tbnlp.studies.batch import Progress, ignore_progress
from tbnlp.studies.fitting.judgement import FINEST_TOL, judged
from tbnlp.studies.fitting.likelihood import Likelihood
from tbnlp.studies.fitting.noise import NOISES
from tbnlp.studies.fitting.observations import Observations, Window, observations
from tbnlp.studies.fitting.predictions import Predictor, counting_columns
from tbnlp.studies.fitting.result import Fit
from tbnlp.studies.fitting.search import Search
from tbnlp.studies.fitting.stripped import stripped
from tbnlp.studies.fitting.timeline import timeline

_MOST_STARTS = 1000
"""More would take hours, and are rather a slip of the keyboard."""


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
    during: Sequence[float | str] | None = None,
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
    with these cells, and `during` those within [first, last] in the problem's time. `date_order` ("dmy",
    "mdy" or "ymd") and `decimal` ("." or ",") say what a table leaves open. `starts` counts the starting
    points, of which all but the first are drawn from `seed`.
    """
    formulas = _checked_formulas(observe)
    kind = NOISES[readers.one_of(*NOISES)(noise, "noise")]
    starts = whole_number("starts", starts, 1, _MOST_STARTS)
    seed = whole_number("seed", seed, 0, limits.SEED)
    tol = max(checked_tolerance(tol), FINEST_TOL)
    controls = read_once(problem, controls)
    fixed = problem.set(values_of(problem).chosen | chosen_by(controls, problem))
    ranges, guesses = _checked_ranges(fixed, estimate)
    is_count = counting_columns(values_of(fixed).model, formulas)

    wanted = _wanted(problem, list(formulas), time, where)
    date_order = date_order and readers.one_of(*dates.ORDERS)(date_order, "date_order")
    decimal = decimal and readers.one_of(numerals.POINT, numerals.COMMA)(decimal, "decimal")
    series = read_series(data, wanted, date_order=date_order, decimal=decimal)
    line = timeline(series, fixed, origin, date_order)
    observed = observations(series, line, wanted.names, is_count, _window(fixed, ranges, during))
    if len(observed.vector) <= len(ranges):
        raise ProblemError(
            f"fit: {len(observed.vector)} observations cannot give {len(ranges)} estimates and their errors. "
            "Estimate fewer."
        )

    predictor = _predictor(fixed, ranges, guesses, list(formulas.values()), observed, controls)
    search = Search(predictor, Likelihood(kind, observed, len(ranges)))
    optima = search.optima(guesses, starts, seed, tol, progress or ignore_progress)
    fitted, doubts = judged(problem, [each.name for each in ranges], search, optima)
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


def _window(problem: Problem, ranges: Sequence[Range], during: object) -> Window:
    is_name_taken = start_slot(problem.to_dict()) != START
    of_start = None if is_name_taken else next((each for each in ranges if each.name == START), None)
    window = Window(of_start.upper if of_start else problem.start, is_estimated=of_start is not None)
    if during is None:
        return window
    first, last = checked_ends(problem, during, "during")
    return window._replace(first=first, last=last)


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
