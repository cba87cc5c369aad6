"""What a paper's module works with: its problem, its published numbers, and the report."""

import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

import tbnlp
from tbnlp import Problem, Solution
from tbnlp.model.data.problem_file import BUNDLED
from tbnlp.model.problem import label
from tbnlp.papers.rows import Row
from tbnlp.reports import plots
from tbnlp.reports.report import Report

_DEFAULT_METHOD = {"tol": 1e-10}
"""Far beyond the digits that a paper prints, so that no difference in a table comes from this solve."""
_CURVE_SAMPLES = 1001
"""The times at which a curve is drawn: more than a panel has pixels across."""


def solved_quietly(problem: Problem, **options: Any) -> Solution:
    """A report shows its own progress, which that of a solve would garble."""
    return tbnlp.solve(problem, progress=lambda _: None, **options)


class Paper:
    """A bundled problem, the published numbers, and the report that is being written.

    `method` has the options with which the paper's optimal control problems are solved.
    """

    def __init__(self, name: str, method: Mapping[str, Any], progress: Callable[[str], object]) -> None:
        self.problem = tbnlp.load(name)
        self.published = tomllib.loads((BUNDLED / "published" / f"{name}.toml").read_text(encoding="utf-8"))
        self.progress = progress
        self.report = Report(f"{self.problem.title}: a recomputation")
        self._method: dict[str, Any] = dict(method or _DEFAULT_METHOD)
        self._optima: dict[Problem, Solution] = {}
        self._introduce()

    def _introduce(self) -> None:
        options = ", ".join(f"{key} = {value:g}" for key, value in self._method.items())
        self.report.paragraph(f"The paper: {self.published['citation']}.")
        self.report.paragraph(
            f"Every computed number comes from this run of tbnlp {tbnlp.__version__}, on the model "
            f"as printed. The paper's optimal control problems are solved with {options}; bounds and scans "
            "use the Gauss scheme. Tables and figures carry the paper's numbering. "
            "A difference is computed less published. A number without ± is good to the digits shown."
        )

    def add_measures(self, formulas: Mapping[str, str]) -> None:
        """Have every later run evaluate these too, with error estimates."""
        self.problem = self.problem.replace(measures=formulas)

    def solve(self, problem: Problem) -> Solution:
        """The optimum by the report's method. Several tables can use one, and it is found once."""
        if problem not in self._optima:
            self._optima[problem] = solved_quietly(problem, **self._method)
        return self._optima[problem]

    def section(self, heading: str, *paragraphs: str) -> None:
        """Start a section of the report. Its heading is also shown as progress."""
        self.progress(heading)
        self.report.heading(heading)
        for paragraph in paragraphs:
            self.report.paragraph(paragraph)

    def table(self, name: str, caption: str, rows: Sequence[Row]) -> None:
        """Published, computed, and their difference. A column that would be empty is left out."""
        shown = [row.as_shown() for row in rows]
        filled = [heading for heading in shown[0] if any(cells[heading] for cells in shown)]
        shown = [{heading: cells[heading] for heading in filled} for cells in shown]
        self.report.table(name, caption, [row.in_full() for row in rows], shown)

    def curves(
        self,
        name: str,
        caption: str,
        formulas: Iterable[str] | Mapping[str, str],
        runs: Mapping[str, Solution],
    ) -> None:
        """A panel for each state, control or labelled formula, with a line for each run."""
        if isinstance(formulas, Mapping):
            labels = dict(formulas)
        else:
            labels = {variable: label(self.problem, variable) for variable in formulas}
        figure, axes = plots.panels(list(labels.values()), plots.time_label(self.problem))
        for panel, formula in zip(axes, labels, strict=True):
            for k, (words, run) in enumerate(runs.items()):
                times = np.linspace(0, run.horizon, _CURVE_SAMPLES)
                panel.plot(times, run.sample(formula, times), label=words, **plots.line_style(k))
                panel.set_xlim(0, run.horizon)
            if formula in self.problem.controls:
                plots.draw_bounds(panel, run.trajectory, formula)
        plots.legend(figure)
        self.report.figure(name, caption, figure)


def strategy(problem: Problem, controls: str) -> Problem:
    """The problem with only the controls of a published row, such as "u1, u3"."""
    return problem.only(*controls.split(", "))
