"""Pulses that are far narrower than any first mesh.

With x' = u g(t) and the cost integral(u^2) - final(x), the optimum is u = g/2. It costs a quarter of the
integral of g^2, negated. From u = 0, nothing shows the pulse but the formula itself.
"""

import math

import numpy as np
import pytest
from known import failed, problem

import tbnlp

C, W = 3.3137, 1e-5
GAUSSIAN = "exp(-((t - c)/w)^2)"
OF_GAUSSIAN = math.sqrt(math.pi / 2)


def chance(rate, **keys):
    made = {
        "horizon": 10,
        "parameters": {"c": C, "w": W},
        "states": {"x": 0},
        "controls": {"u": {}},
        "dynamics": {"x": rate},
        "minimize": "integral(u^2) - final(x)",
    }
    return tbnlp.Problem(**made | keys)


def assert_finds(made, right, **options):
    solution = tbnlp.solve(made, **options)
    assert abs(solution.objective - right) <= 3 * solution.error <= 1e-3 * abs(right)
    return solution


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}])
@pytest.mark.parametrize("w", [3e-3, 1e-3, 1e-6])
def test_a_brief_chance_is_taken(w, options):
    assert_finds(problem("optima/brief-chance").set(w=w), -w * OF_GAUSSIAN / 4, **options)


@pytest.mark.parametrize("w", [1e-3, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_verify_refutes_a_control_that_misses_it(w):
    made = problem("optima/brief-chance").set(w=w)
    assert "control u in a pulse" in failed(tbnlp.verify(tbnlp.simulate(made, {"u": 0})))
    assert tbnlp.verify(tbnlp.solve(made, tol=1e-6)).verdict == "verified"


@pytest.mark.parametrize(
    "rate", [f"u*{GAUSSIAN}", pytest.param(f"u(t - 1)*{GAUSSIAN}", marks=pytest.mark.slow)]
)
def test_a_named_grid_that_misses_it_has_no_digit_and_is_refuted(rate):
    with pytest.warns(tbnlp.AccuracyWarning, match="too coarse"):
        solution = tbnlp.solve(chance(rate), steps=100)
    assert solution.error == math.inf
    assert tbnlp.verify(solution).verdict == "refuted"


def test_a_sweep_takes_it():
    solution = tbnlp.sweep(chance(f"u*{GAUSSIAN}"))
    assert abs(solution.objective + W * OF_GAUSSIAN / 4) <= 3 * solution.error <= 1e-4 * W


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "of_square"),
    [
        ("u/cosh((t - c)/w)", 2),
        ("u*w^2/((t - c)^2 + w^2)", math.pi / 2),
        ("u/(1 + exp(-(t - c)/w))/(1 + exp((t - c)/w))", 1 / 6),
        ("u*step(w - abs(t - c))", 2),
        ("u*step(t - c) - u*step(t - c - w)", 1),
        ("u*max(0, 1 - abs(t - c)/w)", 2 / 3),
        ("u*exp(-(sin(pi*(t - c)/2)*2/pi/w)^2)", 5 * OF_GAUSSIAN),
        ("u*step(mod(t - c, 2) - (2 - w))", 5),
        (f"u(t - 1)*{GAUSSIAN}", OF_GAUSSIAN),
    ],
)
def test_a_pulse_of_any_shape(rate, of_square):
    assert_finds(chance(rate), -W * of_square / 4)


def spike(rows):
    times = np.union1d(np.linspace(0, 10, rows), [C - W, C, C + W])
    return {
        "inputs": {"g": {"times": times.tolist(), "values": (1.0 * (times == C)).tolist()}},
        "parameters": {},
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "keys", "right"),
    [
        ("u*g", spike(2), -W / 6),
        ("u*g", spike(50), -W / 6),
        ("u", {"minimize": f"integral(u^2 - u*{GAUSSIAN})"}, -W * OF_GAUSSIAN / 4),
        ("u", {"minimize": "integral(u^2)", "constraints": {"peak": f"x >= 2*{GAUSSIAN} - 1"}}, 1 / C),
        (
            f"u*{GAUSSIAN}",
            {"start": 2025, "horizon": 2035, "parameters": {"c": 2025 + C, "w": W}},
            -W * OF_GAUSSIAN / 4,
        ),
        (f"u*{GAUSSIAN}", {"order": 0.7}, -W * OF_GAUSSIAN / 4 * ((10 - C) ** -0.3 / math.gamma(0.7)) ** 2),
        (
            "",
            {"states": {"x": 0, "y": 0}, "dynamics": {"x": f"y*{GAUSSIAN}/w", "y": "u"}},
            -math.pi / 4 * (C - W / math.sqrt(2 * math.pi)),
        ),
        (
            "",
            {
                "states": {"x": 0, "y": {"initial": 0, "history": "exp(-((t + c)/w)^2)"}},
                "dynamics": {"x": "u*y(t - 4)", "y": "0"},
            },
            -W * OF_GAUSSIAN / 4,
        ),
    ],
)
def test_a_pulse_in_any_place(rate, keys, right):
    made = chance(rate, **keys)
    assert tbnlp.verify(assert_finds(made, right)).verdict == "verified"
    assert tbnlp.verify(tbnlp.simulate(made, {"u": 0})).verdict == "refuted"


@pytest.mark.slow
def test_the_mesh_follows_a_pulse_that_a_free_horizon_moves():
    made = chance(
        f"u*{GAUSSIAN}/sqrt(w)",
        parameters={"c": C, "w": 0.01},
        horizon={"min": 5, "max": 12, "guess": 10},
        minimize="integral(u^2) - final(x) + (horizon - 8)^2",
    )
    assert_finds(made, -OF_GAUSSIAN / 4)


def test_a_state_that_is_0_by_cancellation_spoils_no_replay():
    made = tbnlp.Problem(
        horizon=1,
        states={"x": 1, "w": 0, "z": 0},
        controls={"u": {}},
        dynamics={"x": "-x", "w": "x - exp(-t)", "z": "u"},
        minimize="final(x + w) + integral(u^2 - z)",
    )
    by_default = tbnlp.solve(made)
    assert by_default.method == "l1"
    assert abs(by_default.objective - (1 / math.e - 1 / 12)) <= 3 * by_default.error
    assert_finds(made, 1 / math.e - 1 / 12, tol=1e-8)
