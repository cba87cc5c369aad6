"""One control as a function of time, from a number, a formula of t, a table, a schedule or a solution.

`place` is where the user gave it, such as `controls.u`, and starts each message.
"""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError, suggest
from tbnlp.formulas.compiled import RowFunction
from tbnlp.formulas.parser import parse
from tbnlp.model.points import SAME_TIME, clock
from tbnlp.model.rewrites.asked import plain_formula
from tbnlp.model.symbolic import Model
from tbnlp.model.translation.translate import Translator
from tbnlp.model.values import ProblemValues
from tbnlp.properties.features import NO_FEATURES, Features, TimeFormulas
from tbnlp.results.schedule import Period
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.forcing import Controls

ROUNDED = 1e-5
"""How far a table's ends may miss those of the horizon, as a share of it: files hold few digits."""
_OVERLONG = 1.05
"""A table may run a little past the horizon. Beyond this multiple of it, its times may be in another unit."""


@dataclass(frozen=True, eq=False)
class ControlCurve:
    """`at` gives a value for each time. `jumps` and `kinks` are times, and `notes` are warnings.

    A `formula` of t has its `features` too.
    """

    at: Callable[[Array], Array]
    jumps: Sequence[float] = ()
    kinks: Sequence[float] = ()
    notes: Sequence[str] = ()
    features: Features = NO_FEATURES
    formula: str | None = None


class ControlTable(NamedTuple):
    """Values that straight lines join. A time that is repeated is a jump."""

    times: Array
    values: Array


class ReadCurves(dict[str, ControlTable]):
    """Those of a file or a frame. `notes` say how it was read."""

    def __init__(self, tables: Mapping[str, ControlTable], notes: Sequence[str]) -> None:
        super().__init__(tables)
        self.notes = notes


def table_of(given: Any, values: ProblemValues, place: str, *, is_held: bool) -> ControlTable:
    """From a schedule, a pair of lists, or a pandas series over time. Its times count from the start."""
    if _is_schedule(given, is_held=is_held):
        given = _scheduled(given, place)
    elif hasattr(given, "to_frame") and np.ndim(given) == 1:
        given = [given.index, given]
    with suppress(TypeError, ValueError):
        times, levels = np.array(given, dtype=float, ndmin=2)
        if times.ndim == 1:
            return ControlTable(times - values.start, levels)
    raise ProblemError(f"{place}: expected (times, values), two lists of numbers of one length.")


def _scheduled(rows: Any, place: str) -> ControlTable:
    """From rows of (from, to, value)."""
    try:
        starts, ends, values = np.array(rows, dtype=float).T
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: expected rows of three numbers: from, to and value.") from None
    for end, next_start in zip(ends, starts[1:], strict=False):
        if not math.isclose(end, next_start, abs_tol=SAME_TIME * np.ptp([starts, ends]), rel_tol=0):
            raise ProblemError(
                f"{place}: one period ends at {end:.12g}, and the next starts at {next_start:.12g}. "
                "Let each start where the one before it ends."
            )
    edges = np.r_[starts[0], ends]
    return ControlTable(np.repeat(edges, 2)[1:-1], np.repeat(values, 2))


def _is_schedule(given: Any, *, is_held: bool) -> bool:
    """Whether a table is rows of (from, to, value).

    Two rows of three could also be times and values. They are a schedule if they come from one. They are one
    too if the second starts where the first ends, and the control is held or the first row cannot be times.
    """
    rows = list(given)
    if not rows or not all(isinstance(row, Sized) and len(row) == len(Period._fields) for row in rows):
        return False
    if len(rows) != len(ControlTable._fields) or isinstance(rows[0], Period):
        return True
    (_, first_end, first_value), (second_start, _, _) = rows
    if not all(isinstance(each, Real) for each in (first_end, first_value, second_start)):
        return False
    return bool(first_end == second_start and (is_held or first_value < first_end))


def is_table(given: Any) -> bool:
    """Whether the user meant a table, and not a number or a formula."""
    return isinstance(given, tuple | list) or np.ndim(given) > 0


def formula_curve(given: Any, values: ProblemValues, place: str) -> ControlCurve:
    """A number, or a formula of t and the parameters. It jumps where one of its steps switches."""
    written = plain_formula(values.model.statement, given, place)
    if isinstance(written, float):
        return ControlCurve(at=lambda times: np.full(len(times), written))
    function, of_time = _compiled(values.model, written, place)
    features = of_time.features(values, 0, values.duration)
    return ControlCurve(
        at=lambda times: function(clock(times), values.p).ravel(),
        jumps=features.jumps.tolist(),
        features=features,
        formula=written,
    )


@lru_cache
def _compiled(model: Model, written: str, place: str) -> tuple[RowFunction, TimeFormulas]:
    """A study gives the same formula for each of its sets of values."""
    translator = Translator(model.statement, model.callables)
    formula = translator.translate(parse(written, place), "time")
    clock_symbols, p = translator.clock, translator.p
    return RowFunction(clock_symbols, p, formula), TimeFormulas(formula, clock_symbols, p)


def table_curve(table: ControlTable, problem: ProblemValues, place: str) -> ControlCurve:
    """Straight lines through the rows of a table, whose times count from the start."""
    _check(table, problem, place)
    times, values = table
    horizon = problem.duration
    notes = []
    if times[-1] - times[0] > _OVERLONG * horizon:
        notes.append(
            f"{place}: {_span_of(table, problem)}, and only {problem.span_text} is used. Check their unit."
        )
    is_repeated = np.diff(times) <= SAME_TIME * horizon
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / np.diff(times)
        bends = np.diff(slopes) != 0
    # A time repeated at an end has only one side within the horizon.
    first_row = max(np.searchsorted(times, 0, side="right") - 1, 0)
    last_row = np.searchsorted(times, horizon)
    used = slice(first_row, last_row + 1)
    return ControlCurve(
        at=lambda wanted: np.interp(wanted, times[used], values[used]),
        jumps=times[1:][is_repeated].tolist(),
        kinks=times[1:-1][bends].tolist(),
        notes=notes,
    )


def solution_curve(run: Trajectory, name: str, problem: ProblemValues, place: str) -> ControlCurve:
    """One control of a solution, by the solution's own polynomials."""
    names = run.values.model.controls
    if name not in names:
        raise ProblemError(f"controls.{name}: this solution has no such control. {suggest(name, names)}")
    control, shift = names.index(name), run.values.start - problem.start
    _check(ControlTable(shift + run.t[[0, -1]], np.zeros(2)), problem, place)
    limits = None if run.controls.limits is None else run.controls.limits[:, [control]]
    curve = replace(run.controls, values=run.controls.values[:, [control]], limits=limits)
    rough = Controls.of(curve)
    return ControlCurve(
        at=lambda times: curve(times - shift).ravel(),
        jumps=np.add(rough.jumps, shift).tolist(),
        kinks=np.add(rough.kinks, shift).tolist(),
    )


def _span_of(table: ControlTable, problem: ProblemValues) -> str:
    return f"the times run from {problem.time_text(table.times[0])} to {problem.time_text(table.times[-1])}"


def _check(table: ControlTable, problem: ProblemValues, place: str) -> None:
    """Refuse a table with a gap, with times out of order, or that does not cover the horizon."""
    times, values = table
    if len(times) < 2:
        raise ProblemError(f"{place}: a curve needs two or more times.")
    is_gap = ~np.isfinite(times) | ~np.isfinite(values)
    if is_gap.any():
        raise ProblemError(f"{place}: there is a gap in the data: entry {is_gap.argmax() + 1} is not finite.")
    goes_back = np.diff(times) < 0
    if goes_back.any():
        row = goes_back.argmax()
        later, earlier = map(problem.time_text, times[row : row + 2])
        raise ProblemError(f"{place}: the times go back from {later} to {earlier}. Sort the rows by time.")
    starts_late = times[0] > ROUNDED * problem.duration
    ends_early = times[-1] < (1 - ROUNDED) * problem.duration or times[-1] <= 0
    if starts_late or ends_early:
        raise ProblemError(
            f"{place}: {_span_of(table, problem)} and do not cover the horizon, "
            f"{problem.span_text}. Add the missing rows, or count time from {problem.time_text(0)}."
        )
