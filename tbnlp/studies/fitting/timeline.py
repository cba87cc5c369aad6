"""The problem's own time for each row of a series, from numbers, years or dates."""

import calendar
import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files import dates, numerals
from tbnlp.files.numerals import Cell
from tbnlp.files.series import Series
from tbnlp.model.problem import Problem

_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SHORT_UNITS = {"d": "day", "w": "week", "wk": "week", "mo": "month", "y": "year", "yr": "year"}
_MONTHS = {"month": 1, "year": 12}
_FAR = 10
"""Rows that begin this many times their own span after the start, and beyond the horizon, count otherwise."""


class Timeline(NamedTuple):
    """`notes` say how the times were found, unless they are the table's own. `doubts` are warnings."""

    times: Array
    notes: list[str]
    doubts: tuple[str, ...] = ()


def timeline(series: Series, problem: Problem, origin: object, date_order: str | None) -> Timeline:
    """`origin` is the date, or the number in the time column, at which the problem starts."""
    # A table with years across the top has a column for every year, however late its data begin.
    first_row = int(np.isfinite(series.values).any(axis=1).argmax()) if series.is_across else 0
    first = series.times[first_row]
    if isinstance(first, datetime):
        line = _of_dates(series, problem, first if origin is None else _date(origin, date_order))
        is_calendar = _unit_in(problem.time_unit) == "year" and int(problem.start) in dates.YEARS
        if origin is None and is_calendar and first.year != int(problem.start):
            doubt = (
                f"The problem starts in {problem.start:g}, "
                "but its start is taken to be the first row's date. "
                f"To keep the calendar, give origin={int(problem.start)} (--origin)."
            )
            return line._replace(doubts=(doubt,))
        return line
    return _of_numbers(series, problem, first, origin, date_order)


def _unit_in(text: str) -> str | None:
    word = text.strip().lower().removesuffix("s")
    return word if word in _DAYS else _SHORT_UNITS.get(word)


def _of_dates(series: Series, problem: Problem, origin: datetime) -> Timeline:
    unit = _unit_in(problem.time_unit)
    if unit is None:
        stated = f"it is '{problem.time_unit}'" if problem.time_unit else "it has none"
        raise ProblemError(
            'time_unit: dates need the problem\'s unit to be "days", "weeks", "months" or "years", '
            f"and {stated}."
        )
    days: list[datetime] = series.times  # type: ignore[assignment]
    if unit in _MONTHS and _are_whole_months_apart([origin, *days]):
        elapsed = [(12 * (day.year - origin.year) + day.month - origin.month) / _MONTHS[unit] for day in days]
    else:
        elapsed = [(day - origin) / timedelta(days=_DAYS[unit]) for day in days]
    span = f"{dates.date_text(days[0])} to {dates.date_text(days[-1])}"
    note = f"The rows run from {span}, and t = {problem.start:g} is {dates.date_text(origin)}."
    return Timeline(problem.start + np.array(elapsed), [note])


def _are_whole_months_apart(days: list[datetime]) -> bool:
    """Then they count by the calendar. Otherwise a month or a year has its mean length."""
    are_last_days = all(day.day == calendar.monthrange(day.year, day.month)[1] for day in days)
    return are_last_days or len({(day.day, day.time()) for day in days}) == 1


def _date(origin: object, date_order: str | None) -> datetime:
    if isinstance(origin, date):
        origin = origin.isoformat()
    text = str(origin).strip()
    if text.isdigit() and int(text) in dates.YEARS:
        return datetime(int(text), 1, 1)
    (found,) = dates.dates_of([Cell(text, "origin")], date_order if not re.match(r"\d{4}", text) else None)
    return found


def _of_numbers(
    series: Series, problem: Problem, first: float, origin: object, date_order: str | None
) -> Timeline:
    numbers = np.array(series.times)
    own_unit = _unit_in(problem.time_unit)
    named_units = filter(None, map(_unit_in, re.findall(r"[^\W\d_]{3,}", series.time_heading)))
    unit = next(named_units, own_unit)
    are_years = unit == "year" and all(int(number) in dates.YEARS for number in numbers)
    factor = _DAYS[unit] / _DAYS[own_unit] if unit and own_unit else 1.0

    if origin is not None:
        zero = _number(origin, date_order, are_years=are_years)
    elif are_years and not (factor == 1 and int(problem.start) in dates.YEARS):
        zero = first
    else:
        zero = problem.start / factor
    if factor == 1 and zero == problem.start:
        _refuse_distant(numbers, problem)
        return Timeline(numbers, [])
    counted = f"The column '{series.time_heading}' counts {unit}s, and " if unit else "In the time column, "
    return Timeline(
        problem.start + factor * (numbers - zero), [f"{counted}{zero:.12g} is t = {problem.start:g}."]
    )


def _number(origin: object, date_order: str | None, *, are_years: bool) -> float:
    if found := numerals.readings(str(origin).strip()):
        return next(iter(found.values()))
    if not are_years:
        raise ProblemError(
            f"origin: got {origin!r:.60}, but the time column holds numbers. Give the number at which the "
            "problem starts, or leave origin out."
        )
    day = _date(origin, date_order)
    return day.year + (day - datetime(day.year, 1, 1)) / timedelta(days=_DAYS["year"])


def _refuse_distant(times: Array, problem: Problem) -> None:
    if times[0] > problem.horizon and times[0] - problem.start > _FAR * np.ptp(times) > 0:
        raise ProblemError(
            f"data: its times run from {times[0]:.12g} to {times[-1]:.12g}, long after the problem's start, "
            f"{problem.start:g}. Give the time at which it starts, as in origin={times[0]:.12g} (--origin), "
            "or set its start or its horizon."
        )
