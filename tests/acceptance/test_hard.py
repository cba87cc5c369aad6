"""Problems on which a plain transcription gives a wrong number, or none. An AccuracyWarning fails a test."""

import math
import re
import warnings

import numpy as np
import pytest
from known import EPIDEMICS, HARD, LOCAL_OPTIMA, half_of_last_digit, problem, solved

import tbnlp
from benchmarks.epidemics import draw, trial

VACCINATION = "hard/single-case-vaccination"
BEYOND_L1 = {
    *EPIDEMICS,
    "hard/hanging-chain",
    "hard/moon-lander",
    "hard/alp-rider-without-bounds",
    "hard/f8-minimum-time",
    "hard/tank-emptied-by-deadline",
    "hard/brachistochrone-bounded-angle",
}
"""On these the default gives up L1 for the Gauss scheme."""
BEYOND_200_STEPS = {"hard/seasonal-influenza", "hard/vector-borne-decades"}
"""On these alone, L1 on 200 steps may fail to converge."""


def regulator(rate):
    """By Riccati's equation, its optimum is rate * tanh(rate)."""
    keys = {"states": {"x": 1}, "controls": {"u": {}}, "dynamics": {"x": "u"}}
    return tbnlp.Problem(horizon=1, minimize=f"integral(({rate}*x)^2 + u^2)", **keys)


def assert_right(solution, key, most_error):
    right = HARD[key]
    room = LOCAL_OPTIMA.get(key, 0) * abs(right) + half_of_last_digit(right)
    assert abs(solution.objective - right) <= 3 * solution.error + room
    assert solution.error <= most_error * abs(right)
    if key in LOCAL_OPTIMA:  # Each is a minimum, so the room is for a higher value.
        assert solution.objective >= (1 - 1e-5) * right - 3 * solution.error


@pytest.mark.slow
def test_peaks_that_the_first_nodes_show_leave_work_for_seven_digits():
    key = "hard/alp-rider-without-bounds"
    assert_right(solved(key, tol=1e-7, starts=1), key, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("key", HARD)
def test_right_by_default_and_with_a_tolerance(key):
    rough, fine = solved(key), solved(key, tol=1e-6)
    assert_right(rough, key, 0.02)
    assert_right(fine, key, 1e-6)
    if key in BEYOND_L1:
        assert rough.method == "gauss"
        assert re.fullmatch(r"L1 on 500 steps .*, so the Gauss scheme was used\.", rough.notes[0])
    else:
        assert (rough.method, rough.steps, rough.notes) == ("l1", 500, ())
    if key == "hard/alp-rider-without-bounds":
        assert fine.replayed is None
        assert "unstable" in fine.notes[0]
    else:
        assert fine.replayed == pytest.approx(fine.objective, rel=3e-6)
        assert fine.notes == ()


@pytest.mark.slow
@pytest.mark.parametrize("key", EPIDEMICS)
def test_a_named_grid_is_kept_and_judged(key):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution = tbnlp.solve(problem(key), steps=200)
        except tbnlp.SolveError as error:
            assert key in BEYOND_200_STEPS
            assert "too coarse" in str(error)
            offered = float(str(error).rpartition("an objective of ")[2].rstrip("."))
            assert offered == pytest.approx(HARD[key], rel=0.01 + LOCAL_OPTIMA.get(key, 0))
            return
    assert (solution.method, solution.steps) == ("l1", 200)
    assert abs(solution.objective - HARD[key]) <= 3 * solution.error <= 2 * HARD[key]
    assert [str(warning.message) for warning in caught] == list(solution.notes)
    assert "too coarse" in solution.notes[-1]


@pytest.mark.parametrize(
    ("key", "most"),
    [("jackson-reactor", 100), ("sphere-geodesic", 100), ("brachistochrone-bounded-angle", 20)],
)
def test_a_tolerance_needs_few_elements(key, most):
    assert solved(f"hard/{key}", tol=1e-6).steps <= most


@pytest.mark.slow
@pytest.mark.parametrize("nudge", [0, 32, 43])
def test_rounding_does_not_choose_the_local_optimum(nudge):
    """From its first start IPOPT is lost, and a nudge in twenty then leads it to an optimum 24% higher."""
    lander = problem("hard/moon-lander").set(g=9.81 * (1 + 1e-7 * nudge))
    assert tbnlp.solve(lander, tol=1e-3).objective == pytest.approx(HARD["hard/moon-lander"], rel=3e-3)


def test_the_default_takes_more_steps_before_it_takes_gauss():
    solution = tbnlp.solve(regulator(30))
    assert (solution.method, solution.steps > 500) == ("l1", True)
    assert f"L1 on {solution.steps} steps" in solution.notes[0]
    assert abs(solution.objective - 30) <= 3 * solution.error <= 0.06 * 30


@pytest.mark.slow
def test_an_answer_in_logarithms_is_in_the_users_states(tmp_path):
    base, solution = problem(VACCINATION), solved(VACCINATION, tol=1e-6)
    times = np.linspace(0, 3650, 4001)
    run = tbnlp.simulate(base, {"v": (times, solution.at(times)["v"])}, tol=1e-5)
    assert np.log(solution.at(times)["I"]) == pytest.approx(np.log(run.at(times)["I"]), abs=0.02)
    assert 0 <= solution["I"].min() < 1e-100
    loaded = tbnlp.load_solution(solution.save(tmp_path / "run.json"))
    assert (loaded.replayed, loaded.notes) == (solution.replayed, solution.notes)
    assert loaded.evaluate("integral(I + w*v^2)") == pytest.approx(solution.objective, rel=1e-6)
    for name, value in (("I", 1), ("beta", 0.6)):
        up, down = (tbnlp.solve(base.set({name: value * s}), tol=1e-8).objective for s in (1.01, 0.99))
        assert solution.sensitivity()[name] == pytest.approx((up - down) / (0.02 * value), rel=2e-3)
    assert solution.costate("I")[0] == pytest.approx(solution.sensitivity()["I"], rel=1e-3)
    assert tbnlp.verify(solution).verdict == "verified"


def test_a_cap_on_a_logarithm_has_its_shadow_price():
    base = problem("hard/bed-cap-waning").set(horizon=400)
    bounded = base.replace(constraints={"beds": None}, states={"I": {"min": 0, "max": "cap"}})
    solution = tbnlp.solve(bounded, tol=1e-6)
    up, down = (tbnlp.solve(base.set(cap=cap), tol=1e-6).objective for cap in (50500, 49500))
    assert solution.shadow_prices == pytest.approx({"I.min": 0, "I.max": (up - down) / 1000}, rel=2e-3)
    assert solution.evaluate("peak(I)") == pytest.approx(50000, rel=1e-3)


def test_a_scan_is_replayed_too():
    table = tbnlp.scan(problem(VACCINATION), {"w": [4.5e8, 5e8, 5.5e8, 6e8]})
    assert abs(table.rows[1]["objective"] - HARD[VACCINATION]) <= 3 * table.rows[1]["error"] + 0.05
    assert table.rows[1]["error"] <= 1e-4 * HARD[VACCINATION]
    assert np.all(np.diff(table["objective"]) > 0)
    (coarse,) = tbnlp.scan(problem(VACCINATION), {"w": [5e8]}, steps=200).rows
    assert "too coarse" in coarse["note"]


def test_an_error_that_leaves_no_digit_warns_unless_the_objective_is_zero():
    with pytest.warns(tbnlp.AccuracyWarning, match="no digit"):
        coarse = tbnlp.solve(regulator(30), scheme="l1", steps=120, tol=0.9)
    assert coarse.error / 10 <= abs(coarse.objective - 30) <= 3 * coarse.error
    idle = tbnlp.solve(problem("hard/bed-cap-waning").set(cap=9e5, horizon=200))
    assert abs(idle.objective) <= 3 * idle.error <= 1e-6


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=["l1", "gauss"])
@pytest.mark.parametrize("order", [0.8, 1])
def test_an_unstable_system_is_checked_with_feedback(order, options):
    made = tbnlp.Problem(
        order=order,
        horizon=10,
        states={"x": 1},
        controls={"u": {}},
        dynamics={"x": "2*x + u"},
        minimize="integral(x^2 + u^2)",
    )
    solution = tbnlp.solve(made, **options)
    assert solution.replayed is None
    assert "unstable" in solution.notes[-1]
    right = (
        2 + math.sqrt(5) if order == 1 else tbnlp.solve(made, tol=1e-7).objective
    )  # By Riccati's equation.
    assert abs(solution.objective - right) <= 3 * solution.error <= 0.06 * right


def test_a_start_on_a_tipping_point_is_checked_with_feedback():
    """The state leaves x = 0.3 at no cost, in time to pass 1/2 at the horizon."""
    made = tbnlp.Problem(
        horizon=40,
        states={"x": 0.3},
        controls={"u": [-0.1, 0.1]},
        dynamics={"x": "5*x*(x - 0.3)*(1 - x) + u"},
        minimize="integral(u^2) - final(x*(1 - x))",
    )
    solution = tbnlp.solve(made)
    assert solution.objective == pytest.approx(-1 / 4)
    assert "without it the states leave their curves, and the objective is -0.21" in solution.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 14, 15, 19, 28, 62])
def test_random_epidemics(index):
    assert trial(draw(index)).verdict == "right"


def test_a_guess_that_a_named_grid_cannot_confirm_is_told():
    """Under L1's controls near the guess, the aircraft stalls."""
    with pytest.warns(tbnlp.AccuracyWarning, match=r"Near the guess .* better optimum, 3\.76"):
        tbnlp.solve(problem("hard/f8-minimum-time"), steps=200, starts=1)


def outbreak(wait):
    """Half a case is imported after `wait` days. Until then there is nothing to do, and nothing to pay."""
    return tbnlp.Problem(
        horizon=wait + 40,
        parameters={"seeds": 1},
        states={"S": 1e6, "I": 0},
        controls={"u": [0, 0.5]},
        definitions={
            "infections": "1.2*(1 - u)*S*I/1e6",
            "imports": f"step(t - {wait})*step({wait} + 0.5 - t)",
        },
        dynamics={"S": "-infections", "I": "infections - 0.25*I + seeds*imports"},
        minimize="integral(I + 2e4*u^2)",
    )


def test_a_late_import_costs_what_an_early_one_does():
    early, late = (tbnlp.solve(outbreak(wait), tol=1e-6) for wait in (0, 100))
    assert late.objective == pytest.approx(early.objective, rel=2e-6)
    assert late.replayed == pytest.approx(late.objective, rel=2e-6)
    assert late.sensitivity()["seeds"] == pytest.approx(early.sensitivity()["seeds"], rel=1e-2)
    # A case that comes a day sooner has a day more in which to grow, at the rate 1.2 - 0.25.
    costates = np.interp([50, 90], late.t[:-1], np.log(np.abs(late.costate("I")[:-1])))
    assert costates[0] - costates[1] == pytest.approx(40 * 0.95, rel=1e-2)


def test_what_is_left_of_a_tumour_has_digits():
    """The logarithm is linear in the dose, which is best spent at the highest rate in the last ten days."""
    made = tbnlp.Problem(
        horizon=60,
        states={"x": 1e9},
        controls={"u": [0, 5]},
        dynamics={"x": "0.1*x*log(1e12/x) - u*x"},
        constraints={"dose": "integral(u) <= 50"},
        minimize="final(x)",
    )
    right = 1e12 * math.exp(math.log(1e-3) * math.exp(-6) - 50 * (1 - math.exp(-1)))
    solution = tbnlp.solve(made)
    assert abs(solution.objective - right) <= 3 * solution.error <= 0.06 * right


def test_a_short_pulse_is_found():
    """The optimum is pointwise: u = min(1, pulse/2)."""
    made = tbnlp.Problem(
        horizon=365,
        states={"x": 0},
        controls={"u": [0, 1]},
        dynamics={"x": "(1 - u)*100*exp(-((t - 200.3)/0.05)^2)"},
        minimize="final(x) + integral(u^2)",
    )
    times = np.linspace(-0.5, 0.5, 200_001)
    pulse = 100 * np.exp(-((times / 0.05) ** 2))
    u = np.minimum(1, pulse / 2)
    right = np.trapezoid((1 - u) * pulse + u**2, times)
    solution = tbnlp.solve(made, tol=1e-5)
    assert abs(solution.objective - right) <= 3 * solution.error <= 3e-5 * right


def test_a_cap_holds_to_two_percent_of_itself():
    """On 500 steps, L1's controls pass this cap by 2.1%."""
    assert trial(draw(130, seed=7)).verdict == "right"


def test_a_small_final_target_holds_to_two_percent_of_itself():
    made = tbnlp.Problem(
        horizon=100,
        states={"I": 1e5},
        controls={"u": [0, 1]},
        dynamics={"I": "(0.05 - u)*I"},
        constraints={"eliminated": "final(I) <= 1"},
        minimize="integral(u^2)",
    )
    solution = tbnlp.solve(made)
    times = np.linspace(0, 100, 2001)
    assert 1e5 * math.exp(np.trapezoid(0.05 - solution.at(times)["u"], times)) <= 1.02
    right = 100 * (0.05 + math.log(1e5) / 100) ** 2  # The best control is constant.
    assert abs(solution.objective - right) <= 3 * solution.error <= 0.06 * right
