"""Simulations through the kinks, cusps and narrow pulses of time, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import betainc

import tbnlp
from tbnlp.model.problem import values_of
from tbnlp.properties.features import features_of
from tbnlp.simulation.many import simulate_many


def scalar(rate, **keys):
    return tbnlp.Problem(
        **{"horizon": 1, "states": {"x": 0}, "dynamics": {"x": rate}, "minimize": "final(x)"} | keys
    )


def after(c, power, order):
    """I^order of max(0, t - c)^power, at t = 1."""
    return math.gamma(power + 1) / math.gamma(power + 1 + order) * (1 - c) ** (power + order)


def ramp_squared(c, order):
    """I^order of min(1, t/c)^2, at t = 1."""
    rising = 2 * betainc(3, order, c) / math.gamma(3 + order) / c**2
    return rising + after(c, 0, order)


def around(c, power):
    return (c ** (1 + power) + (1 - c) ** (1 + power)) / (1 + power)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("is_control", [False, True])
@pytest.mark.parametrize(
    ("formula", "order", "right"),
    [
        ("abs(t - 0.9038)", 0.6, 2 * after(0.9038, 1, 0.6) + 0.9038 * after(0, 0, 0.6) - after(0, 1, 0.6)),
        ("max(t, 0.7282)", 1, 0.7282 + after(0.7282, 1, 1)),
        ("min(1, t/0.5098)^2", 0.8, ramp_squared(0.5098, 0.8)),
        ("sqrt(abs(t - 0.2992))", 1, around(0.2992, 0.5)),
        ("((t - 0.5145)^2)^0.1", 1, around(0.5145, 0.2)),
        ("abs(sin(50*pi*t))", 1, 2 / math.pi),
    ],
)
def test_the_error_holds_at_a_kink(formula, order, right, is_control, tol):
    made = scalar("u" if is_control else formula, order=order, controls={"u": {}} if is_control else {})
    run = tbnlp.simulate(made, {"u": formula} if is_control else None, tol=tol)
    assert abs(run.objective - right) <= run.error <= tol


def test_the_error_holds_at_a_kink_of_an_integrand():
    run = tbnlp.simulate(scalar("0", states={"x": 1}, minimize="integral(x*abs(t - 0.5446))"))
    assert abs(run.objective - around(0.5446, 1)) <= run.error <= 1e-7


def test_the_error_holds_at_the_many_kinks_of_a_table():
    times = np.linspace(0, 1, 150)
    levels = 1 + 1e-3 * np.random.default_rng(0).normal(size=150)
    run = tbnlp.simulate(scalar("u", controls={"u": {}}), {"u": (times, levels)}, tol=1e-4)
    assert abs(run.objective - np.trapezoid(levels, times)) <= run.error <= 1e-4


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-((t - 0.613)/1e-6)^2)", math.sqrt(math.pi)),
        ("step(1e-6 - abs(t - 0.613))", 2),
        ("max(0, 1 - abs(t - 0.613)/1e-6)", 1),
    ],
)
def test_a_pulse_is_seen_in_a_control_and_in_a_measure(pulse, area):
    driven = tbnlp.simulate(scalar("u", controls={"u": {}}), {"u": pulse})
    assert abs(driven.objective - 1e-6 * area) <= 3 * driven.error <= 1e-12
    watched = tbnlp.simulate(scalar("1", measures={"dose": f"integral(x*{pulse})"}))
    assert watched.measures["dose"] == pytest.approx(0.613e-6 * area, rel=1e-6)


def test_a_train_of_narrow_boxes_takes_no_more_steps_than_one_of_wide_ones():
    rate = "-log(2)/w*step(mod(t, 4) - (4 - w))*x"
    made = scalar(rate, horizon=50, states={"x": 1}, parameters={"w": 0.1})
    wide, narrow = tbnlp.simulate(made), tbnlp.simulate(made.set(w=1e-5))
    assert abs(narrow.objective - 0.5**12) <= 3 * narrow.error <= 1e-6 * 0.5**12
    assert narrow.steps <= 1.2 * wide.steps


def test_each_of_many_sets_has_its_own_narrow_pulse():
    made = scalar("exp(-((t - c)/1e-6)^2)/1e-6", parameters={"c": 0.5})
    results = simulate_many([made.set(c=c) for c in np.linspace(0.11, 0.87, 5)])
    assert [each.figures[0] for each in results] == pytest.approx([math.sqrt(math.pi)] * 5, rel=1e-7)


@pytest.mark.parametrize(
    "rate",
    ["cos(200*t)*x", "t^0.05*x", "x*t^(-0.5)", "log(t)", "x*step(t - 0.3)", "abs(t - 0.3)", "exp(-3*t)"],
)
def test_waves_powers_and_single_switches_are_not_narrow(rate):
    features = features_of(values_of(scalar(rate)))
    assert features.is_complete
    assert not features.is_narrow


def test_a_steep_front_is_no_pulse():
    features = features_of(values_of(scalar("x/(1 + exp(-(t - 0.3)/0.001))")))
    assert features.steep[:, 0] == pytest.approx(0.3, abs=0.01)
    assert features.steep[:, 1].min() == pytest.approx(4 * 0.001, rel=0.2)
    assert not len(features.pulses)


def test_the_search_gives_up_on_a_billion_jumps_and_says_so():
    assert not features_of(values_of(scalar("x*mod(1e9*t + 0.1, 1)"))).is_complete
