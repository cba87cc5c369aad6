"""The tables of scans that do not optimise, each with a figure of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tbnlp.epidemic.branches import Family
from tbnlp.epidemic.steady import SAME_SHARE
from tbnlp.epidemic.thresholds import Diagram, diagram
from tbnlp.model.problem import Problem
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table, own_names, refuse_others
from tbnlp.studies.outcome import UNDEFINED, Number, Outcome
from tbnlp.studies.tabulate import Cell, filled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Inputs = Sequence[Mapping[str, Any]]

_MOST_DIAGRAMS = 4
"""More in one panel could not be told apart."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class R0Table(Table):
    """A row for each R0."""

    @classmethod
    def of(cls, problem: Problem, inputs: Inputs, outcomes: Sequence[Outcome]) -> "R0Table":
        own = own_names(["R0", "failure", "note"], inputs[0])
        cells = [
            {**given, own["R0"]: outcome.r0_with_error, **_remarks(own, outcome)}
            for given, outcome in zip(inputs, outcomes, strict=True)
        ]
        return cls(**vars(filled(problem, cells, tuple(inputs[0]), (own["R0"],), own)))

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        """R0 as curves, or over two numbers as a contour plot, with the line R0 = 1."""
        from tbnlp.reports import charts

        refuse_others(names, self._results)
        return charts.r0_figure(self, self._own["R0"], frame)

    @property
    def _default_curves(self) -> list[str]:
        return []


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EquilibriumTable(Table):
    """A row for each equilibrium at each point. A point without any has one row, which says so."""

    _controls: Mapping[str, Any] | None
    _states: Mapping[str, str]
    """The heading of each state. It differs from the name only where the state's initial value is scanned."""

    @classmethod
    def of(
        cls, problem: Problem, inputs: Inputs, outcomes: Sequence[Outcome], controls: Mapping[str, Any] | None
    ) -> "EquilibriumTable":
        shown = {name for outcome in outcomes for rest in outcome.equilibria for name in rest.state}
        states = own_names([name for name in problem.states if name in shown], inputs[0])
        own = own_names(["kind", "stable", "failure", "note"], [*inputs[0], *states.values()])
        undefined = dict.fromkeys(states.values(), UNDEFINED)
        cells: list[dict[str, Cell]] = []
        for given, outcome in zip(inputs, outcomes, strict=True):
            blank = {**given, **undefined, own["kind"]: None, own["stable"]: None, **_remarks(own, outcome)}
            for rest in outcome.equilibria:
                levels = {states[name]: Number(x, SAME_SHARE * abs(x)) for name, x in rest.state.items()}
                words = {own["kind"]: rest.kind, own["stable"]: rest.stable, own["note"]: rest.note or None}
                cells.append(blank | levels | words)
            if not outcome.equilibria:
                cells.append(blank if outcome.failure else blank | {own["note"]: "No equilibrium was found."})
        table = filled(problem, cells, tuple(inputs[0]), tuple(states.values()), own)
        return cls(**vars(table), _controls=controls, _states=states)

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        """The bifurcation diagram of the infected states, or of these. Stable branches are solid."""
        from tbnlp.reports import bifurcation, charts

        refuse_others(names, self._problem.states)
        names = names or self._default_curves
        diagrams = self._diagrams(charts.main_axis(self))
        if diagrams is None:
            columns = {name: self._states[name] for name in names if name in self._states}
            return bifurcation.of_rows(self, columns, self[self._own["stable"]], frame)
        labelled = {self._described(dict(held), dict(held)): each for held, each in diagrams.items()}
        return bifurcation.of_branches(self, names, labelled, frame)

    @property
    def _default_curves(self) -> list[str]:
        infected = self._problem.to_dict().get("epidemic", {}).get("infected", ())
        return (
            [name for name in self._states if name in infected]
            or [*self._states]
            or [self._problem.states[0]]
        )

    def _diagrams(self, across: str) -> dict[tuple[tuple[str, Any], ...], Diagram] | None:
        """By the values of the other inputs. None where there are too many of those, or no range to follow.

        Rows alone would leave a gap at each fold, so the branches are followed between them.
        """
        values_by_others: dict[tuple[tuple[str, Any], ...], set[Any]] = {}
        for row in self.rows:
            if not row[self._own["failure"]]:
                held = tuple((name, row[name]) for name in self._inputs if name != across)
                values_by_others.setdefault(held, set()).add(row[across])
        has_ranges = all(
            len(values) > 1 and not isinstance(min(values), str) for values in values_by_others.values()
        )
        if not (has_ranges and 0 < len(values_by_others) <= _MOST_DIAGRAMS):
            return None
        diagrams = {}
        for held, values in values_by_others.items():
            problem = self._problem.set({**dict(held), across: min(values)})
            family = Family(problem, across, min(values), max(values), self._controls)
            diagrams[held] = diagram(family, more_seeds=sorted(values))
        return diagrams


def _remarks(own: Mapping[str, str], outcome: Outcome) -> dict[str, Cell]:
    return {own["failure"]: outcome.failure, own["note"]: outcome.note}
