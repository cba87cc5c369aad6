"""The tables of scans that do not optimise, each with a figure of its own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tbnlp.epidemic.branches import Family
from tbnlp.epidemic.steady import SAME_SHARE
from tbnlp.epidemic.thresholds import Diagram, diagram
from tbnlp.errors import ProblemError, suggest
from tbnlp.files.disk import PathLike
from tbnlp.model.problem import Problem
from tbnlp.results.table import Table, own_names
from tbnlp.studies.outcome import UNDEFINED, Curves, Number, Outcome
from tbnlp.studies.tabulate import Cell, filled, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Inputs = Sequence[Mapping[str, Any]]
Names = Iterable[str] | str | None

_MOST_DIAGRAMS = 4
"""More in one panel could not be told apart."""


def chosen_names(given: Names, default: Sequence[str], known: Sequence[str]) -> list[str]:
    """The panels that a user asks for."""
    names = [given] if isinstance(given, str) else list(given or default)
    for name in names:
        if name not in known:
            raise ProblemError(f"plot: there is no '{name}' to draw. {suggest(str(name), known)}")
    return names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedTable(Table):
    """A row for each simulation."""

    _problem: Problem
    _curves: Sequence[Curves | None]

    @classmethod
    def of(cls, problem: Problem, inputs: Inputs, outcomes: Sequence[Outcome]) -> "SimulatedTable":
        table = tabulate(problem, inputs, outcomes)
        return cls(**vars(table), _problem=problem, _curves=[outcome.curves for outcome in outcomes])

    def plot(self, path: PathLike | None = None, *, columns: Names = None) -> "Figure":
        """The curves of all rows overlaid. `columns` names states and controls, or else results."""
        from tbnlp.reports import curve_families, plots

        variables = [*self._problem.states, *self._problem.controls]
        names = chosen_names(columns, self._problem.states, [*variables, *self._headings])
        if not set(names) <= set(variables):
            return super().plot(path, columns=names)
        inputs = {name: self[name] for name in self._inputs}
        return plots.finish(curve_families.overlay(self._problem, names, inputs, self._curves), path)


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
        return cls(**vars(filled(problem.title, cells, tuple(inputs[0]), (own["R0"],), own)))

    def plot(self, path: PathLike | None = None, *, columns: Names = None) -> "Figure":
        """R0 as curves, or over two numbers as a contour plot, with the line R0 = 1."""
        from tbnlp.reports import charts, plots

        chosen_names(columns, self._results, self._results)
        inputs = {name: self[name] for name in self._inputs}
        return plots.finish(charts.r0_figure(inputs, self[self._own["R0"]], self.title), path)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EquilibriumTable(Table):
    """A row for each equilibrium at each point. A point without any has one row, which says so."""

    _problem: Problem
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
        table = filled(problem.title, cells, tuple(inputs[0]), tuple(states.values()), own)
        return cls(**vars(table), _problem=problem, _controls=controls, _states=states)

    def plot(self, path: PathLike | None = None, *, columns: Names = None) -> "Figure":
        """The bifurcation diagram of the infected states, or of these. Stable branches are solid."""
        from tbnlp.reports import bifurcation, charts, plots

        infected = self._problem.to_dict().get("epidemic", {}).get("infected", ())
        default = [name for name in self._states if name in infected] or [*self._states]
        names = chosen_names(columns, default or self._problem.states[:1], self._problem.states)
        inputs = {name: self[name] for name in self._inputs}
        across = charts.main_axis(inputs)
        diagrams = self._diagrams(across)
        if diagrams is None:
            levels = {name: self[self._states[name]] for name in names if name in self._states}
            figure = bifurcation.of_rows(
                self._problem, across, inputs[across], levels, self[self._own["stable"]]
            )
        else:
            labelled = {charts.assignments(dict(held)): each for held, each in diagrams.items()}
            figure = bifurcation.of_branches(self._problem, across, names, labelled)
        return plots.finish(figure, path)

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
