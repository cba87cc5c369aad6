"""The default solve says which measures and curves have fewer than two digits, and says it of no others."""

import re

import numpy as np
import pytest
from known import PAPERS, problem, solved

import tbnlp


def rough_note(solution):
    return " ".join(note for note in solution.notes if "fewer than two digits" in note)


def test_a_narrow_peak_and_a_ratio_are_named_and_the_advice_mends_them():
    measures = {"cases": "integral(I)", "ratio": "integral(u)/(final(I) - final(S)/40)"}
    waves = problem("optima/waves-held-monthly").replace(measures=measures)
    rough = tbnlp.solve(waves, starts=1)
    assert re.search(
        r": ratio, the curve of I \(its peak of .*\)\. For more, use tol=1e-6", rough_note(rough)
    )

    fine = tbnlp.solve(waves, tol=1e-6, starts=1, guess=rough)
    assert (fine.notes, fine.errors["ratio"] < 1e-3 * abs(fine.measures["ratio"])) == ((), True)
    assert rough.measures["cases"] == pytest.approx(fine.measures["cases"], rel=0.02)
    assert rough.measures["ratio"] != pytest.approx(fine.measures["ratio"], rel=0.02)
    rough_peak, peak = (
        each.trajectory.variable("I", np.linspace(0, 104, 5001)).max() for each in (rough, fine)
    )
    assert rough_peak != pytest.approx(peak, rel=0.05)


def test_a_fast_state_that_costs_nothing_is_named():
    ringing = problem("fractional-lq:1").replace(states={"y": 0}, dynamics={"y": "cos(70*t)"})
    assert "the curve of y" in rough_note(tbnlp.solve(ringing))


@pytest.mark.parametrize("key", [*PAPERS, "fractional-bang-bang", "hard/svir-unvaccinated"])
def test_sound_numbers_and_the_jump_of_a_control_get_no_note(key):
    assert not rough_note(solved(key))


def test_what_is_zero_but_for_rounding_gets_none():
    resting = tbnlp.Problem(
        horizon=2,
        minimize="integral(u^2 + v)",
        states={"x": 1, "y": 0, "z": 1},
        controls={"u": {}, "v": [0, 1]},
        dynamics={"x": "u - x", "y": "v*x", "z": "x - u"},
        constraints={"end": "final(x) == 0"},
        measures={"end": "final(x)", "used": "integral(v)", "most": "peak(y)", "kept": "final(x + z) - 2"},
    )
    assert tbnlp.solve(resting).notes == ()
