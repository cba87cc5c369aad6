"""Interval arithmetic: bounds on a formula of time that hold over a whole cell of time.

An operation is monotone in each operand between a few turning points. So its least and largest values are
among those at the ends of its operands' intervals and at the turning points within. The bounds are exact
where time occurs once in a formula. Otherwise they are too wide, by less the shorter the cell is.

Unlike those of `tbnlp.formulas.intervals`, these bounds are formulas themselves. They are compiled once,
since a search asks for them in many rounds, and anew for each set of values.
"""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import casadi as ca

from tbnlp.formulas.compiled import column
from tbnlp.formulas.graph import fold, operation

T = TypeVar("T")

_TURN_AT_ZERO = (ca.OP_SQ, ca.OP_FABS, ca.OP_COSH, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT, ca.OP_LOG)
"""In their first operand. A root or a logarithm starts there."""
_CRESTS = {ca.OP_COS: 0, ca.OP_SIN: math.pi / 2}


class Ends(NamedTuple, Generic[T]):
    """Those of an interval."""

    lower: T
    upper: T


def enclosure(formulas: ca.SX, time: ca.SX, cell: Ends[ca.SX]) -> Ends[ca.SX]:
    """Bounds on a column of formulas while `time` is in the cell.

    A call that hides its inside, as a long table does, is taken to be monotone there.
    """

    def ends_of(node: ca.SX, operands: list[list[ca.SX]]) -> list[ca.SX]:
        """The two bounds, or the node alone if it is constant."""
        if not operands and ca.depends_on(node, time):
            return _hull(ca.substitute(node, time, end) for end in cell)
        if all(len(ends) == 1 for ends in operands):
            return [node]
        code, (first, *others) = node.op(), operands
        candidates = [*first, *_turning_points(code, first)]
        lower, upper = _hull(operation(code, list(each)) for each in product(candidates, *others))
        has_pole = _has_pole(code, operands[-1])
        return [ca.if_else(has_pole, -math.inf, lower), ca.if_else(has_pole, math.inf, upper)]

    bounds = list(fold(formulas, ends_of))
    return Ends(column(ends[0] for ends in bounds), column(ends[-1] for ends in bounds))


def _hull(values: Iterable[ca.SX]) -> list[ca.SX]:
    """CasADi's min and max drop a NaN, such as that of 0 times infinity."""
    candidates = list(values)
    return [reduce(ca.fmin, candidates), reduce(ca.fmax, candidates)]


def _turning_points(code: int, ends: list[ca.SX]) -> list[ca.SX]:
    """One that is not within the operand's interval is moved to an end."""
    lower, upper = ends[0], ends[-1]
    if code in _TURN_AT_ZERO:
        return [ca.fmin(ca.fmax(lower, 0), upper)]
    if code in _CRESTS:
        first = _first_beyond(lower, _CRESTS[code])
        return [ca.fmin(first, upper), ca.fmin(first + math.pi, upper)]
    return []


def _has_pole(code: int, ends: list[ca.SX]) -> ca.SX:
    """`ends` are those of the last operand."""
    if len(ends) > 1 and code in (ca.OP_DIV, ca.OP_INV):
        return ca.logic_and(ends[0] < 0, ends[1] > 0)
    return _first_beyond(ends[0], math.pi / 2) <= ends[1] if code == ca.OP_TAN else ca.SX(0)


def _first_beyond(lower: ca.SX, phase: float) -> ca.SX:
    """The first of the numbers phase + k pi that is at least `lower`."""
    return phase + math.pi * ca.ceil((lower - phase) / math.pi)
