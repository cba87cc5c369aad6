"""The part that compares several orders."""

from collections.abc import Callable, Sequence
from typing import Any

from tbnlp.errors import ProblemError
from tbnlp.model.data.slots import untaken
from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import Problem, values_of
from tbnlp.reports import curves, plots
from tbnlp.reports.overlay import NO_CONTROL
from tbnlp.reports.parts.pair import Pair, figures
from tbnlp.reports.report import Report
from tbnlp.studies.outcome import Outcome
from tbnlp.studies.tabulate import tabulate
from tbnlp.typesetting.words import assignment

_NEAR_ONE = 0.8
"""An order above this is compared with a lower one, and any other with one halfway to 1."""


def usual_orders(problem: Problem) -> list[float]:
    """Three, equally spaced down from 1, of which the problem's own is one."""
    values = values_of(problem)
    if Lettering(values.model.data).order_name in values.chosen:
        raise ProblemError("The order is free, and so it is optimised. To compare some, give --orders.")
    if problem.order == 1:
        raise ProblemError("The problem's order is 1. To try fractional ones, give --orders 1,0.9,0.8.")
    gap = 1 - problem.order
    third = 1 - 2 * gap if problem.order > _NEAR_ONE else 1 - gap / 2
    return sorted([1.0, problem.order, round(third, 10)], reverse=True)


def at_orders(
    report: Report, problem: Problem, orders: Sequence[float], pair_of: Callable[[Problem], Pair]
) -> None:
    """With and without control. The lines of one order share a colour."""
    lettering = Lettering(problem.to_dict())
    name = lettering.order_name
    problems = {order: problem.set({name: order}) for order in orders}
    if len(orders) > 1 and len({values_of(each).operators for each in problems.values()}) == 1:
        raise ProblemError("Each state has an order of its own, so the problem's order changes nothing.")
    pairs = {order: pair_of(each) for order, each in problems.items()}
    symbol = lettering.heading(name)
    which = untaken(problem.to_dict(), "run")
    inputs: list[dict[str, Any]] = []
    outcomes = []
    lines: list[curves.Line] = []
    for place, (order, pair) in enumerate(pairs.items()):
        for label, run in pair.runs.items():
            inputs.append({name: order, which: label.lower()})
            outcomes.append(Outcome.of(run))
            at_order = assignment(symbol, order)
            words = (f"{label}, ", at_order) if problem.controls else at_order
            is_background = run is pair.uncontrolled and pair.optimum is not None
            style = plots.paired_style(place, is_background=is_background)
            lines.append(curves.Line(run.trajectory, words, style, problem.controls if is_background else ()))
        if pair.failure:
            inputs.append({name: order, which: NO_CONTROL.lower() if pair.optimum else "failed"})
            outcomes.append(Outcome.failed(pair.failure))

    report.heading("Several orders")
    report.study("orders", "Results at each order.", tabulate(problem, inputs, outcomes))
    if lines:
        figures(report, "orders", "The curves at each order", problem, lines)
