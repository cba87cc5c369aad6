"""CasADi's operations, one at a time: in doubles, and with many digits by mpmath.

A formula function that is made of the operations in `IN_MPMATH` needs nothing here. One that brings a new
operation, in its value or in its derivative, needs one entry in that table.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import mpmath
import numpy as np

from tbnlp.arrays import Array

LongFloat: TypeAlias = Any
"""A number of many digits."""

_MP = mpmath.mp.clone()
_MP.dps = 100
"""Enough for the square of a control's cost beside a term of H that is 1e40 times as large."""
_LARGEST_EXPONENT = 1e6
"""No number beyond exp of this is computed, since its own exponential would never end."""

NEVER_ROUNDED = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE),
    *(ca.OP_NOT, ca.OP_AND, ca.OP_OR),
    *(ca.OP_SIGN, ca.OP_FLOOR),
}
"""The operations whose result is a truth value or a whole number."""

_ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_FABS: abs,
}
"""What Python's own operators do, for arrays and for long numbers alike."""

IN_MPMATH: dict[int, Callable[..., LongFloat]] = {
    **_ARITHMETIC,
    ca.OP_POW: _MP.power,
    ca.OP_CONSTPOW: _MP.power,
    ca.OP_EXP: lambda x: _MP.exp(x) if x < _LARGEST_EXPONENT else _MP.inf,
    ca.OP_LOG: _MP.log,
    ca.OP_SQRT: _MP.sqrt,
    ca.OP_SIN: _MP.sin,
    ca.OP_COS: _MP.cos,
    ca.OP_TAN: _MP.tan,
    ca.OP_ASIN: _MP.asin,
    ca.OP_ACOS: _MP.acos,
    ca.OP_ATAN: _MP.atan,
    ca.OP_ATAN2: _MP.atan2,
    ca.OP_SINH: lambda x: _MP.sinh(x) if abs(x) < _LARGEST_EXPONENT else _MP.sign(x) * _MP.inf,
    ca.OP_COSH: lambda x: _MP.cosh(x) if abs(x) < _LARGEST_EXPONENT else _MP.inf,
    ca.OP_TANH: _MP.tanh,
    ca.OP_ERF: _MP.erf,
    ca.OP_FMIN: min,
    ca.OP_FMAX: max,
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_IF_ELSE_ZERO: lambda condition, value: value if condition else 0,
}
"""An operation that is missing here is done in doubles, without a word, since a user's own function may hold
any. Its result then has 16 digits, and a tie that hangs on further ones can be settled wrongly."""


def long_float(number: Any) -> LongFloat:
    return _MP.mpf(number)


def is_finite(number: LongFloat) -> bool:
    return bool(_MP.isfinite(number))


def in_doubles(code: int, operands: list[Array]) -> Array:
    """One operation, on each entry of its operands."""
    if code in _ARITHMETIC:
        return _ARITHMETIC[code](*operands)
    apply = ca.DM.unary if len(operands) == 1 else ca.DM.binary
    return apply(code, *map(ca.DM, operands)).full().ravel()


def in_many_digits(code: int, operands: list[LongFloat]) -> LongFloat:
    """One operation. Where it has no real value it gives NaN, as it does in doubles."""
    if code not in IN_MPMATH:
        (result,) = in_doubles(code, [np.array([float(operand)]) for operand in operands])
        return long_float(result)
    try:
        return long_float(IN_MPMATH[code](*operands))
    except (ArithmeticError, TypeError, ValueError):
        return _MP.nan
