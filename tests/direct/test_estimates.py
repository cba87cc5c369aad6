"""Error estimates and the replay, against closed forms. An estimate can be wrong by being too large, too."""

import math

import numpy as np
import pytest
from known import OPTIMA, solved, swept
from scipy.special import erfcx

import tbnlp
from tbnlp import AccuracyWarning, Problem

REGULATOR = "fractional-lq:1"


def regulators_curves(times):
    """The optimum of REGULATOR, by Riccati's equation."""
    root = math.sqrt(2)
    remaining = root * (1 - times)
    start = root * math.cosh(root) + math.sinh(root)
    costate = np.sinh(remaining) / start
    return {"x": root * np.cosh(remaining) / start + costate, "u": -costate, "costate(x)": costate}


@pytest.mark.parametrize(
    ("route", "most"),
    [
        (lambda: solved(REGULATOR), 1.3),
        (lambda: solved(REGULATOR, tol=1e-6), 200),
        (lambda: swept(REGULATOR), 2),
    ],
    ids=["l1", "gauss", "sweep"],
)
def test_the_errors_of_curves(route, most):
    """The Gauss scheme takes them from a coarser mesh, whose error is many times its own."""
    solution = route()
    found = {"x": solution["x"], "u": solution["u"], "costate(x)": solution.costate("x")}
    for name, right in regulators_curves(solution.t).items():
        true_error = math.sqrt(np.trapezoid((found[name] - right) ** 2, solution.t))
        assert 0.8 <= solution.errors[name] / true_error <= most, name


@pytest.mark.parametrize(("options", "share"), [({}, 2e-3), ({"tol": 1e-6}, 1e-6)], ids=["l1", "gauss"])
def test_the_error_of_a_free_horizon(options, share):
    solution, right = solved("minimum-time", **options), OPTIMA["minimum-time"]
    assert abs(solution.horizon - right) <= solution.errors["horizon"] <= share * right


def test_the_error_of_a_sweep():
    solution, right = swept("state-and-control-delay"), OPTIMA["state-and-control-delay"]
    assert 1 <= solution.error / abs(solution.objective - right) <= 15


def test_the_error_of_a_rough_simulation():
    decay = Problem(order=0.5, horizon=1, states={"x": 1}, dynamics={"x": "-x"}, minimize="final(x)")
    run = tbnlp.simulate(decay, tol=1e-3)
    assert 1 <= run.error / abs(run.objective - erfcx(1)) <= 10


def test_the_replay_gives_the_true_cost_of_the_controls():
    """Backward Euler overstates a growth, and a simulation does not."""
    growth = Problem(
        horizon=2, states={"x": 1}, controls={"u": [0, 1]}, dynamics={"x": "x + u"}, minimize="final(x)"
    )
    solution = tbnlp.solve(growth, steps=100)
    assert solution.objective == pytest.approx((1 - 2 / 100) ** -100)
    assert solution.replayed == pytest.approx(math.exp(2))


# It falls between the nodes of 20 steps and of coarser grids. Its time is a state, so no search finds it.
PULSE = Problem(
    horizon=1,
    states={"x": 0, "c": 0.4337},
    controls={"u": [-1, 1]},
    dynamics={"x": "1 + u + 100*exp(-((t - c)/0.002)^2)", "c": "0"},
    measures={"end": "final(x)"},
)
PULSE_AREA = 0.2 * math.sqrt(math.pi)


def solved_with_doubts(made):
    """The solution on 20 steps, whose notes must be its warnings."""
    with pytest.warns(AccuracyWarning, match="^A simulation of these|^The grid is too coarse") as caught:
        solution = tbnlp.solve(made, steps=20)
    assert solution.notes == tuple(str(warning.message) for warning in caught)
    return solution


def test_errors_cover_what_only_the_replay_sees():
    solution = solved_with_doubts(PULSE.replace(minimize="final(x) + integral(u^2)"))
    assert [solution.objective, solution.replayed] == pytest.approx([0.75, 0.75 + PULSE_AREA])
    assert [solution.error, solution.errors["end"]] == pytest.approx([PULSE_AREA, PULSE_AREA])
    assert solution.notes[0].startswith("A simulation of these controls gives an objective of 1.10449")


def test_a_breach_that_only_the_replay_sees_is_told_and_priced():
    """On the grid u = -1/2 meets the target, at a shadow price of -1."""
    solution = solved_with_doubts(PULSE.replace(minimize="integral(u^2)", constraints={"low": "end <= 0.5"}))
    assert [solution.objective, solution.replayed] == pytest.approx([0.25, 0.25])
    assert solution.error == pytest.approx(PULSE_AREA)
    assert solution.notes[1].endswith(f"misses the constraint 'low' (end <= 0.5) by {PULSE_AREA:.3g}.")
