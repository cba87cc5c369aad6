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
