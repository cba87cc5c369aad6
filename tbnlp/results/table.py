"""The table that a study returns, with a row for each of its points."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tbnlp.errors import ProblemError, suggest, whole_number
from tbnlp.files import text
from tbnlp.files.disk import PathLike, suffix_of, write_file
from tbnlp.files.exports import write_table
from tbnlp.files.suffixes import FIGURES, TABLES, either
from tbnlp.model.data.slots import own_name
from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import Problem, values_of
from tbnlp.results.frame import Frame, Names, Width, given_names
from tbnlp.results.table_blocks import typeset
from tbnlp.typesetting.latex import fragment
from tbnlp.typesetting.words import R0, Words, assignment, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def own_names(names: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """`own_name` for each of several columns, which also stay apart from each other."""
    used = set(taken)
    headings = {}
    for name in names:
        headings[name] = own_name(name, used)
        used.add(headings[name])
    return headings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Table:
    """`rows` are dicts with the same keys, and `errors` has the estimated errors of each row's numbers.

    A row that failed has NaN for its numbers, and says why under "failure".
    """

    rows: list[dict[str, Any]]
    errors: list[dict[str, float]]
    title: str = ""
    _problem: Problem
    _inputs: tuple[str, ...] = ()
    """The columns that tell the rows apart."""
    _results: tuple[str, ...] = ()
    """The columns that are plotted by default."""
    _own: Mapping[str, str] = field(default_factory=dict)
    """The heading of each column that tbnlp computes, from `own_names`."""

    @property
    def _headings(self) -> list[str]:
        return list(self.rows[0])

    def __getitem__(self, column: str) -> list[Any]:
        """One column."""
        self._refuse_unknown(column)
        return [row[column] for row in self.rows]

    def __iter__(self) -> Iterator[str]:
        """The names of the columns."""
        return iter(self._headings)

    def _refuse_unknown(self, column: str) -> None:
        if column not in self.rows[0]:
            raise ProblemError(f"There is no column '{column}'. {suggest(str(column), self._headings)}")

    @property
    def _telling_inputs(self) -> list[str]:
        """Those that differ between the rows, or all if none does."""
        return [name for name in self._inputs if len(set(self[name])) > 1] or list(self._inputs)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        columns: Names = None,
        show: Names = None,
        width: Width = None,
        log: Names | bool = None,
        title: str | None = None,
    ) -> "Figure":
        """The study's figure, or that of these `columns`. `show` means the same, as in `tbnlp.plot`."""
        from tbnlp.reports import plots

        names = [*given_names(columns, "columns"), *given_names(show, "show")]
        frame = Frame.of(self._figure_title(self.title if title is None else title), width, log)
        return plots.finish(self._figure(names, frame), path)

    def _figure(self, names: Sequence[str], frame: Frame) -> "Figure":
        """Lines, heat maps or bars of these columns, or else of the objective and the measures."""
        from tbnlp.reports import charts

        return charts.table_figure(self, self._numeric(names or self._results), frame)

    def _figure_title(self, title: str) -> str:
        return title

    def _numeric(self, names: Sequence[str]) -> Sequence[str]:
        for name in names:
            if not all(isinstance(cell, float) for cell in self[name]):
                raise ProblemError(f"plot: the column '{name}' does not hold numbers.")
        return names

    @property
    def _default_curves(self) -> list[str]:
        return [*self._problem.controls, *self._problem.states]

    def latex(self, *, columns: Names = None, digits: int | None = None) -> str:
        """A `tabular` with booktabs' rules, or several where one would not fit an article's page.

        A result has at most `digits` significant digits, and never more than its error supports.
        """
        names = given_names(columns, "columns")
        for name in names:
            self._refuse_unknown(name)
        if digits is not None:
            digits = whole_number("digits", digits, least=1, most=text.MOST_DIGITS)
        return fragment(typeset(self, names, digits))

    def to_dict(self) -> dict[str, Any]:
        """The table as plain data."""
        return text.json_ready({"title": self.title, "rows": self.rows, "errors": self.errors})

    def to_frame(self) -> "DataFrame":
        """The rows as a pandas frame. A set of controls is text, as in a saved table."""
        from pandas import DataFrame

        return DataFrame(self.rows).map(lambda cell: text.listed(cell) if isinstance(cell, tuple) else cell)

    def save(self, path: PathLike) -> Path:
        """The suffix decides: .csv, .xlsx, .mat, .tex, .json, or that of a figure."""
        suffix = suffix_of(path)
        if suffix in TABLES:
            rows = ([_exported(cell) for cell in row.values()] for row in self.rows)
            return write_table(path, [self._headings, *rows])
        if suffix == ".tex":
            return write_file(path, self.latex())
        if suffix == ".json":
            return write_file(path, json.dumps(self.to_dict(), indent=1) + "\n")
        if suffix in FIGURES:
            self.plot(path)
            return Path(path)
        raise ProblemError(f"{path}: a table's file ends in {either([*TABLES, '.tex', '.json', *FIGURES])}.")

    @cached_property
    def _lettering(self) -> Lettering:
        return Lettering(values_of(self._problem).model.data)

    def _heading_of(self, column: str) -> Words:
        """For a figure or a paper."""
        return R0 if column == self._own.get("R0") else self._lettering.heading(column)

    def _described(self, row: Mapping[str, Any], inputs: Iterable[str]) -> Words:
        """What these inputs are in a row. A word speaks for itself."""

        def described(name: str, cell: Any) -> Words:
            if isinstance(cell, tuple):
                return joined(map(self._lettering.names.math, cell)) or "none"
            if isinstance(cell, str):
                return self._lettering.heading(cell)
            return assignment(self._heading_of(name), cell)

        return joined(described(name, row[name]) for name in inputs)

    def _printed_rows(self) -> list[list[str]]:
        """The header and the rows as text, with no empty column."""
        columns = []
        for heading in self._headings:
            cells = [
                self._printed(heading, row[heading], errors)
                for row, errors in zip(self.rows, self.errors, strict=True)
            ]
            if any(cells):
                columns.append([heading, *cells])
        return [list(row) for row in zip(*columns, strict=True)]

    def _printed(
        self, heading: str, cell: Any, errors: Mapping[str, float], digits: int | None = None
    ) -> str:
        """One cell as text. A result gets the digits that its error supports."""
        value = _exported(cell)
        if not isinstance(value, float):
            return str(value)
        if heading in self._inputs:
            return f"{value:.8g}"
        if heading == self._own.get("error"):
            return f"{value:.2g}"
        return text.supported(value, errors.get(heading, 0), digits or text.MOST_DIGITS)

    def __repr__(self) -> str:
        return text.aligned(self._printed_rows())

    def _repr_html_(self) -> str:
        header, *rows = self._printed_rows()
        return text.html_table(rows, header=header, caption=self.title)


def every_row_failed(table: Table) -> bool:
    return all(table[table._own["failure"]])


def refuse_others(names: Iterable[str], known: Sequence[str]) -> None:
    """Of the panels that a user asks for."""
    for name in names:
        if name not in known:
            raise ProblemError(f"plot: there is no '{name}' to draw. {suggest(str(name), known)}")


def _exported(cell: Any) -> Any:
    """A cell as a file shows it: a set of controls as text, and None and NaN as nothing."""
    if isinstance(cell, tuple):
        return text.listed(cell)
    is_missing = cell is None or (isinstance(cell, float) and math.isnan(cell))
    return "" if is_missing else cell
