"""States that stay at 0 because the terms of their rate cancel, as w does in x' = -x, w' = x - exp(-t).

All that a simulation finds for such a state is the error of those terms. So it has no digits of its own, and
is held to the size that the terms would give it if they did not cancel.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, Mask, finite_or_zero
from tbnlp.formulas.compiled import RowFunctions, column
from tbnlp.formulas.graph import fold, operation
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues

_OF_VARIABLES = 1e-5
"""A rate is 0 if this relative error in states and controls explains it. The roughest replay allows it."""
_ROUNDING = 1e-13
"""The same for the terms that read time alone, which have no error but that of some hundred roundings."""


class _RateTerms(NamedTuple):
    """For each state: its rate while it is 0, and two sums of the magnitudes of that rate's terms.

    `of_variables` is the sum of |df/dv| times the size of v, over all else that the rate reads.
    """

    rates: Array
    of_variables: Array
    of_all: Array


def cancelled_sizes(
    values: ProblemValues, points: Array, weights: Array, elapsed: float, among: Mask | bool = True
) -> Array:
    """For each state whose rate cancels in the mean over these points, what its terms give in `elapsed`.

    That is 0 for any other state, and for one that is not `among` those asked for.
    """
    model, sizes = values.model, np.zeros(len(values.initial))
    starts_at_zero = (values.initial == 0) & ~model.logarithmic
    places = np.flatnonzero(starts_at_zero)
    is_open = (starts_at_zero & among)[places]
    # A state that is fed by a cancelled one has its terms from that one's size.
    while is_open.any():
        constants = np.concatenate([values.p, sizes, np.zeros(len(model.controls))])
        terms = model.derived(_terms_of, tuple(places.tolist()))(points, constants)
        rates, of_variables, of_all = (
            weights @ finite_or_zero(np.abs(each)) / weights.sum() for each in terms
        )
        is_new = is_open & (rates < _OF_VARIABLES * of_variables + _ROUNDING * of_all)
        if not is_new.any():
            break
        sizes[places[is_new]] = ((of_variables + of_all) * values.operators.reach(elapsed)[places])[is_new]
        is_open &= ~is_new
    return sizes


def _terms_of(model: Model, states: tuple[int, ...]) -> RowFunctions[_RateTerms]:
    """From points, and from p followed by the least size of each variable."""
    columns, inputs = model.columns, model.point[model.columns.inputs]
    least = ca.SX.sym("least", len(model.variables))
    own = (model.point[columns.holding(state)] for state in states)
    rates = column(
        ca.substitute(model.dynamics[state], each, ca.SX.zeros(each.shape))
        for state, each in zip(states, own, strict=True)
    )
    sizes = ca.fmax(ca.fabs(inputs), least[columns.owners.tolist()])
    of_variables = ca.mtimes(ca.fabs(ca.jacobian(rates, inputs)), sizes)
    return RowFunctions(
        model.point,
        ca.vertcat(model.p, least),
        _RateTerms(rates, of_variables, column(fold(rates, _magnitude))),
    )


def _magnitude(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
    """The sum of the magnitudes of a formula's terms, once its products are multiplied out."""
    match node.op() if operands else None:
        case ca.OP_ADD | ca.OP_SUB:
            return operands[0] + operands[1]
        case ca.OP_MUL | ca.OP_TWICE:
            return operation(node.op(), operands)
        case ca.OP_NEG:
            return operands[0]
        case ca.OP_DIV:
            return operands[0] / ca.fabs(node.dep(1))
    return ca.fabs(node)
