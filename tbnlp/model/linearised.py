"""The dynamics to first order in the states, or in all that they read."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.arrays import Array, Indices, Mask
from tbnlp.formulas.compiled import RowFunctions
from tbnlp.model.symbolic import Model

_EIGENVALUE_WORK = 2e7
"""Matrices times the cube of their size, for about a tenth of a second."""
_FEWEST_MATRICES = 9
"""These show the start, the middle and the end of a run, each under three levels of the controls."""


class Linearised(NamedTuple):
    """f, and its Jacobian: in the present states, unless its source names more."""

    rates: Array
    jacobian: SparseMatrices


def linearised_rates(model: Model) -> RowFunctions[Linearised]:
    """f and df/dx, from points and p. Get it as `model.derived(linearised_rates)`."""
    expressions = Linearised(model.dynamics, ca.jacobian(model.dynamics, model.x))
    return RowFunctions(model.point, model.p, expressions, sparse=["jacobian"])


def linearised_in_inputs(model: Model) -> RowFunctions[Linearised]:
    """As `linearised_rates`, with a column for each state, control and lag."""
    expressions = Linearised(model.dynamics, ca.jacobian(model.dynamics, model.point[model.columns.inputs]))
    return RowFunctions(model.point, model.p, expressions, sparse=["jacobian"])


def entries_of_rates(model: Model) -> int:
    """How many entries `linearised_in_inputs` has. Get it with `model.derived`."""
    return ca.jacobian_sparsity(model.dynamics, model.point[model.columns.inputs]).nnz()


def affordable(count: int, state_count: int) -> Indices:
    """Those of so many times at which to take eigenvalues: all, or with many states an even spread."""
    most = max(int(_EIGENVALUE_WORK / state_count**3), _FEWEST_MATRICES)
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def in_states(model: Model, in_inputs: SparseMatrices, counts: Mask | bool = True) -> SparseMatrices:
    """df/dx from `linearised_in_inputs`, with each lag taken as its state. Only the inputs that count do."""
    count, owners = len(model.states), model.columns.owners
    return in_inputs.moved(np.arange(count), np.where(counts & (owners < count), owners, -1), (count, count))
