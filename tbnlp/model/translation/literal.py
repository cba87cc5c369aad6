"""Formulas as they are written, for proofs about them: without the guards, caps and means of a solve."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import casadi as ca

from tbnlp.formulas.functions import FUNCTIONS
from tbnlp.formulas.tree import Node, arithmetic
from tbnlp.model.statement import Statement
from tbnlp.model.translation.scope import Scope
from tbnlp.model.translation.translate import Translator

_EXTREMES = {"min": ca.fmin, "max": ca.fmax}


class LiteralTranslator(Translator):
    """Translates each operation to itself. A user's function becomes a call that hides its inside.

    CasADi would make x^3 a product. So such an exponent has the symbol `zero` added, which stands for 0.
    """

    def __init__(self, statement: Statement, callables: Mapping[str, Any]) -> None:
        super().__init__(statement, callables)
        self.zero = ca.SX.sym("zero")

    def to_integrate(self, formula: ca.SX, state: str | None = None) -> ca.SX:
        return formula

    def _product(self, node: Node, scope: Scope) -> ca.SX:
        return arithmetic(node, lambda part: self._value(part, scope))

    def _power(self, node: Node, scope: Scope) -> ca.SX:
        base, exponent = (self._value(part, scope) for part in node.parts)
        # CasADi takes sqrt(x)^-2 for 1/x, which has values for x < 0 too. A proof must be of what is solved.
        is_kept = exponent.is_integer() and abs(float(exponent)) > 1 and (base * base).is_op(ca.OP_SQ)
        return base ** (exponent + self.zero if is_kept else exponent)

    def _function(self, node: Node, scope: Scope) -> ca.SX:
        arguments = [self._value(part, scope) for part in node.parts]
        if node.label in _EXTREMES:
            return reduce(_EXTREMES[node.label], arguments)
        return FUNCTIONS[node.label].expression(*arguments)

    def _call(self, node: Node, scope: Scope) -> ca.SX:
        value = super()._call(node, scope)
        if node.label not in self._callables:
            return value
        inside = ca.SX.sym("inside")
        return ca.Function("hidden", [inside], [inside], {"never_inline": True})(value)

    def _tabulated(self, node: Node, scope: Scope) -> ca.SX:
        """A long table is a call, whose range shows only if it is clipped to that of the entries."""
        value = super()._tabulated(node, scope)
        entries = self._statement.inputs[node.label].values
        numbers = [entry for entry in entries if isinstance(entry, float)]
        return ca.fmin(ca.fmax(value, min(numbers)), max(numbers)) if len(numbers) == len(entries) else value
