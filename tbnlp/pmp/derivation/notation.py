"""SymPy expressions as formula text that tbnlp reads back, and as LaTeX.

A SymPy printer calls its method `_print_X` for an expression of the class X.
"""

import re
from abc import ABC, abstractmethod
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from tbnlp.files.text import greek_name
from tbnlp.model.data.slots import START
from tbnlp.pmp.derivation.algebra import HORIZON, Algebra
from tbnlp.pmp.derivation.functions import Expr, cbrt, floor, formula_name, log10, mod, step

_OPERATIONS_PER_LINE = 18
"""A sum in LaTeX goes on in a new line after this many operations, which stand in for its printed width."""

_LATEX_FUNCTIONALS = {
    "integral": r"\left(\int_%(start)s^{t_f} \left(%(body)s\right) dt\right)",
    "peak": r"\left(\max_t \left(%(body)s\right)\right)",
    "final": r"\left[%(body)s\right]_{t = t_f}",
    "initial": r"\left[%(body)s\right]_{t = %(start)s}",
    "inner": r"\left[%(body)s\right]_{t = %(time)s}",
}

_NAME = re.compile(r"(?P<stem>.[^\d_]*)_?(?P<subscript>.*)")


class PrintedEquation(NamedTuple):
    left: str
    right: str


class Notation(ABC):
    """A way to write mathematics: for a terminal, or for a paper."""

    @abstractmethod
    def formula(self, expression: Expr) -> str:
        """An expression in this notation."""

    @abstractmethod
    def either(self, *, text: str, latex: str) -> str:
        """This notation's spelling of a sign that is no SymPy expression, such as a derivative."""


class Text(Notation):
    """The language of problem files."""

    def formula(self, expression: Expr) -> str:
        return formula_text(expression)

    def either(self, *, text: str, latex: str) -> str:
        return text


class Latex(Notation):
    """LaTeX for an `align` environment. The horizon is t_f, and a long sum goes on over several lines."""

    def __init__(self, algebra: Algebra) -> None:
        self._printer = _LatexPrinter(algebra)

    def formula(self, expression: Expr) -> str:
        lines = [
            " + ".join(self._printer.doprint(term) for term in line)
            for line in self._terms_by_line(_with_steps(expression))
        ]
        return " \\\\\n  &\\quad + ".join(lines).replace("+ -", "-")

    def either(self, *, text: str, latex: str) -> str:
        return latex

    def _terms_by_line(self, expression: Expr) -> list[list[Expr]]:
        terms = self._printer._as_ordered_terms(expression) if expression.is_Add else [expression]
        line: list[Expr] = []
        lines = [line]
        for term in terms:
            operations = sum(sp.count_ops(part) for part in [*line, term])
            if line and operations > _OPERATIONS_PER_LINE:
                line = []
                lines.append(line)
            line.append(term)
        return lines


def formula_text(expression: Expr) -> str:
    """The expression as a problem file would have it."""
    printer = _TextPrinter({"full_prec": False})
    return printer.doprint(_with_steps(expression)).replace("**", "^")


def _with_steps(expression: Expr) -> Expr:
    """SymPy's slopes of min, max and abs hold Heaviside and sign, which formulas write with `step`."""
    expression = expression.replace(sp.Heaviside, lambda x, *_: step(x))
    return expression.replace(sp.sign, lambda x: 2 * step(x) - 1)


class _PlusFirst(Printer):
    def _as_ordered_terms(self, expression: Expr, order: str | None = None) -> list[Expr]:
        """A sum starts with a positive term, as in 1 - u."""
        terms = super()._as_ordered_terms(expression, order)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]


class _TextPrinter(_PlusFirst, StrPrinter):
    def _print_Function(self, expression: Expr) -> str:
        return f"{formula_name(type(expression))}({self.stringify(expression.args, ', ')})"

    _print_floor = _print_Min = _print_Max = _print_LatticeOp = _print_Function

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"


class _LatexPrinter(_PlusFirst, LatexPrinter):
    def __init__(self, algebra: Algebra) -> None:
        super().__init__({"full_prec": False, "mul_symbol": r" \, "})
        self._atoms = algebra.atoms
        self._start = algebra.start

    def _print_Symbol(self, expression: Expr, style: str = "plain") -> str:
        if expression in self._atoms:
            functional = self._atoms[expression]
            parts = {"body": self._print(functional.body), "start": subscript(self._print(self._start))}
            if functional.time is not None:
                parts["time"] = self._print(functional.time)
            return _LATEX_FUNCTIONALS[functional.kind] % parts
        if expression == self._start and expression.name == START:
            return "t_0"
        return "t_f" if expression == HORIZON else _latex_name(expression.name)

    def _print_Function(self, expression: Expr, exp: str | None = None) -> str:
        """`exp` is the power to which the call is raised, if any."""
        name = type(expression).__name__
        arguments = ", ".join(self._print(argument) for argument in expression.args)
        if name == cbrt.__name__:
            call = rf"\sqrt[3]{{{arguments}}}"
        elif name == floor.__name__:
            call = rf"\left\lfloor {arguments} \right\rfloor"
        elif name == log10.__name__:
            call = rf"\log_{{10}}\left({arguments}\right)"
        elif isinstance(expression, step | mod | AppliedUndef):
            call = rf"{_latex_name(name)}\left({arguments}\right)"
        else:
            return super()._print_Function(expression, exp)
        return call if exp is None else f"{call}^{{{exp}}}"

    _print_cbrt = _print_step = _print_floor = _print_mod = _print_log10 = _print_Function


def subscript(latex: str) -> str:
    """More than one character needs braces."""
    return latex if len(latex) == 1 else f"{{{latex}}}"


def _latex_name(name: str) -> str:
    """`beta1` and `lambda_S` get a subscript; a word is set upright."""
    if name.endswith("'"):
        return _latex_name(name[:-1]) + "'"
    parts = _NAME.fullmatch(name)
    assert parts is not None
    stem, index = parts["stem"], parts["subscript"]
    is_greek = stem in greek_letters_set or tex_greek_dictionary.get(stem, "").lstrip("\\") == stem
    printed = f"\\{stem}" if is_greek else _latex_word(stem)
    if not index:
        return printed
    return f"{printed}_{{{index if index.isdigit() else _latex_word(index)}}}"


def _latex_word(word: str) -> str:
    letters = "".join(map(_latex_letter, word)).strip()
    return letters if len(word) == 1 else f"\\mathrm{{{letters}}}"


def _latex_letter(letter: str) -> str:
    if greek_name(letter):
        return f"\\{greek_name(letter)} "
    return "\\_" if letter == "_" else letter
