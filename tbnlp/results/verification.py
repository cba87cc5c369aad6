"""The report of a check against Pontryagin's principle."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tbnlp.model.files import PathLike
from tbnlp.model.nodal import Array
from tbnlp.model.problem import active_controls, label
from tbnlp.results import text
from tbnlp.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = ("check", "gap", "tolerance", "result", "")


@dataclass(frozen=True)
class Check:
    """One gap and its tolerance.

    Gaps between curves are root mean squares. Without a gap, `detail` says why.
    """

    name: str
    gap: float | None = None
    tolerance: float | None = None
    detail: str = ""

    @property
    def ok(self) -> bool | None:
        """None where the check does not apply."""
        if self.gap is None or self.tolerance is None or not math.isfinite(self.tolerance):
            return None
        return bool(self.gap <= self.tolerance)

    @property
    def status(self) -> str:
        return {True: "passed", False: "failed", None: "not checked"}[self.ok]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification:
    """`cost` is the objective of the controls, simulated anew.

    For controls from elsewhere, `optimum` is the NLP's.

    `claim` compares with the claimed control laws, and has no say in `ok`.
    """

    solution: Solution
    checks: tuple[Check, ...]
    claim: tuple[Check, ...] = ()
    cost: float = math.nan
    optimum: Solution | None = None
    notes: tuple[str, ...] = ()
    _times: Array | None = field(default=None)
    _best: Array | None = field(default=None)

    @property
    def ok(self) -> bool:
        """Whether a check ran and none failed."""
        return {check.ok for check in self.checks} - {None} == {True}

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The solution's controls, and over them those that the principle calls for."""
        from tbnlp.results import plots

        problem, run = self.solution.problem, self.solution.trajectory
        names = (
            [problem.controls[k] for k in active_controls(problem)]
            or [*problem.controls]
            or [problem.states[0]]
        )
        figure, axes = plots.panels(
            [label(problem, name) for name in names], plots.time_label(problem), problem.title
        )
        own = {"simulation": "Given", "sweep": "Sweep"}.get(self.solution.method, "NLP")
        for panel, name in zip(axes, names, strict=True):
            panel.plot(
                run.dense_times(),
                self.solution.sample(name, run.dense_times()),
                label=own,
                **plots.line_style(0),
            )
            if self._times is not None and self._best is not None and name in problem.controls:
                panel.plot(
                    self._times,
                    self._best[:, problem.controls.index(name)],
                    label="PMP",
                    **plots.line_style(1),
                )
            if self.optimum is not None:
                times = self.optimum.trajectory.dense_times()
                panel.plot(
                    times, self.optimum.sample(name, times), label="Optimum (NLP)", **plots.line_style(3)
                )
            plots.draw_bounds(panel, run, name)
        plots.legend(figure)
        return plots.finish(figure, path)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        tables = {
            key: [{**vars(c), "status": c.status} for c in getattr(self, key)] for key in ("checks", "claim")
        }
        optimum = self.optimum and self.optimum.objective
        return {"ok": self.ok, **tables, "cost": self.cost, "optimum": optimum, "notes": list(self.notes)}

    def _verdict(self) -> str:
        failed = [check.name for check in self.checks if check.ok is False]
        if failed:
            return f"NOT verified against Pontryagin's principle: {', '.join(failed)} failed"
        if not self.ok:
            return "NOT verified: no check applies"
        problem = self.solution.problem
        judged = [f"control {problem.controls[k]}" for k in active_controls(problem)]
        skipped = [c.name for c in self.checks if c.ok is None and c.name in judged]
        return "Verified against Pontryagin's principle" + f", except {', '.join(skipped)}" * bool(skipped)

    def _rows(self) -> list[tuple[str, ...]]:
        def row(check: Check, status: str) -> tuple[str, ...]:
            numbers = ("" if value is None else f"{value:.2g}" for value in (check.gap, check.tolerance))
            return check.name, *numbers, status, check.detail

        return [row(c, c.status) for c in self.checks] + [
            row(c, {True: "agrees", False: "differs", None: c.status}[c.ok]) for c in self.claim
        ]

    def __repr__(self) -> str:
        table = text.aligned(("", *row) for row in [_HEADER, *self._rows()])
        return "\n".join([text.one_line(self._verdict()), table, *map(text.one_line, self.notes)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{text.html_text(note)}</p>" for note in self.notes)
        return text.html_table(self._rows(), header=_HEADER, caption=self._verdict()) + notes
