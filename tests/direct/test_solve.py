import math
import warnings

import casadi as ca
import numpy as np
import pytest
from known import CASES, OPTIMA, PAPERS, REFERENCE_ERROR, estimate, miss, problem, solved, swept

import tbnlp
from tbnlp import Problem, ProblemError

SCHEMES = [{}, {"tol": 1e-7}]
FASTER_THAN_FIRST_ORDER = {
    "fractional-lq:0.5": 3,
    "fractional-exact": 500,
    "fractional-bang-bang:0.5": 8,
    "minimum-time:1": 8,
    "bryson-denham": 8,
}
"""L1's estimate counts on first order. On these it may exceed the true error by so much, and else by 2."""


@pytest.mark.parametrize("key", PAPERS)
def test_papers_by_default(key):
    solution = solved(key)
    assert (solution.method, solution.steps) == ("l1", 500)
    assert miss(solution, key) <= 1e-3
    assert 0.9 <= estimate(solution, key) / miss(solution, key) <= 1.5


@pytest.mark.parametrize("key", CASES)
def test_cases_by_l1(key):
    solution = solved(key, steps=1000)
    assert miss(solution, key) <= min(1e-2, 3 * estimate(solution, key))
    for each in (solution, solved(key)):
        assert 0.9 <= estimate(each, key) / miss(each, key) <= FASTER_THAN_FIRST_ORDER.get(key, 2)


@pytest.mark.parametrize("key", OPTIMA)
def test_a_tolerance_is_met(key):
    solution = solved(key, tol=1e-6)
    assert solution.method == "gauss"
    assert miss(solution, key) <= min(3e-6, 3 * estimate(solution, key) + REFERENCE_ERROR)
    assert estimate(solution, key) <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("key", PAPERS)
def test_eight_digits(key):
    solution = solved(key, tol=1e-8)
    assert miss(solution, key) <= 3e-8
    assert abs(solution.objective - swept(key).objective) <= 3 * solution.error + swept(key).error
    assert max(estimate(solution, key), estimate(swept(key), key)) <= 1e-8


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("rosa-torres:1", [87.79765, 616.8403, 7.025704, 0.1001873]),
        ("rosa-torres", [75.76108, 620.6356, 8.192012, 0.0864522]),
    ],
)
def test_measures_and_their_errors(key, expected):
    assert list(solved(key, tol=1e-8).measures.values()) == pytest.approx(expected, rel=1e-5)
    for solution in (solved(key), *(solved(key, tol=tol) for tol in (1e-4, 1e-6, 1e-8, 1e-9))):
        for (name, value), true in zip(solution.measures.items(), expected, strict=True):
            assert abs(value - true) <= 3 * solution.errors[name] + 3e-7 * true
            assert solution.errors[name] <= {"l1": 1e-2, "gauss": 1e-4}[solution.method] * true


@pytest.mark.parametrize("key", ["rosa-torres", "elhia", "fractional-lq:1", "state-and-control-delay"])
def test_l1_is_of_first_order(key):
    coarse, fine = (miss(solved(key, steps=steps), key) for steps in (300, 1200))
    assert math.log(coarse / fine, 4) == pytest.approx(1, abs=0.15)


def test_gauss_is_of_eighth_order():
    key = "fractional-lq:1"
    stretched = problem(key).set(horizon=6)
    root = math.sqrt(2)
    exact = 0.5 / (1 + root / math.tanh(6 * root))  # By the Riccati equation.
    # On 8 steps the error is 1e-14. On 12 it is as small as rounding, which differs between processors.
    coarse, fine = (abs(tbnlp.solve(stretched, scheme="gauss", steps=n).objective - exact) for n in (4, 8))
    assert math.log2(coarse / fine) == pytest.approx(8, abs=0.3)


def test_compressed_memory_is_still_l1():
    assert solved("yildiz", steps=400).objective == pytest.approx(-848983279.0, rel=1e-6)
    assert solved("yildiz", steps=200, memory_tol=0).objective == pytest.approx(-849692968.9, rel=1e-8)


def test_the_nlp_grows_linearly_and_order_one_is_bidiagonal():
    def entries(key, steps):
        nlp = tbnlp.transcribe(problem(key), steps=steps).nlp
        return ca.jacobian_sparsity(nlp["g"], nlp["x"]).nnz()

    assert entries("fractional-lq", 2000) < 6 * entries("fractional-lq", 500)
    assert entries("fractional-lq:1", 500) <= 3 * 500 + 2


@pytest.mark.parametrize("scheme", ["l1", "gauss"])
def test_transcribe_gives_the_same_nlp_to_a_plain_solver(scheme):
    steps = {"l1": 100, "gauss": 6}[scheme]
    made = tbnlp.transcribe(problem("rosa-torres"), scheme=scheme, steps=steps)
    solver = ca.nlpsol(
        "s", "ipopt", made.nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    result, solution = solver(**made.arguments), solved("rosa-torres", scheme=scheme, steps=steps)
    assert float(result["f"]) == pytest.approx(solution.objective, rel=1e-7)
    assert made.unpack(result["x"])["I"] == pytest.approx(solution.at(made.t)["I"], rel=1e-3)


def test_transcribe_negates_an_objective_that_is_maximised():
    mirrored = problem("fractional-lq").replace(maximize="-integral(x^2 + u^2)/2")
    made = tbnlp.transcribe(mirrored, scheme="gauss", steps=6)
    solver = ca.nlpsol(
        "s", "ipopt", made.nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    assert float(solver(**made.arguments)["f"]) == pytest.approx(OPTIMA["fractional-lq"], rel=1e-6)


@pytest.mark.parametrize("key", ["rosa-torres", "yildiz"])
def test_costates_give_back_the_controls_through_the_printed_laws(key):
    run, k = solved(key), problem(key).parameters
    S, I = run["S"], run["I"]
    if key == "rosa-torres":
        laws = {"u": np.clip((run.costate("I") - run.costate("T")) * I / (2 * k["B"] * k["rho"]), 0, 1)}
    else:
        l1, l2, l4 = (run.costate(name) for name in "SHL")
        raw = (
            (l2 - l1) * k["beta"] * S * I / run["N"] / k["w1"],
            (l2 - l4) * k["alpha"] * run["H"] / k["w2"],
            (l2 - l4) * k["p"] * k["r"] * I / k["w3"],
        )
        laws = dict(zip(run.problem.controls, np.clip(raw, 0.05, 0.95), strict=True))
    for name, law in laws.items():
        assert np.abs(run[name] - law).max() <= 1e-3


@pytest.mark.parametrize("key", PAPERS)
def test_no_control_has_a_spike_at_an_end(key):
    for name in problem(key).controls:
        changes = np.abs(np.diff(solved(key)[name]))
        assert changes[0] <= 2 * changes[1] + 1e-6
        assert changes[-1] <= 2 * changes[-2] + 1e-6


def test_a_costate_is_the_slope_of_the_objective_in_its_state():
    key, step = "fractional-lq:1", 1e-3
    up, down = (tbnlp.solve(problem(key).set(x=1 + s), tol=1e-9).objective for s in (step, -step))
    assert solved(key, tol=1e-9).costate("x")[0] == pytest.approx((up - down) / (2 * step), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", SCHEMES)
def test_inputs_steps_histories_and_an_order_for_each_state(options):
    mixed = Problem(
        horizon=3,
        order=0.7,
        minimize="integral((x - target)^2 + (1 + step(t - 1.37))*u^2) + final(y^2)",
        inputs={"target": {"times": [0, 0.9, 2, 3], "values": [0, 2, 1, 1.5]}},
        states={"x": {"initial": 1, "history": "cos(3*t) - 0.5"}, "y": {"initial": 0, "order": 1}},
        controls={"u": {"min": -1, "max": 1, "history": 0.3}},
        dynamics={"x": "-x(t - 0.413) + u + 0.5*u(t - 0.77)", "y": "x - y(t - 5) - step(t - 2.2)"},
    )
    solution, other = tbnlp.solve(mixed, **options), tbnlp.sweep(mixed, steps=2000)
    assert (
        abs(solution.objective - other.objective)
        <= 3 * (solution.error + other.error)
        <= 0.02 * other.objective
    )
    assert tbnlp.verify(solution).verdict == "verified"


@pytest.mark.parametrize("options", SCHEMES)
def test_no_control_is_the_simulation(options):
    solution = tbnlp.solve(problem("yildiz").only(), **options)
    assert abs(solution.objective + 3.8201285e8) <= 3 * solution.error + 10
    assert solution.error <= options.get("tol", 1e-3) * 3.8201285e8
    assert not solution["u1"].any()


def test_a_guess_from_another_grid_or_problem_leads_to_the_same_optimum():
    neighbour = problem("rosa-torres").set(B=0.2, order=0.8, horizon=6)
    cold = tbnlp.solve(neighbour, steps=200)
    for guess in (solved("rosa-torres", tol=1e-6), swept("rosa-torres"), solved("fractional-lq")):
        assert tbnlp.solve(neighbour, steps=200, guess=guess).objective == pytest.approx(
            cold.objective, rel=1e-8
        )


@pytest.mark.slow
def test_starts_find_the_lower_of_two_minima():
    solution = tbnlp.solve(problem("shi:1").set(umax=2), starts=20, tol=1e-7)
    assert solution.minima[:2] == pytest.approx([787564, 788055], abs=1)
    assert solution.objective == solution.minima[0]
    by_l1 = tbnlp.solve(problem("shi:1").set(umax=2), starts=20, scheme="l1")
    assert abs(by_l1.objective - 787564) <= 1.5 * by_l1.error < 788055 - 787564
    assert "local optima" in repr(by_l1)


def test_l1_reaches_a_tolerance_too():
    solution = solved("fractional-lq", scheme="l1", tol=2e-4)
    assert solution.method == "l1"
    assert miss(solution, "fractional-lq") <= 2e-4


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(tbnlp.AccuracyWarning, match="not reached"):
        solution = tbnlp.solve(problem("fractional-lq:1"), tol=1e-15)
    assert 1e-15 * solution.objective < solution.error < 1e-9 * solution.objective
    assert miss(solution, "fractional-lq:1") <= 1e-9


def test_between_nodes_controls_and_constraints_hold():
    times = np.linspace(0, 1, 5001)
    u = solved("fractional-bang-bang", tol=1e-6).at(2 * times)["u"]
    assert (u.min(), u.max()) == pytest.approx((0, 1), abs=1e-6)
    assert ((u >= 0) & (u <= 1)).all()
    assert solved("bryson-denham", tol=1e-6).at(times)["x"].max() == pytest.approx(1 / 9, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 10**9}, "^steps: .*1,000,000"),
        ({"steps": 50_000, "memory_tol": 0}, "50,000 would need too much memory"),
        ({"steps": 2.5}, "whole number"),
        ({"tol": 0}, "^tol: got 0"),
        ({"scheme": "gaus"}, "'gauss'"),
        ({"ipopt": {"max_itr": 3}}, "max_itr"),
        ({"guess": 1}, "Solution"),
        ({"progress": True}, "^progress: got True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ProblemError, match=message):
        tbnlp.solve(problem("yildiz"), **options)


def test_the_library_is_silent(capfd):
    tbnlp.solve(problem("bryson-denham"), steps=100)
    assert capfd.readouterr() == ("", "")


OUTBREAK = Problem(
    horizon=365,
    parameters={"N": 6e7},
    states={"S": "N - 100", "E": 0, "I": 100},
    controls={"u": [0, 0.8], "v": [0, 0.01]},
    definitions={"new": "0.6*(1 - u)*S*I/N"},
    dynamics={"S": "-new - v*S", "E": "new - 0.2*E", "I": "0.2*E - 0.15*I"},
    minimize="integral(I + 1e6*u^2 + 1e9*v^2)",
)


@pytest.mark.parametrize("order", [1, 0.85])
def test_an_outbreak_from_a_small_seed_has_no_negative_infected(order):
    by_l1, by_gauss = (tbnlp.solve(OUTBREAK.set(order=order), **options) for options in SCHEMES)
    assert min(by_l1["I"].min(), by_gauss["I"].min()) > 0
    assert abs(by_l1.objective - by_gauss.objective) <= 1.5 * by_l1.error <= 0.05 * by_gauss.objective
    assert tbnlp.verify(by_gauss).verdict == "verified"


def test_a_state_that_may_turn_negative_is_not_held_at_zero():
    """The pulse is too short for the samples that judge which states stay positive."""
    pulse = "step(t - 0.5)*step(0.51 - t)"
    made = Problem(
        horizon=1,
        states={"x": 1},
        controls={"u": [0, 1]},
        dynamics={"x": f"-200*u*{pulse}"},
        minimize="final(x)",
    )
    assert tbnlp.solve(made).objective == pytest.approx(-1, abs=1e-6)


@pytest.mark.slow
def test_an_age_structured_model_of_40_states():
    groups, rates = range(10), {}
    force = f"0.3*({' + '.join(f'I{k}' for k in groups)})"
    for k in groups:
        rates |= {
            f"S{k}": f"-(force + v{k})*S{k}",
            f"E{k}": f"force*S{k} - 2*E{k}",
            f"I{k}": f"2*E{k} - I{k}",
            f"R{k}": f"I{k} + v{k}*S{k}",
        }
    made = Problem(
        order=0.9,
        horizon=5,
        states={name: {"S": 0.9, "I": 0.02}.get(name[0], 0) for name in rates},
        controls={f"v{k}": [0, 1] for k in groups},
        definitions={"force": force},
        dynamics=rates,
        minimize=f"integral({' + '.join(f'{k + 1}*I{k} + v{k}^2' for k in groups)})",
    )
    by_l1, by_gauss = tbnlp.solve(made, steps=200), tbnlp.solve(made, tol=1e-5)
    assert abs(by_l1.objective - by_gauss.objective) <= 1.5 * by_l1.error <= 0.02 * by_gauss.objective


SPIKE_FLOORS = {(0.6, 0): 2e-3, (0.6, 0.377): 0.04, (0.7, 0): 2e-6, (0.7, 0.377): 4e-5}
"""By order and delay, the relative error below which no mesh resolves the spike, with room to spare."""


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"tol": 1e-6}], ids=str)
@pytest.mark.parametrize("delay", [0, 0.377])
@pytest.mark.parametrize("order", [0.6, 0.7, 0.85])
def test_the_estimate_sees_a_spike_in_the_control(order, delay, options):
    """The optimal control is the kernel (2 - delay - t)^(a-1) / Gamma(a)."""
    keys = {"states": {"x": 0}, "controls": {"u": {}}, "dynamics": {"x": f"u(t - {delay})"}}
    made = Problem(order=order, horizon=2, minimize="integral(u^2/2) - final(x)", **keys)
    with warnings.catch_warnings(record=True, action="always", category=tbnlp.AccuracyWarning) as caught:
        solution = tbnlp.solve(made, **options)
    exact = -((2 - delay) ** (2 * order - 1)) / (2 * (2 * order - 1) * math.gamma(order) ** 2)
    assert abs(solution.objective - exact) <= 3 * solution.error
    asked, reached = options.get("tol", 0.02), solution.error / abs(solution.objective)
    assert reached <= max(asked, SPIKE_FLOORS.get((order, delay), 0))
    if reached <= asked:
        assert caught == []
    else:
        shortfall = f"tol={asked:g} was not reached" if options else "No scheme gave two digits"
        assert str(caught[-1].message).startswith(shortfall)


def test_the_estimate_holds_for_coupled_switches():
    made = Problem(
        horizon=14.342,
        states={"S": 0.9, "I": 0.05},
        controls={"u": [0, 0.9], "v": [0, 0.4]},
        definitions={"new": "1.208*(1 - 0.4*step(t - 3.17))*(1 - u)*S*I(t - 3.055)"},
        dynamics={"S": "0.02 - new - 0.02*S - v*S", "I": "new - 0.368*I"},
        minimize="integral(I)*(1 + integral(0.238*u + 0.3*v))",
    )
    rough, fine = (tbnlp.solve(made, tol=tol) for tol in (1e-6, 1e-8))
    assert abs(rough.objective - fine.objective) <= 3 * rough.error <= 3e-6 * fine.objective


@pytest.mark.parametrize("options", [{"steps": 300}, {"tol": 1e-8}], ids=["l1", "gauss"])
def test_a_delayed_outflow_may_take_a_state_below_zero(options):
    """No control can keep it from that, so a guard at 0 would leave no solution."""
    overshoot = tbnlp.Problem(horizon=3, states={"x": 1}, dynamics={"x": "-x(t - 1)"}, minimize="final(x)")
    solution = tbnlp.solve(overshoot, **options)
    assert abs(solution.objective + 1 / 6) <= 3 * solution.error + 1e-9
