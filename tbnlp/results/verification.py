"""The report of a check against Pontryagin's principle."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from tbnlp.arrays import Array
from tbnlp.files import text
from tbnlp.files.disk import PathLike
from tbnlp.results.frame import Frame, Width
from tbnlp.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("check", "gap", "tolerance", "result", "")
_STATUSES = {True: "passed", False: "failed", None: "not checked"}
_CLAIM_STATUSES = {True: "agrees", False: "differs", None: "not checked"}
"""A claimed law has other words, since it has no say in the verdict."""


@dataclass(frozen=True)
class Check:
    """One gap and its tolerance.

    Gaps between curves are root mean squares. Without a gap, `detail` says why. Without a tolerance, the
    gap was measured but decides nothing. The verdict "verified" needs every check that is `decisive`.
    """

    name: str
    gap: float | None = None
    tolerance: float | None = None
    detail: str = ""
    decisive: bool = False

    @property
    def ok(self) -> bool | None:
        """None where the check does not apply, or decides nothing."""
        if self.gap is None or self.tolerance is None or not math.isfinite(self.tolerance):
            return None
        return bool(self.gap <= self.tolerance)

    @property
    def status(self) -> str:
        return _STATUSES[self.ok]


class CalledFor(NamedTuple):
    """The controls that minimise the Hamiltonian, a row for each time. NaN leaves a hole in their line."""

    times: Array
    controls: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification:
    """`cost` is the objective of the controls, simulated anew.

    `optimum` is the NLP's, where one was solved for: always for a sweep and for controls from elsewhere.
    `claim` compares with the claimed control laws, and has no say in `ok` or `verdict`.
    """

    solution: Solution
    checks: tuple[Check, ...]
    claim: tuple[Check, ...] = ()
    cost: float = math.nan
    optimum: Solution | None = None
    notes: tuple[str, ...] = ()
    _called_for: CalledFor | None = None

    @property
    def ok(self) -> bool:
        """Whether a check ran and none failed."""
        return any(check.gap is not None for check in self.checks) and self.verdict != "refuted"

    @property
    def verdict(self) -> str:
        """One of "refuted" if a check failed, "verified" if all that decide passed, and "undecided"."""
        if any(check.ok is False for check in self.checks):
            return "refuted"
        decisive = [check for check in self.checks if check.decisive]
        if decisive and all(check.ok for check in decisive):
            return "verified"
        return "undecided"

    def plot(
        self, path: PathLike | None = None, *, width: Width = None, title: str | None = None
    ) -> "Figure":
        """The solution's controls, and over them those that the principle calls for."""
        from tbnlp.reports import plots, solution_plot

        frame = Frame.of(self.solution.problem.title if title is None else title, width)
        return plots.finish(solution_plot.of_verification(self, frame), path)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "checks": [_as_data(check) for check in self.checks],
            "claim": [_as_data(check) for check in self.claim],
            "cost": self.cost,
            "optimum": None if self.optimum is None else self.optimum.objective,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        indented = [("", *row) for row in [COLUMNS, *self._rows()]]
        notes = [text.one_line(note) for note in self.notes]
        return "\n".join([text.one_line(self._heading()), text.aligned(indented), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{text.html_text(note)}</p>" for note in self.notes)
        return text.html_table(self._rows(), header=COLUMNS, caption=self._heading()) + notes

    def _heading(self) -> str:
        if self.verdict == "verified":
            return "Verified against Pontryagin's principle"
        failed = [check.name for check in self.checks if check.ok is False]
        if failed:
            return f"Refuted: {', '.join(failed)} failed"
        unchecked = [check.name for check in self.checks if check.decisive and not check.ok]
        if unchecked:
            return f"Undecided: {', '.join(unchecked)} could not be checked"
        return "Undecided: no control is optimised. To decide it, make one active"

    def _rows(self) -> list[tuple[str, ...]]:
        of_checks = [_row(check, check.status) for check in self.checks]
        of_claim = [_row(check, _CLAIM_STATUSES[check.ok]) for check in self.claim]
        return [*of_checks, *of_claim]


def _as_data(check: Check) -> dict[str, Any]:
    return {**vars(check), "status": check.status}


def _row(check: Check, status: str) -> tuple[str, ...]:
    """The cells under `COLUMNS`."""
    return check.name, _two_digits(check.gap), _two_digits(check.tolerance), status, check.detail


def _two_digits(number: float | None) -> str:
    return "" if number is None else f"{number:.2g}"
