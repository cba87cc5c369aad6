"""How instant states respond to a change of a control at the same time, and what that does to H.

From x = y + c f(x, u), with y held, they move by s = (1 - c df/dx)^-1 c df/du for each unit of a control. The
costates account for that to first order. To second order, H gains the curvature

    2 s . d2H/dxdu  +  s . d2H/dx2 s.

So even a control in which H is linear can have a minimum between its bounds.
"""

import casadi as ca
import numpy as np

from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.algebra.systems import solutions
from tbnlp.arrays import Array, batches, finite_or_zero
from tbnlp.formulas.compiled import RowFunction
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.linearised import linearised_in_inputs
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues

_MOST_NUMBERS = 4_000_000
"""Each control has a response of all states at each time. So many numbers of those are held at once."""


def added_curvatures(values: ProblemValues, rows: Array, constants: Array) -> Array:
    """What H gains in curvature at these rows of `Hamiltonian`, with a column for each control."""
    model = values.model
    curvatures = np.zeros((len(rows), len(model.controls)))
    if not (values.operators.any_instant and model.controls):
        return curvatures

    states, controls = len(model.states), len(model.controls)
    per_row = controls * (rows.shape[1] + states)
    for batch in batches(len(rows), numbers_each=per_row, most_numbers=_MOST_NUMBERS):
        some = rows[batch]
        jacobians = model.derived(linearised_in_inputs)(some[:, : model.columns.width], values.p).jacobian
        in_controls = jacobians.block(slice(None), slice(states, states + controls)).full()
        responses = instant_moves(values, jacobians.block(slice(None), slice(states)), in_controls)
        with_each = np.hstack([some.repeat(controls, axis=0), responses.swapaxes(1, 2).reshape(-1, states)])
        of_all = model.derived(_curvatures)(with_each, constants).reshape(-1, controls, controls)
        curvatures[batch] = of_all.diagonal(axis1=1, axis2=2)
    return finite_or_zero(curvatures)


def instant_moves(values: ProblemValues, jacobians: SparseMatrices, changes: Array) -> Array:
    """(1 - c df/dx)^-1 c times each column of changes in the rates, at each of many times."""
    weights = values.operators.instant_weights
    return solutions(jacobians.finite().rows_times(weights), weights[:, None] * changes)


def _curvatures(model: Model) -> RowFunction:
    """From a row followed by s, for each control as if s were its own."""
    hamiltonian = model.derived(Hamiltonian)
    response = ca.SX.sym("response", len(model.states))
    slope = ca.jtimes(hamiltonian.value, model.x, response)
    curvatures = 2 * ca.gradient(slope, model.u) + ca.jtimes(slope, model.x, response)
    return RowFunction(ca.vertcat(hamiltonian.row, response), hamiltonian.constants, curvatures)
