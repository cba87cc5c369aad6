"""How a costate's equation and end condition are written, for each operator.

Integration by parts moves the operator from a state to its costate, and leaves a term at the horizon. So the
operator decides the left sides. The right sides are always made of dH/dx and of the terminal value, which is
the slope of the terminal cost. docs/methods.md has the sign convention.

A new operator needs a subclass of `CostateForm`, and a case in `form_for`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from tbnlp.errors import ProblemError
from tbnlp.model.operators import Caputo, Operator
from tbnlp.pmp.derivation.functions import Expr
from tbnlp.pmp.derivation.notation import Notation, PrintedEquation
from tbnlp.pmp.derivation.shortening import tidy


@dataclass(frozen=True)
class Costate:
    """`slope` is the whole slope of H in its state. Expressions are shortened by gathering `all_costates`."""

    symbol: Expr
    slope: Expr
    terminal_value: Expr
    all_costates: Sequence[Expr]


class CostateForm(ABC):
    """The two conditions on a costate. A legend tells the reader what a sign in one of them means."""

    equation_legend: ClassVar[str | None] = None
    end_legend: ClassVar[str | None] = None
    """It is shown only where that sign stands."""

    @abstractmethod
    def equation(self, costate: Costate, notation: Notation) -> PrintedEquation:
        """The adjoint equation."""

    @abstractmethod
    def end_condition(self, costate: Costate, notation: Notation) -> PrintedEquation:
        """The condition at the horizon."""

    @abstractmethod
    def price_at(self, costate: Expr, time: str, notation: Notation) -> str:
        """What integration by parts leaves at a time. That is the price of the state there."""


class Ordinary(CostateForm):
    """dp/dt = -dH/dx, and p(T) is the terminal value."""

    def equation(self, costate: Costate, notation: Notation) -> PrintedEquation:
        p = notation.formula(costate.symbol)
        derivative = notation.either(text=f"d{p}/dt", latex=rf"\frac{{d {p}}}{{dt}}")
        return PrintedEquation(derivative, notation.formula(tidy(-costate.slope, costate.all_costates)))

    def end_condition(self, costate: Costate, notation: Notation) -> PrintedEquation:
        return PrintedEquation(_at_horizon(costate, notation), notation.formula(costate.terminal_value))

    def price_at(self, costate: Expr, time: str, notation: Notation) -> str:
        return f"{notation.formula(costate)}({time})"


@dataclass(frozen=True)
class RightRiemannLiouville(CostateForm):
    """D^a p = dH/dx, and I^(1-a) p at T is the terminal value. This goes with Caputo's derivative of order a.

    D and I are the right-sided derivative and integral. A terminal value of 0 is written as p(T) = 0.
    """

    order: float

    equation_legend = "D is the right-sided Riemann-Liouville derivative"
    end_legend = "I is the right-sided fractional integral"

    def equation(self, costate: Costate, notation: Notation) -> PrintedEquation:
        derivative = _right_sided("D", self.order, notation)
        return PrintedEquation(
            f"{derivative} {notation.formula(costate.symbol)}", notation.formula(costate.slope)
        )

    def end_condition(self, costate: Costate, notation: Notation) -> PrintedEquation:
        left = _at_horizon(costate, notation)
        if costate.terminal_value != 0:
            left = f"{_right_sided('I', 1 - self.order, notation)} {left}"
        return PrintedEquation(left, notation.formula(costate.terminal_value))

    def price_at(self, costate: Expr, time: str, notation: Notation) -> str:
        return f"{_right_sided('I', 1 - self.order, notation)} {notation.formula(costate)}({time})"


def form_for(operator: Operator) -> CostateForm:
    """The form for the costate of a state that has this operator."""
    match operator:
        case Caputo(order=1):
            return Ordinary()
        case Caputo():
            return RightRiemannLiouville(operator.order)
    raise ProblemError(
        f"derive: it cannot write the adjoint of the operator {type(operator).__name__}. "
        f"Give that a case in form_for, in {__name__}."
    )


def _right_sided(letter: str, order: float, notation: Notation) -> str:
    return notation.either(text=f"{letter}^{order:g}", latex=rf"{{}}_t {letter}_{{t_f}}^{{{order:g}}}")


def _at_horizon(costate: Costate, notation: Notation) -> str:
    horizon = notation.either(text="horizon", latex="t_f")
    return f"{notation.formula(costate.symbol)}({horizon})"
