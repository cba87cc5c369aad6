"""Shi, Ren and Wang (2020): Examples 3.4 to 3.6 with equilibria and stability, Examples 4.3 and 4.4."""

import numpy as np

import tbnlp
from tbnlp import Problem
from tbnlp.papers.paper import Paper, Row, largest_gap

ASSUMPTIONS = (
    "The horizon of 5 years and the upper bound of 1 on the controls are not given in the paper.",
    "The examples' r2 is read as rho2. Without control, the rates p, rho and gamma of Example 4.3 are 0.",
    "The horizons of Figures 1 to 3.2, and the initial values of Figure 1, are ours.",
)


def recompute(paper: Paper) -> None:
    examples = {
        name: paper.problem.set({**numbers, **paper.published["initial"].get(name, {})})
        for name, numbers in paper.published["examples"].items()
    }
    _disease_free(paper, examples["3.4"])
    _endemic(paper, examples["3.5"])
    _saturation(paper, examples["3.6"])
    _optimal_control(paper)


def _analyse(paper: Paper, example: str, problems: dict[str, Problem]) -> list[Row]:
    published, rows = paper.published["results"].get(example, {}), []
    for case, problem in problems.items():
        numbers = {"R0": (tbnlp.r0(problem), "")}
        for found in tbnlp.equilibria(problem):
            verdict = {True: "stable", False: "unstable", None: "not judged"}[found.stable]
            numbers |= {f"{found.kind} {name}": (x, verdict) for name, x in found.state.items() if x}
        rows += [
            Row({"case": case, "quantity": name, "stability": verdict}, published.get(name), value)
            for name, (value, verdict) in numbers.items()
        ]
    paper.table(
        f"example-{example}", "R0, and the equilibria with Matignon's test. States at 0 are left out.", rows
    )
    return rows


def _disease_free(paper: Paper, problem: Problem) -> None:
    paper.section("Example 3.4")
    rows = _analyse(paper, "3.4", {"order 0.9": problem})
    paper.report.finding(f"Example 3.4 agrees within {largest_gap(rows):.1g}, relatively.")
    start = paper.published["initial"]["3.6"]
    runs = [problem.set({name: k * x for name, x in start.items()}, horizon=100) for k in (1, 2, 3)]
    lines = {f"I(0) = {run['I'][0]:g}": run for run in map(tbnlp.simulate, runs)}
    paper.curves("figure-1", "Figure 1. Three initial states, at order 0.9.", problem.states, lines)


def _endemic(paper: Paper, problem: Problem) -> None:
    paper.section("Example 3.5")
    problems = {f"order {order}": problem.set(order=order, horizon=300) for order in (1, 0.5, 0.4)}
    rows = _analyse(paper, "3.5", problems)
    verdicts = " or ".join(
        {str(row.keys["stability"]) for row in rows if "endemic" in str(row.keys["quantity"])}
    )
    paper.report.finding(
        f"Example 3.5 has R0 = {rows[0].computed:.8g}, and its endemic equilibrium is {verdicts}."
    )
    runs = {case: tbnlp.simulate(problem, tol=1e-5) for case, problem in problems.items()}
    paper.curves("figure-2", "Figure 2. The approach to the endemic equilibrium.", problem.states, runs)


def _saturation(paper: Paper, problem: Problem) -> None:
    paper.section("Example 3.6")
    problems = {
        f"theta1 = {one}, theta2 = {two}": problem.set(theta1=one, theta2=two, horizon=100)
        for one, two in ((0, 0), (0.2, 0), (0, 0.2))
    }
    _analyse(paper, "3.6", problems)
    neither, *others = ((case, tbnlp.simulate(problem)) for case, problem in problems.items())
    for k, other in enumerate(others, 1):
        caption = f"Figure 3.{k}. The saturation theta{k}, at order 0.9."
        paper.curves(f"figure-3-{k}", caption, problem.states, dict([neither, other]))


def _optimal_control(paper: Paper) -> None:
    paper.section("Examples 4.3 and 4.4")
    problems = {f"order {order}": paper.problem.set(order=order) for order in (1, 0.9)}
    optima = {case: paper.solve(problem) for case, problem in problems.items()}
    runs = {f"{case}, with control": run for case, run in optima.items()}
    runs |= {f"{case}, without": tbnlp.simulate(problem) for case, problem in problems.items()}
    rows = [Row({"case": case}, None, run.objective, run.error) for case, run in runs.items()]
    paper.table("example-4.3", "The objectives, which the paper does not give.", rows)
    paper.curves("figure-4", "Figure 4. The states with and without control.", paper.problem.states, runs)
    paper.curves("figure-5", "Figure 5. The optimal controls.", paper.problem.controls, optima)
    times, top = np.linspace(0, paper.problem.horizon, 2001), paper.problem.parameters["umax"]
    controls = {name: optima["order 0.9"].sample(name, times) / top for name in paper.problem.controls}
    shares = ", ".join(f"{name} for {np.mean(np.abs(u - 0.5) < 0.499):.0%}" for name, u in controls.items())
    paper.report.finding(
        "Example 4.4 describes the optimum as bang-bang. "
        f"At order 0.9 the controls lie strictly between their bounds for part of the time: {shares}."
    )
