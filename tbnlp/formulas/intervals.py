"""Interval arithmetic on CasADi's operations: from the ranges of the operands, a range of the result.

The ends may be arrays, so that one pass serves many stretches of time. A range holds every value that the
result takes where it has one, but for rounding. It may be wider, since x - x does not know that both are x.
Infinite ends are usual here, so callers silence NumPy's warnings.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np


class Interval(NamedTuple):
    """The numbers from `lower` to `upper`. Each is a number or an array."""

    lower: Any
    upper: Any

    @property
    def is_nonnegative(self) -> bool:
        return bool(np.greater_equal(self.lower, 0).all())

    @property
    def is_nonpositive(self) -> bool:
        return bool(np.less_equal(self.upper, 0).all())

    @property
    def number(self) -> float | None:
        """Its only number, if it is no array and has no width."""
        return self.lower if isinstance(self.lower, float) and self.lower == self.upper else None

    @property
    def hull(self) -> "Interval":
        """One interval that holds all those of the arrays."""
        return Interval(float(np.min(self.lower)), float(np.max(self.upper)))


ALL_NUMBERS = Interval(-math.inf, math.inf)


def range_of(code: int, *operands: Interval) -> Interval:
    """That of the operation with this code. One that has no rule may give any number."""
    if code not in _RULES:
        return ALL_NUMBERS
    lower, upper = _RULES[code](*operands)
    # An end that came out as NaN says nothing.
    return Interval(np.fmax(lower, -math.inf), np.fmin(upper, math.inf))


def _increasing(function: Callable[[Any], Any], least: float = -math.inf) -> Callable[[Interval], Interval]:
    """The rule of a function that rises, and has no value below `least`."""
    return lambda x: Interval(function(np.maximum(x.lower, least)), function(x.upper))


def _negated(x: Interval) -> Interval:
    return Interval(-x.upper, -x.lower)


def _magnitude(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.lower, -x.upper), 0.0), np.maximum(-x.lower, x.upper))


def _spanned(operation: Callable[[Any, Any], Any], x: Interval, y: Interval) -> Interval:
    """For an operation whose extremes lie at corners. Where one is 0 * inf, its neighbours decide."""
    a, b, c, d = (operation(left, right) for left in x for right in y)
    return Interval(np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d)))


def _quotient(x: Interval, y: Interval) -> Interval:
    # An end of 0 gets the sign of the side on which the interval lies.
    lower, upper = _spanned(np.divide, x, Interval(y.lower + 0.0, -(0.0 - y.upper)))
    has_pole = (y.lower < 0) & (y.upper > 0)
    return Interval(np.where(has_pole, -math.inf, lower), np.where(has_pole, math.inf, upper))


def _power(base: Interval, exponent: Interval) -> Interval:
    p = exponent.number
    if p is None:
        return _spanned(np.power, _magnitude(base), exponent) if base.is_nonnegative else ALL_NUMBERS
    if p % 2 == 0:
        base = _magnitude(base)
    elif p % 2 != 1:  # A negative base has no such power.
        base = Interval(np.maximum(base.lower, 0.0), base.upper)
    rising = Interval(np.power(base.lower, abs(p)), np.power(base.upper, abs(p)))
    return rising if p >= 0 else _quotient(Interval(1.0, 1.0), rising)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    """The rule of sin or cos, which is 1 at `crest`."""

    def rule(x: Interval) -> Interval:
        def reaches(phase: float) -> Any:
            return np.ceil((x.lower - phase) / math.tau) <= np.floor((x.upper - phase) / math.tau)

        ends = function(x.lower), function(x.upper)
        return Interval(
            np.where(reaches(crest + math.pi), -1.0, np.minimum(*ends)),
            np.where(reaches(crest), 1.0, np.maximum(*ends)),
        )

    return rule


_RULES: dict[int, Callable[..., Interval]] = {
    ca.OP_ADD: lambda x, y: Interval(x.lower + y.lower, x.upper + y.upper),
    ca.OP_SUB: lambda x, y: Interval(x.lower - y.upper, x.upper - y.lower),
    ca.OP_NEG: _negated,
    ca.OP_TWICE: lambda x: Interval(2 * x.lower, 2 * x.upper),
    ca.OP_MUL: lambda x, y: _spanned(np.multiply, x, y),
    ca.OP_DIV: _quotient,
    ca.OP_INV: lambda x: _quotient(Interval(1.0, 1.0), x),
    ca.OP_SQ: lambda x: _power(x, Interval(2.0, 2.0)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SQRT: _increasing(np.sqrt, least=0.0),
    ca.OP_LOG: _increasing(np.log, least=0.0),
    ca.OP_EXP: _increasing(np.exp),
    ca.OP_SINH: _increasing(np.sinh),
    ca.OP_TANH: _increasing(np.tanh),
    ca.OP_ATAN: _increasing(np.arctan),
    ca.OP_ERF: _increasing(np.vectorize(math.erf)),
    ca.OP_FLOOR: _increasing(np.floor),
    ca.OP_SIGN: _increasing(np.sign),
    ca.OP_COSH: lambda x: Interval(*map(np.cosh, _magnitude(x))),
    ca.OP_FABS: _magnitude,
    ca.OP_SIN: _wave(np.sin, crest=math.pi / 2),
    ca.OP_COS: _wave(np.cos, crest=0.0),
    ca.OP_FMIN: lambda x, y: Interval(*map(np.minimum, x, y)),
    ca.OP_FMAX: lambda x, y: Interval(*map(np.maximum, x, y)),
    ca.OP_LE: lambda x, y: Interval(1.0 * (x.upper <= y.lower), 1.0 * (x.lower <= y.upper)),
}
