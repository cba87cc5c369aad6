"""Whether the new infections that a user states are terms of the dynamics.

Both are multiplied out. Terms that are multiples of each other as functions of the states have one shape, and
for each shape the stated multiples must be among those of the dynamics. So it does not matter how either is
factored.
"""

from collections.abc import Iterator
from itertools import product
from typing import Literal

import casadi as ca
import numpy as np

from tbnlp.arrays import Array
from tbnlp.epidemic.autonomous import AutonomousFormulas
from tbnlp.epidemic.steady import SteadySystem
from tbnlp.formulas.compiled import RowFunction, column
from tbnlp.formulas.graph import fold
from tbnlp.model.symbolic import Model

_SAMPLES = 12
"""Two different shapes do not keep one ratio at this many random states."""
_DECADES = 0.5
"""Those states vary by a factor 10 in all: enough to tell shapes apart, while each sample still counts."""
_SAME = 1e-9
"""Far above the rounding of a product, and far below any misprint."""
_MOST_TERMS = 2000
"""A product of sums that would have more terms stays one term."""


def states_with_foreign_terms(system: SteadySystem) -> Iterator[str]:
    """The infected states whose stated new infections are not terms of their equations.

    A sum of constants stays closed in a term that reads an uninfected state: (1 - u)*beta*S*I is one term.
    Other terms get a second chance with such sums opened. In (p*mu - mu)*I, births of infected share a
    bracket with deaths.
    """
    model, samples = system.values.model, system.scattered(_SAMPLES, _DECADES)
    for state in np.flatnonzero(system.is_infected).tolist():
        terms = model.derived(_Terms, state, "closed")
        unmatched = terms.unmatched(samples, system.constants)
        if unmatched and not any(terms.reads_uninfected[k] for k in unmatched):
            unmatched = model.derived(_Terms, state, "opened").unmatched(samples, system.constants)
        if unmatched:
            yield model.states[state]


class _Terms:
    """The terms of one state's new infections, which are `stated`, and those `present` in its equation."""

    def __init__(self, model: Model, state: int, constants: Literal["closed", "opened"]) -> None:
        formulas = model.derived(AutonomousFormulas)
        opening = None if constants == "opened" else formulas.states
        stated = _multiplied_out(formulas.new_infections[state], opening)
        present = _multiplied_out(formulas.rates[state], opening)
        self._values = RowFunction(formulas.states, formulas.constants, column([*stated, *present]))
        self._is_stated = np.arange(len(stated) + len(present)) < len(stated)
        uninfected = formulas.states[np.flatnonzero(~formulas.is_infected).tolist(), :]
        self.reads_uninfected = [bool(ca.depends_on(term, uninfected)) for term in stated]

    def unmatched(self, samples: Array, constants: Array) -> list[int]:
        """The places of the stated terms that the dynamics lack."""
        values = self._values(samples, constants)
        values = values[np.isfinite(values).all(axis=1)]
        nonzero = np.flatnonzero(self._is_stated & values.any(axis=0)).tolist()
        return [k for k in nonzero if not self._is_matched(values[:, k], values)]

    def _is_matched(self, shape: Array, values: Array) -> bool:
        """Fit each term as a multiple of this shape, by least squares, and compare those that do fit."""
        multiples = shape @ values / (shape @ shape)
        misses = np.abs(values - np.outer(shape, multiples)).max(axis=0)
        has_shape = misses <= _SAME * np.abs(values).max(axis=0)
        return _are_among(multiples[has_shape & self._is_stated], multiples[has_shape & ~self._is_stated])


def _are_among(stated: Array, present: Array) -> bool:
    """Whether the stated multiples add up to those present, or to the gains; or are each one of them."""
    gains = present[present > 0]
    if abs(stated.sum() - present.sum()) <= _SAME or abs(stated.sum() - gains.sum()) <= _SAME:
        return True
    unused = present.tolist()
    for multiple in stated:
        same = next((other for other in unused if abs(other - multiple) <= _SAME), None)
        if same is None:
            return False
        unused.remove(same)
    return True


def _multiplied_out(expression: ca.SX, opening: ca.SX | None) -> list[ca.SX]:
    """Its terms. Where `opening` has symbols, only the sums that depend on those are opened."""

    def terms_of(node: ca.SX, operands: list[list[ca.SX]]) -> list[ca.SX]:
        stays_closed = opening is not None and not ca.depends_on(node, opening)
        if not operands or stays_closed:
            return [node]
        left, right = operands[0], operands[-1]  # A square has one operand, which is both.
        match node.op():
            case ca.OP_ADD:
                return left + right
            case ca.OP_SUB:
                return left + [-term for term in right]
            case ca.OP_NEG:
                return [-term for term in left]
            case ca.OP_TWICE:
                return [2 * term for term in left]
            case ca.OP_DIV:
                denominator = node.dep(1)
                return [term / denominator for term in left]
            case ca.OP_MUL | ca.OP_SQ if len(left) * len(right) <= _MOST_TERMS:
                return [one * other for one, other in product(left, right)]
        return [node]

    (terms,) = fold(expression, terms_of)
    return terms
