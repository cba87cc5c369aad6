"""A name that elsewhere means a number is the user's own, wherever a formula or a number is read."""

import math

import pytest
from known import problem

import tbnlp
from tbnlp.model.problem import values_of

NAMES = ["inf", "Inf", "nan", "NaN", "infinity", "e", "pi"]


def test_a_definition_that_is_called_inf():
    named = problem("optima/a-name-inf").replace(measures={"left": "final(S)"})
    written_out = named.replace(definitions={"inf": None}, dynamics={"S": "-0.5*S*I", "I": "0.5*S*I - 0.2*I"})
    assert tbnlp.simulate(named).measures == pytest.approx(tbnlp.simulate(written_out).measures)


@pytest.mark.parametrize("name", NAMES)
def test_a_parameter(name, tmp_path):
    stated = tbnlp.Problem(
        horizon=name,
        parameters={name: 2, "w": 1},
        states={"x": name},
        controls={"u": [f"-{name}", name]},
        dynamics={"x": "w*u"},
        measures={"end": "final(x)", "same": name},
    )
    stated.save(tmp_path / "problem.toml")
    assert tbnlp.load(tmp_path / "problem.toml") == stated
    assert [each.item() for each in values_of(stated).control_bounds] == [-2, 2]
    assert tbnlp.simulate(stated.set(w=name), {"u": name}).measures == pytest.approx({"end": 10, "same": 2})


@pytest.mark.parametrize("name", NAMES)
def test_a_control_and_its_saved_curve(name, tmp_path):
    stated = tbnlp.Problem(
        horizon=1,
        minimize=f"integral({name}^2) - 2*final(x)",
        states={"x": 0},
        controls={name: {}},
        dynamics={"x": name},
    )
    solution = tbnlp.solve(stated, steps=8)
    solution.save(tmp_path / "solution.json")
    assert tbnlp.load_solution(tmp_path / "solution.json").problem == stated
    solution.save(tmp_path / "curves.csv")
    assert tbnlp.simulate(stated, tmp_path / "curves.csv").objective == pytest.approx(-1)


def test_without_such_a_name_the_words_keep_their_meaning():
    stated = problem("fractional-lq").replace(controls={"u": {"min": "-Inf", "max": "inf"}})
    assert [each.item() for each in values_of(stated).control_bounds] == [-math.inf, math.inf]
    assert values_of(stated.set(horizon={"min": 1, "max": "inf"})).longest_duration == math.inf
    for word in ("inf", "-Infinity", "nan", "∞"):
        with pytest.raises(tbnlp.ProblemError, match="not a finite number"):
            stated.set(x=word)
