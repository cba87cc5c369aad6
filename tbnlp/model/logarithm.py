"""A state held as its logarithm, z = log(x + offset(t)). This is for order 1, where the chain rule holds.

The infected can fall below 1e-300 between two waves, and the depth of that trough sets the date of the next.
In z the trough is a smooth line, and no step can turn x negative. The offset lets x start at 0:

    offset(t) = start * exp(-(t/fading)^2)

soon falls below any trough.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from tbnlp.model.monomials import multiplied_out
from tbnlp.model.nodal import Array


@dataclass(frozen=True)
class Logarithm:
    """With a `start` of 0 there is no offset."""

    start: float = 0.0
    fading: float = 1.0

    def _log_offset(self, t: Any) -> Any:
        return math.log(self.start) - (t / self.fading) ** 2

    def of(self, x: Array, times: Array) -> Array:
        """z, from x."""
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log(x), self._log_offset(times)) if self.start else np.log(x)

    def state(self, z: Array, times: Array) -> Array:
        """x, from z."""
        with np.errstate(over="ignore"):
            x = np.exp(z)
        return np.maximum(x - np.exp(self._log_offset(times)), 0) if self.start else x

    def symbolic_state(self, z: ca.SX, t: ca.SX) -> ca.SX:
        """x, from z."""
        return ca.exp(z) - ca.exp(self._log_offset(t)) if self.start else ca.exp(z)

    def rate(self, f: ca.SX, z: ca.SX, t: ca.SX) -> ca.SX:
        """dz/dt, from the rate f of x. Each term has one exponential of a sum, so that none is 0/0."""
        if self.start:
            f = f - 2 * t / self.fading**2 * ca.exp(self._log_offset(t))
        exponents = {z.element_hash(): z}

        def number_of(node: ca.SX) -> int | None:
            if not node.is_op(ca.OP_EXP):
                return None
            exponents[node.dep(0).element_hash()] = node.dep(0)
            return int(node.dep(0).element_hash())

        total = ca.SX(0)
        for factors, coefficient in multiplied_out(f, number_of)[0].items():
            total += coefficient * ca.exp(_sum_less_one(factors, z.element_hash(), exponents))
        return total


def _sum_less_one(factors: tuple[int, ...], own: int, exponents: Mapping[int, ca.SX]) -> ca.SX:
    """The sum of the factors' exponents, less that of `own`, which cancels exactly where it is among them."""
    # The numbers are addresses. Their order would change the rounding from run to run.
    ordered = [number for number in exponents for _ in range(factors.count(number))]
    if own in ordered:
        ordered.remove(own)
        return sum((exponents[number] for number in ordered), ca.SX(0))
    return sum((exponents[number] for number in ordered), -exponents[own])
