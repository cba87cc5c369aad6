"""Which column of a table holds the time, and which each control: by their headings, or else their order."""

from collections.abc import Sequence

from tbnlp.errors import ProblemError
from tbnlp.files.cells import Rows, bare_heading
from tbnlp.files.variables import Sought
from tbnlp.model.problem import Problem

_TIME_HEADINGS = ("t", "time", "times", "tspan", "tout", "year", "years", "month", "months", "day", "days")
"""Where a table has several of these, the first counts."""
_QUOTED = 200
"""A message quotes at most so many characters of a header."""


class Headings:
    """Finds the columns of the time and of the `needed` controls, and gives them in that order.

    `labels` are what a message calls those columns.
    """

    def __init__(self, problem: Problem, needed: Sequence[str]) -> None:
        self.needed = needed
        self.labels = ["the time", *needed]
        self._controls = problem.controls
        self._variables = {*problem.states, *problem.controls, "t"}
        self.sought = Sought(needed, _TIME_HEADINGS, taken=[*problem.states, *problem.controls])

    def is_header(self, row: list[str]) -> bool:
        """Whether a row names every needed control. Where none is needed, no row can be told for a header."""
        return bool(self.needed) and all(self._columns_named(name, row) for name in self.needed)

    def by_name(self, header: list[str]) -> list[int]:
        """The columns under a header."""
        of_controls = [self._columns_named(name, header) for name in self.needed]
        of_time = self._time_columns(header, taken=of_controls)
        columns = []
        for label, (column, *rivals) in zip(self.labels, [of_time, *of_controls], strict=True):
            if rivals:
                raise ProblemError(
                    f"columns {column + 1} and {rivals[0] + 1} could both be {label}. Rename one."
                )
            columns.append(column)
        return columns

    def by_order(self, preamble: Rows, body: Rows) -> list[int]:
        """Without a header, a table has the time, and then the needed controls or else all of them."""
        filled = sorted({k for row in body for k, cell in enumerate(row) if cell})
        if self.needed:
            for row in preamble:
                self._refuse_incomplete_header(row, len(filled))
        for names in (self.needed, self._controls):
            if len(filled) == 1 + len(names):
                of_time, *of_controls = filled
                return [of_time, *(of_controls[names.index(name)] for name in self.needed)]
        raise ProblemError(
            f"there are {len(filled)} columns and no header that names the controls. "
            f"Add one, such as {','.join(['t', *self.needed])}."
        )

    def _columns_named(self, name: str, header: list[str]) -> list[int]:
        """The columns of that very name, or else those that differ in case and are no other variable's."""
        headings = [bare_heading(cell) for cell in header]
        exact = [k for k, heading in enumerate(headings) if heading == name]
        return exact or [
            k
            for k, heading in enumerate(headings)
            if heading.casefold() == name.casefold() and heading not in self._variables
        ]

    def _time_columns(self, header: list[str], taken: list[list[int]]) -> list[int]:
        """Those with a usual heading, or else with T, or else the only one that is no control's."""
        others = [k for k, cell in enumerate(header) if cell and [k] not in taken]
        candidates = [self._columns_named(name, header) for name in _TIME_HEADINGS]
        candidates.append([k for k in others if header[k] == "T"])
        if len(others) == 1:
            candidates.append(others)
        for columns in candidates:
            if columns and columns not in taken:
                return columns
        raise ProblemError(f"there is no time column among {_quoted(header)}. Name it t or time.")

    def _refuse_incomplete_header(self, row: list[str], column_count: int) -> None:
        """A row above the numbers is meant as a header if it fills every column, or names a control."""
        cells = [cell for cell in row if cell]
        named = [name for name in self._controls if self._columns_named(name, row)]
        if len(cells) == column_count or (named and len(cells) > 1):
            missing = ", ".join(name for name in self.needed if name not in named)
            raise ProblemError(
                f"there is no column for the control {missing}; the columns are {_quoted(cells)}. "
                "Add it, or rename one."
            )


def _quoted(cells: list[str]) -> str:
    return ", ".join(cells)[:_QUOTED]
