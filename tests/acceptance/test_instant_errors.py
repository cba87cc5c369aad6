"""The errors of peaks and inner values where a state follows its rate at once."""

import numpy as np
import pytest

import tbnlp

TIMES = np.random.default_rng(0).uniform(0, 3, 40).round(4)


def forced_exactly(t):
    """Under Caputo-Fabrizio of order 0.7, D x = g - x is 1.3 x' = 0.7 (g - x) + 0.3 g'. Here g = 4 sin 2t."""
    wave = 4 * (0.7 + 0.6j) / (0.7 + 2.6j)
    return (wave * np.exp(2j * t)).imag + (1 / 1.3 - wave.imag) * np.exp(-0.7 / 1.3 * t)


def beside_a_control(rate, **keys):
    states, dynamics = {"x": 1, "y": 0}, {"x": rate, "y": "u"}
    cost = "integral((u - 1)^2 + x^2)"
    return tbnlp.Problem(
        order=0.7, horizon=3, states=states, controls={"u": {}}, dynamics=dynamics, minimize=cost, **keys
    )


@pytest.mark.parametrize(
    ("method", "options"), [(tbnlp.solve, {}), (tbnlp.solve, {"tol": 1e-7}), (tbnlp.simulate, {"tol": 1e-6})]
)
def test_two_meshes_that_agree_by_chance_hide_no_error(method, options):
    measures = {"top": "peak(x)", **{f"at {t}": f"x({t})" for t in TIMES}}
    solution = method(beside_a_control("4*sin(2*t) - x", operator="cf", measures=measures), **options)
    exact = [forced_exactly(np.linspace(0.5, 1.5, 2_000_001)).max(), *forced_exactly(TIMES)]
    errors = np.array([solution.errors[name] for name in measures])
    misses = np.abs(np.array(list(solution.measures.values())) - exact)
    assert np.all(misses <= 3 * errors)
    assert np.median(errors) < 30 * np.median(misses) + 1e-8


def test_a_value_beside_a_jump_that_the_grid_smears():
    delayed = beside_a_control("3*exp(-3*t) - 2*x(t - 1)", operator="ab", measures={"after": "x(1.003)"})
    solution = tbnlp.solve(delayed, steps=100)
    miss = abs(solution.measures["after"] - tbnlp.simulate(delayed).measures["after"])
    assert 0.1 < miss <= 3 * solution.errors["after"]
