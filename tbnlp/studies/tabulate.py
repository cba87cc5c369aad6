"""The table of a study, from the outcomes of its solves."""

from collections.abc import Mapping, Sequence
from typing import Any

from tbnlp.model.problem import Problem, values_of
from tbnlp.results.table import Table, own_names
from tbnlp.studies.batch import Number, Outcome, tabulated_constants

Cell = Number | str | None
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

    rows = []
    errors = []
    for k, (given, outcome) in enumerate(zip(inputs, outcomes, strict=True)):
        cells = {
            **given,
            headings["objective"]: outcome.objective_with_error,
            headings["error"]: outcome.error,
            **{name: outcome.measure(name) for name in measures},
            **{headings[name]: column[k] for name, column in computed.items()},
            headings["failure"]: outcome.failure,
            headings["note"]: " ".join(outcome.notes) or None,
        }
        rows.append({name: cell.value if isinstance(cell, Number) else cell for name, cell in cells.items()})
        errors.append({name: cell.error for name, cell in cells.items() if isinstance(cell, Number)})
    return Table(
        rows=rows,
        errors=errors,
        title=problem.title,
        _inputs=input_names,
        _results=(headings["objective"], *measures),
        _own=headings,
    )
