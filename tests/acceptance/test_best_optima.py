"""The benchmark of best optima: its separate optimiser, its stored references, and a few of its draws."""

from dataclasses import replace

import pytest

import tbnlp
from benchmarks.epidemics.costs import Truth
from benchmarks.epidemics.model import Control, Draw
from benchmarks.optima import Reference, contest, draw, reference, standing, store, stored

WAVES_HELD_MONTHLY = Draw(
    people=1000,
    in_shares=True,
    infectious=1,
    r0=1.848 / 0.7,
    recovery=0.7,
    waning=1 / 52,
    horizon=104,
    hold=4,
    controls=(Control("distancing", 0.6, 0.05),),
)


def test_the_separate_optimiser_finds_the_best_number_of_waves():
    best = reference(WAVES_HELD_MONTHLY)
    assert best.cost == pytest.approx(1.948137, rel=1e-5)
    assert best.optima > 1


@pytest.mark.slow
def test_the_separate_optimiser_agrees_with_gauss_under_a_cap_below_order_one():
    drawn = draw(12)
    assert drawn.cap is not None and drawn.order < 1
    best = reference(drawn)
    assert best.cost == pytest.approx(tbnlp.solve(drawn.problem(), tol=1e-5).objective, rel=1e-3)
    assert best.cost == pytest.approx(stored(drawn).cost, rel=1e-3)


def test_a_reference_is_not_served_for_a_changed_draw(tmp_path):
    file, changed = tmp_path / "references.csv", replace(WAVES_HELD_MONTHLY, r0=2.65)
    store(3, WAVES_HELD_MONTHLY, Reference(1.5, 2, 7), file)
    assert stored(WAVES_HELD_MONTHLY, file) == Reference(1.5, 2, 7)
    assert stored(changed, file) is None
    store(3, changed, Reference(1.6, 1, 50), file)
    assert stored(WAVES_HELD_MONTHLY, file) is None


@pytest.mark.parametrize(
    ("cost", "peak", "verdict"),
    [(100.4, 0.101, "within"), (100.6, 0.1, "dearer"), (99.4, 0.1, "cheaper"), (100, 0.103, "breach")],
)
def test_standing(cost, peak, verdict):
    capped = replace(WAVES_HELD_MONTHLY, cap=0.1)
    assert standing(capped, Truth(cost, peak, 0, 0), Reference(100, 1, 50)) == verdict


@pytest.mark.parametrize(
    "index", [24, *(pytest.param(index, marks=pytest.mark.slow) for index in (1, 4, 9, 13, 35))]
)
def test_the_default_finds_the_best_optimum(index):
    drawn = draw(index)
    result = contest(drawn, stored(drawn))
    assert (result.verdict, result.estimate_holds, result.message) == ("within", True, "")
