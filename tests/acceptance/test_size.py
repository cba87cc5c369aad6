"""A ring of patches that are all alike behaves as one patch, which takes no route for large models."""

from functools import cache

import casadi as ca
import numpy as np
import pytest

import tbnlp
from benchmarks.models import ring
from tbnlp import SolveError, limits
from tbnlp.direct.ipopt import curvature
from tbnlp.formulas.graph import terms_by_symbol


def alike(patches, *, births="mu", delay="", **keys):
    """SIR patches. Diffusion and infection between them change nothing while they are alike."""
    states, dynamics, new = {}, {}, {}
    for i in range(patches):
        left, right = (i - 1) % patches, (i + 1) % patches
        new[f"I{i}"] = f"beta*(1 - u{i}{delay})*S{i}*(0.8*I{i} + 0.1*I{left}{delay} + 0.1*I{right})"
        states |= {f"S{i}": 0.9, f"I{i}": 0.05, f"R{i}": 0.05}
        dynamics |= {
            f"S{i}": f"{births.format(i=i)} - {new[f'I{i}']} - mu*S{i}",
            f"I{i}": f"{new[f'I{i}']} - (0.3 + mu)*I{i}",
            f"R{i}": f"0.3*I{i} - mu*R{i} + D*(R{left} - 2*R{i} + R{right})",
        }
    cost = " + ".join(f"I{i} + 0.5*u{i}^2" for i in range(patches))
    return tbnlp.Problem(
        **{"order": 0.9, "horizon": 5, **keys},
        parameters={"beta": 0.8, "mu": 0.1, "D": 0},
        minimize=f"integral(({cost})/{patches})",
        states=states,
        controls={f"u{i}": [0, 0.8] for i in range(patches)},
        dynamics=dynamics,
        epidemic={"infected": list(new), "new_infections": new},
    )


@cache
def optimum(patches, **keys):
    return tbnlp.solve(alike(patches, **keys), tol=1e-7, starts=1)


def test_each_symbol_gets_its_own_terms():
    u, x = ca.SX.sym("u", 12), ca.SX.sym("x")
    whole = x - ca.exp(x) * (ca.sumsqr(u) - 2 * ca.sum1(ca.sin(u * x))) / (1 + x) + u[0] * u[1]
    parts = terms_by_symbol(whole, u)
    assert [len(ca.symvar(part)) for part in parts] == [3, 3] + [2] * 10
    slopes = ca.vertcat(*(ca.gradient(part, u[k]) for k, part in enumerate(parts)))
    gaps = ca.Function("gaps", [u, x], [slopes - ca.gradient(whole, u)])(np.arange(12), 0.3)
    assert gaps.full() == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patches", "keys"), [(25, {}), (25, {"delay": "(t - 1)"}), (10, {"operator": "caputo-fabrizio"})]
)
def test_many_patches_have_the_optimum_of_one(patches, keys):
    expected, problem = optimum(1, **keys).objective, alike(patches, **keys)
    assert optimum(patches, **keys).objective == pytest.approx(expected, rel=1e-6)
    assert tbnlp.sweep(problem, steps=100).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0, 1e4])
def test_many_patches_are_simulated_as_one(diffusion):
    many = alike(60).set(D=diffusion)
    found = tbnlp.simulate(many, dict.fromkeys(many.controls, 0.3)).objective
    assert found == pytest.approx(tbnlp.simulate(alike(1), {"u0": 0.3}).objective, rel=1e-7)


@pytest.mark.slow
def test_verify_finds_the_one_wrong_control_among_many():
    best = optimum(9)
    assert tbnlp.verify(best).verdict == "verified"
    report = tbnlp.verify(
        tbnlp.simulate(best.problem, dict.fromkeys(best.problem.controls, best) | {"u7": 0.5})
    )
    gaps = {check.name: check.gap for check in report.checks if check.name.startswith("control")}
    assert report.verdict == "refuted"
    assert max(gaps, key=gaps.get) == "control u7"


@pytest.mark.slow
@pytest.mark.parametrize("births", ["mu", "mu*(S{i} + I{i} + R{i})"])
def test_r0_and_equilibria_of_many_patches_are_those_of_one(births):
    large = alike(150, births=births)
    assert tbnlp.r0(large) == pytest.approx(0.8 / 0.4)
    indices = tbnlp.r0_indices(large)
    assert [indices[name] for name in ("beta", "mu", "u3")] == pytest.approx([1, -0.25, 0], abs=1e-7)
    free, endemic = tbnlp.equilibria(alike(20, births=births))
    assert (free.stable, endemic.stable) == (False, True)
    assert [endemic.state[name] for name in ("S9", "I9")] == pytest.approx([0.5, 0.125])


def wells(count, depth):
    """x = 0 is a minimum of the last well until its depth is (pi/2)^2 = 2.47, and then a saddle."""
    costs = [f"u{i}^2 + x{i}^4 - {'depth*' if i == count - 1 else ''}x{i}^2" for i in range(count)]
    return tbnlp.Problem(
        horizon=1,
        parameters={"depth": depth},
        minimize=f"integral({' + '.join(costs)})",
        states={f"x{i}": 0 for i in range(count)},
        controls={f"u{i}": [-5, 5] for i in range(count)},
        dynamics={f"x{i}": f"u{i}" for i in range(count)},
    )


@pytest.mark.slow
def test_substitution_proves_a_minimum_and_no_saddle(monkeypatch):
    at_rest = tbnlp.solve(wells(12, 2), tol=1e-6, starts=1)
    with monkeypatch.context() as patch:
        patch.delattr(curvature, "splu")
        shallow = tbnlp.solve(wells(12, 2.3), guess=at_rest, tol=1e-6, starts=1)
    deep = tbnlp.solve(wells(12, 2.7), guess=at_rest, tol=1e-6, starts=1)
    assert shallow.objective == pytest.approx(0, abs=1e-9)
    assert deep.objective < -1e-3
    assert deep.objective == pytest.approx(tbnlp.solve(wells(1, 2.7), tol=1e-6).objective, rel=1e-4)


def test_a_march_that_would_not_fit_is_refused_with_its_figures(monkeypatch):
    problem = ring(5)
    run = tbnlp.solve(problem, tol=1e-4, starts=1)
    monkeypatch.setattr(limits, "MEMORY_BYTES", 1e7)
    figures = r" on [\d,]+ nodes: that needs about [\d.]+ GB for 20 states, where 0\.0 GB may be used"
    assert tbnlp.simulate(problem).converged
    with pytest.raises(SolveError, match="a simulation" + figures):
        tbnlp.simulate(problem, steps=100_000)
    with pytest.raises(SolveError, match="a sweep" + figures):
        tbnlp.sweep(problem, steps=8000)
    with pytest.raises(SolveError, match="the adjoint" + figures):
        tbnlp.verify(run)
