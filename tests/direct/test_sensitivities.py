"""Sensitivities against closed forms. Each is within three times its error, and that error is of some use."""

import json
import math
import pickle
import re

import pytest
from known import problem, solved
from slopes import assert_slopes, schemes, steered

import tbnlp
from tbnlp import limits
from tbnlp.schemes import gauss


@schemes
def test_a_parameter_at_zero_with_a_fine_scale(options):
    assert_slopes(solved("optima/slope-at-zero", **options), {"k": -5e6})


@schemes
@pytest.mark.parametrize("objective", ["integral(B*u^2) + 1e12", "integral(B*u^2 + 1e12)"])
def test_a_constant_in_the_objective_changes_nothing(objective, options):
    """The control is -1/(2B) from the time c on, and the objective x - (1 - c)/(4B)."""
    parameters = {"B": 1, "c": 0.3137}
    solution = tbnlp.solve(
        steered("u*step(t - c)", f"{objective} + final(x)", parameters=parameters), **options
    )
    assert_slopes(solution, {"B": 0.6863 / 4, "c": 1 / 4, "x": 1})
    if objective.endswith("+ 1e12"):
        assert_slopes(solution, {"horizon": -1 / 4})


CLOSED_FORMS = {
    "a jump that a parameter at 0 moves fast": (
        lambda: steered("u*step(t - 0.4 - 1e7*k)", "integral(u^2) + final(x)", parameters={"k": 0}),
        {"k": 1e7 / 4},
    ),
    "a delay of 0 in seconds": (
        lambda: steered("-x(t - d)/1e7", "integral(u^2) + final(x)", x=1, horizon=2e7, parameters={"d": 0}),
        {"d": -2e-7 * math.exp(-2)},
    ),
    "a delay of 0 that has a finer scale elsewhere": (
        lambda: steered("-x(t - d)*(1 - 1/(1 + 1e7*d))", "integral(u^2 + x)", x=1, parameters={"d": 0}),
        {"d": -5e6},
    ),
    "a delayed control that is on while it can act": (
        lambda: steered("-u(t - d)", "integral(0.3*u) + final(x)", u=[0, 1], parameters={"d": 0.3137}),
        {"d": 0.7, "u(t-d)": 0.7, "horizon": -0.7},
    ),
    "a history": (
        lambda: steered(
            "x(t - 2) + u",
            "integral(u^2) + final(x)",
            x={"initial": 0, "history": "h^2*(1 + t)"},
            parameters={"h": 3},
        ),
        {"h": -3, "x": 1, "x(t-2)": -9},
    ),
    "a baseline before the start": (
        lambda: steered("u(t - 2)", "integral(u^2) + final(x)", u={"baseline": "b^2"}, parameters={"b": 3}),
        {"b": 6},
    ),
    "powers of 0": (
        lambda: steered("1 - y^n", "integral(u^2 + y^n) + final(x) + y^n", parameters={"n": 2, "y": 0}),
        {"n": 0, "y": 0, "x": 1},
    ),
    "a free parameter at its bound": (
        lambda: steered(
            "k + u",
            "integral(u^2) + B*k^2 + final(x)",
            parameters={"B": 1, "least": -0.25, "k": {"min": "least"}},
        ),
        {"B": 1 / 16, "least": 1 / 2},
    ),
}


@schemes
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, options):
    make, right = CLOSED_FORMS[name]
    solution = tbnlp.solve(make(), **options)
    as_written = {key.replace(" ", ""): key for key in solution.sensitivity()}
    assert_slopes(solution, {as_written[key]: slope for key, slope in right.items()})


def test_the_slope_in_the_order_comes_from_a_smaller_mesh_where_a_memory_would_not_fit(monkeypatch):
    plain = steered("u - x", "integral(x^2 + u^2)", x=1)
    expected = tbnlp.solve(plain, scheme="gauss", steps=100).sensitivity()["order"]
    solution = tbnlp.solve(plain, scheme="gauss", steps=600)
    sizes, projected = [], gauss.projected
    monkeypatch.setattr(limits, "MEMORY_BYTES", 5e7)
    monkeypatch.setattr(gauss, "projected", lambda a, mesh: sizes.append(len(mesh)) or projected(a, mesh))
    assert solution.sensitivity()["order"] == pytest.approx(expected, rel=1e-3)
    assert 0 < max(sizes) < 300


def test_an_infinite_slope_is_not_made_finite():
    solution = tbnlp.solve(steered("u", "integral(u^2 + sqrt(k)) + final(x)", parameters={"k": 0}), steps=50)
    assert solution.sensitivity()["k"] == solution.sensitivity_errors()["k"] == math.inf


@pytest.mark.slow
@schemes
@pytest.mark.parametrize(
    ("objective", "right"),
    [
        ("integral((u - 1)^2 + 3*max(0, u - k))", -1),
        ("integral((u - 1)^2) + 3*max(0, final(x) - k)", -1),
        ("max(integral(2*k*u^2), integral((u - 1)^2))", 1 / 4),
    ],
)
def test_the_error_covers_an_optimum_on_a_kink(objective, right, options):
    """The control is 1/2 throughout, and the slope is that of neither side."""
    solution = tbnlp.solve(steered("u", objective, parameters={"k": 0.5}), **options)
    assert_slopes(solution, {"k": right}, share=2)


@pytest.mark.slow
@schemes
def test_with_a_free_day(options):
    """It is where 1/4 + 2B(c - m) is 0."""
    parameters = {"B": 1, "m": 0.5, "c": {"min": 0, "max": 1}}
    timed = steered("u*step(t - c)", "integral(u^2) + final(x) + B*(c - m)^2", parameters=parameters)
    assert_slopes(tbnlp.solve(timed, **options), {"B": 1 / 64, "m": 1 / 4})


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["caputo", "cf", "ab"])
def test_the_errors_of_rough_grids_cover_differences_of_tight_solves(operator):
    numbers = {"beta": 0.6, "day": 7.3, "order": 0.8, "horizon": 30, "I": 0.01}
    epidemic = tbnlp.Problem(
        operator=operator,
        horizon=30,
        parameters={"beta": 0.6, "day": 7.3},
        states={"S": 0.99, "I": 0.01},
        controls={"u": [0, 0.7]},
        definitions={"new": "beta*(1 - u*step(t - day))*S*I"},
        dynamics={"S": "-new", "I": "new - 0.2*I"},
        minimize="integral(I + u^2/2)",
    ).set(numbers)
    default, rough = tbnlp.solve(epidemic), tbnlp.solve(epidemic, tol=1e-3)
    for name, value in numbers.items():
        step = 1e-3 * value
        up, down = (
            tbnlp.solve(epidemic.set({name: value + s}), tol=1e-8, guess=rough) for s in (step, -step)
        )
        right = (up.objective - down.objective) / (2 * step)
        for solution in (default, rough):
            error = solution.sensitivity_errors()[name]
            missed = abs(solution.sensitivity()[name] - right)
            assert missed <= 3 * error + 2e-5 * abs(right), name  # That share is the difference's own.
            assert error <= 3 * missed + 0.01 * abs(right), name


def test_a_solve_does_not_look_for_them(monkeypatch):
    monkeypatch.setattr("tbnlp.direct.accuracy.sensitivities.sensitivities", None)
    solution = tbnlp.solve(problem("optima/slope-at-zero"), steps=50)
    with pytest.raises(TypeError):
        solution.sensitivity_errors()


def test_the_errors_are_saved_and_pickled(tmp_path):
    fresh = solved("optima/slope-at-zero", steps=200)
    saved = [tbnlp.load_solution(fresh.save(tmp_path / name)) for name in ("run.json", "run.mat")]
    for copy in (*saved, pickle.loads(pickle.dumps(fresh))):
        assert copy.sensitivity_errors() == fresh.sensitivity_errors()


def test_the_command_prints_the_digits_that_hold(cli, tmp_path):
    words = (
        "solve",
        problem("optima/slope-at-zero").save(tmp_path / "k.toml"),
        "--steps",
        200,
        "--sensitivity",
    )
    assert re.search(r"\bk +-50[23]0000 ± 25000\n", cli(*words).stdout)
    printed, fresh = json.loads(cli(*words, "--json").stdout), solved("optima/slope-at-zero", steps=200)
    assert printed["sensitivity"] == pytest.approx(fresh.sensitivity())
    assert printed["sensitivity_errors"] == pytest.approx(fresh.sensitivity_errors())
