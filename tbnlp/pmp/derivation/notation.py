"""SymPy expressions as formula text that tbnlp reads back, and as LaTeX.

A SymPy printer calls its method `_print_X` for an expression of the class X.
"""

from sympy.printing.str import StrPrinter

from tbnlp.pmp.derivation.algebra import HORIZON
from tbnlp.pmp.derivation.functions import Expr, formula_name, with_steps
from tbnlp.pmp.derivation.paper_order import PaperOrder
from tbnlp.pmp.derivation.system import OptimalitySystem
from tbnlp.typesetting.words import Math, Words, number_latex


class Notation:
    """Mathematics for a terminal, in the language of problem files. `Latex` writes the same for a paper."""

    times = "*"
    """The sign of a product."""

    def formula(self, expression: Expr) -> str:
        return formula_text(expression)

    def either(self, *, text: str, latex: str) -> str:
        """This notation's spelling of a sign that is no SymPy expression, such as a derivative."""
        return text

    def integral(self, integrand: Expr) -> str:
        """Over the whole horizon."""
        return self.integral_of(self.formula(integrand))

    def integral_of(self, written: str) -> str:
        """The same, of one term that is written in this notation."""
        return f"integral({written})"

    def in_words(self, expression: Expr) -> Words:
        """An expression within a sentence."""
        return self.formula(expression)

    def at_horizon(self, expression: Expr) -> str:
        """The right side of a terminal condition."""
        return self.formula(expression)

    def order(self, value: float) -> str:
        """That of a derivative."""
        return self.number(value)

    def number(self, value: float) -> str:
        return self.either(text=f"{value:g}", latex=number_latex(f"{value:g}"))


class Latex(Notation):
    """One line of LaTeX, with the symbols that the problem has everywhere else."""

    times = r" \, "

    def __init__(self, system: OptimalitySystem) -> None:
        self._lettering = system.lettering
        costates = [costate.name for costate in system.costates]
        self._trees = PaperOrder(system.statement, system.algebra, self._lettering.names, costates)
        self._algebra = system.algebra
        self._order = system.problem.order

    def formula(self, expression: Expr) -> str:
        return self._lettering.latex(self._trees.tree(expression))

    def either(self, *, text: str, latex: str) -> str:
        return latex

    def integral(self, integrand: Expr) -> str:
        return self.integral_of(self._lettering.factor(self._trees.tree(integrand)))

    def integral_of(self, written: str) -> str:
        return self._lettering.integral(written)

    def in_words(self, expression: Expr) -> Words:
        return Math(self._lettering.flat().latex(self._trees.tree(expression)), formula_text(expression))

    def at_horizon(self, expression: Expr) -> str:
        return self.formula(self._algebra.at(expression, HORIZON))

    def order(self, value: float) -> str:
        return self._lettering.names["order"] if value == self._order else self.number(value)


def formula_text(expression: Expr) -> str:
    """The expression as a problem file would have it."""
    printer = _TextPrinter({"full_prec": False})
    return printer.doprint(with_steps(expression)).replace("**", "^")


class _TextPrinter(StrPrinter):
    def _as_ordered_terms(self, expression: Expr, order: str | None = None) -> list[Expr]:
        """A sum starts with a positive term, as in 1 - u."""
        terms = super()._as_ordered_terms(expression, order)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]

    def _print_Function(self, expression: Expr) -> str:
        return f"{formula_name(type(expression))}({self.stringify(expression.args, ', ')})"

    _print_floor = _print_Min = _print_Max = _print_LatticeOp = _print_Function

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"
