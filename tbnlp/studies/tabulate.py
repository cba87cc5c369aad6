"""The table of a study, from the outcomes of its points."""

from collections.abc import Mapping, Sequence
from typing import Any

from tbnlp.model.problem import Problem, values_of
from tbnlp.results.table import Table, own_names
from tbnlp.studies.outcome import Number, Outcome, tabulated_constants

Cell = Number | float | str | None
"""What a study can compute for a row. A number comes with its error, which decides its printed digits."""


def tabulate(
    problem: Problem,
    inputs: Sequence[Mapping[str, Any]],
    outcomes: Sequence[Outcome],
    computed: Mapping[str, Sequence[Cell]] | None = None,
) -> Table:
    """A row for each outcome: its inputs, objective, error, free parameters, measures and computed cells.

    `inputs` has for each row the cells that tell it from the others, all under the same headings. `computed`
    has the study's own columns by their headings, each with a cell for every row.
    """
    computed = computed or {}
    input_names = tuple(inputs[0])
    chosen = [name for name in tabulated_constants(problem) if name not in input_names]
    measures = [*chosen, *values_of(problem).model.measures.names]
    headings = own_names(["objective", "error", *computed, "failure", "note"], [*input_names, *measures])

    cells = [
        {
            **given,
            headings["objective"]: outcome.objective_with_error,
            headings["error"]: outcome.error,
            **{name: outcome.measure(name) for name in measures},
            **{headings[name]: column[k] for name, column in computed.items()},
            headings["failure"]: outcome.failure,
            headings["note"]: outcome.note,
        }
        for k, (given, outcome) in enumerate(zip(inputs, outcomes, strict=True))
    ]
    has_objective = values_of(problem).model.objective_formula is not None
    results = (headings["objective"], *measures) if has_objective else tuple(measures)
    return filled(problem, cells, input_names, results, headings)


def filled(
    problem: Problem,
    cells: Sequence[Mapping[str, Cell]],
    inputs: tuple[str, ...],
    results: tuple[str, ...],
    own: Mapping[str, str],
) -> Table:
    """The table with these cells in its rows. `Table` says what the last three are."""
    return Table(
        rows=[{name: c.value if isinstance(c, Number) else c for name, c in row.items()} for row in cells],
        errors=[{name: c.error for name, c in row.items() if isinstance(c, Number)} for row in cells],
        title=problem.title,
        _problem=problem,
        _inputs=inputs,
        _results=results,
        _own=own,
    )
