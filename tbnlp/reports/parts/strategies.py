"""The part that compares the sets of controls."""

import math
from collections.abc import Mapping
from typing import Any

from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import Problem, active_controls
from tbnlp.reports.report import Report
from tbnlp.studies.compare import ComparisonTable, compare
from tbnlp.typesetting.words import Words

_MOST_CONTROLS = 4
"""Five would make 32 strategies: too many to read, and too long to wait for unasked."""


def each_strategy(
    report: Report, problem: Problem, method: Mapping[str, Any], *, cost: str | None, burden: str | None
) -> None:
    """Each set of the controls. With a `cost` and a `burden`, also their cost-effectiveness."""
    count = len(active_controls(problem))
    if cost is None and count < 2:
        raise ProblemError(
            "There are not several controls to combine. --cost and --burden add a table all the same."
        )
    if cost is None and count > _MOST_CONTROLS:
        raise ProblemError(
            f"{count} controls make {2**count} sets. Choose some with --only, or use tbnlp compare."
        )

    def show_progress(done: int, total: int) -> None:
        report.progress(f"strategies: {done} of {total}")

    table = compare(problem, cost=cost, burden=burden, progress=show_progress, **method)
    own = table._own
    remarks = [own[name] for name in ("failure", "note") if any(table[own[name]])]
    caption = "The optimum of each set of controls, and the change in its objective against no control."
    if table.rows[0][own["failure"]] and not all(map(math.isnan, table[own["change"]])):
        caption += " That has no optimum, and counts as it is simulated, whatever the constraints."

    report.heading("Strategies")
    report.study("strategies", caption, table, [*table._inputs, *table._results, own["change"], *remarks])
    report.figure("strategies", "The results of each strategy.", table.plot(show=table._results, title=""))
    if cost is None or burden is None:
        report.leave_out(
            "Cost-effectiveness", "It needs --cost and --burden, two formulas such as integral(I)."
        )
    else:
        _cost_effectiveness(report, table, _formula(problem, cost), _formula(problem, burden))


def _cost_effectiveness(report: Report, table: ComparisonTable, cost: Words, burden: Words) -> None:
    columns = [table._own[name] for name in ("cost", "burden", "averted", "ACER", "ICER", "dominance")]
    caption = ("Cost-effectiveness. The cost is ", cost, ", and the burden is ", burden, ".")
    report.study("strategies", caption, table, [*table._inputs, *columns])
    explained = "The cost-effectiveness plane. Strategies on the frontier have filled markers."
    report.figure("plane", explained, table.plot(show=table._plane, title=""))


def _formula(problem: Problem, given: str) -> Words:
    """A functional, or the name of a measure, which may be any text."""
    data = problem.to_dict()
    return given if given in data.get("measures", ()) else Lettering(data).flat().math(parse(given, "cost"))
