"""Derive the optimality system, and hold a printed one against it.

`tbnlp.pmp.derivation` and `tbnlp.pmp.claims` do the work. This module words what they find.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tbnlp.files import text
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.values import ProblemValues
from tbnlp.pmp.claims.causes import Diagnosis, diagnose
from tbnlp.pmp.claims.claim import Equation, Table, claim_of, right_derivative_for
from tbnlp.pmp.claims.comparison import ClaimTrials, Comparison
from tbnlp.pmp.claims.derived import DerivedSystem
from tbnlp.pmp.claims.effects import HEADER, Effect, Outcome, effects_on, sweep_claim, sweep_derived
from tbnlp.pmp.claims.unchecked import NOT_COMPARABLE, unchecked_parts
from tbnlp.properties.posedness import refuse_costless_instants, require_objective
from tbnlp.results.solution import Solution

if TYPE_CHECKING:
    from tbnlp.pmp.derivation.report import Derivation

_FAULTS = {
    Table.ADJOINT: "Its equation differs.",
    Table.FINAL: "Its terminal value differs.",
    Table.CONTROL: "Its law does not optimise the Hamiltonian.",
}
_MENDED = ("sign", "derivative")
"""The findings that the sweep of the claimed system mends."""


def derive(problem: Problem) -> "Derivation":
    """Hamiltonian, adjoint equations, terminal conditions and control laws, in the problem's own names."""
    from tbnlp.pmp.derivation.report import Derivation  # SymPy is slow to load.

    return Derivation(problem)


def audit(problem: Problem) -> "Audit":
    """Hold the problem's `claim` against the derived optimality system, equation by equation."""
    return Audit(problem)


@dataclass(frozen=True)
class Finding:
    """`name` is a costate, a control, "sign" or "derivative". `difference` is claimed less derived.

    One slip that spoils several formulas is one finding. Its `name` is what the slip was made in, `affects`
    has the names of those formulas, and the first of them is shown.
    """

    name: str
    message: str
    claimed: str = ""
    derived: str = ""
    difference: str = ""
    affects: tuple[str, ...] = ()

    def __str__(self) -> str:
        formulas = {"claimed:": self.claimed, "derived:": self.derived, "difference:": self.difference}
        rows = [("", label, formula) for label, formula in formulas.items() if formula]
        return f"{self.name}: {self.message}\n{text.aligned(rows)}".rstrip()


class Audit:
    """The findings, and what they do to the result.

    `claimed` is the sweep of the claimed system, with "sign" and "derivative" mended, and `optimum` that of
    the derived one. Where one does not settle it is None, and `reason` says why. They can take long, so
    they are run only when asked for, and the report shows them only from then on.
    """

    def __init__(self, problem: Problem) -> None:
        values = values_of(problem)
        require_objective(values.model)
        refuse_costless_instants(values)
        trials = ClaimTrials(problem)
        diagnosis = diagnose(trials)

        self.problem = problem
        self._comparison = diagnosis.comparison
        self._is_comparable = values.model.derived(DerivedSystem).has_plain_weights
        self._outcome: Outcome | None = None
        self.findings: tuple[Finding, ...] = ()
        self.unchecked: tuple[str, ...] = (NOT_COMPARABLE,)
        if self._is_comparable:
            self.findings = (*_in_left_sides(problem, self._comparison), *_in_formulas(problem, diagnosis))
            self.unchecked = tuple(unchecked_parts(values, trials, self._comparison))

    @property
    def ok(self) -> bool:
        return not self.findings

    @property
    def verdict(self) -> str:
        """It is "refuted" with a finding, "undecided" where something is `unchecked`, and else "verified"."""
        if self.findings:
            return "refuted"
        return "undecided" if self.unchecked else "verified"

    @property
    def claimed(self) -> Solution | None:
        return self._swept_claim().solution

    @property
    def reason(self) -> str:
        return self._swept_claim().reason

    @cached_property
    def optimum(self) -> Solution | None:
        return sweep_derived(self.problem)

    def effects(self) -> str:
        """Sweep both systems, and say what the findings do to the objective, measures and controls."""
        rows = self._effects()
        if not rows:
            return self._lead(rows)
        table = text.aligned(("", *row) for row in [HEADER, *rows])
        return f"{self._lead(rows)}\n\n{table}"

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "findings": [asdict(finding) for finding in self.findings],
            "unchecked": list(self.unchecked),
            "claimed": _numbers(self.claimed),
            "optimum": _numbers(self.optimum),
            "reason": self.reason,
        }

    def __repr__(self) -> str:
        paragraphs = self._paragraphs()
        if self._shows_effects:
            paragraphs.append(self.effects())
        return "\n\n".join(paragraphs)

    def _repr_html_(self) -> str:
        paragraphs = self._paragraphs()
        rows = []
        if self._shows_effects:
            rows = self._effects()
            paragraphs.append(self._lead(rows))
        html = "".join(f'<pre style="white-space: pre-wrap">{text.html_text(p)}</pre>' for p in paragraphs)
        return html + text.html_table(rows, header=HEADER) if rows else html

    def _swept_claim(self) -> Outcome:
        if self._outcome is None:
            self._outcome = sweep_claim(self.problem, self._comparison.reading)
        return self._outcome

    @property
    def _shows_effects(self) -> bool:
        return bool(self.findings) and self._outcome is not None

    def _effects(self) -> list[Effect]:
        claimed, optimum = self.claimed, self.optimum
        if claimed is None or optimum is None:
            return []
        return effects_on(claimed, optimum)

    def _paragraphs(self) -> list[str]:
        return [*self._opening(), *map(str, self.findings), *self.unchecked]

    def _opening(self) -> list[str]:
        places = "1 place" if len(self.findings) == 1 else f"{len(self.findings)} places"
        headings = {
            "refuted": f"Refuted: the claim differs from the derived system in {places}.",
            "undecided": "Undecided: no fault was found in the claim, but not all of it could be checked.",
            "verified": "Verified: the claim agrees with the derived system.",
        }
        opening = [headings[self.verdict]]
        if self._comparison.has_negated_costates and self._is_comparable:
            opening.append("Its costates are the negatives of ours, which is a convention.")
        return opening

    def _lead(self, effects: list[Effect]) -> str:
        """The sentence that stands before the table of effects, or in its place."""
        mended = " and ".join(finding.name for finding in self.findings if finding.name in _MENDED)
        subject = f"The claimed system, with its {mended} mended," if mended else "The claimed system"
        return f"{subject} gives:" if effects else f"{subject} gives no result to compare. {self.reason}"


def _numbers(solution: Solution | None) -> dict[str, Any] | None:
    return None if solution is None else {"objective": solution.objective, "measures": solution.measures}


def _in_left_sides(problem: Problem, comparison: Comparison) -> Iterator[Finding]:
    """The findings on the derivative that all adjoint equations have on their left."""
    values = values_of(problem)
    has_time_derivative = claim_of(values.model).has_time_derivative
    if mismatch := _wrong_derivative(values):
        yield Finding("derivative", mismatch)
    if comparison.wrong_sign:
        rule = "dp/dt equals -dH/dx" if has_time_derivative else "a right derivative equals +dH/dx"
        yield Finding("sign", f"Every adjoint equation has the wrong overall sign: {rule}.")


def _wrong_derivative(values: ProblemValues) -> str | None:
    """At order 1 every right-sided derivative is -d/dt, so none is wrong."""
    claimed, needed = claim_of(values.model).derivative, right_derivative_for(values)
    if claimed == needed or all(operator.is_ordinary for operator in values.operators):
        return None
    operator = values.operators.roughest
    if claimed == "time":
        kind = "" if needed == "right" else f"{operator.title} "
        return (
            f"The adjoint has d/dt, but the model is fractional: it needs the right-sided {kind}derivative."
        )

    its_operator = "Caputo" if claimed == "right" else claimed.title()
    message = f"This is the adjoint for the {its_operator} derivative, but the model's is {operator.title}."
    if operator.is_instant:
        message += (
            f" Its adjoint has the right-sided {operator.title} derivative, so each costate holds "
            f"{operator.instant_weight:.4g} times its own right side, and is not 0 at the horizon."
        )
    return f'{message} If the paper has that adjoint, write derivative = "{needed}".'


def _in_formulas(problem: Problem, diagnosis: Diagnosis) -> Iterator[Finding]:
    """A finding for each shared cause, and one for each other fault."""
    comparison = diagnosis.comparison
    if not comparison.faults:
        return
    from tbnlp.pmp.claims.difference import Differences  # SymPy is slow to load.

    differences = Differences(problem, comparison.reading)

    def finding(name: str, message: str, shown: Equation, affects: tuple[str, ...]) -> Finding:
        if comparison.wrong_sign and shown.table is Table.ADJOINT:
            message += " The derived one is shown with the claim's overall sign."
        formulas = differences.of(shown)
        return Finding(name, message, formulas.claimed, formulas.derived, formulas.difference, affects)

    for cause in diagnosis.causes:
        names = tuple(dict.fromkeys(fault.name for fault in cause.explains))
        message = f"{cause.message} That spoils the formulas of {', '.join(names)}. Here is the first."
        yield finding(cause.name, message, shown=cause.explains[0], affects=names)
    for fault in diagnosis.others:
        yield finding(fault.name, _FAULTS[fault.table], shown=fault, affects=(fault.name,))
