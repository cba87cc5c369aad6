"""Which column or row of a table holds the time, and which each control: by name, or else by order."""

from collections.abc import Callable, Sequence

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

    def is_time(self, cell: str) -> bool:
        return any(self._columns_named(heading, [cell]) for heading in _TIME_HEADINGS)

    def is_control(self, cell: str) -> bool:
        """Whether a cell names a needed one."""
        return any(self._columns_named(name, [cell]) for name in self.needed)

    def by_name(self, header: list[str]) -> list[int]:
        """The columns under a header."""
        return self._places(header, lambda column: f"column {column + 1}", is_header=True)

    def by_label(self, labels: list[str], place: Callable[[int], str]) -> list[int]:
        """The rows with these labels. `place` tells where a user finds a row."""
        missing = [name for name in self.needed if not self._columns_named(name, labels)]
        if missing:
            raise ProblemError(
                f"there is no row for the control {', '.join(missing)}; the rows are {_quoted(labels)}. "
                "Add it, or rename one."
            )
        return self._places(labels, place, is_header=False)

    def by_order(self, preamble: Rows, body: Rows) -> list[int]:
        """The columns of a table without a header."""
        filled = sorted({k for row in body for k, cell in enumerate(row) if cell})
        if self.needed:
            for row in preamble:
                self._refuse_incomplete_header(row, len(filled))
        columns = self.in_order(filled)
        if columns is None:
            raise ProblemError(
                f"there are {len(filled)} columns and no header that names the controls. "
                f"Add one, such as {','.join(['t', *self.needed])}. If the curves are rows, start each with "
                "its name."
            )
        return columns

    def in_order(self, places: list[int]) -> list[int] | None:
        """Without names, a table has the time, and then the needed controls or else all of them."""
        for names in (self.needed, self._controls):
            if len(places) == 1 + len(names):
                of_time, *of_controls = places
                return [of_time, *(of_controls[names.index(name)] for name in self.needed)]
        return None

    def may_head(self, row: list[str], column_count: int) -> bool:
        """A row above the numbers is meant as a header if it fills every column, or names a control."""
        cells = [cell for cell in row if cell]
        names_control = any(self._columns_named(name, row) for name in self._controls)
        return len(cells) == column_count or (names_control and len(cells) > 1)

    def _places(self, names: list[str], place: Callable[[int], str], *, is_header: bool) -> list[int]:
        """Where the time and each control is among the names of columns or of rows.

        The only other column is the time. The only other row is not, since it may list a state's bounds.
        """
        of_controls = [self._columns_named(name, names) for name in self.needed]
        others = [k for k, name in enumerate(names) if name and [k] not in of_controls]
        candidates = [self._columns_named(heading, names) for heading in _TIME_HEADINGS]
        candidates.append([k for k in others if names[k] == "T"])
        if is_header and len(others) == 1:
            candidates.append(others)
        of_time = next((each for each in candidates if each and each not in of_controls), None)
        if of_time is None:
            kind = "column" if is_header else "row"
            raise ProblemError(f"there is no time {kind} among {_quoted(names)}. Name it t or time.")
        places = []
        for label, (first, *rivals) in zip(self.labels, [of_time, *of_controls], strict=True):
            if rivals:
                raise ProblemError(
                    f"{place(first)} and {place(rivals[0])} could both be {label}. Rename one."
                )
            places.append(first)
        return places

    def _columns_named(self, name: str, header: list[str]) -> list[int]:
        """The columns of that very name, or else those that differ in case and are no other variable's."""
        headings = [bare_heading(cell) for cell in header]
        exact = [k for k, heading in enumerate(headings) if heading == name]
        return exact or [
            k
            for k, heading in enumerate(headings)
            if heading.casefold() == name.casefold() and heading not in self._variables
        ]

    def _refuse_incomplete_header(self, row: list[str], column_count: int) -> None:
        if self.may_head(row, column_count):
            missing = ", ".join(name for name in self.needed if not self._columns_named(name, row))
            raise ProblemError(
                f"there is no column for the control {missing}; the columns are {_quoted(row)}. "
                "Add it, or rename one."
            )


def _quoted(cells: list[str]) -> str:
    return ", ".join(filter(None, cells))[:_QUOTED]
