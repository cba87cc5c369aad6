"""Every set of controls as a strategy, and their cost-effectiveness."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

from tbnlp import limits
from tbnlp.errors import Error, ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.interrupts import interruptible
from tbnlp.model.data import schema
from tbnlp.model.data.slots import own_name, untaken
from tbnlp.model.problem import Problem, active_controls, values_of
from tbnlp.model.symbolic import Query
from tbnlp.results.frame import Frame
from tbnlp.simulation.simulate import simulate
from tbnlp.studies.batch import Batch, Progress, WithControls
from tbnlp.studies.cost_effectiveness import Placed, frontier
from tbnlp.studies.outcome import Number, Outcome, tabulated_constants
from tbnlp.studies.run_table import RunTable
from tbnlp.studies.tabulate import Cell, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Economics(NamedTuple):
    """A problem that has the cost and the burden among its measures, and the names of those two."""

    problem: Problem
    cost: str
    burden: str


@dataclass(frozen=True)
class _Comparison:
    """The outcome of each strategy, and the reference: that of having no control."""

    outcomes: Sequence[Outcome]
    reference: Outcome

    def measure(self, name: str) -> list[Number]:
        return [outcome.measure(name) for outcome in self.outcomes]

    def change_in_objective(self) -> list[Number]:
        return self._changes(lambda outcome: outcome.objective_with_error)

    def change_in_measure(self, name: str) -> list[Number]:
        return self._changes(lambda outcome: outcome.measure(name))

    def _changes(self, quantity: Callable[[Outcome], Number]) -> list[Number]:
        changes = []
        for outcome in self.outcomes:
            change = quantity(outcome) - quantity(self.reference)
            # Against itself, the reference's error cancels.
            changes.append(Number(change.value, error=0.0) if outcome is self.reference else change)
        return changes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparisonTable(RunTable):
    """With a cost and a burden, its figure ends in the cost-effectiveness plane, whose name is "plane"."""

    _extra_costs: Sequence[Number]

    @property
    def _plane(self) -> str:
        return untaken(self._problem.to_dict(), "plane")

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        from tbnlp.reports import plane

        own = self._plane
        if own in names and not self._extra_costs:
            raise ProblemError("plot: the plane needs a cost and a burden. Give both to compare.")
        if not self._extra_costs or (names and own not in names):
            return super()._figure(names, frame)
        averted, dominance = self[self._own["averted"]], self[self._own["dominance"]]
        strategies = [
            Placed(row, averted[row], extra.value, is_dominated=bool(dominance[row]))
            for row, extra in enumerate(self._extra_costs)
            if math.isfinite(averted[row] + extra.value)
        ]
        columns = self._numeric([name for name in names or self._results if name != own])
        return plane.figure(self, columns, strategies, frame)


@interruptible()
def compare(
    problem: Problem,
    *,
    cost: str | None = None,
    burden: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> ComparisonTable:
    """Solve with every set of the active controls, the empty one first, and show the change against that.

    `cost` and `burden` are functionals. With them come the burden averted, the extra cost for each unit of
    it (ACER), and the same against the next cheaper strategy that is not dominated (ICER). Other keywords
    are those of `scan`.
    """
    strategies = _strategies(problem)
    economics = economics_of(problem, cost, burden)
    measured = economics.problem if economics else problem
    outcomes = Batch(measured, options, describe=Outcome.with_curves).solve(
        strategies, executor=executor, progress=progress
    )

    # Having no control may break a constraint, and is the reference all the same. With a free parameter
    # there is then no one such outcome.
    uncontrolled = outcomes[0]
    is_simulated = uncontrolled.failure and not tabulated_constants(problem)
    comparison = _Comparison(outcomes, _simulated(measured) if is_simulated else uncontrolled)

    measures = values_of(problem).model.measures.names
    columns: dict[str, Sequence[Cell]] = {"change": comparison.change_in_objective()}
    for name in measures:
        columns[f"change in {name}"] = comparison.change_in_measure(name)
    if economics:
        columns |= _economic_columns(comparison, economics)
    heading = own_name("controls", [*measures, *tabulated_constants(problem)])
    table = tabulate(problem, [{heading: strategy.names} for strategy in strategies], outcomes, columns)
    extra_costs = comparison.change_in_measure(economics.cost) if economics else []
    return ComparisonTable(**vars(table), _variants=strategies, _outcomes=outcomes, _extra_costs=extra_costs)


def _strategies(problem: Problem) -> list[WithControls]:
    """Every set of the active controls, from the smallest up."""
    names = [problem.controls[k] for k in active_controls(problem)]
    if 2 ** len(names) > limits.ROWS:
        raise ProblemError(f"compare: {len(names)} controls make too many sets. Choose some with only.")
    return [WithControls(chosen) for size in range(len(names) + 1) for chosen in combinations(names, size)]


def economics_of(problem: Problem, cost: str | None, burden: str | None) -> _Economics | None:
    """Make the cost and the burden measures of the problem, which gives them error estimates."""
    if cost is None and burden is None:
        return None
    if cost is None or burden is None:
        raise ProblemError("cost, burden: cost-effectiveness needs both. Give the other too.")
    model = values_of(problem).model
    users_measures = model.data.get("measures", {})

    def checked_formula(given: str, place: str) -> float | str:
        """A measure's name stands for its formula. A mistake is reported under the option's name."""
        formula = schema.scalar(users_measures.get(str(given), given), place)
        Query(model, {place: parse(formula, place)})
        return formula

    cost_name = own_name("the cost", users_measures)
    burden_name = own_name("the burden", users_measures)
    added = {cost_name: checked_formula(cost, "cost"), burden_name: checked_formula(burden, "burden")}
    return _Economics(problem.replace(measures=added), cost_name, burden_name)


def _simulated(problem: Problem) -> Outcome:
    """The outcome with every control at its baseline, whatever the constraints say."""
    try:
        return Outcome.of(simulate(problem))
    except Error as error:
        return Outcome.failed(error)


def _economic_columns(comparison: _Comparison, economics: _Economics) -> dict[str, Sequence[Cell]]:
    costs = comparison.measure(economics.cost)
    burdens = comparison.measure(economics.burden)
    extra_costs = comparison.change_in_measure(economics.cost)
    # A plain minus would leave the reference with -0.
    averted = [Number(0.0, 0.0) - change for change in comparison.change_in_measure(economics.burden)]
    efficient = frontier(costs, effects=[-burden for burden in burdens])
    return {
        "cost": costs,
        "burden": burdens,
        "averted": averted,
        "ACER": [extra / effect for extra, effect in zip(extra_costs, averted, strict=True)],
        "ICER": efficient.icers,
        "dominance": efficient.dominance,
    }
