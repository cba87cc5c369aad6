"""The table of a study whose rows are solves or simulations, and which can overlay their curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tbnlp.errors import ProblemError
from tbnlp.formulas.tree import canonical
from tbnlp.model.data.references import known_names
from tbnlp.model.problem import values_of
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table, refuse_others
from tbnlp.results.trajectory import Trajectory
from tbnlp.studies.batch import Variant
from tbnlp.studies.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunTable(Table):
    """Each row is a variant of the problem."""

    _variants: Sequence[Variant]
    _outcomes: Sequence[Outcome]

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        """Of columns, or else of states, controls and formulas of them."""
        from tbnlp.reports import curve_families

        formulas = [name for name in names if name in self._default_curves or name not in self._headings]
        if not formulas:
            return super()._figure(names, frame)
        known = known_names(self._problem.to_dict())
        strangers = [name for name in formulas if name.isidentifier() and canonical(name) not in known]
        refuse_others(strangers, [*self._default_curves, *self._headings])
        if columns := [name for name in names if name not in formulas]:
            raise ProblemError(
                f"plot: '{columns[0]}' is a column, and '{formulas[0]}' a curve. Draw them apart."
            )
        return curve_families.overlay(self, self._runs(), formulas, frame)

    def _runs(self) -> list[Trajectory | None]:
        if any(outcome.curves is None and not outcome.failure for outcome in self._outcomes):
            raise ProblemError(
                "plot: this scan has resumed points that were saved without their curves. "
                "Run it again with another folder."
            )
        runs = [*map(self._run, self._variants, self._outcomes)]
        if not any(runs):
            raise ProblemError("plot: every row failed, so there are no curves.")
        return runs

    def _run(self, variant: Variant, outcome: Outcome) -> Trajectory | None:
        if outcome.curves is None:
            return None
        values = values_of(variant.applied_to(self._problem))
        found = outcome.measures | {"horizon": outcome.curves.horizon}
        return outcome.curves.as_trajectory(values.with_chosen({name: found[name] for name in values.chosen}))


class SimulatedTable(RunTable):
    """By default its figure overlays the states."""

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        has_run = any(outcome.curves for outcome in self._outcomes)
        return super()._figure(names or (self._problem.states if has_run else ()), frame)
