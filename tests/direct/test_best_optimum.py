"""The default finds the best of several local optima, and `verify` refutes the others."""

import json
import logging
import math
from functools import cache

import numpy as np
import pytest
from known import HERE, problem, solved
from scipy.optimize import minimize_scalar

import tbnlp
from benchmarks.epidemics import draw

BEST_KNOWN = {
    "ride-the-cap": 304.18715,
    "waves-held-monthly": 1.948137,
    "two-wells-saddle": 0.781115,
    "two-wells-coarse": 0.904685,
}
POOR = {"ride-the-cap": 306.925, "waves-held-monthly": 2.05617}
"""The optima that the middle of the control's range leads to."""


def tilted_wells(tilt, **keys):
    """x' = u never matters, so the optimum is u at the lower minimum of a quartic, at all times."""
    return tbnlp.Problem(
        horizon=1,
        parameters={"tilt": tilt},
        states={"x": 0},
        dynamics={"x": "u"},
        minimize="final((x^2 - 1)^2 + tilt*x) + integral((u - 0.1)^2)/100",
        **{"controls": {"u": [-2, 2]}} | keys,
    )


def in_well(tilt, side):
    """A constant u is best for any final x, by Jensen's inequality."""

    def cost(x):
        return (x**2 - 1) ** 2 + tilt * x + (x - 0.1) ** 2 / 100

    return minimize_scalar(cost, bounds=sorted([0.5 * side, 2 * side]), options={"xatol": 1e-10}).fun


@cache
def in_poor_well():
    return tbnlp.solve(tilted_wells(0.2), guess=tbnlp.simulate(tilted_wells(0.2), {"u": 1}), starts=1)


def statuses(report):
    return {check.name: check.status for check in report.checks}


def assert_is(solution, right, room=0):
    assert abs(solution.objective - right) <= 3 * solution.error + room + 1e-9
    assert solution.error <= 0.02 * abs(right)


@pytest.mark.slow
@pytest.mark.parametrize("name", BEST_KNOWN)
def test_the_default_finds_the_best_known_optimum(name):
    solution = solved(f"optima/{name}")
    assert_is(solution, BEST_KNOWN[name], room=1e-6 * BEST_KNOWN[name])
    assert solution.error < 1e-3 * solution.objective
    if name in POOR:
        assert solution.minima == pytest.approx([BEST_KNOWN[name], POOR[name]], rel=1e-5)
        assert "local optima" in repr(solution)


@pytest.mark.slow
@pytest.mark.parametrize("name", POOR)
def test_a_poor_optimum_is_refuted_though_it_meets_the_principle(name):
    poor = solved(f"optima/{name}", starts=1)
    assert_is(poor, POOR[name], room=1e-3)
    report = tbnlp.verify(poor)
    assert [name for name, status in statuses(report).items() if status == "failed"] == ["other optima"]
    assert report.optimum.objective == pytest.approx(BEST_KNOWN[name], rel=2e-5)
    assert "still a local optimum" in repr(report)
    assert tbnlp.verify(solved(f"optima/{name}")).verdict == "verified"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-wells-saddle", "two-wells-coarse"])
def test_the_straight_way_between_two_wells_is_refuted(name):
    level = problem(f"optima/{name}").replace(controls={"q": {"active": False}})
    straight = tbnlp.solve(level.replace(controls={"p": {"guess": "0.5/cosh(t - 20)^2"}}), tol=1e-3, starts=1)
    assert straight.objective == pytest.approx(1, abs=3e-3)
    curves = {"p": (straight.t, straight["p"]), "q": 0}
    assert tbnlp.verify(tbnlp.simulate(problem(f"optima/{name}"), curves)).verdict == "refuted"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tbnlp.AccuracyWarning")
def test_no_error_excuses_controls_that_cost_far_more():
    rough = tbnlp.solve(problem("optima/two-wells-coarse"), scheme="gauss", steps=6, starts=1)
    assert rough.objective - BEST_KNOWN["two-wells-coarse"] < 3 * rough.error
    assert statuses(tbnlp.verify(rough))["cost"] == "failed"


@pytest.mark.filterwarnings("ignore::tbnlp.AccuracyWarning")
def test_a_rough_answer_is_not_refuted_by_a_share_of_an_optimum_of_zero():
    rough = tbnlp.solve(problem("fractional-exact"), steps=5)
    assert rough.replayed > 0.01
    assert tbnlp.verify(rough).verdict == "undecided"


@pytest.mark.parametrize("options", [{}, {"tol": 1e-7}, {"steps": 60}, {"scheme": "gauss", "steps": 3}])
def test_every_scheme_leaves_the_basin_of_its_guess(options):
    solution = tbnlp.solve(tilted_wells(0.2), guess=in_poor_well(), **options)
    assert_is(solution, in_well(0.2, -1))
    assert solution.minima == pytest.approx([in_well(0.2, -1), in_well(0.2, 1)], abs=1e-6)
    assert solution.steps == options.get("steps", solution.steps)
    assert solution.search.endswith("it is the best of 2 local optima.")


def test_a_single_start_stays_near_its_guess_and_says_so():
    assert_is(in_poor_well(), in_well(0.2, 1))
    assert len(in_poor_well().minima) == 1
    assert "no search" in in_poor_well().search


def test_verify_tells_a_local_optimum_from_the_best_and_from_none():
    wells = tilted_wells(0.2)
    local = tbnlp.verify(in_poor_well())
    assert (local.verdict, local.is_global) == ("refuted", False)
    assert "still a local optimum" in repr(local)
    assert local.optimum.objective == pytest.approx(in_well(0.2, -1), abs=1e-6)

    as_table = tbnlp.verify(tbnlp.simulate(wells, {"u": float(in_poor_well()["u"][1])}))
    assert [name for name, status in statuses(as_table).items() if status == "failed"] == ["other optima"]
    assert "no local optimum either" in repr(tbnlp.verify(tbnlp.simulate(wells, {"u": "0.5 + t"})))

    best = tbnlp.verify(local.optimum)
    assert (best.verdict, best.is_global, best.to_dict()["is_global"]) == ("verified", False, False)
    assert "a local optimum, and the best that was found" in repr(best)


def test_mirror_images_do_not_refute_each_other():
    mirrored = tilted_wells(0).replace(minimize="final((x^2 - 1)^2) + integral(u^2)/100")
    for side in (1, -1):
        solution = tbnlp.solve(mirrored, guess=tbnlp.simulate(mirrored, {"u": side}))
        assert np.sign(solution["x"][-1]) == side
        assert tbnlp.verify(solution).verdict == "verified"


def test_only_a_verified_optimum_of_a_convex_problem_is_global(caplog):
    with caplog.at_level(logging.INFO, "tbnlp"):
        solution = tbnlp.solve(problem("fractional-lq"))
    assert "other_optima" not in caplog.text
    assert "convex" in solution.search
    report = tbnlp.verify(solution)
    assert report.is_global
    assert "a global optimum" in repr(report)
    assert not tbnlp.verify(tbnlp.simulate(problem("fractional-lq"), {"u": 0.3})).is_global


def test_a_row_of_a_scan_leaves_its_neighbours_basin():
    tilts = [-0.2, 0.2, 0.21, 0.22]
    wells = tilted_wells(0)
    assert tbnlp.scan(wells, {"tilt": tilts}, tol=1e-6)["objective"] == pytest.approx(
        [min(in_well(tilt, 1), in_well(tilt, -1)) for tilt in tilts], abs=1e-6
    )
    stuck = tbnlp.scan(wells, {"tilt": tilts[:2]}, tol=1e-6, starts=1, guess=in_poor_well())
    assert stuck["objective"][1] == pytest.approx(in_well(0.2, 1), abs=1e-6)


def test_a_scan_with_a_search_takes_no_rows_from_one_without(tmp_path):
    tbnlp.scan(problem("fractional-lq"), {"order": [1]}, steps=20, starts=1, out=tmp_path)
    with pytest.raises(tbnlp.ProblemError, match="different options"):
        tbnlp.scan(problem("fractional-lq"), {"order": [1]}, steps=20, out=tmp_path)


@pytest.mark.parametrize("options", [{}, {"starts": 1}])
def test_a_plateau_is_no_optimum(options):
    solution = solved("optima/saturating-spend", **options)
    assert_is(solution, 0.33278993, room=1e-8)
    assert solution.parameters["k"] == pytest.approx(0.650019, abs=3 * solution.errors["k"] + 1e-6)
    assert len(solution.minima) == 1


def test_a_parameter_that_was_left_on_a_plateau_is_refuted():
    spend = problem("optima/saturating-spend").replace(parameters={"k": {"min": 0, "max": 100, "guess": 50}})
    assert tbnlp.verify(tbnlp.simulate(spend, {"u": 0})).verdict == "refuted"


@pytest.mark.parametrize(
    ("bounds", "cost", "best"),
    [
        ({"min": 0, "max": 100}, "-exp(-(k - 20)^2/8)", 20),
        ({"min": -50, "max": 50, "guess": 40}, "(tanh(k) - 0.5)^2", math.atanh(0.5)),
        ({"min": 0, "guess": 1e4}, "(exp(-k) - 0.5)^2", math.log(2)),
    ],
)
def test_a_plateau_is_probed_along_the_whole_range(bounds, cost, best):
    keys = {"states": {"x": 1}, "controls": {"u": {}}, "dynamics": {"x": "u"}, "parameters": {"k": bounds}}
    flat = tbnlp.Problem(horizon=1, minimize=f"integral(x^2 + u^2) + {cost}", **keys)
    assert tbnlp.solve(flat, tol=1e-7, starts=1).parameters["k"] == pytest.approx(best, abs=1e-4)


def test_a_parameter_whose_best_is_a_plateau_has_that_as_its_error():
    keys = {"states": {"x": 1}, "controls": {"u": {}}, "dynamics": {"x": "u"}}
    saturated = tbnlp.Problem(
        horizon=1, parameters={"k": {"min": 0, "max": 100}}, minimize="integral(x^2 + u^2) + exp(-k)", **keys
    )
    assert tbnlp.solve(saturated, tol=1e-7).errors["k"] > 20


@pytest.mark.slow
def test_waves_that_grow_through_a_delay_are_searched():
    """A single start ends at 4,617,664. Without I(t - tau), the rates show no growth at all."""
    solution = tbnlp.solve(draw(102).problem())
    assert solution.replayed < 2e6


def test_the_search_covers_a_free_parameter():
    keys = {"states": {"x": 1}, "dynamics": {"x": "-(1 + sin(k) + k/20)*x"}}
    waves = tbnlp.Problem(
        horizon=1, parameters={"k": {"min": 0, "max": 16, "guess": 2}}, minimize="final(x)", **keys
    )
    assert tbnlp.solve(waves, starts=1).parameters["k"] < 2
    assert tbnlp.solve(waves).parameters["k"] == pytest.approx(4 * math.pi + math.acos(-1 / 20), abs=1e-3)


def test_the_search_covers_a_free_day():
    """x(day) is sin(day) + day/20, of which the second peak is the higher."""
    keys = {"states": {"x": 0}, "dynamics": {"x": "cos(t) + 1/20"}, "maximize": "x(day)"}
    peaks = tbnlp.Problem(horizon=10, parameters={"day": {"min": 0.1, "max": 9.9, "guess": 2}}, **keys)
    solution = tbnlp.solve(peaks, tol=1e-6)
    days = np.array([2 * math.pi, 0]) + math.acos(-1 / 20)
    assert solution.parameters["day"] == pytest.approx(days[0], abs=1e-3)
    assert solution.minima == pytest.approx(np.sin(days) + days / 20, abs=1e-5)


@pytest.mark.slow
def test_the_command_line_says_what_was_found(cli):
    result = cli("solve", HERE / "cases" / "optima" / "waves-held-monthly.toml", "--json")
    assert json.loads(result.stdout)["minima"] == pytest.approx([1.948137, 2.05617], rel=1e-5)
