import numpy as np
import pytest
from known import PAPERS, SMOOTH, miss, problem, solved, swept

import tbnlp
from tbnlp import ProblemError


def gap(solution, other):
    controls = other.at(solution.t)
    return max(np.sqrt(np.mean((solution[name] - controls[name]) ** 2)) for name in solution.problem.controls)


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


def test_derive_reads_like_a_paper():
    system = tbnlp.derive(problem("rosa-torres"))
    assert "u = min(umax, max(0, I*(p3 - p4)/(2*B*rho)))" in str(system)
    assert r"\epsilon" in system.latex()
    assert system.latex().count("{") == system.latex().count("}")
    assert "l3(t + tau1)" in str(tbnlp.derive(problem("elhia")))
    assert "multiplier nu_budget" in str(tbnlp.derive(problem("sir-budget")))
