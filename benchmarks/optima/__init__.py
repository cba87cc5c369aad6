"""Whether tbnlp finds a random epidemic's best optimum: `contest(draw(17), stored(draw(17))).verdict`."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import tbnlp

from ..epidemics.costs import Truth, controls_of, truth
from ..epidemics.integrator import JudgeError
from ..epidemics.judge import Answer, fault_of_cap, fault_of_estimate
from ..epidemics.model import Draw
from .draws import draw
from .multistart import SAME_COST, Reference, reference
from .references import store, stored

__all__ = ["Contest", "Reference", "Standing", "contest", "draw", "reference", "standing", "store", "stored"]

Standing = Literal["within", "cheaper", "dearer", "breach", "refused", "crashed", "unjudged"]


@dataclass(frozen=True, kw_only=True)
class Contest:
    """How one solve did against the reference. `seconds` is the solve's processor time."""

    verdict: Standing
    seconds: float = 0.0
    description: str = ""
    reference: Reference | None = None
    message: str = ""
    method: str | None = None
    minima: int | None = None
    objective: float | None = None
    error: float | None = None
    true_cost: float | None = None
    estimate_holds: bool | None = None


def standing(drawn: Draw, true: Truth, best: Reference) -> Standing:
    """The verdict on controls with this true cost and peak."""
    if fault_of_cap(drawn, true):
        return "breach"
    if true.cost < (1 - SAME_COST) * best.cost:
        return "cheaper"
    return "within" if true.cost <= (1 + SAME_COST) * best.cost else "dearer"


def contest(
    drawn: Draw, best: Reference, *, solved: Callable[[Contest], object] | None = None, **options: Any
) -> Contest:
    """Solve with these options of `tbnlp.solve`, and judge. `solved` gets the contest before it is judged.

    Of the solver's exceptions only SolveError is caught, since any other is a bug.
    """
    problem = drawn.problem()
    result = Contest(verdict="unjudged", description=drawn.description(), reference=best)
    solve = tbnlp.solve  # Loading its code is not timed.
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = solve(problem, **options)
        except tbnlp.SolveError as error:
            return replace(result, verdict="refused", seconds=time.process_time() - start, message=str(error))
    result = replace(
        result,
        seconds=time.process_time() - start,
        message=" ".join(str(each.message) for each in caught),
        method=solution.method,
        minima=len(solution.minima),
        objective=solution.objective,
        error=solution.error,
    )
    if solved is not None:
        solved(result)
    try:
        controls = controls_of(drawn, solution)
        true = truth(drawn, controls)
    except JudgeError as error:
        return replace(result, message=f"the judge failed: {error}")
    cap_price = solution.shadow_prices.get("cap", 0.0)
    answer = Answer(
        objective=solution.objective, error=solution.error, controls=controls, cap_price=cap_price
    )
    return replace(
        result,
        verdict=standing(drawn, true, best),
        message=f"{fault_of_cap(drawn, true)} {result.message}".strip(),
        true_cost=true.cost,
        estimate_holds=not fault_of_estimate(drawn, answer, true),
    )
