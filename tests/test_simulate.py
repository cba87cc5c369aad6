import math

import numpy as np
import pytest
from known import problem
from scipy.special import erfcx

import tbnlp
from tbnlp import Problem
from tbnlp.model.problem import values_of
from tbnlp.simulation.forward import Forward
from tbnlp.simulation.mesh import first_mesh, halved


def scalar(rate, state=1, horizon=1, **keys):
    return Problem(horizon=horizon, states={"x": state}, dynamics={"x": rate}, **keys)


def mittag_leffler(order, z):
    return sum(z**k / math.gamma(order * k + 1) for k in range(120))


@pytest.mark.parametrize("order", [0.3, 0.5, 0.9, 1])
def test_mittag_leffler(order):
    run, times = tbnlp.simulate(scalar("-x", order=order)), np.array([0.01, 0.37, 1])
    assert run.at(times)["x"] == pytest.approx(mittag_leffler(order, -(times**order)), rel=1e-6)


@pytest.mark.parametrize(("history", "expected"), [("1", -1 / 6), ("1 + t", -3 / 8)])
def test_method_of_steps(history, expected):
    run = tbnlp.simulate(scalar("-x(t - 1)", {"initial": 1, "history": history}, horizon=3))
    assert run["x"][-1] == pytest.approx(expected, rel=1e-6)


def test_the_integrator_is_of_second_order_before_extrapolation():
    values = values_of(scalar("-x", order=0.5))
    mesh = first_mesh(values, 100)
    coarse, fine = (Forward(values, t)(np.empty((len(t), 0)))[-1, 0] - erfcx(1) for t in (mesh, halved(mesh)))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("steps", [20, 100, 400])
def test_the_estimate_holds(steps):
    run = tbnlp.simulate(scalar("-x", order=0.5, measures={"end": "final(x)"}), steps=steps)
    assert abs(run.measures["end"] - erfcx(1)) <= run.errors["end"] <= 1 / steps**2


def test_the_papers_without_control():
    elhia, yildiz = (tbnlp.simulate(problem(name)) for name in ("elhia", "yildiz"))
    assert [elhia[name][-1] for name in "EITL"] == pytest.approx(
        [448373.8, 36846.31, 17265.04, 32116.29], rel=1e-6
    )
    assert [yildiz.objective, *yildiz.measures.values()] == pytest.approx(
        [-3.8201285e8, 865511.5, 3.651895e7], rel=1e-6
    )
    assert tbnlp.simulate(problem("rosa-torres:1"), {"u": 0})["I"][-1] == pytest.approx(452.758, rel=1e-6)


@pytest.mark.parametrize(
    ("control", "area"),
    [
        (0.7, 0.7),
        ("t^2", 1 / 3),
        ("step(t - 1/3)", 2 / 3),
        (([0, 0.25, 1], [0, 1, 0]), 0.5),
        (([0, 0.3, 0.3, 1], [1, 1, 0, 0]), 0.3),
    ],
)
def test_kinds_of_control(control, area):
    run = tbnlp.simulate(scalar("u", 0, controls={"u": [0, 1]}), {"u": control})
    assert run["x"][-1] == pytest.approx(area, rel=1e-8)


def test_a_step_under_a_fractional_order():
    run = tbnlp.simulate(scalar("step(t - 0.3)", 0, order=0.6))
    assert run["x"][-1] == pytest.approx(0.7**0.6 / math.gamma(1.6), rel=1e-7)


def test_blow_up_is_an_error_that_says_when():
    with pytest.raises(tbnlp.SolveError, match=r"t = (0\.99|1\b).*without bound"):
        tbnlp.simulate(scalar("x^2", horizon=2))
