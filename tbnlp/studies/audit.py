"""Derive the optimality system, and hold a printed one against it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tbnlp.errors import AccuracyWarning, Error
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.posedness import require_objective
from tbnlp.model.problem import Problem, values_of
from tbnlp.pmp.adjoint import Adjoint, Multipliers
from tbnlp.pmp.claim import Claimed
from tbnlp.pmp.comparison import Comparison, compare_claim
from tbnlp.pmp.sweep import Sweep, sweep
from tbnlp.results import text
from tbnlp.results.solution import Solution

if TYPE_CHECKING:
    from tbnlp.pmp.derivation import Derivation


def derive(problem: Problem) -> "Derivation":
    """Hamiltonian, adjoint equations, terminal conditions and control laws, in the problem's own names."""
    from tbnlp.pmp.derivation import Derivation  # SymPy is slow to load.

    return Derivation(problem)


@dataclass(frozen=True)
class Finding:
    """`name` is a costate, a control, "sign" or "derivative". `difference` is claimed less derived."""

    name: str
    message: str
    claimed: str = ""
    derived: str = ""
    difference: str = ""

    def __str__(self) -> str:
        rows = [
            ("", f"{key}:", getattr(self, key))
            for key in ("claimed", "derived", "difference")
            if getattr(self, key)
        ]
        return f"{self.name}: {self.message}\n{text.aligned(rows)}".rstrip()


class Audit:
    """The findings, and what they do to the result.

    `claimed` is the sweep of the claimed system, with "sign" and "derivative" mended, and `optimum` that of
    the derived one. Where one does not settle it is None, and `reason` says why.
    """

    def __init__(self, problem: Problem) -> None:
        require_objective(values_of(problem).model)
        self.problem, self._comparison = problem, compare_claim(problem)
        self.findings = tuple(_findings(problem, self._comparison))

    @property
    def ok(self) -> bool:
        return not self.findings

    @property
    def claimed(self) -> Solution | None:
        return self._claimed[0]

    @property
    def reason(self) -> str:
        return self._claimed[1]

    @cached_property
    def optimum(self) -> Solution | None:
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                return sweep(self.problem)
        except Error:
            return None

    @cached_property
    def _claimed(self) -> tuple[Solution | None, str]:
        none, reading = Multipliers.of(values_of(self.problem).model), self._comparison.reading
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                claimed = Sweep(
                    self.problem, lambda forward: Claimed(forward, reading, Adjoint(forward, none).law)
                )
                return claimed.solve(), ""
        except Error as error:
            return None, str(error)

    def _effects(self) -> list[tuple[str, ...]]:
        claimed, optimum = self.claimed, self.optimum
        if claimed is None or optimum is None:
            return []

        def numbers(solution: Solution) -> list[tuple[float, float]]:
            return [
                (solution.objective, solution.error),
                *((v, solution.errors[n]) for n, v in solution.measures.items()),
            ]

        rows = [
            (
                name,
                *(text.supported(v, max(e, 10**-5.5 * abs(v) / 3)) for v, e in (own, true)),
                f"{own[0] - true[0]:+.2g}",
            )
            for name, own, true in zip(
                ["objective", *claimed.measures], numbers(claimed), numbers(optimum), strict=True
            )
        ]
        gaps = claimed.trajectory.distance(optimum.trajectory)
        return rows + [
            (f"{name} (root mean square)", "", "", f"{gaps[name]:.2g}") for name in self.problem.controls
        ]

    def _paragraphs(self) -> list[str]:
        model, count = values_of(self.problem).model, len(self.findings)
        lines = [
            f"The claim differs from the derived system in {count} place{'s' * (count > 1)}."
            if count
            else "The claim agrees with the derived system."
        ]
        if self._comparison.reading.convention < 0:
            lines.append("Its costates are the negatives of ours, which is a convention.")
        if model.derived(Hamiltonian).totals or any(model.derived(Hamiltonian).constraining):
            lines.append("It is judged where no constraint binds, with all multipliers 0.")
        lines += map(str, self.findings)
        if self.findings:
            mended = " and ".join(f.name for f in self.findings if f.name in ("sign", "derivative"))
            lead = f"The claimed system{f', with its {mended} mended,' if mended else ''}"
            lines.append(
                f"{lead} gives:" if self._effects() else f"{lead} gives no result to compare. {self.reason}"
            )
        return lines

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        runs = {"claimed": self.claimed, "optimum": self.optimum}
        numbers = {
            key: run and {"objective": run.objective, "measures": run.measures} for key, run in runs.items()
        }
        return {
            "ok": self.ok,
            "findings": [vars(finding) for finding in self.findings],
            **numbers,
            "reason": self.reason,
        }

    def __repr__(self) -> str:
        rows = self._effects() if self.findings else []
        table = [text.aligned(("", *row) for row in [_HEADER, *rows])] if rows else []
        return "\n\n".join([*self._paragraphs(), *table])

    def _repr_html_(self) -> str:
        rows = self._effects() if self.findings else []
        parts = [
            f'<pre style="white-space: pre-wrap">{text.html_text(line)}</pre>' for line in self._paragraphs()
        ]
        return "".join(parts) + (text.html_table(rows, header=_HEADER) if rows else "")


_HEADER = ("", "claimed system", "optimum", "difference")


def audit(problem: Problem) -> Audit:
    """Hold the problem's `claim` against the derived optimality system, equation by equation."""
    return Audit(problem)


def _findings(problem: Problem, comparison: Comparison) -> Iterator[Finding]:
    values = values_of(problem)
    printed = values.model.data["claim"]["derivative"]
    if printed == "time" and values.orders.min() < 1:
        yield Finding(
            "derivative",
            "The adjoint has d/dt, but the model is fractional: it needs the right-sided derivative.",
        )
    if comparison.wrong_sign:
        rule = "a right derivative equals +dH/dx" if printed == "right" else "dp/dt equals -dH/dx"
        yield Finding("sign", f"Every adjoint equation has the wrong overall sign: {rule}.")
    faults = [("adjoint", name, "Its equation differs.") for name in comparison.adjoints]
    faults += [("final", name, "Its terminal value differs.") for name in comparison.finals]
    faults += [("control", name, "Its law does not optimise the Hamiltonian.") for name in comparison.laws]
    if faults:
        from tbnlp.pmp.difference import Differences

        differences = Differences(problem, comparison.reading)
        for table, name, message in faults:
            aside = " The derived one is shown with the claim's overall sign." * (
                comparison.wrong_sign and table == "adjoint"
            )
            yield Finding(name, message + aside, *differences(table, name))
