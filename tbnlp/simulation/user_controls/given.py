"""All the controls that a user gives, as one function of time."""

import os
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from tbnlp.arrays import Array, joined
from tbnlp.errors import ProblemError
from tbnlp.files.disk import is_json
from tbnlp.formulas.tree import canonical
from tbnlp.model.data.misnamed import no_such_control
from tbnlp.model.problem import Problem, active_controls, values_of
from tbnlp.model.rewrites.asked import by_control
from tbnlp.model.value_checks import check_inner_times
from tbnlp.model.values import Bounds, ProblemValues
from tbnlp.properties.features import NO_FEATURES
from tbnlp.results.methods import METHODS
from tbnlp.results.solution import Solution, load_solution
from tbnlp.simulation.user_controls.curves import (
    ROUNDED,
    ControlCurve,
    ControlTable,
    ReadCurves,
    formula_curve,
    is_table,
    solution_curve,
    table_curve,
    table_of,
)

_ROUNDED_BOUND = 1e-9
"""A control that passes a bound by less than this share of its size is on the bound, but for rounding."""


class GivenControls:
    """A function of time for each control. One that is not given stays at its baseline.

    `jumps` and `kinks` are the times of those of all controls, and `notes` are warnings about what was given.
    `reading` says how a table of them was read.
    `values` are the problem's own, but that a free horizon is the last time of the tables. A solution
    also brings its free constants, which are named in `chosen`.
    """

    def __init__(self, problem: Problem, controls: object) -> None:
        controls = read_once(problem, controls)
        self.reading = controls.notes if isinstance(controls, ReadCurves) else ()
        self.chosen = chosen_by(controls, problem)
        self._names, values = problem.controls, values_of(problem)
        by_spelling = _of_solution(controls) if isinstance(controls, Solution) else controls
        places = {spelling: _place_of(spelling, given, values) for spelling, given in by_spelling.items()}
        tables = {
            spelling: table_of(
                given, values, f"controls.{spelling}", is_held=places[spelling] in values.holds
            )
            for spelling, given in by_spelling.items()
            if not isinstance(given, Solution) and is_table(given)
        }
        self.values = _ending_with(tables, values.with_chosen(self.chosen))

        self._curves: dict[int, ControlCurve] = {}
        for spelling, given in by_spelling.items():
            k, place = places[spelling], f"controls.{spelling}"
            if spelling in tables:
                self._curves[k] = table_curve(tables[spelling], self.values, place)
            elif isinstance(given, Solution):
                self._curves[k] = solution_curve(given.trajectory, self._names[k], self.values, place)
            else:
                self._curves[k] = formula_curve(given, self.values, place)
        curves = self._curves.values()
        self.jumps = [time for curve in curves for time in curve.jumps]
        self.tabulated_jumps = [time for curve in curves if curve.formula is None for time in curve.jumps]
        self.kinks = [time for curve in curves for time in curve.kinks]
        self.notes = [note for curve in curves for note in curve.notes]
        self.features = reduce(or_, (curve.features for curve in curves), NO_FEATURES)

    def at(self, times: Array) -> Array:
        """A row of all controls for each time."""
        rows = np.full((len(times), len(self._names)), self.values.baseline)
        for k, curve in self._curves.items():
            rows[:, k] = levels = curve.at(times)
            if not np.isfinite(levels).all():
                first_time = self.values.time_text(times[~np.isfinite(levels)][0])
                raise ProblemError(f"controls.{self._names[k]}: it is not finite at t = {first_time}.")
        return rows

    @property
    def formulas(self) -> tuple[float | str | None, ...]:
        """That of each control, or else its baseline. It is None for a number, a table or a solution."""
        entries = enumerate(self.values.model.statement.controls.values())
        return tuple(self._curves[k].formula if k in self._curves else entry.baseline for k, entry in entries)

    def reach(self, times: Array) -> Bounds:
        """The controls' bounds, widened to all that they take at these times and at the rows of tables."""
        extremes = np.full((2, len(self._names)), self.values.baseline)
        for k, curve in self._curves.items():
            levels = curve.at(self._with_rows(times, curve))
            extremes[:, k] = np.nanmin(levels), np.nanmax(levels)
        return self.values.control_bounds.widened_to(extremes)

    def outside_bounds(self, times: Array) -> Iterator[str]:
        """A sentence for each given control that leaves its bounds, unless it stays at its baseline."""
        lower, upper = self.values.control_bounds
        for k, curve in self._curves.items():
            own_times = self._with_rows(times, curve)
            levels = curve.at(own_times)
            excess = np.maximum(lower[k] - levels, levels - upper[k])
            leaves_bounds = excess.max() > _ROUNDED_BOUND * np.abs(levels).max()
            if leaves_bounds and np.any(levels != self.values.baseline[k]):
                worst = excess.argmax()
                yield (
                    f"The control {self._names[k]} is outside its bounds [{lower[k]:g}, {upper[k]:g}]: "
                    f"it is {levels[worst]:.9g} at t = {self.values.time_text(own_times[worst])}. "
                    "It is used as given, not clipped."
                )

    def _with_rows(self, times: Array, curve: ControlCurve) -> Array:
        """A table has its extremes at its kinks, or just before one where it jumps."""
        return joined(times, curve.kinks, np.nextafter(curve.kinks, -np.inf)).clip(0, self.values.duration)


def _place_of(spelling: object, given: object, values: ProblemValues) -> int:
    """Among the problem's controls."""
    name = canonical(str(spelling))
    if name not in values.model.controls:
        raise ProblemError(f"controls: {no_such_control(values.model.statement, name, given)}")
    return values.model.controls.index(name)


def _ending_with(tables: Mapping[str, ControlTable], values: ProblemValues) -> ProblemValues:
    """The values, with a free horizon where the last table ends. `table_curve` refuses what is no curve."""
    ends = {spelling: table.times[-1] for spelling, table in tables.items() if np.any(table.times[-1:] > 0)}
    if not ends or not values.model.has_free_horizon:
        return values
    shortest = min(ends, key=ends.__getitem__)
    *_, last = ends
    if ends[shortest] < (1 - ROUNDED) * ends[last]:
        raise ProblemError(
            f"controls.{shortest}: its times end at {values.time_text(ends[shortest])}, "
            f"and those of {last} at {values.time_text(ends[last])}. "
            "The tables set the free horizon, so let them end together."
        )
    ended = values.with_duration(float(ends[last]))
    check_inner_times(ended, ended.model.atoms_of("inner"), ended.inner_times, latest=ended.duration)
    return ended


def chosen_by(controls: object, problem: Problem) -> dict[str, float]:
    """The values that a solution, given as the controls, has for the problem's free constants."""
    if not isinstance(controls, Solution):
        return {}
    chosen = controls.trajectory.values.chosen
    return {name: chosen[name] for name in values_of(problem).chosen if name in chosen}


def _of_solution(solution: Solution) -> dict[str, Solution]:
    """A control that it has left at its baseline stays at the baseline, which may now be another."""
    if not solution.converged:
        raise ProblemError("controls: this solve did not converge, so its controls mean nothing.")
    run = solution.trajectory
    is_taken = np.any(run.controls.values != run.values.baseline, axis=0)
    if METHODS[solution.method].optimises:
        is_taken[active_controls(solution.problem)] = True
    return {name: solution for name, taken in zip(solution.problem.controls, is_taken, strict=True) if taken}


def read_once(
    problem: Problem, controls: object, epoch: datetime | None = None
) -> Mapping[str, Any] | Solution:
    """The controls, with a file or a frame replaced by what it holds. A table must have all the active ones.

    `epoch` is the date of the start, for a table of dates.
    """
    if is_table_of_controls(controls):
        from tbnlp.simulation.user_controls.table import read_controls  # pandas is slow to load.

        return read_controls(
            controls, problem, [problem.controls[k] for k in active_controls(problem)], epoch
        )
    if isinstance(controls, str | os.PathLike):
        return load_solution(controls, functions=values_of(problem).model.callables)
    if not isinstance(controls, Mapping | Solution | None):
        expected = "a table such as {'u': 0.5}, a path, a frame or a solution"
        raise ProblemError(f"controls: got {controls!r:.60}, expected {expected}.")
    if isinstance(controls, Solution | ReadCurves):
        return controls
    return by_control(values_of(problem).model.statement, controls or {})


def is_table_of_controls(controls: object) -> bool:
    """Whether they are a pandas frame or series, or a file that is no saved solution."""
    return not is_json(controls) if isinstance(controls, str | os.PathLike) else hasattr(controls, "iloc")
