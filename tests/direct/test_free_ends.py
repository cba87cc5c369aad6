"""Where a spike moves a final or inner value at no cost, an optimum exists only if it needs no spike."""

import math

import pytest
from known import OPTIMA, problem

import tbnlp

LQ = "fractional-lq:0.5"
TRACKING = {
    "order": 0.4,
    "horizon": 1,
    "states": {"x": 0},
    "controls": {"u": {}},
    "definitions": {"cost": "integral((u - 1)^2)", "miss": "final(x) - 1/Gamma(1.4)"},
    "dynamics": {"x": "u"},
}
"""Left alone it has u = 1 at no cost, and x = t^0.4/Gamma(1.4)."""


@pytest.mark.slow
def test_an_end_that_is_met_for_free():
    solution = tbnlp.solve(problem("optima/end-met-for-free"))
    assert abs(solution.objective) <= solution.error < 1e-3


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": "1 + cost + miss^2"},
        {"maximize": "-1 - cost - max(final(x) - 2, 0)^2"},
        {"minimize": "1 + cost", "constraints": {"c": f"x(0.5) == {0.5**0.4 / math.gamma(1.4)}"}},
    ],
)
def test_a_target_that_needs_no_spike(keys):
    assert abs(tbnlp.solve(tbnlp.Problem(**TRACKING, **keys), steps=100).objective) == pytest.approx(
        1, abs=1e-3
    )


def test_an_idle_constraint_changes_nothing():
    solution = tbnlp.solve(problem(LQ).replace(constraints={"idle": "final(x) <= 10"}), tol=1e-4)
    assert solution.objective == pytest.approx(OPTIMA[LQ], rel=3e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": "cost + (miss - 0.05)^2"},
        {"minimize": "cost + 1e-6*final(x)"},
        {"minimize": "cost", "constraints": {"c": "miss == 0.05"}},
        {"minimize": "cost", "constraints": {"idle": "final(x) <= 9", "c": "x(0.5) <= 0.5"}},
        {"minimize": "final(x)", "constraints": {"budget": "cost <= 1"}},
    ],
)
def test_a_target_that_needs_one(keys):
    with pytest.raises(tbnlp.ProblemError, match="no optimum exists"):
        tbnlp.solve(tbnlp.Problem(**TRACKING, **keys))
