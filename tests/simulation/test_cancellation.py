"""States that stay at 0 because the terms of their rates cancel."""

import math

import pytest
from known import problem
from scipy.special import erfcx

import tbnlp
from tbnlp.simulation.many import simulate_many


def beside_decay(rates, **keys):
    states = {"x": 1} | dict.fromkeys(rates, 0)
    keys = {
        "horizon": 1,
        "states": states,
        "dynamics": {"x": "-x"} | rates,
        "minimize": "final(x + w)",
    } | keys
    return tbnlp.Problem(**keys)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
def test_such_a_state_stops_no_simulation(tol):
    run = tbnlp.simulate(problem("optima/zero-by-cancellation"), tol=tol)
    assert abs(run.objective - 1 / math.e) <= run.error <= max(tol, 1e-11)


@pytest.mark.parametrize(
    ("rates", "order", "right"),
    [
        ({"w": "(x - exp(-t))^2"}, 1, 1 / math.e),
        ({"w": "log(x*exp(t))"}, 1, 1 / math.e),
        ({"w": "sin(t)^2 + cos(2*t)/2 - 0.5"}, 1, 1 / math.e),
        ({"v": "x - exp(-t) - 3*v", "w": "v"}, 1, 1 / math.e),
        ({"w": "x - exp(t)*(1 - erf(sqrt(t)))"}, 0.5, erfcx(1)),
    ],
)
def test_however_its_terms_cancel(rates, order, right):
    run = tbnlp.simulate(beside_decay(rates, order=order), tol=1e-10)
    assert abs(run.objective - right) <= run.error <= 1e-10


def test_a_small_state_whose_terms_do_not_cancel_keeps_its_digits():
    run = tbnlp.simulate(beside_decay({"w": "1e-20*x*cos(40*t)"}))
    right = 1e-20 * (1 + (40 * math.sin(40) - math.cos(40)) / math.e) / (1 + 40**2)
    assert run["w"][-1] == pytest.approx(right, rel=1e-7, abs=0)


def test_in_many_sets_of_which_only_one_cancels():
    made = beside_decay({"w": "x - k*exp(-t)"}, parameters={"k": 1})
    shares = [1, 0.5, 0, 2]
    results = simulate_many([made.set(k=k) for k in shares], tol=1e-9)
    right = [1 / math.e + (1 - k) * (1 - 1 / math.e) for k in shares]
    assert [each.figures[0] for each in results] == pytest.approx(right, rel=1e-9)
    assert not any(each.notes for each in results)
