import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import OPTIMA, PAPERS, miss, problem, solved, swept

import tbnlp
from tbnlp import ProblemError

SMOOTH = [
    "fractional-lq:0.5",
    "state-and-control-delay",
    "delay-terminal-cost",
    "fractional-delay",
]


def gap(solution, other):
    controls = other.at(solution.t)
    return max(np.sqrt(np.mean((solution[name] - controls[name]) ** 2)) for name in solution.problem.controls)


def names(report):
    return {finding.name for finding in report.findings}


def with_derived_claim(key):
    return problem(key).replace(claim=None).replace(claim=tbnlp.derive(problem(key)).claim())


@pytest.mark.parametrize("key", [*PAPERS, *SMOOTH])
def test_sweep_meets_the_known_optima(key):
    assert miss(swept(key), key) <= 1e-6


def test_sweep_with_a_terminal_cost_below_order_one():
    terminal = problem("fractional-lq").replace(
        minimize="final(x^2) + integral(u^2)", controls={"u": [-1, 1]}
    )
    assert tbnlp.sweep(terminal).objective == pytest.approx(
        tbnlp.solve(terminal, tol=1e-7).objective, rel=1e-5
    )


@pytest.mark.parametrize(
    ("key", "message"), [("bryson-denham", "constraint 'wall'"), ("minimum-time", "free horizon")]
)
def test_sweep_refuses_by_name(key, message):
    with pytest.raises(ProblemError, match=message):
        tbnlp.sweep(problem(key))


def test_sweep_says_when_it_does_not_settle():
    with pytest.raises(tbnlp.SolveError, match="did not settle") as caught:
        tbnlp.sweep(problem("singular-arc"))
    assert not caught.value.solution.converged


@pytest.mark.parametrize(
    "key",
    [
        "rosa-torres:1",
        "rosa-torres",
        "rosa-torres:0.8",
        "yildiz:0.85",
        "yildiz",
        "yildiz:0.95",
        "elhia",
        "shi",
    ],
)
def test_the_nlp_approaches_the_sweep_at_first_order(key):
    if key.startswith(("rosa", "yildiz")):  # The printed law updates the control, under the derived adjoint.
        adjoint = tbnlp.derive(problem(key)).claim()["adjoint"]
        other = tbnlp.audit(problem(key).replace(claim={"adjoint": adjoint})).claimed
    else:
        other = swept(key)
    coarse, fine = (gap(solved(key, steps=steps), other) for steps in (1000, 2000))
    assert fine <= 2.5e-3
    assert coarse / fine == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=["l1", "gauss"])
@pytest.mark.parametrize("key", OPTIMA)
def test_verify_accepts_the_optimum(key, options):
    report = tbnlp.verify(solved(key, **options))
    assert report.ok, report
    assert ("multipliers" in repr(report)) == ("constraints" in problem(key).to_dict())


def test_verify_accepts_a_costate_that_is_zero_throughout():
    assert tbnlp.verify(solved("yildiz", tol=1e-8)).ok


@pytest.mark.parametrize("key", [*PAPERS, "fractional-bang-bang", "sir-budget", "singular-arc"])
def test_verify_rejects_a_constant_control(key):
    report = tbnlp.verify(tbnlp.simulate(problem(key), dict.fromkeys(problem(key).controls, 0.1)))
    assert not report.ok
    assert report.cost > report.optimum.objective
    assert {check.status for check in report.checks if check.name == "states"} == {"not checked"}


@pytest.mark.parametrize("kind", ["states", "costates", "controls", "objective"])
def test_verify_finds_a_tampered_part(kind):
    solution = solved("rosa-torres", steps=2000)
    if kind == "objective":
        tampered = replace(solution, objective=1.001 * solution.objective)
    else:
        curve = getattr(solution.trajectory, kind)
        tampered = replace(
            solution,
            trajectory=replace(solution.trajectory, **{kind: replace(curve, values=0.98 * curve.values)}),
        )
    assert any(
        check.ok is False and check.name.startswith(kind[:-1]) for check in tbnlp.verify(tampered).checks
    )


def test_verify_rejects_the_optimum_of_a_neighbouring_problem():
    other = solved("rosa-torres:0.8", tol=1e-6)
    times = np.linspace(0, 5, 500)
    assert not tbnlp.verify(tbnlp.simulate(problem("rosa-torres"), {"u": (times, other.at(times)["u"])})).ok


def test_the_published_figure_comes_from_the_printed_adjoint(tmp_path):
    classical = problem("rosa-torres:1")
    report = tbnlp.audit(classical)
    assert report.claimed.measures["averted"] == pytest.approx(88.6408, abs=1e-4)
    assert "88.6408" in repr(report)
    assert "87.7976" in repr(report)
    for run, ok in ((report.claimed, False), (report.optimum, True)):
        assert tbnlp.verify(run).ok == ok
        assert tbnlp.verify(tbnlp.simulate(classical, run.to_csv(tmp_path / "u.csv"))).ok == ok


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("yildiz", set()),
        ("elhia", set()),
        ("rosa-torres", {"sign", "p1"}),
        ("shi", {"derivative", "lambda1", "u3"}),
    ],
)
def test_audit_of_the_papers(key, expected):
    report = tbnlp.audit(problem(key))
    assert (names(report), report.ok) == (expected, not expected)


def test_audit_shows_the_term_that_differs():
    assert tbnlp.audit(problem("rosa-torres")).findings[1].difference == "-2*I*beta*(p1 - p2)"


@given(st.sampled_from(["yildiz", "elhia"]), st.data())
@settings(max_examples=15)
def test_audit_names_the_one_equation_with_a_planted_term(key, data):
    claim = problem(key).to_dict()["claim"]
    name, costate = (data.draw(st.sampled_from(list(claim["adjoint"]))) for _ in range(2))
    factor = data.draw(st.sampled_from(["mu", "0.01", f"mu*{problem(key).controls[0]}", "I/N"]))
    planted = problem(key).replace(
        claim={"adjoint": {name: f"{claim['adjoint'][name]} - {factor}*{costate}"}}
    )
    assert names(tbnlp.audit(planted)) == {name}


def test_negated_costates_are_a_convention():
    claim = problem("yildiz").to_dict()["claim"]
    negated = {
        table: {
            name: sign + "(" + re.sub(r"lambda\d", r"(-\g<0>)", text) + ")"
            for name, text in claim[table].items()
        }
        for table, sign in (("adjoint", "-"), ("control", ""))
    }
    assert tbnlp.audit(problem("yildiz").replace(claim=negated)).ok


@pytest.mark.parametrize("key", [*PAPERS, *SMOOTH, "fractional-exact", "fractional-bang-bang"])
def test_the_symbolic_system_agrees_with_automatic_differentiation(key):
    assert tbnlp.audit(with_derived_claim(key)).ok


def test_derive_reads_like_a_paper():
    system = tbnlp.derive(problem("rosa-torres"))
    assert "u = min(umax, max(0, I*(p3 - p4)/(2*B*rho)))" in str(system)
    assert r"\epsilon" in system.latex()
    assert system.latex().count("{") == system.latex().count("}")
    assert "l3(t + tau1)" in str(tbnlp.derive(problem("elhia")))
    assert "multiplier nu_budget" in str(tbnlp.derive(problem("sir-budget")))


def test_a_control_that_cannot_be_judged_is_not_checked():
    singular = problem("singular-arc").set(x=0)  # x = t^2 throughout, so the switching function is 0.
    report = tbnlp.verify(tbnlp.solve(singular, tol=1e-6))
    assert [check.status for check in report.checks if check.name == "control u"] == ["not checked"]
    assert "except control u" in repr(report)
