"""The part that holds the optimum against no control."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tbnlp.files.text import error_text, supported, with_error
from tbnlp.model.data.slots import untaken
from tbnlp.model.lettering import Lettering
from tbnlp.reports import curves
from tbnlp.reports.parts.pair import Pair, figures, free_constants
from tbnlp.reports.report import DIGITS, Report
from tbnlp.results.schedule import schedules
from tbnlp.results.solution import Solution, price_key
from tbnlp.studies.outcome import Number
from tbnlp.typesetting.blocks import Grid
from tbnlp.typesetting.words import Words, number

_PERCENT_DIGITS = 3
_LARGEST_CHANGE = 10
"""Beyond this multiple a percentage says only that the value without control is near 0."""


def against_no_control(report: Report, pair: Pair) -> None:
    """Without an optimum, it shows the run without control alone."""
    optimum, uncontrolled = pair.optimum, pair.uncontrolled
    first, *_ = pair.runs.values()
    report.heading("The optimum" if optimum else "The course without control")
    if optimum:
        _state_objective(report, optimum, uncontrolled)
    if pair.failure:
        report.leave_out("The run without control", str(pair.failure))
    _table_of_pair(report, pair)
    if optimum:
        _schedules(report, optimum)
    if optimum and uncontrolled and free_constants(optimum):
        report.paragraph("Without control, the free constants keep the values of the optimum.")
    for label, run in pair.runs.items():
        for note in run.notes:
            report.finding(f"Note ({label.lower()}): {note}")

    lines = curves.styled([(label, run.trajectory) for label, run in pair.runs.items()])
    caption = "The optimal controls and their states" if optimum else "The states without control"
    figures(report, "optimum" if optimum else "course", caption, first.problem, lines)
    report.attach("solution.json", first.save)
    report.attach("trajectory.csv", first.to_csv)


def _state_objective(report: Report, optimum: Solution, uncontrolled: Solution | None) -> None:
    def objective(run: Solution) -> Words:
        """An error is given if it reaches the digits that are shown."""
        shown = supported(run.objective, run.error, DIGITS)
        is_rounded = shown != supported(run.objective, run.error)
        return number(shown if is_rounded else with_error(run.objective, run.error))

    against: Words = ""
    if uncontrolled is not None:
        caveat = ", where the constraints need not hold" if optimum.shadow_prices else ""
        against = (", against ", objective(uncontrolled), " without control", caveat)
    report.finding("The optimal objective is ", objective(optimum), against, ".")


def _cells(found: Number | None) -> tuple[Words, Words]:
    """Of a value and its error."""
    if found is None:
        return "", ""
    return number(supported(found.value, found.error, DIGITS)), number(error_text(found.error))


class _Quantity(NamedTuple):
    name: str
    words: Words
    by_run: Mapping[str, Number]


def _table_of_pair(report: Report, pair: Pair) -> None:
    quantities = _quantities(pair)
    if not quantities:
        return
    shown: list[Sequence[Words]] = []
    rows = []
    for name, words, by_run in quantities:
        cells = [words]
        row: dict[str, Any] = {"quantity": name}
        for label in pair.runs:
            found = by_run.get(label)
            cells += _cells(found)
            row |= {label: found and found.value, f"{label}, error": found and found.error}
        shown.append([*cells, _change(by_run)])
        rows.append(row)
    header = ["Quantity", *(heading for label in pair.runs for heading in (label, "Error")), "Change"]
    grid = Grid(header, shown, "Results, with their estimated absolute errors before rounding.")
    report.table("results", grid.without_empty_columns(), rows)


def _schedules(report: Report, optimum: Solution) -> None:
    """A table for each held control."""
    lettering = Lettering(optimum.problem.to_dict())
    for k, (name, periods) in enumerate(schedules(optimum.trajectory).items(), start=1):
        shown = [
            [number(f"{start:.8g}"), number(f"{end:.8g}"), *_cells(Number(value, optimum.errors[name]))]
            for start, end, value in periods
        ]
        symbol = lettering.heading(name)
        grid = Grid(["From", "To", symbol, "Error"], shown, ("The schedule of ", symbol, "."), keys=2)
        report.table(f"schedule-{k}", grid, [period._asdict() for period in periods])


def _quantities(pair: Pair) -> list[_Quantity]:
    """The objective and the measures of both runs, and the free constants and prices of the optimum."""
    runs, optimum = pair.runs, pair.optimum
    first, *_ = runs.values()
    model = first.trajectory.values.model
    quantities = []
    if model.objective_formula is not None:
        by_run = {label: Number(run.objective, run.error) for label, run in runs.items()}
        name = untaken(model.data, "objective")
        quantities.append(_Quantity(name, name, by_run))
    for name in first.measures:
        by_run = {label: Number(run.measures[name], run.errors[name]) for label, run in runs.items()}
        quantities.append(_Quantity(name, name, by_run))
    if optimum is not None:
        prices = {price_key(name): price for name, price in optimum.shadow_prices.items()}
        lettering = Lettering(model.data)
        for name, value in (optimum.trajectory.values.chosen | prices).items():
            by_run = {"Optimal": Number(value, optimum.errors[name])}
            quantities.append(_Quantity(name, lettering.heading(name), by_run))
    return quantities


def _change(by_run: Mapping[str, Number]) -> Words:
    """In percent of the size without control. There is none where that size is 0 within its error."""
    if len(by_run) < 2:
        return ""
    optimal, uncontrolled = by_run.values()
    size = Number(abs(uncontrolled.value), uncontrolled.error)
    share = (optimal - uncontrolled) / size
    if not (size.value > size.error and abs(share.value) < _LARGEST_CHANGE):
        return ""
    percent = supported(100 * share.value, 100 * share.error, _PERCENT_DIGITS)
    return number(f"{'+' if share.value > 0 else ''}{percent}%")
