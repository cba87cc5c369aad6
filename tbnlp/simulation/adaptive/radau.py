"""Collocation at Radau's points, on a step whose length is scaled to 1.

The rate f is taken to be the polynomial through its values at the nodes c_1 < ... < c_s = 1. With L_j the
polynomial that is 1 at node j and 0 at the others, its fractional integral at node i is

    (I^b f)(c_i) = sum over j of W_ij f(c_j),     W_ij = integral from 0 to c_i of k(c_i - s) L_j(s) ds,

where k(s) = s^(b-1) / Gamma(b). At b = 1 this is the Radau IIA method, which damps stiff modes completely.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import gamma

from tbnlp.arrays import Array
from tbnlp.model.operators import Operator
from tbnlp.results.piecewise import lagrange

STAGES = 8
"""The number of nodes s. Python's overhead is most of a step's cost, so few long steps of a high order are
cheapest."""

_KEPT_WEIGHTS = 64
"""A run needs the weights of a few operators. The bound keeps a scan over orders from piling them up."""


def _radau_nodes() -> Array:
    """The roots of P_s - P_(s-1), moved from [-1, 1] to [0, 1]. P_k is Legendre's polynomial of degree k."""
    coefficients = [0] * (STAGES - 1) + [-1, 1]
    roots = np.sort(legendre.legroots(coefficients).real)
    # The last root is 1, and must be so without rounding.
    return np.r_[(roots[:-1] + 1) / 2, 1]


def legendre_coefficients(points: Array) -> Array:
    """Column j has the Legendre coefficients, on [0, 1], of the polynomial that is 1 at point j alone."""
    return np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1))


NODES = _radau_nodes()
"""Where a step holds its rates."""
START_AND_NODES = np.r_[0, NODES]
"""Where a step holds its states."""
TAIL = 0.1 * legendre_coefficients(START_AND_NODES)[-1, 1:]
"""Takes what a state has gained at the nodes to about what its polynomial leaves out.

That is a tenth of its last Legendre coefficient.
"""


@lru_cache(maxsize=_KEPT_WEIGHTS)
def stage_weights(operator: Operator) -> Array:
    """W: the matrix that takes f at the nodes of a step of length 1 to I^b f there."""
    return weights_of_order(operator.kernel_order)


def weights_of_order(b: complex) -> Array:
    """W for this order. A complex one gives its derivative: see `tbnlp.simulation.tangents.quadrature`.

    The integral of (1 - s)^(b-1) P_k(2s - 1) over [0, 1] is the product of (j - b)/(j + b) to j = k, over b.
    That gives a rule for I^b f at the end of the step. For node i, the rule is shrunk to [0, c_i].
    """
    j = np.arange(1, STAGES)
    legendre_moments = np.r_[1, np.cumprod((j - b) / (j + b))] / (
        gamma(b + 1) if isinstance(b, complex) else math.gamma(b + 1)
    )
    weights_at_end = legendre_moments @ legendre_coefficients(NODES)
    shrunk_nodes = NODES[:, None] * NODES
    return NODES[:, None] ** b * (weights_at_end @ lagrange(NODES, shrunk_nodes))


@lru_cache(maxsize=_KEPT_WEIGHTS)
def inverse_stage_weights(operator: Operator) -> Array:
    return np.linalg.inv(stage_weights(operator))


class Samples:
    """Shares of a step, or a row for each step, with the matrices that interpolate states and rates there."""

    def __init__(self, shares: Array) -> None:
        self.shares = shares
        self.of_states = lagrange(START_AND_NODES, shares)
        self.of_rates = lagrange(NODES, shares)


def at_rest(states: Array, steps: int) -> Array:
    """These states at the start and the nodes of so many steps."""
    return np.full((steps, len(START_AND_NODES), len(states)), states)
