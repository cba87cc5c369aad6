"""The names of families and of their entries, in the studies and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from known import HERE

import tbnlp

CASE = str(HERE / "cases" / "three-ages.toml")
THREE_AGES = tbnlp.load(CASE)
DECAY = tbnlp.Problem(
    horizon=2,
    indices={"a": ["young", "old"]},
    parameters={"k[a]": 1},
    states={"x[a]": [1, 2]},
    flows={"x[a] ->": "k[a]*x[a]"},
)


def test_a_scan_takes_an_entry_or_sets_a_whole_family():
    one = tbnlp.scan(DECAY, {"k[2]": [2, 3]}, job="simulate")
    assert one["final(sum(x))"] == pytest.approx(np.exp(-2) + 2 * np.exp([-4, -6]), rel=1e-6)
    assert one["k[old]"] == [2, 3]
    both = tbnlp.scan(THREE_AGES, {"C": [1, 2]}, job="r0")
    assert both["R0"] == pytest.approx([0.6, 1.2])  # beta*3*C/gamma


def test_draws_vary_each_entry_and_a_band_is_of_the_total():
    draws = tbnlp.uncertainty(DECAY, {"k": [0.5, 1.5], "k[old]": [2, 2.0001]}, runs=21)
    assert max(draws["k[young]"]) < 1.5 < min(draws["k[old]"])
    median = np.exp(-2 * np.median(draws["k[young]"])) + 2 * np.exp(-4)
    assert draws.band("x").median[-1] == pytest.approx(median, rel=1e-3)
    assert len(draws.plot().axes) == 2


@pytest.mark.slow
def test_a_fit_estimates_each_entry():
    t = np.linspace(0.1, 2, 12)
    young, old = np.exp(-0.7 * t), 2 * np.exp(-1.9 * t)
    data = {
        "t": t,
        "all": (young + old) * (1 + 1e-5 * np.cos(9 * t)),
        "old": old * (1 + 1e-5 * np.sin(7 * t)),
    }
    fitted = tbnlp.fit(
        DECAY, data, observe={"all": "sum(x)", "old": "x[old]"}, estimate={"k": [0, 5]}, starts=1
    )
    assert fitted.problem.parameters == pytest.approx({"k[young]": 0.7, "k[old]": 1.9}, rel=1e-4)
    assert "indices" in fitted.problem.to_dict()
    by_age = {"t": t, "seen[old]": data["old"], "seen[young]": data["all"] - data["old"]}
    again = tbnlp.fit(DECAY, by_age, observe={"seen[a]": "x[a]"}, estimate={"k": [0, 5]}, starts=1)
    assert again.problem.parameters["k"] == pytest.approx([0.7, 1.9], rel=1e-4)
    with pytest.raises(tbnlp.ProblemError, match=r"no column.*seen\[young\]"):
        tbnlp.fit(DECAY, {"t": t, "seen[old]": old}, observe={"seen[a]": "x[a]"}, estimate={"k": [0, 5]})
    with pytest.raises(tbnlp.ProblemError, match=r"observe.all: 'x' stands for several"):
        tbnlp.fit(DECAY, data, observe={"all": "x"}, estimate={"k": [0, 5]})


def test_a_threshold_needs_one_number():
    (found,) = tbnlp.thresholds(THREE_AGES.set(beta=0.02), "C[child,child]", [9, 40])
    assert tbnlp.r0(THREE_AGES.set({"beta": 0.02, "C[child,child]": found.value})) == pytest.approx(
        1, abs=1e-5
    )
    with pytest.raises(tbnlp.ProblemError, match="'C' stands for several numbers"):
        tbnlp.thresholds(THREE_AGES, "C", [0, 9])


@pytest.mark.slow
def test_a_large_family_is_one_strategy_and_finer_cells_converge():
    line = tbnlp.load("diffusion").set(x=5, order=1, L=2, horizon=4)
    assert tbnlp.compare(line, steps=30, starts=1)["controls"] == [(), ("u",)]
    changes = np.diff(tbnlp.scan(line, {"x": [5, 10, 20]}, job="simulate")["objective"])
    assert changes[0] / changes[1] == pytest.approx(4, rel=0.05)


def test_the_flags(cli):
    pd.DataFrame(np.eye(3)).to_csv("c.csv", header=False, index=False)
    flags = [
        "--set",
        "harm[old]=7",
        "--set",
        "harm=1,2,3",
        "--set",
        "C=c.csv",
        "--control",
        "v=0.1,0,0.01*t/2",
    ]
    result = json.loads(cli("simulate", CASE, *flags, "--json").stdout)
    same = tbnlp.simulate(THREE_AGES.set(harm=[1, 2, 7], C=np.eye(3)), {"v[child]": 0.1, "v[old]": "t/200"})
    assert result["objective"] == pytest.approx(same.objective, rel=1e-9)
    assert result["final"]["I[old]"] == pytest.approx(same["I[old]"][-1], rel=1e-7)


@pytest.mark.slow
def test_a_constraint_of_a_flag_holds_for_each_member(cli):
    flags = ["--only", "v[child],v[old]", "--subject-to", "integral(v[a]) <= 0.1*a", "--steps", "40"]
    assert cli("solve", CASE, *flags, "--out", "run").exit_code == 0
    used = tbnlp.load_solution("run/solution.json").evaluate("integral(v)")
    assert used == pytest.approx([0.1, 0, 0.3], abs=1e-6)


def test_a_large_family_is_printed_briefly_and_warned_of_once(cli):
    with pytest.warns(tbnlp.AccuracyWarning, match=r"u\[1\] is outside its bounds.*29 more") as caught:
        tbnlp.simulate(tbnlp.load("diffusion").set(x=30, horizon=0.1), {"u": 0.7})
    assert len(caught) == 1
    printed = cli("simulate", "diffusion", "--set", "x=30", "--set", "horizon=0.1").stdout
    assert "S[30]" in printed and "24 more of S" in printed and "S[20]" not in printed


def test_the_equilibrium_of_a_large_family_is_printed_briefly():
    tables = {"states": {"x[a]": 1}, "flows": {"-> x[a]": "a", "x[a] ->": "2*x[a]"}}
    (equilibrium,) = tbnlp.equilibria(tbnlp.Problem(horizon=1, indices={"a": 30}, **tables))
    assert str(equilibrium).endswith("x[4] = 2, x[5] = 2.5, ..., x[30] = 15")
    assert equilibrium.state["x[20]"] == pytest.approx(10)
