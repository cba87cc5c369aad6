"""A few draws of benchmarks/invariance.py, and that its judge can say no."""

import pytest

from benchmarks.variants import draw, trial
from benchmarks.variants.wording import Wording


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 2, 7, 16, 21])
def test_random_problems_in_other_words(index):
    assert trial(draw(index), index).verdict == "agrees"


def test_a_change_that_matters_is_found(monkeypatch):
    worded = Wording.problem

    def with_another_seed(wording, plan):
        problem = worded(wording, plan)
        return problem.set(x=1.1 * plan.initial["x"]) if wording.start else problem

    monkeypatch.setattr(Wording, "problem", with_another_seed)
    assert trial(draw(26), 26, ["start"]).verdict == "differs"
