"""What is proved of a formula's curvature in some unknowns, by the rules of disciplined convex programming.

- A sum of convex terms is convex, and so are their maximum and a multiple by a known weight >= 0.
- h(g) is convex if h is so on the range of g, and g is affine, or g is convex and h rises, or g is concave
  and h falls. The mirror of each rule holds for concave.
- Products of affine terms with constant slopes are gathered in one quadratic form, and its matrix decides.

Where a formula has no value, as log(x) for x < 0, what is proved holds on the rest, which is a convex set.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from tbnlp.formulas.intervals import Interval, range_of

K = TypeVar("K", bound=Hashable)

_ROUNDING = 1e-15
"""For each row of a matrix with a unit diagonal, an eigenvalue may be this far below 0 and count as 0."""


@dataclass(frozen=True)
class Curvature:
    """A formula with values in `range`, as a quadratic form plus a rest. With no more, nothing is proved.

    `form` has the coefficient of each product of two unknowns. `slopes` has that of each unknown, if the
    formula is affine and those are constants. It is empty for one that reads no unknown, and else None.
    """

    range: Interval
    has_convex_rest: bool = False
    has_concave_rest: bool = False
    slopes: Mapping[int, float] | None = None
    form: Mapping[tuple[int, int], float] = field(default_factory=dict)

    @classmethod
    def known(cls, within: Interval) -> "Curvature":
        """Of a constant, or a given function of time."""
        return cls(within, has_convex_rest=True, has_concave_rest=True, slopes={})

    @classmethod
    def unknown(cls, number: int, within: Interval) -> "Curvature":
        """Of the unknown with this number."""
        return cls(within, has_convex_rest=True, has_concave_rest=True, slopes={number: 1.0})

    @property
    def is_known(self) -> bool:
        return self.slopes == {}

    @property
    def is_convex(self) -> bool:
        return self.has_convex_rest and _is_semidefinite(self.form, sign=1)

    @property
    def is_concave(self) -> bool:
        return self.has_concave_rest and _is_semidefinite(self.form, sign=-1)


def curvature_of(code: int, *operands: Curvature) -> Curvature:
    """That of the CasADi operation with this code."""
    within = range_of(code, *(each.range for each in operands))
    if all(each.is_known for each in operands):
        return Curvature.known(within)
    # CasADi writes x + x and x * x with one operand, which is then both the left and the right.
    left, right = operands[0], operands[-1]
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            return _sum(left, right, within)
        case ca.OP_SUB:
            return _sum(left, _negated(right), within)
        case ca.OP_NEG:
            return _negated(left)
        case ca.OP_MUL:
            return _product(left, right, within)
        case ca.OP_DIV:
            return _product(left, curvature_of(ca.OP_INV, right), within)
        case ca.OP_FMAX:
            return Curvature(within, has_convex_rest=left.is_convex and right.is_convex)
        case ca.OP_FMIN:
            return Curvature(within, has_concave_rest=left.is_concave and right.is_concave)
        case ca.OP_POW | ca.OP_CONSTPOW if right.is_known and right.range.number is not None:
            return _power(left, right.range.number, within)
        case ca.OP_POW if left.is_known and left.range.hull.lower > 0:
            return curvature_of(ca.OP_EXP, curvature_of(ca.OP_MUL, curvature_of(ca.OP_LOG, left), right))
        case _ if code in _EXPONENTS:
            return _power(left, _EXPONENTS[code], within)
    return _composed(_bend_of(code, left.range), left, within)


# Sums and products.


def _sum(left: Curvature, right: Curvature, within: Interval) -> Curvature:
    return Curvature(
        within,
        left.has_convex_rest and right.has_convex_rest,
        left.has_concave_rest and right.has_concave_rest,
        None if left.slopes is None or right.slopes is None else _added(left.slopes, right.slopes.items()),
        _added(left.form, right.form.items()),
    )


def _added(first: Mapping[K, float], more: Iterable[tuple[K, float]]) -> dict[K, float]:
    total = dict(first)
    for key, coefficient in more:
        total[key] = total.get(key, 0.0) + coefficient
    return total


def _negated(term: Curvature) -> Curvature:
    return _scaled(term, -1.0, range_of(ca.OP_NEG, term.range))


def _scaled(term: Curvature, factor: float, within: Interval) -> Curvature:
    convex, concave = term.has_convex_rest, term.has_concave_rest
    return Curvature(
        within,
        (factor >= 0 and convex) or (factor <= 0 and concave),
        (factor >= 0 and concave) or (factor <= 0 and convex),
        None if term.slopes is None else {key: factor * each for key, each in term.slopes.items()},
        {key: factor * each for key, each in term.form.items()},
    )


def _product(left: Curvature, right: Curvature, within: Interval) -> Curvature:
    weight, term = (left, right) if left.is_known else (right, left)
    if weight.is_known:
        if weight.range.number is not None:
            return _scaled(term, weight.range.number, within)
        line = _Bend(True, True, rises=weight.range.is_nonnegative, falls=weight.range.is_nonpositive)
        return _composed(line, term, within)
    if left.slopes is None or right.slopes is None:
        return Curvature(within)
    form = {(i, j): a * b for (i, a), (j, b) in product(left.slopes.items(), right.slopes.items())}
    return Curvature(within, has_convex_rest=True, has_concave_rest=True, form=form)


def _is_semidefinite(form: Mapping[tuple[int, int], float], sign: int) -> bool:
    """Whether the form times this sign is never negative."""
    if all(i == j for i, j in form):
        return all(sign * coefficient >= 0 for coefficient in form.values())
    unknowns, places = np.unique(list(form), return_inverse=True)
    matrix = np.zeros((len(unknowns), len(unknowns)))
    matrix[tuple(places.reshape(-1, 2).T)] = list(form.values())
    matrix = sign * (matrix + matrix.T)
    diagonal = matrix.diagonal()
    is_positive = diagonal > 0
    if matrix[~is_positive].any() or not np.isfinite(matrix).all():
        return False
    # With a unit diagonal, the units of the unknowns cannot hide a negative eigenvalue.
    sizes = np.sqrt(np.where(is_positive, diagonal, 1))
    return bool(np.linalg.eigvalsh(matrix / sizes / sizes[:, None])[0] >= -_ROUNDING * len(unknowns))


# Functions of one argument.


class _Bend(NamedTuple):
    """How a function behaves on the range of its argument. One that `needs_positive` has no value below 0."""

    is_convex: bool = False
    is_concave: bool = False
    rises: bool = False
    falls: bool = False
    needs_positive: bool = False


_EXPONENTS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}


def _bend_of(code: int, argument: Interval) -> _Bend:
    above, below = argument.is_nonnegative, argument.is_nonpositive
    match code:
        case ca.OP_EXP:
            return _Bend(is_convex=True, rises=True)
        case ca.OP_LOG:
            return _Bend(is_concave=True, rises=True, needs_positive=True)
        case ca.OP_FABS:
            return _Bend(is_convex=True, is_concave=above or below, rises=above, falls=below)
        case ca.OP_COSH:
            return _Bend(is_convex=True, rises=above, falls=below)
        case ca.OP_SINH:
            return _Bend(is_convex=above, is_concave=below, rises=True)
        case ca.OP_TANH | ca.OP_ATAN | ca.OP_ERF:
            return _Bend(is_convex=below, is_concave=above, rises=True)
    return _Bend()


def _power(base: Curvature, p: float, within: Interval) -> Curvature:
    if p == 1:
        return replace(base, range=within)
    if p == 2 and base.slopes is not None:
        return _product(base, base, within)
    is_whole, is_even = p % 1 == 0, p % 2 == 0
    if base.range.is_nonnegative or not is_whole:
        bend = _Bend(p >= 1 or p <= 0, 0 <= p <= 1, rises=p >= 0, falls=p <= 0, needs_positive=True)
    elif base.range.is_nonpositive:
        bend = _Bend(is_even, not is_even, rises=is_even == (p < 0), falls=is_even == (p > 0))
    else:
        bend = _Bend(is_convex=is_even and p >= 0)
    return _composed(bend, base, within)


def _composed(outer: _Bend, inner: Curvature, within: Interval) -> Curvature:
    convex, concave = inner.is_convex, inner.is_concave
    # The set on which x^2 - 1 is positive has two parts.
    if outer.needs_positive and not (concave or inner.range.is_nonnegative):
        return Curvature(within)
    is_affine = convex and concave
    return Curvature(
        within,
        outer.is_convex and (is_affine or (outer.rises and convex) or (outer.falls and concave)),
        outer.is_concave and (is_affine or (outer.rises and concave) or (outer.falls and convex)),
    )
