"""The parts that give the verdicts of `verify` and `audit`."""

from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.model.lettering import Lettering
from tbnlp.pmp.claims.effects import HEADER
from tbnlp.reports.report import Report
from tbnlp.results.verification import COLUMNS, Verification
from tbnlp.studies.audit import Audit, Finding
from tbnlp.typesetting.blocks import Block, Equation, Equations, Grid, Paragraph
from tbnlp.typesetting.words import Words, number


def verdict(report: Report, verification: Verification) -> None:
    """Below a heading that the caller has added."""
    report.finding(f"{verification._heading()}.")
    problem = verification.solution.problem
    lettering = Lettering(problem.to_dict())

    def with_symbol(check: str) -> Words:
        """As in "costate I_R"."""
        kind, _, name = check.rpartition(" ")
        is_symbol = kind and name in (*problem.states, *problem.controls, *problem.parameters)
        return (f"{kind} ", lettering.heading(name)) if is_symbol else check

    rows = [
        [with_symbol(name), number(gap), number(limit), *words]
        for name, gap, limit, *words in verification._rows()
    ]
    report.add(Grid(COLUMNS, rows, "The checks of the optimum.").without_empty_columns())
    for note in verification.notes:
        report.paragraph(note)


def printed_system(report: Report, audit: Audit) -> None:
    """With the effects of the findings, if the audit has been asked for them."""
    report.heading("Audit of the printed optimality system")
    names = ", ".join(finding.name for finding in audit.findings)
    report.finding(f"The audit of the printed optimality system finds: {names or 'nothing'}.")
    report.paragraph(" ".join(audit._opening()))
    lettering = Lettering(audit.problem.to_dict())
    report.add(
        *(_typeset(finding, lettering) for finding in audit.findings), *map(Paragraph, audit.unchecked)
    )
    if audit._shows_effects:
        effects = audit._effects()
        lead = audit._lead(effects)
        report.add(
            Grid(HEADER, [[name, *map(number, rest)] for name, *rest in effects], lead)
            if effects
            else Paragraph(lead)
        )


def _typeset(finding: Finding, lettering: Lettering) -> Block:
    formulas = {"claimed": finding.claimed, "derived": finding.derived, "difference": finding.difference}
    try:
        equations = [
            Equation(rf"\mathrm{{{label}}}", lettering.latex(parse(formula, "claim")))
            for label, formula in formulas.items()
            if formula
        ]
    except ProblemError:  # It is described in words.
        return Paragraph(str(finding))
    return Equations((lettering.heading(finding.name), f": {finding.message}"), equations)
