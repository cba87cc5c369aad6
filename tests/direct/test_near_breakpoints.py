"""Two times that nearly or exactly coincide, with a control that jumps at each."""

import math

import pytest
from known import problem, solved
from slopes import assert_slopes, steered

import tbnlp


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"tol": 1e-6}, marks=pytest.mark.slow)], ids=["l1", "gauss"]
)
def test_a_date_that_was_rounded_from_a_period_s_end(options):
    """-0.1258 is a difference of solves that stay before that end: see the next test."""
    solution = solved("optima/near-breakpoints", **options)
    assert all(
        map(math.isfinite, [*solution.sensitivity().values(), *solution.sensitivity_errors().values()])
    )
    assert solution.sensitivity()["when"] == pytest.approx(-0.1258, abs=1e-4)


@pytest.mark.slow
def test_that_slope_against_solves():
    monthly, step = problem("optima/near-breakpoints"), 1e-4
    here, before = (tbnlp.solve(monthly.set(when=2027.083333 - s), tol=1e-9).objective for s in (0, step))
    assert (here - before) / step == pytest.approx(-0.1258, abs=1e-4)


def after_a_period(gap, order=0.7):
    """Each period's control moves x(w) by some k, and so gains k^2/2."""
    rise, w = math.gamma(order + 1), 0.5 + gap
    late, late_slope = gap**order / rise, order * gap ** (order - 1) / rise
    early, early_slope = w**order / rise - late, order * w ** (order - 1) / rise - late_slope
    held = steered("u", "integral(u^2) + x(w)", u={"hold": 0.5}, order=order, parameters={"w": w})
    return held, {"w": -early * early_slope - late * late_slope}


def of(rate, cost, **parameters):
    return steered(rate, f"integral(u^2) + {cost}", u=[-2, 2], parameters=parameters)


# While a control moves the cost by k, it gains k^2/4 in each unit of time.
PAIRS = {
    "two inner times": lambda gap: (of("u", "x(a) + x(b)", a=0.4, b=0.4 + gap), {"a": -3 / 4, "b": -1 / 4}),
    "two steps": lambda gap: (
        of("u*(1 + step(t - a) - step(t - b))", "final(x)", a=0.4, b=0.4 + gap),
        {"a": 3 / 4, "b": -3 / 4},
    ),
    "inner time and horizon": lambda gap: (of("u", "x(w)", w=1 - gap), {"w": -1 / 4, "horizon": 0}),
    "inner time and start": lambda gap: (of("u", "x(w)", w=gap), {"w": -1 / 4}),
    "step and horizon": lambda gap: (
        of("u*step(t - c)", "final(x)", c=1 - gap),
        {"c": 1 / 4, "horizon": -1 / 4},
    ),
    "step and start": lambda gap: (of("u*step(t - c)", "final(x)", c=gap), {"c": 1 / 4}),
    "a short delay": lambda gap: (of("u(t - d)", "final(x)", d=gap), {"d": 1 / 4}),
    "inner time and period": after_a_period,
}


@pytest.mark.parametrize("name", ["a short delay", "inner time and period"])
def test_l1_has_too_few_steps_between_them(name):
    near, right = PAIRS[name](1e-6)
    assert_slopes(tbnlp.solve(near, steps=200), right, share=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "options"), [(2e-9, {}), (1e-7, {"tol": 1e-6}), (1e-3, {})])
@pytest.mark.parametrize("name", PAIRS)
def test_times_that_are_just_apart(name, gap, options):
    near, right = PAIRS[name](gap)
    assert_slopes(tbnlp.solve(near, **options), right, share=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap", "share"),
    [
        ("inner time and horizon", 0, 1e-3),
        ("inner time and start", 1e-12, 1e-3),
        ("a short delay", 0, 1e-3),
        # These are kinks, and the error reaches the slope on either side.
        ("two inner times", 1e-12, 1),
        ("two steps", 0, 1),
        ("step and start", 0, 1.1),
    ],
)
def test_times_that_count_as_one(name, gap, share):
    together, right = PAIRS[name](gap)
    assert_slopes(tbnlp.solve(together, steps=200), right, share=share)


def test_an_instant_state_read_just_before_it_jumps():
    """x(w) = u/2 + w u/2, with the u of the first period."""
    held = steered(
        "u", "integral(u^2) + x(w)", u={"hold": 0.5}, order=0.5, operator="cf", parameters={"w": 0.5}
    )
    assert_slopes(tbnlp.solve(held, tol=1e-6), {"w": -3 / 8})


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-12, 2e-9])
def test_the_other_routes(gap):
    near, _ = PAIRS["two inner times"](gap)
    solution = tbnlp.solve(near, tol=1e-6)
    assert tbnlp.verify(solution).verdict == "verified"
    for run in (solution, tbnlp.sweep(near), tbnlp.simulate(near, solution)):
        assert run.objective == pytest.approx(-0.4, rel=1e-6)


@pytest.mark.slow
def test_two_free_days_that_end_up_together():
    """Each is m, and gains (1 - m)^2/2."""
    days = {name: {"min": 0, "max": 1, "guess": guess} for name, guess in (("a", 0.2), ("b", 0.7))}
    solution = tbnlp.solve(of("u + (t - m)*(step(t - a) + step(t - b))", "-final(x)", m=0.45, **days))
    for name in days:
        assert abs(solution.parameters[name] - 0.45) <= 3 * solution.errors[name]
    assert_slopes(solution, {"m": 1.1})
