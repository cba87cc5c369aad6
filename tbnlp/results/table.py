"""The table that a study returns, with a row for each of its points."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tbnlp.errors import ProblemError, suggest
from tbnlp.files import text
from tbnlp.files.disk import PathLike, suffix_of, write_file
from tbnlp.model.data.slots import own_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        if column not in self.rows[0]:
            raise ProblemError(f"There is no column '{column}'. {suggest(str(column), self._headings)}")
        return [row[column] for row in self.rows]

    def plot(self, path: PathLike | None = None, *, columns: Iterable[str] | str | None = None) -> "Figure":
        """Lines, heat maps or bars of the objective and the measures, or of these columns."""
        from tbnlp.reports import charts, plots

        names = [columns] if isinstance(columns, str) else list(columns or self._results)
        for name in names:
            if not all(isinstance(cell, float) for cell in self[name]):
                raise ProblemError(f"plot: the column '{name}' does not hold numbers.")
        inputs = {name: self[name] for name in self._inputs}
        results = {name: self[name] for name in names}
        return plots.finish(charts.table_figure(inputs, results, self.title), path)

    def latex(self) -> str:
        """A `tabular` environment that needs no package."""
        header, *rows = self._printed_rows()
        alignment = "l" + "r" * (len(header) - 1)
        lines = [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            _latex_row(header),
            r"\hline",
            *map(_latex_row, rows),
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """The table as plain data."""
        return text.json_ready({"title": self.title, "rows": self.rows, "errors": self.errors})

    def save(self, path: PathLike) -> Path:
        """Export to a .csv, .tex or .json file."""
        suffix = suffix_of(path)
        if suffix == ".csv":
            rows = ([_exported(cell) for cell in row.values()] for row in self.rows)
            return write_file(path, text.csv_text([self._headings, *rows]))
        if suffix == ".tex":
            return write_file(path, self.latex())
        if suffix == ".json":
            return write_file(path, json.dumps(self.to_dict(), indent=1) + "\n")
        raise ProblemError(f"{path}: a table's file ends in .csv, .tex or .json. For a figure, use plot.")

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

    def _printed(self, heading: str, cell: Any, errors: Mapping[str, float]) -> str:
        """One cell as text. A result gets the digits that its error supports."""
        value = _exported(cell)
        if not isinstance(value, float):
            return str(value)
        if heading in self._inputs:
            return f"{value:.8g}"
        if heading == self._own.get("error"):
            return f"{value:.2g}"
        return text.supported(value, errors[heading])

    def __repr__(self) -> str:
        return text.aligned(self._printed_rows())

    def _repr_html_(self) -> str:
        header, *rows = self._printed_rows()
        return text.html_table(rows, header=header, caption=self.title)


def every_row_failed(table: Table) -> bool:
    return all(table[table._own["failure"]])


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(text.latex_text, cells)) + r" \\"


def _exported(cell: Any) -> Any:
    """A cell as a file shows it: a set of controls as text, and None and NaN as nothing."""
    if isinstance(cell, tuple):
        return text.listed(cell)
    is_missing = cell is None or (isinstance(cell, float) and math.isnan(cell))
    return "" if is_missing else cell
