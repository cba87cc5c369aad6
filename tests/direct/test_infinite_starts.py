"""A first control may make a functional infinite. NumPy must not speak of that: its warning fails a test."""

import math

import pytest
from known import problem

import tbnlp


@pytest.mark.parametrize(
    ("keys", "optimum"),
    [
        ({}, 5 * math.log(2)),
        ({"minimize": "integral(c^2)", "constraints": {"end": "integral(log(c)) >= 1"}}, 5 * math.exp(0.4)),
        (
            {"minimize": "integral(c^2)", "constraints": {"end": "1/final(10 - b) <= 1", "c": "1/c <= 3"}},
            5 / 9,
        ),
    ],
)
def test_the_optimum_is_found_in_silence(keys, optimum):
    solution = tbnlp.solve(problem("optima/log-of-unbounded-control").replace(**keys))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("rate", [0, 0.5])
def test_a_logarithm_leaves_the_errors_of_the_control_and_price_small(rate):
    """The control is exp(-rate t), scaled to spend all. Its logarithm has a slope below 0, but no value."""
    spend = problem("optima/log-of-unbounded-control").replace(maximize=f"integral(exp(-{rate}*t)*log(c))")
    solution = tbnlp.solve(spend)
    price = (1 - math.exp(-5 * rate)) / rate / 10 if rate else 0.5
    assert solution.shadow_prices["end"] == pytest.approx(-price, rel=1e-4)
    assert solution.errors["c"] < 1e-3
    assert solution.errors["shadow price of end"] < 1e-3
    assert solution.steps < 100
