"""Indices and flows say what the same equations say when they are written out."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from indexed_models import Drawn
from known import HERE

import tbnlp
from tbnlp import Problem, ProblemError
from tbnlp.model.linearised import linearised_rates
from tbnlp.model.problem import statement_of, values_of

THREE_AGES = tbnlp.load(HERE / "cases" / "three-ages.toml")
AGES = ["child", "adult", "old"]
CONTACTS = [[9, 5, 1], [2, 8, 1], [1, 3, 2]]


def line(ends=None, **keys):
    """Three cells, at the levels 1, 2 and 4."""
    index = {"count": 3} | ({"ends": ends} if ends else {})
    return Problem(horizon=1, indices={"k": index, "j": "k"}, **{"states": {"x[k]": [1, 2, 4]}, **keys})


def first_rates(problem):
    values = values_of(problem)
    point = np.zeros(values.model.columns.width)
    point[values.model.columns.variables] = np.r_[values.initial, values.baseline]
    return values.model.derived(linearised_rates).once(point, values.p).rates.tolist()


@pytest.mark.parametrize("seed", range(12))
def test_a_drawn_model_runs_as_its_equations_written_out(seed):
    drawn = Drawn(seed)
    indexed, plain = drawn.problems()
    assert indexed.states == tuple(map(drawn.entry, plain.states))
    one = tbnlp.simulate(indexed, {"u[a]": "0.1*t/a"}, tol=1e-9)
    other = tbnlp.simulate(plain, {u: f"0.1*t/{k}" for k, u in enumerate(plain.controls, 1)}, tol=1e-9)
    assert one.objective == pytest.approx(other.objective, rel=1e-8)
    assert list(one.measures.values()) == pytest.approx(list(other.measures.values()), rel=1e-8)
    at_end = one.at(2)
    for name, level in other.at(2).items():
        assert at_end[drawn.entry(name)] == pytest.approx(level, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 18))
def test_a_drawn_model_has_the_optimum_of_its_equations_written_out(seed):
    drawn = Drawn(seed)
    one, other = (tbnlp.solve(problem, steps=40, starts=1) for problem in drawn.problems())
    assert one.objective == pytest.approx(other.objective, rel=1e-9)
    assert list(one.shadow_prices.values()) == pytest.approx(list(other.shadow_prices.values()), abs=1e-6)
    slopes = one.sensitivity()
    for name in other.parameters:
        assert slopes[drawn.entry(name)] == pytest.approx(other.sensitivity()[name], abs=1e-6)
    for name in other.problem.controls:
        assert one[drawn.entry(name)] == pytest.approx(other[name], abs=1e-6)


@pytest.mark.slow
def test_three_ages_meets_its_optimum_and_r0():
    solution = tbnlp.solve(THREE_AGES, tol=1e-7)
    assert solution.objective == pytest.approx(1.1547558, rel=2e-7)  # By a separate Galerkin program.
    assert tbnlp.verify(solution).verdict == "verified"
    assert len(solution.plot().axes) == 3
    nudged = tbnlp.simulate(THREE_AGES, {"v": (solution.t, solution["v"] * [1, 1, 0.8])})
    assert tbnlp.verify(nudged).verdict == "refuted"


def test_r0_needs_only_the_infected():
    sizes = np.array([0.2, 0.6, 0.2])
    generation = 0.1 * sizes[:, None] * np.array(CONTACTS) / sizes / 0.5
    assert tbnlp.r0(THREE_AGES) == pytest.approx(max(np.linalg.eigvals(generation)), rel=1e-10)
    assert tbnlp.r0(THREE_AGES) == pytest.approx(2.41159605)
    indices = tbnlp.r0_indices(THREE_AGES)
    assert indices["C"] == 1 == pytest.approx(sum(v for name, v in indices.items() if name.startswith("C[")))


def test_progression_is_no_new_infection_and_flows_need_no_indices():
    flows = {
        "S->E": "0.6*S*I",
        "E → I": "0.5*E",
        "E ->": "0.1*E",
        "I -> R": ["0.1*I", "0.15*I"],
        "I -> E": "0",
    }
    seir = Problem(horizon=9, states={"S": 1, "E": 0, "I": 0.1, "R": 0}, flows=flows)
    with_r0 = seir.replace(epidemic={"infected": ["E", "I"], "disease_free": {"S": 1}})
    assert tbnlp.r0(with_r0) == pytest.approx(0.6 / 0.25 * 0.5 / 0.6)
    closed = seir.replace(flows={"E->": None})
    assert tbnlp.simulate(closed)["S + E + I + R"] == pytest.approx(1.1, rel=1e-7)


@pytest.mark.parametrize(
    ("ends", "ahead", "two_back", "moving"),
    [
        ("wrap", [2, 4, 1], [2, 4, 1], [3, -1, -2]),
        ("reflect", [2, 4, 4], [2, 1, 1], [-1, -1, 2]),
        ("zero", [2, 4, 0], [0, 0, 1], [-1, -1, -2]),
    ],
)
def test_what_lies_past_an_end(ends, ahead, two_back, moving):
    assert first_rates(line(ends, dynamics={"x[k]": "x[k + 1]"})) == ahead
    assert first_rates(line(ends, dynamics={"x[k]": "x[k−2]"})) == two_back
    assert first_rates(line(ends, flows={"x[k] -> x[k+1]": "x[k]"})) == moving


@pytest.mark.parametrize(
    ("keys", "rates"),
    [
        ({"flows": {"x[k] -> x[k+1]": "x[k]"}}, [-1, -1, 2]),
        ({"flows": {"x[k-1] -> x[k]": "x[k-1]"}}, [-1, -1, 2]),
        ({"flows": {"x[k] -> x[j]": "x[k]/(k - j)^2"}}, [1.75, 1, -2.75]),
        ({"flows": {"x[k] ->": "x[k]", "x[2] ->": "10"}, "dynamics": {"x[k]": "k"}}, [0, -8, -1]),
        ({"dynamics": {"x[3]": 0, "x[k]": "x[k+1] - x[1]"}}, [1, 3, 0]),
        ({"dynamics": {"x[k]": "x[end]", "x[end]": "[1 + 2]"}}, [4, 4, 3]),
        ({"dynamics": {"x[k]": "[3, k, 1]"}}, [3, 2, 1]),
        ({"dynamics": {"x[k]": "[k + 1]*A[k,k]"}, "parameters": {"A[k,j]": 2}}, [4, 6, 8]),
        ({"dynamics": {"x[k]": ["k", "x[k]", 7]}}, [1, 2, 7]),
        ({"dynamics": {"x[k]": "x[k]/sum(x)"}}, [1 / 7, 2 / 7, 4 / 7]),
        ({"dynamics": {"x[k]": "sum(k*x[j]) - sum(x[k], k)"}}, [0, 7, 14]),
        ({"dynamics": {"x[k]": "sum(x*x)^2 + 2*[1 + 2]"}}, [447] * 3),
        ({"dynamics": {"x[k]": "sum(j*sum(x[k]*j, k))"}}, [98] * 3),
        ({"dynamics": {"x[k]": "sum*k"}, "parameters": {"sum": 2}}, [2, 4, 6]),
        ({"dynamics": {"x[k]": "sum(A[k,j]*x[j])"}, "parameters": {"A[k,j]": 1, "A[k,k]": 0}}, [6, 5, 3]),
    ],
)
def test_what_a_statement_says(keys, rates):
    assert first_rates(line(**keys)) == pytest.approx(rates)


def test_square_brackets_stay_ordinary_without_indices():
    problem = Problem(horizon=1, states={"x": 2}, parameters={"sum": 3}, dynamics={"x": "sum*exp[x - 2]"})
    assert first_rates(problem) == [3]


def test_an_index_may_be_some_members_of_another():
    problem = THREE_AGES.replace(
        indices={"adults": ["adult", "old"]},
        controls={"v[adults]": {"max": 0.3}},
        measures={"grown": "initial(sum(S[adults]))"},
    )
    assert values_of(problem).control_bounds.upper.tolist() == [0.15, 0.3, 0.3]
    assert values_of(problem).control_bounds.lower.tolist() == [0, 0, 0]
    assert tbnlp.simulate(problem).measures["grown"] == pytest.approx(0.99 * 0.8)


def test_each_field_takes_a_list_and_survives_saving(tmp_path):
    problem = THREE_AGES.replace(
        parameters={"N[a]": {"old": 0.1, "child": 0.3, "adult": 0.6}, "k[a]": {"min": 0, "max": [1, 2, 3]}},
        states={"I[a]": {"max": [1, np.inf, 1], "label": ["x", "y", "z"]}, "I[old]": {"initial": 0.5}},
        controls={
            "v[a]": {"active": False, "hold": [[5, 10], 2, 4]},
            "v[old]": {"active": True, "min": -np.inf},
        },
        inputs={"w[a]": {"times": [0, 20], "values": [[0, 1], [1, 1], ["k[a]", 0]]}},
        flows={"I[a] ->": "(gamma + k[a]*w[a])*I[a]"},
    )
    for same in (tbnlp.load(problem.save(tmp_path / "p.toml")), pickle.loads(pickle.dumps(problem))):
        assert same == problem and same.to_dict() == problem.to_dict()
    statement = statement_of(problem)
    assert [problem.parameters[f"N[{age}]"] for age in AGES] == [0.3, 0.6, 0.1]
    assert [(x.max, x.label) for x in list(statement.states.values())[3:]] == [
        (1, "x"),
        (None, "y"),
        (1, "z"),
    ]
    assert [(v.active, v.min, v.hold) for v in statement.controls.values()] == [
        (False, 0, (5, 10)),
        (False, 0, 2),
        (True, None, 4),
    ]
    assert statement.states["I[old]"].initial == 0.5


def test_set_takes_an_entry_a_family_and_a_count():
    one = THREE_AGES.set({"C[child, old]": 2, "harm[1]": 7})
    assert (
        one.parameters["C[child,old]"],
        one.parameters["C[old,child]"],
        one.parameters["harm[child]"],
    ) == (2, 1, 7)
    assert values_of(one).model is values_of(THREE_AGES).model
    assert one.set(C=np.array(CONTACTS), harm=[0.5, 1, 4]) == THREE_AGES
    assert one.set(C=np.array(CONTACTS), harm=[0.5, 1, 4]).to_dict() == THREE_AGES.to_dict()
    column = THREE_AGES.set({"C[a,old]": [7, 8, 9]}, harm=2).parameters
    assert [column[f"C[{age},old]"] for age in AGES] == [7, 8, 9] and column["harm[old]"] == 2
    assert values_of(THREE_AGES.set({"I[old]": 0.5}).set(I=[1, 2, 3], N=1)).initial.tolist() == [0.99] * 3 + [
        1,
        2,
        3,
    ]
    finer = tbnlp.load("diffusion").set(x=40, L=20)
    assert len(finer.controls) == 40 and finer.parameters["h"] == 0.5


def test_only_takes_a_member_or_a_family(tmp_path):
    def active(problem):
        saved = tbnlp.load(problem.save(tmp_path / "p.toml"))
        return [name for name, control in statement_of(saved).controls.items() if control.active]

    assert active(THREE_AGES.only("v[old]")) == ["v[old]"]
    assert active(THREE_AGES.only().only("v")) == list(THREE_AGES.controls)


def test_scenarios_keep_their_indices(tmp_path):
    capped = THREE_AGES.replace(constraints={"cap[a]": "I[a] <= 0.5", "S[a] >= 0": "S[a] >= 0"})
    scenarios = [{"beta": 0.2}, {"harm[old]": 2, "order": 0.8}]
    joint = tbnlp.load(capped.across(scenarios).save(tmp_path / "p.toml"))
    assert joint.states[-1] == "I_2[old]" and len(statement_of(joint).constraints) == 12
    each = [tbnlp.simulate(capped.set(scenario), {"v": 0.1}).objective for scenario in scenarios]
    assert tbnlp.simulate(joint, {"v": 0.1}).objective == pytest.approx(np.mean(each), rel=1e-6)


def test_a_result_has_a_column_for_each_member(tmp_path):
    run = tbnlp.simulate(THREE_AGES, {"v": [0.1, 0.12, "0.005*t"], "v[child]": 0.05})
    assert run.sample("v", 10) == pytest.approx([0.05, 0.12, 0.05])
    assert run["I"].shape == (len(run.t), 3) and run.sample("C*1", [1, 2]).shape == (2, 9)
    assert run["I"][:, 2] == pytest.approx(run["I[old]"]) and run["I[3]"] == pytest.approx(run["I[old]"])
    assert run["I/N"] == pytest.approx(run["I"] / [0.2, 0.6, 0.2]) and run["I[a]/N[a]"] == pytest.approx(
        run["I/N"]
    )
    assert run["sum(I)"] == pytest.approx(run["I"].sum(axis=1))
    assert run.evaluate("final(I)") == pytest.approx(run["I"][-1])
    assert "I" in run and "force[old]" in run and "I[young]" not in run
    for suffix in ("json", "mat", "xlsx"):
        saved = tbnlp.load_solution(run.save(tmp_path / f"run.{suffix}"))
        assert saved.problem == THREE_AGES and saved["I"] == pytest.approx(run["I"])
    for suffix in ("csv", "mat", "xlsx"):
        again = tbnlp.simulate(THREE_AGES, run.save(tmp_path / f"run.{suffix}"))
        assert again.objective == pytest.approx(run.objective, rel=1e-6)
    with pytest.raises(ProblemError, match=r"no column for the control v\[old\]"):
        tbnlp.simulate(THREE_AGES, run.to_frame().drop(columns="v[old]"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"N[a]": [1, 2]}}, r"parameters.N\[a\]: got a list of 2, expected a list of 3"),
        ({"parameters": {"C[a,b]": [[1, 2, 3], [1, 2], [1, 2, 3]]}}, "got a list of 2 for a = adult"),
        ({"parameters": {"C[a,b]": [1, 2, 3]}}, "got 1 for a = child, expected a list of 3"),
        ({"parameters": {"beta": [1, 2, 3]}}, r'write "beta\[a\]"'),
        ({"parameters": {"N[olds]": 1}}, r"N\[olds\]: 'olds' is no member of 'N'.*Did you mean 'old'"),
        ({"parameters": {"M[c]": 1}}, "'c' is no index"),
        ({"parameters": {"N[a,b]": 1}}, "as many subscripts"),
        ({"parameters": {"N[b]": 1}}, r"both give N\["),
        ({"parameters": {"C[a,old]": 1, "C[old,b]": 2}}, r"both give C\[old,old\]"),
        ({"parameters": {"a": 1}}, "used twice"),
        (
            {"parameters": {"N[a]": pd.Series([1, 2, 3], ["child", "adult", "elderly"])}},
            "'elderly' is no member",
        ),
        ({"definitions": {"f": "I[young]"}}, "definitions.f: 'young' is no member of 'I'"),
        ({"definitions": {"f": "I[4]"}}, "'4' is no member"),
        ({"definitions": {"f": "2*I[a]"}}, r"nothing binds the index a here\n    2\*I\[a\]\n      \^{4}\n"),
        ({"definitions": {"f[a]": "C[a,b]"}}, "nothing binds the index b"),
        (
            {"definitions": {"f[a]": "I[a+1]"}},
            r"definitions.f\[a\]: for a = old, this neighbour lies past an end",
        ),
        ({"definitions": {"f[a]": "I"}}, r"Write I\[a\] for one, or sum\(I\)"),
        ({"definitions": {"f[a]": "sum(I[a])"}}, "a is bound already"),
        ({"definitions": {"f": "sum(I[a]*sum(C[a,b]))"}}, "a sum inside a sum must name its index"),
        ({"definitions": {"f": "sum(I*C)"}}, "'C' has other indices than 'I'"),
        ({"definitions": {"f": "sum(I[a], beta)"}}, "this is no index"),
        ({"definitions": {"f[a]": "C[a]"}}, "'C' takes 2 subscripts"),
        ({"definitions": {"f[a]": "beta[a]"}}, "'beta' has no index"),
        ({"definitions": {"f[a]": "exp[a]"}}, "'exp' has no index"),
        ({"definitions": {"f[a]": "I[2*a]"}}, "cannot be a subscript"),
        ({"definitions": {"f[a]": "J[a]"}}, "unknown name"),
        ({"definitions": {"f[a]": "I[p]"}, "indices": {"p": 2}}, "p runs over other members"),
        ({"definitions": {"f[a]": "w[a]", "w[old]": 1}}, r"no entry w\[child\]"),
        ({"dynamics": {"S[a+1]": 1}}, "a key cannot name a neighbour"),
        ({"dynamics": {"S": {}}}, "expected a number"),
        ({"dynamics": {"N[a]": 1}}, r"dynamics.N\[a\]: there is no 'N'"),
        ({"states": {"R[a]": 0}}, r"the state 'R\[a\]' has no equation"),
        ({"states": {"R[a]": {"max": 1}}}, "'initial' is missing"),
        ({"flows": {"S[a] -> R[a]": 1}}, r"flows.S\[a\] -> R\[a\]: there is no state 'R'"),
        ({"flows": {"S -> I": "S[a]"}}, "'S' takes 1 subscript"),
        ({"flows": {"S[b] -> I[b]": 1}}, r"this is flows.S\[a\] -> I\[a\] again"),
        ({"definitions": {"f[a]": "sum(C[a,b]*I)"}}, "Give it its subscripts"),
        ({"definitions": {"f[a]": "sum(C[a,j])"}}, 'add j = "a"'),
        ({"definitions": {"f[a]": "sum(C[a][b])"}}, r"as in C\[a,b\]"),
        ({"definitions": {"f[a]": "I(t - 1)[a]"}}, r"I\[a\]\(t - 1\)"),
        ({"parameters": {"N[a]": "sizes.csv"}}, 'write { file = "sizes.csv" }'),
        ({"flows": {"S[a] I[a]": 1}}, "names no flow"),
        ({"flows": {"S[a] -> S[a]": 1}}, "ends where it begins"),
        ({"flows": {"-> S[a]": [1, 2, 3]}}, "several flows for every member"),
        (
            {"flows": {"-> S[a]": "2*integral(I[a])"}},
            r"^flows.-> S\[a\] for a = child: integral.*\n    2\*integral\(I\[a\]\)",
        ),
        ({"flows": {"S[a] -> I[a]": None}}, "no flow leads from another state into an infected one"),
        (
            {"controls": {"v[a]": {"min": [0, 0.2, 0]}}},
            r"^controls.v\[a\] for a = adult: the bounds are crossed",
        ),
        ({"controls": {"v[a]": {"hold": [1, 2, 4]}}}, "times for all members, or each one's length"),
        ({"controls": {"v[a]": [[0, 1], [0, 2]]}}, "these lists could be"),
        ({"indices": {"a": ["x", "x", "y"]}}, "'x' stands twice"),
        ({"indices": {"a": ["[0,5)", "x", "y"]}}, "cannot be a member"),
        ({"indices": {"a": ["b", "x", "y"]}}, "a member and an index"),
        ({"indices": {"b": "c"}}, "'c' is no index"),
        ({"indices": {"p": 900}, "states": {"X[a,p]": 0}}, "2,709 states and controls, above the limit"),
        ({"indices": {"p": 0}}, "expected a whole number from 1"),
        ({"indices": {"p": 10**9}}, "expected a whole number from 1"),
        ({"indices": {"p": {"count": 2, "ends": "periodic"}}}, '"wrap" or "reflect" or "zero"'),
        (
            {"indices": {"p": 400, "q": 400}, "states": {"X[p,q]": 0}},
            "160,000 entries, above the limit",
        ),
        ({"indices": {"p": 400, "q": 400}, "parameters": {"X[p,q]": 0}}, "entries, above the limit"),
        (
            {"indices": {"p": 400, "q": "p", "r": "p"}, "measures": {"m": "sum(p*q*r)"}},
            "terms in the formulas, above",
        ),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises(ProblemError, match=message):
        THREE_AGES.replace(**keys)


def test_subscripts_without_indices_are_refused():
    with pytest.raises(ProblemError, match=r"there are no \[indices\]"):
        Problem(horizon=1, states={"x[a]": 1}, dynamics={"x[a]": 0})


def test_an_unread_family_is_told_once():
    with pytest.warns(tbnlp.ProblemWarning, match=re.escape("parameters.idle[a,b]: no formula")) as caught:
        THREE_AGES.replace(parameters={"idle[a,b]": 1})
    assert len(caught) == 1


def test_keys_need_no_quotes(tmp_path):
    text = (HERE / "cases" / "three-ages.toml").read_text(encoding="utf-8")
    (tmp_path / "bare.toml").write_text(re.sub(r'(?m)^"(.*?)" =', r"\1 =", text), encoding="utf-8")
    assert tbnlp.load(tmp_path / "bare.toml") == THREE_AGES


def test_a_constraint_and_a_family_of_them_may_share_a_title():
    both = THREE_AGES.replace(
        constraints={"cap": "sum(I) <= 1", "cap[a]": "I[a] <= 1", "cap[3]": "I[3] <= 2"}
    )
    assert statement_of(both).constraints == {
        "cap": "(I[child] + I[adult] + I[old]) <= 1",
        "cap[child]": "I[child] <= 1",
        "cap[adult]": "I[adult] <= 1",
        "cap[old]": "I[old] <= 2",
    }


def test_a_run_that_fails_names_the_flow():
    with pytest.raises(tbnlp.SolveError, match=r"flows.x\[k\] -> for k = 3: sqrt\(3 - x\[k\]\)"):
        tbnlp.simulate(line(flows={"-> x[k]": "x[k]", "x[k] ->": "sqrt(3 - x[k])"}))


def test_files_with_indices_from_their_first_release_open_whole():
    folder = HERE / "fixtures" / "indices"
    saved = tbnlp.load_solution(folder / "l1.json")
    assert saved.problem == tbnlp.load(folder / "problem.toml") and saved.parameters["C[15+,15+]"] == 2.5
    assert saved["x[15+,2]"][-1] == pytest.approx(0.502914720)
    assert tbnlp.solve(saved.problem, steps=10, starts=1).objective == pytest.approx(
        saved.objective, rel=1e-7
    )


@pytest.mark.parametrize("change", [{"g": [1, 3]}, {"g[b]": [1, 3]}, {"g[old]": 3}, {"x[b]": 1, "g[2]": 3}])
def test_set_keeps_each_number_with_its_name_where_a_family_moves(change):
    problem = Problem(
        horizon=1,
        indices={"a": ["young", "old"], "b": "a"},
        parameters={"g[old]": 2, "beta": 0.5, "g[a]": 1},
        states={"x[young]": 1, "x[old]": 1, "y": 5},
        dynamics={"x[a]": "(beta - g[a])*x[a]", "y": 0},
    )
    changed = problem.set(change)
    assert changed.parameters == {"g[young]": 1, "g[old]": 3, "beta": 0.5}
    assert dict(zip(changed.states, first_rates(changed), strict=True)) == {
        "x[young]": -0.5,
        "x[old]": -2.5,
        "y": 0,
    }


def test_the_name_of_a_family_gives_an_array():
    assert THREE_AGES.parameters["C"].tolist() == CONTACTS
    assert THREE_AGES.set({"C[b,a]": CONTACTS}).parameters["C[adult,child]"] == 2
    run = tbnlp.simulate(
        THREE_AGES.replace(measures={"left[a]": "final(S[a])"}), {"v": dict.fromkeys(AGES, 0.1)}
    )
    assert run.at([10, 20])["S"][-1] == pytest.approx(run.measures["left"])
    with pytest.raises(KeyError):
        run.measures["right"]


def test_members_named_by_numerals_are_not_their_numbers():
    keys = {"horizon": 1, "indices": {"d": [0, 1, 2]}, "states": {"V[d]": 1}}
    with pytest.warns(tbnlp.ProblemWarning, match="its member's place, 1 to 3, and not its name, 0 to 2"):
        waning = Problem(**keys, flows={"V[d] -> V[d-1]": "d*V[d]"})
    assert first_rates(waning) == [2, 1, -3] and "its member's place, from 1" in waning.latex()
    with warnings.catch_warnings(action="error"):
        assert first_rates(Problem(**keys, dynamics={"V[d]": "sum(V[d], d)", "V[0]": 0})) == [0, 3, 3]
