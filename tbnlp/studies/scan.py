"""Solve, simulate or analyse a problem over a grid of values. Each job has a table with its own figure."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tbnlp import limits
from tbnlp.epidemic.branches import Family
from tbnlp.epidemic.steady import SAME_SHARE
from tbnlp.epidemic.thresholds import Diagram, diagram
from tbnlp.errors import ProblemError, suggest
from tbnlp.files.disk import PathLike
from tbnlp.interrupts import interruptible
from tbnlp.model.data.readers import one_of, scalar
from tbnlp.model.data.schema import operator_name
from tbnlp.model.problem import Problem, statement_of, values_of
from tbnlp.model.ranges import settable_name
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import breakpoint_mesh
from tbnlp.results.frame import Frame
from tbnlp.results.table import Table, refuse_others
from tbnlp.studies.batch import Batch, WithValues
from tbnlp.studies.jobs import ChunkedJob, Equilibria, ReproductionNumbers, Simulations
from tbnlp.studies.journal import Progress, outcomes_of
from tbnlp.studies.outcome import UNDEFINED, Number, Outcome
from tbnlp.studies.tabulate import Cell, Inputs, RunTable, filled, own_names, tabulate
from tbnlp.typesetting.words import Words

if TYPE_CHECKING:
    from tbnlp.reports.plots import Panels

Axes = dict[str, list[Any]]
"""The distinct values of each name that is scanned: numbers, or texts that describe the operator."""

_CHUNKED: dict[str, type[ChunkedJob]] = {
    "simulate": Simulations,
    "r0": ReproductionNumbers,
    "equilibria": Equilibria,
}
"""The jobs that do not optimise."""
_PROBE = 1e-3
"""The change by which a number is tried. Any change serves that rounding does not swallow."""

_MOST_DIAGRAMS = 4
"""More in one panel could not be told apart."""


@interruptible()
def scan(
    problem: Problem,
    grid: Mapping[str, Iterable[Any]],
    *,
    job: str = "solve",
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Table:
    """Solve, simulate or analyse a problem at every combination of some values.

    Parameters
    ----------
    problem : Problem
        Its other numbers stay as they are.
    grid : mapping
        A list of values for each name that `Problem.set` takes. The last name varies fastest.
    job : {"solve", "simulate", "r0", "equilibria"}
        What is done at each point.
    executor : concurrent.futures.Executor, optional
        Processes or a Dask cluster to work on. By default, this process works alone.
    out : str or path, optional
        A folder that keeps each point as it finishes. The same call then resumes.
    progress : callable, optional
        Is called with the number of points that are done, and their total.
    **options
        Those of the function that `job` names, such as `tol`.

    Returns
    -------
    Table
        A row for each point, or for each equilibrium. A point that fails is a row that says why.

    Examples
    --------
    >>> import tbnlp
    >>> problem = tbnlp.Problem(
    ...     horizon=1,
    ...     parameters={"B": 1},
    ...     states={"x": 1},
    ...     controls={"u": {}},
    ...     dynamics={"x": "u"},
    ...     minimize="integral(x^2 + B*u^2)",
    ... )
    >>> table = tbnlp.scan(problem, {"B": [1, 4]}, tol=1e-6)
    >>> [round(objective, 4) for objective in table["objective"]]
    [0.7616, 0.9242]
    """
    work: Batch | ChunkedJob
    if one_of("solve", *_CHUNKED)(job, "job") == "solve":
        work = Batch(problem, options, describe=Outcome.with_curves)
    else:
        work = _CHUNKED[job].checked(problem, options, job)
    axes = _checked_axes(problem, grid)
    inputs = _combinations(axes)
    by_point = outcomes_of(work, _chains(problem, axes), executor, out, progress)
    points = [WithValues(values) for values in inputs]
    outcomes = [by_point[point] for point in points]
    if isinstance(work, ReproductionNumbers):
        return R0Table(problem, inputs, outcomes)
    if isinstance(work, Equilibria):
        return EquilibriumTable(problem, inputs, outcomes, work.controls)
    shows_states = job == "simulate" and any(outcome.curves for outcome in outcomes)
    shown = statement_of(problem).members.gathered(problem.states)
    table = tabulate(work.problem, inputs, outcomes)
    return RunTable(table, points, outcomes, shown=shown if shows_states else ())


def _checked_axes(problem: Problem, grid: object) -> Axes:
    """The user's grid, with its formulas evaluated and with no value twice."""
    if not isinstance(grid, Mapping) or not grid:
        raise ProblemError(f"scan: got {grid!r:.60}, expected names and values, as in {{'B': [0.1, 1]}}.")
    values = values_of(problem)
    statement = statement_of(problem)

    axes: Axes = {}
    for written, given in grid.items():
        name = settable_name(statement, written, "scan")
        if name in axes:
            raise ProblemError(f"scan: '{name}' is given twice. {suggest(name, statement.settable)}")
        entries = given if np.iterable(given) and not isinstance(given, str) else [given]
        axes[name] = list(dict.fromkeys(_read_axis(values, name, entries)))

    count = math.prod(map(len, axes.values()))
    if not 0 < count <= limits.ROWS:
        raise ProblemError(f"scan: the grid has {count:,} points; it needs from 1 to {limits.ROWS:,}.")
    return axes


def _read_axis(values: ProblemValues, name: str, entries: Iterable[Any]) -> list[Any]:
    """A normalization stays a formula, since each point and each state has an order of its own."""
    place, is_users_name = f"scan over {name}", name in values.model.slots
    if name == "operator" and not is_users_name:
        return [operator_name(entry, place) for entry in entries]
    if name == "normalization" and not is_users_name:
        factors = [scalar(entry, place) for entry in entries]
        has_formula = any(isinstance(factor, str) for factor in factors)
        return [str(factor) for factor in factors] if has_formula else factors
    return [values.number(entry, place) for entry in entries]


def _combinations(axes: Axes) -> list[dict[str, Any]]:
    """Every choice of one value from each axis. The last varies fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _chains(problem: Problem, axes: Axes) -> list[list[WithValues]]:
    """Runs of neighbours along one axis.

    They do not depend on the executor, so neither do the rows. About sqrt(n) runs of sqrt(n) points leave
    work for many workers, and most points with a neighbour to start from.
    """
    # The longest axis that leaves the NLP as it is; failing that, the longest of all.
    numeric = [name for name in axes if not isinstance(axes[name][0], str)]
    varying = [name for name in numeric if len(axes[name]) > 1] or list(axes)
    preferred = [name for name in varying if _keeps_nlp(values_of(problem), name)] or varying
    along = max(preferred, key=lambda name: len(axes[name]))
    line = sorted(axes[along])
    # Another operator is no neighbour, and its optimum may be far away.
    length = math.ceil(math.sqrt(math.prod(map(len, axes.values())))) if along in numeric else 1
    stretches = [line[first : first + length] for first in range(0, len(line), length)]
    other_axes = {name: values for name, values in axes.items() if name != along}
    return [
        [WithValues({**held, along: value}) for value in stretch]
        for held in _combinations(other_axes)
        for stretch in stretches
    ]


def _keeps_nlp(values: ProblemValues, name: str) -> bool:
    """Whether this number can change without a change in the matrices of a scheme."""
    if name not in values.model.slots:  # The operator, its normalization, or a start that is not stated.
        return False
    moved = values.moved(name, _PROBE)
    return (
        moved.operators == values.operators
        and moved.lags == values.lags
        and moved.duration == values.duration
        and np.array_equal(breakpoint_mesh(moved), breakpoint_mesh(values))
    )


class R0Table(Table):
    """A row for each R0."""

    def __init__(self, problem: Problem, inputs: Inputs, outcomes: Sequence[Outcome]) -> None:
        own = own_names(["R0", "failure", "note"], inputs[0])
        cells = [
            {**given, own["R0"]: outcome.r0_with_error, **_remarks(own, outcome)}
            for given, outcome in zip(inputs, outcomes, strict=True)
        ]
        super().__init__(replace(filled(problem, cells, tuple(inputs[0]), (own["R0"],), own), curves=()))

    def _figure(self, names: Sequence[str], frame: Frame) -> "Panels":
        """R0 as curves, or over two numbers as a contour plot, with the line R0 = 1."""
        from tbnlp.reports import charts

        refuse_others(names, self.view.results)
        return charts.of_r0(self.view, frame)


class EquilibriumTable(Table):
    """A row for each equilibrium at each point. A point without any has one row, which says so."""

    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        outcomes: Sequence[Outcome],
        controls: Mapping[str, Any] | None,
    ) -> None:
        shown = {name for outcome in outcomes for found in outcome.equilibria for name in found.state}
        states = own_names([name for name in problem.states if name in shown], inputs[0])
        own = own_names(["kind", "stable", "failure", "note"], [*inputs[0], *states.values()])
        undefined = dict.fromkeys(states.values(), UNDEFINED)
        cells: list[dict[str, Cell]] = []
        for given, outcome in zip(inputs, outcomes, strict=True):
            blank = {**given, **undefined, own["kind"]: None, own["stable"]: None, **_remarks(own, outcome)}
            for found in outcome.equilibria:
                levels = {states[name]: Number(x, SAME_SHARE * abs(x)) for name, x in found.state.items()}
                words = {own["kind"]: found.kind, own["stable"]: found.stable}
                cells.append(blank | levels | words | {own["note"]: found.note or None})
            if not outcome.equilibria:
                cells.append(blank if outcome.failure else blank | {own["note"]: "No equilibrium was found."})
        view = filled(problem, cells, tuple(inputs[0]), tuple(states.values()), own)
        epidemic = statement_of(problem).epidemic
        infected = epidemic.infected if epidemic else ()
        curves = [name for name in states if name in infected] or [*states] or problem.states[:1]
        super().__init__(replace(view, curves=statement_of(problem).members.gathered(curves)))
        self._controls = controls
        self._states = states
        """The heading of each. It differs from the name only where the state's initial value is scanned."""

    def _figure(self, names: Sequence[str], frame: Frame) -> "Panels":
        """The bifurcation diagram of the infected states, or of these. Stable branches are solid."""
        from tbnlp.reports import bifurcation

        states, members = self.view.problem.states, statement_of(self.view.problem).members
        refuse_others(names, [*members.gathered(states), *states])
        names = names or self.view.curves
        if diagrams := self._diagrams(self.view.main_input):
            return bifurcation.of_branches(self.view, names, diagrams, frame)
        columns = {
            name: [self._states[entry] for entry in members.named(name, "show") if entry in self._states]
            for name in names
        }
        return bifurcation.of_rows(self.view, {name: own for name, own in columns.items() if own}, frame)

    def _diagrams(self, across: str) -> dict[Words, Diagram]:
        """By the values of the other inputs. It is empty if those are too many, or leave no range to follow.

        Rows alone would leave a gap at each fold, so the branches are followed between them.
        """
        view = self.view
        values_by_others: dict[tuple[tuple[str, Any], ...], set[Any]] = {}
        for row in self.rows:
            if not row[view.own["failure"]]:
                others = tuple((name, row[name]) for name in view.inputs if name != across)
                values_by_others.setdefault(others, set()).add(row[across])
        has_ranges = all(len(values) > 1 for values in values_by_others.values())
        is_one_number = statement_of(view.problem).members.named(across, "scan") == [across]
        is_one_number &= across not in statement_of(view.problem).indices
        if (
            not (has_ranges and is_one_number)
            or view.is_words(across)
            or len(values_by_others) > _MOST_DIAGRAMS
        ):
            return {}
        diagrams = {}
        for others, values in values_by_others.items():
            held = dict(others)
            problem = view.problem.set(held | {across: min(values)})
            family = Family(problem, across, min(values), max(values), self._controls)
            diagrams[view.described(held, held)] = diagram(family, more_seeds=sorted(values))
        return diagrams


def _remarks(own: Mapping[str, str], outcome: Outcome) -> dict[str, Cell]:
    return {own["failure"]: outcome.failure, own["note"]: outcome.note}
