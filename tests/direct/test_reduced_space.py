"""The short ways to an optimum must end where IPOPT's own does."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import casadi as ca
import numpy as np
import pytest
from known import problem

import tbnlp
from benchmarks.models import ring
from tbnlp import ProblemError, SolveError, limits
from tbnlp.direct.ipopt import progress, reduced_space, runner
from tbnlp.direct.nlp import substitution

ROSA = problem("rosa-torres")
solve_once = partial(tbnlp.solve, starts=1)
"""The search for other optima has calls of IPOPT of its own."""


def under(base, *comparisons):
    return base.replace(constraints={f"c{k}": text for k, text in enumerate(comparisons)})


@pytest.fixture
def calls(monkeypatch):
    """The nodes, iterations and status of each call of IPOPT."""
    seen, call = [], runner.call_ipopt

    def recorded(program, *arguments):
        result = call(program, *arguments)
        seen.append((program.grid.node_count, result.history.iterations, result.history.status))
        return result

    monkeypatch.setattr(runner, "call_ipopt", recorded)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "steps"), [("l1", 6), ("gauss", 2)])
def test_the_numbers_of_the_nlp_are_the_derivatives_of_its_expressions(scheme, steps):
    rich = tbnlp.Problem(
        order=0.8,
        horizon=2,
        parameters={"c": {"min": 0.5, "max": 2}},
        states={"x": "c", "y": {"initial": 1, "order": 1}},
        controls={"u": [0, 1], "v": {"min": 0, "max": 1, "hold": 1}},
        dynamics={"x": "-c*x*y(t - 0.3) + u(t - 0.2)", "y": "v*x - y^2"},
        minimize="integral(x^2 + v^2)^2 + peak(y) + final(x)*x(1)/integral(y)",
        constraints={"budget": "integral(u*x) <= 1", "cap": "x*y <= 3"},
    )
    made = tbnlp.transcribe(rich, scheme=scheme, steps=steps, memory_tol=1e-3)
    program, (x, p, f, g) = made._scaled.program, map(made._scaled.program.symbolic.nlp.get, "xpfg")
    generator = np.random.default_rng(0)
    at = made.arguments["x0"] + 0.1 * generator.normal(size=x.numel()), made.arguments["p"]
    multipliers = generator.normal(size=g.numel())
    hessian, gradient = ca.hessian(f + ca.dot(multipliers, g), x)
    exact = ca.Function("exact", [x, p], [f, g, gradient, ca.jacobian(g, x), hessian])(*at)

    here = program.stationarity(*at, multipliers)
    found = [
        here.objective,
        here.rows,
        here.gradient,
        program.jacobian(*at),
        program.hessian(*at, multipliers),
    ]
    for ours, right in zip(found, exact, strict=True):
        dense = ours.toarray() if hasattr(ours, "toarray") else ours
        assert np.ravel(dense) == pytest.approx(right.full().ravel(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "made",
    [
        under(problem("yildiz"), "integral(u1) <= 10", "integral(u2) <= 8"),
        under(ROSA, "integral(u) >= 4", "integral(u) <= 100"),
        under(ROSA, "integral(u) == 3"),
        under(ROSA, "final(I) <= 150"),
        under(ROSA, "integral(u*I)/integral(I) <= 0.4"),
        under(ROSA, "I <= 1000"),
        ROSA.replace(controls={"u": {"hold": 1}}),
    ],
    ids=["two budgets", "one is slack", "equality", "final", "ratio", "slack cap", "held"],
)
def test_ipopt_only_confirms_what_it_would_have_found(made, calls, monkeypatch):
    reduced = solve_once(made, steps=200)
    assert calls[-1] == (200, 0, "Solve_Succeeded")
    monkeypatch.setattr(reduced_space, "optimum_near", lambda *_: None)
    iterated = solve_once(made, steps=200)
    assert calls[-1][1] > 0
    assert reduced.objective == pytest.approx(iterated.objective, rel=1e-8)
    assert reduced.shadow_prices == pytest.approx(iterated.shadow_prices, rel=1e-5)


def test_a_cap_that_binds_only_on_the_last_grid_is_kept():
    coarse, fine = (solve_once(ROSA, steps=steps)["I"].max() for steps in (100, 200))
    assert coarse < fine
    cap = (coarse + fine) / 2
    assert solve_once(under(ROSA, f"I <= {cap}"), steps=200)["I"].max() == pytest.approx(cap, rel=1e-7)


def test_an_optimum_that_ipopt_refuses_is_sought_again(calls, monkeypatch):
    right = solve_once(ROSA, steps=200)
    monkeypatch.setattr(reduced_space, "_TOL", 1e-2)
    found = solve_once(ROSA, steps=200)
    assert (200, 0, "Maximum_Iterations_Exceeded") in calls
    assert found["u"] == pytest.approx(right["u"], abs=1e-5)


@pytest.mark.parametrize("options", [{"steps": 100}, {"tol": 1e-6}], ids=["l1", "gauss"])
def test_many_states_are_solved_stretch_by_stretch(options, calls, monkeypatch):
    delayed = ring(3).replace(definitions={"new0": "beta*(1 - u0)*S0*I0(t - 3)"})
    by_stretches = solve_once(delayed, **options)
    assert calls[-1][1] == 0
    monkeypatch.setattr(substitution, "_FEW_STATES", 100)
    assert by_stretches.objective == pytest.approx(solve_once(delayed, **options).objective, rel=1e-10)


def test_a_kept_program_holds_no_number_of_an_earlier_solve():
    def objective(base, changes):
        return solve_once(base.set(changes), steps=100).objective

    tweaks = [{"B": 0.15}, {"B": 0.5}, {"I": 300}, {"order": 0.7}, {"horizon": 3}]
    fresh = [objective(tbnlp.load("rosa-torres"), changes) for changes in tweaks]
    assert [objective(ROSA, changes) for changes in tweaks] == pytest.approx(fresh, rel=1e-12)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(objective, [ROSA] * len(tweaks), tweaks)) == pytest.approx(fresh, rel=1e-12)


def test_what_would_not_fit_is_refused_with_its_figures(calls, monkeypatch):
    monkeypatch.setattr(limits, "MEMORY_BYTES", 2e8)
    sparse = ring(10)
    with pytest.raises(ProblemError, match=r"^steps: 5,000 .* about 1\.\d GB for 40 states, where 0\.2 GB"):
        solve_once(sparse, steps=5000)
    with pytest.raises(ProblemError, match=r"^steps: 500 would need too much memory"):
        solve_once(under(sparse, "I0 <= 0.06"))
    monkeypatch.setattr(limits, "MEMORY_BYTES", 1e7)
    with pytest.raises(ProblemError, match=r"^states: .*Even a coarse mesh"):
        solve_once(sparse, tol=1e-6)
    assert calls == []


def test_a_grid_that_fits_only_the_reduced_space_iteration_is_not_factorised(monkeypatch):
    monkeypatch.setattr(limits, "MEMORY_BYTES", 2e7)
    assert solve_once(ROSA).steps == 500
    with pytest.raises(SolveError, match=r"IPOPT to iterate on 500 nodes: that needs about"):
        solve_once(ROSA.replace(states={"I": {"max": 190}}))


@pytest.fixture
def long_at_once(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN", 0)


@pytest.mark.parametrize("made", [ROSA, under(ROSA, "I <= 190")], ids=["reduced space", "ipopt"])
def test_a_long_solve_tells_its_grid_iteration_and_objective(made, long_at_once):
    lines = []
    solution = solve_once(made, steps=200, progress=lines.append)
    assert any(line.startswith("solving on 200 steps: iteration 2, objective ") for line in lines)
    assert float(lines[-1].split()[-1]) == pytest.approx(solution.objective, rel=1e-7)


def test_a_short_solve_tells_only_its_grids(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e6)
    lines = []
    solve_once(ROSA, steps=200, progress=lines.append)
    assert lines == [f"solving on {steps} steps" for steps in (50, 100, 200)]


def test_what_progress_raises_inside_ipopt_comes_back(long_at_once):
    def stop(words):
        if "iteration 1" in words:
            raise TimeoutError("mine")

    with pytest.raises(TimeoutError, match="mine"):
        solve_once(ROSA, steps=200, progress=stop)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_shows_progress_unasked(is_terminal, long_at_once, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    solve_once(ROSA, steps=200)
    shown = stream.getvalue()
    assert ("200 steps: iteration 1, objective" in shown, bool(shown)) == (is_terminal, is_terminal)
    assert not shown.rstrip("\r").rpartition("\r")[2].strip()
