"""A generous bound, a guess, a calendar or a constant cost changes no answer, error or verdict."""

import math
from dataclasses import replace

import numpy as np
import pytest
from known import problem
from moved import as_table
from scipy.optimize import minimize_scalar

import tbnlp
from tbnlp.direct.search.first_constants import within_generous_ranges
from tbnlp.model.problem import values_of
from tbnlp.results.scales import size_of

GENEROUS = problem("optima/generous-range")
BEST = minimize_scalar(lambda k: (1 - math.exp(-2 * k)) / k + k**2, bracket=(0.1, 1), tol=1e-10)
"""The closed form of its cost."""


def assert_is_best(solution, constant=0, unit=1):
    assert abs(solution.objective - constant - BEST.fun) <= 3 * solution.error < 5e-3
    assert abs(solution.parameters["k"] / unit - BEST.x) <= 3 * solution.errors["k"] / unit < 1e-4


@pytest.mark.parametrize("options", [{}, {"starts": 1}], ids=str)
def test_a_generous_range(options):
    solution = tbnlp.solve(GENEROUS, **options)
    assert_is_best(solution)
    assert tbnlp.verify(solution).verdict == "verified"


@pytest.mark.parametrize(
    "k",
    [
        {"min": -1e9, "max": 5},
        {"min": 0, "max": 1e30},
        {"min": 0, "guess": 5e8},
        {"guess": 1e-12},
        {"guess": 0},
    ],
    ids=str,
)
def test_other_ranges_and_guesses(k):
    assert_is_best(tbnlp.solve(GENEROUS.set(k=k), starts=1))


@pytest.mark.parametrize(("unit", "most"), [(1e8, 1e9), (1e-9, 1)])
def test_a_range_in_other_units(unit, most):
    stated = GENEROUS.set(k={"min": 0, "max": most}).replace(
        minimize=f"integral(x + u^2) + (k/{unit})^2", dynamics={"x": f"-k/{unit}*x"}
    )
    assert_is_best(tbnlp.solve(stated, starts=1), unit=unit)


@pytest.mark.parametrize("hold", [{}, pytest.param({"hold": 0.25}, marks=pytest.mark.slow)], ids=str)
def test_a_generous_horizon(hold):
    """The cost is T + 4/T."""
    stated = tbnlp.Problem(
        horizon={"max": 1e9},
        minimize="horizon + integral(u^2)",
        states={"x": 2},
        controls={"u": hold},
        dynamics={"x": "u"},
        constraints={"arrives": "final(x) == 0"},
    )
    solution = tbnlp.solve(stated, tol=1e-6, starts=1)
    assert (solution.objective, solution.horizon) == pytest.approx((4, 2), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("noise", [0, 1e-12])
def test_the_size_of_a_number_at_0_is_in_its_own_unit(unit, noise):
    """x falls by 1% where k is 0.005."""
    stated = GENEROUS.set(k=noise * unit).replace(minimize="integral(x)", dynamics={"x": f"-k/{unit}*x"})
    assert 0.005 <= size_of(tbnlp.simulate(stated).trajectory, "k") / unit <= 0.01


def test_a_capacity_that_is_not_worth_buying_keeps_a_size():
    """The control is then as near to 0 as its max, and says nothing of that size."""
    stated = GENEROUS.replace(
        minimize="integral(x + u^2) + 5*k", controls={"u": [0, "k"]}, dynamics={"x": "-u*x"}
    )
    solution = tbnlp.solve(stated, starts=1)
    assert solution.parameters["k"] < 1e-8 < 1e-3 < size_of(solution.trajectory, "k") < 1


def test_a_constant_cost_loosens_no_error():
    stated = GENEROUS.replace(minimize="integral(x + u^2) + k^2 + 1e9")
    assert_is_best(tbnlp.solve(stated, starts=1), constant=1e9)
    assert tbnlp.solve(stated.set(order=0.8), starts=1).error < 5e-3
    assert tbnlp.solve(stated, tol=1e-6, starts=1).error < 1e-4


@pytest.mark.slow
def test_a_constant_cost_does_not_excuse_a_wrong_parameter():
    stated = GENEROUS.replace(minimize="integral(x + u^2) + k^2 + 1e9", parameters={"k": {"guess": 0.6}})
    assert tbnlp.verify(tbnlp.simulate(stated)).verdict == "refuted"


@pytest.mark.slow
def test_a_generous_bound_does_not_excuse_a_wrong_control():
    stated = problem("fractional-lq").replace(controls={"u": [-1e9, 1e9]})
    moved = as_table(tbnlp.solve(stated, tol=1e-6), "u", "wave")
    assert tbnlp.verify(moved, tol=1e-3).verdict == "refuted"


RESTING = tbnlp.Problem(
    horizon=1,
    minimize="integral(x^2 + u^2 + y^2 + w^2)",
    states={"x": 1, "y": 0},
    controls={"u": {}, "w": [-1, 2]},
    dynamics={"x": "u", "y": "w"},
)


def test_a_wrong_costate_of_a_state_that_stays_at_0_fails():
    solution = tbnlp.solve(RESTING, tol=1e-6, starts=1)
    assert tbnlp.verify(solution).verdict == "verified"
    costates = solution.trajectory.costates
    wrong = replace(
        solution.trajectory, costates=replace(costates, values=costates.values + np.array([0, 0.01]))
    )
    checks = tbnlp.verify(replace(solution, trajectory=wrong)).checks
    assert [check.name for check in checks if check.ok is False] == ["costate y"]


@pytest.mark.slow
def test_the_noise_of_a_control_at_0_does_not_hide_a_saddle():
    assert tbnlp.solve(problem("optima/two-wells-saddle"), tol=1e-4, starts=1).objective < 0.79


def dated(start, cost, **parameters):
    return tbnlp.Problem(
        start=start,
        horizon=start + 6,
        minimize=cost,
        parameters=parameters,
        states={"x": 0},
        controls={"u": [0, 1]},
        dynamics={"x": "t - start - 1 + u"},
    )


@pytest.mark.parametrize("start", [0, 2025, -30])
@pytest.mark.parametrize(
    ("cost", "ranges", "guesses"),
    [
        ("x(day)", {"day": {}}, [3]),
        ("integral(x*step(t - day))", {"day": {"max": 1e9}}, [3]),
        ("integral(x*step(day - t))", {"day": {"min": "start + 4"}}, [5]),
        ("integral(x*exp(-(t - day)^2))", {"day": {}}, [3]),
        ("integral(x*step(t/49 - day/49))", {"day": {}}, [3]),
        ("integral(x*step(t - day))", {"day": {"min": "start + 1", "max": "start + 2"}}, [1.5]),
        ("integral(x*step(t - day)*step(end - t))", {"day": {}, "end": {}}, [2, 4]),
    ],
)
def test_a_free_day_starts_inside_the_horizon(start, cost, ranges, guesses):
    chosen = values_of(dated(start, cost, **ranges)).chosen
    assert [day - start for day in chosen.values()] == pytest.approx(guesses)


def test_a_free_day_starts_inside_a_generous_horizon():
    stated = dated(2025, "integral(x^2*step(t - day)) + horizon", day={}).replace(horizon={"max": 1e9})
    chosen = within_generous_ranges(values_of(stated)).chosen
    assert 2025 < chosen["day"] < chosen["horizon"] < 2200


def test_a_length_or_a_phase_is_no_day_of_the_calendar():
    window = dated(2025, "integral(x*step(t - day)*step(day + length - t))", length={}, day={})
    assert values_of(window).chosen == pytest.approx({"day": 2027, "length": 2})
    for cost in ("integral(x*step(t - start - lead))", "integral(x*step(t - horizon + lead))"):
        assert values_of(dated(2025, cost, lead={})).chosen == pytest.approx({"lead": 3})
    season = dated(2025, "integral(x*cos(2*pi*(t - phase)))", phase={"min": 0, "max": 1})
    assert values_of(season).chosen == {"phase": 0.5}


@pytest.mark.parametrize(
    ("cost", "least"),
    [("x(day)", -1 / 2), ("integral((t - day)^2)/6 + (day - start + 1)^2 + integral(u)", 11)],
)
def test_a_free_day_in_a_calendar(cost, least):
    """Each is least one year after the start."""
    solution = tbnlp.solve(dated(2025, cost, day={}), tol=1e-6, starts=1)
    assert (solution.objective, solution.parameters["day"]) == pytest.approx((least, 2026), abs=1e-4)
    assert solution.errors["day"] < 1e-3
