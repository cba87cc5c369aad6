"""Yıldız (2019): R0, Tables 2 and 3, Figures 1 to 3, and the most susceptibles that any control can leave."""

import tbnlp
from tbnlp import Solution
from tbnlp.papers.paper import Paper, Row, largest_gap, measure, percent_change, strategy

ASSUMPTIONS = (
    "A control that is not in use is 0, as in the paper's case without control, "
    "though 0.05 bounds one in use.",
    "The population grows, so there is no disease-free equilibrium. R0 is taken where S = N.",
    "Time 0 is the year 2015.",
)
_CLASSES = "S", "H", "I", "L"


def recompute(paper: Paper) -> None:
    paper.problem = paper.problem.replace(measures={"latent_or_infectious": "final(H + I)"})
    _with_control(paper, _without_control(paper))
    _bound(paper)


def _without_control(paper: Paper) -> dict[str, Solution]:
    paper.section("Without control")
    problems = {order: paper.problem.set(order=order) for order in paper.published["r0"]}
    numbers = [
        Row({"order": order}, paper.published["r0"][order], tbnlp.r0(p)) for order, p in problems.items()
    ]
    paper.table("r0", "The basic reproduction number.", numbers)
    runs = {order: tbnlp.simulate(problem) for order, problem in problems.items()}
    names = {"H + I": "latent_or_infectious", "I": "infectious", "S": "susceptible"}
    rows = [
        Row({"order": order, "in 2035": formula}, value, *measure(runs[order], names[formula]))
        for order, published in paper.published["table2"].items()
        for formula, value in published.items()
    ]
    paper.table("table-2", "Table 2. The year 2035 without control.", rows)
    paper.report.finding(f"R0 and Table 2 agree within {largest_gap(numbers + rows):.1g}, relatively.")
    paper.curves("figure-1", "Figure 1. The classes without control, from 2015.", _CLASSES, _by_order(runs))
    return runs


def _by_order(runs: dict[str, Solution]) -> dict[str, Solution]:
    return {f"order {order}": run for order, run in runs.items()}


def _with_control(paper: Paper, uncontrolled: dict[str, Solution]) -> None:
    paper.section("Seven strategies")
    tables: dict[str, list[Row]] = {"infectious": [], "reduction": [], "susceptible": [], "increase": []}
    objectives, runs = [], {}
    for controls, by_order in paper.published["table3"].items():
        for order, published in by_order.items():
            paper.progress(f"solving with {controls} at order {order}")
            run = runs[order] = paper.solve(strategy(paper.problem.set(order=order), controls))
            fall, rise = (
                percent_change(run, uncontrolled[order], name) for name in ("infectious", "susceptible")
            )
            computed = measure(run, "infectious"), (-fall[0], fall[1]), measure(run, "susceptible"), rise
            keys = {"controls": controls, "order": order}
            objectives.append(Row(keys, None, run.objective, run.error))
            for rows, value, ours in zip(tables.values(), published, computed, strict=True):
                rows.append(Row(keys, value, *ours))
    captions = (
        "I(2035)",
        "The reduction of I(2035), in percent",
        "S(2035)",
        "The increase of S(2035), in percent",
    )
    for (name, rows), caption in zip(tables.items(), captions, strict=True):
        paper.table(f"table-3-{name}", f"Table 3. {caption}.", rows)
    paper.table("objectives", "The optimal objectives, which the paper does not give.", objectives)
    paper.report.finding(
        f"The optima differ from Table 3 by up to {largest_gap(tables['infectious']):.1%} in I(2035) and "
        f"{largest_gap(tables['susceptible']):.1%} in S(2035)."
    )
    paper.curves("figure-2", "Figure 2. The classes under all three controls.", _CLASSES, _by_order(runs))
    paper.curves("figure-3", "Figure 3. The optimal controls.", paper.problem.controls, _by_order(runs))


def _bound(paper: Paper) -> None:
    paper.section("How far S(2035) can rise", "Here the controls cost nothing, and maximise final(S).")
    rows = []
    for controls, by_order in paper.published["table3"].items():
        for order, published in by_order.items():
            problem = strategy(paper.problem.set(order=order), controls).replace(maximize="final(S)")
            best = tbnlp.solve(problem, tol=1e-6)
            rows.append(Row({"controls": controls, "order": order}, published[2], best.objective, best.error))
    paper.table("bound", "The published S(2035) of Table 3, against the most that was reached.", rows)
    excess = [1 / (1 + row.gap) - 1 for row in rows]
    paper.report.finding(
        f"In {sum(share > 0 for share in excess)} of the {len(rows)} rows of Table 3, "
        f"S(2035) lies above what maximising final(S) gives, by {min(excess):.1%} to {max(excess):.1%}."
    )
