"""Which states stay nonnegative.

A set of states stays nonnegative if the rate of each is not negative where that state is 0 and none of the
set is negative. That condition is tried on random points.
"""

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.formulas.compiled import RowFunction, column
from tbnlp.model.points import clock
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues

_SAMPLES = 192
"""More points find rarer negative rates. Each costs an evaluation of all rates."""
_KEPT_DRAWS = 8
"""They depend only on the counts of states and controls, of which a program meets few."""
_SKEW = 4
"""Uniform draws are raised to this power, which lets one term of a rate outweigh the others now and then."""
_CONTROL_SHARES = (0, 0.5, 1)
"""Controls are tried at both ends of their box and in its middle."""


def nonnegative(values: ProblemValues) -> Mask:
    """The states whose rate is not negative where they are 0, so long as none of these states is negative.

    This is judged from samples, with a state's delayed values at 0 too. So it is a hint, and no proof.
    """
    model = values.model
    rates_at_zero = model.derived(_rates_at_zero)
    draws = _draws(len(model.states), len(model.controls))
    kept = values.initial >= 0
    # A state that drops out may be negative in the next round, and so drive out others.
    while True:
        turns_negative = (rates_at_zero(draws.points(values, nonnegative=kept), values.p) < 0).any(axis=0)
        if not np.any(kept & turns_negative):
            return kept
        kept = kept & ~turns_negative


def _rates_at_zero(model: Model) -> RowFunction:
    """Each state's rate, where that state and its lags are 0."""
    rates = []
    for state in range(len(model.states)):
        own = model.point[model.columns.holding(state)]
        rates.append(ca.substitute(model.dynamics[state], own, ca.SX.zeros(own.shape)))
    return RowFunction(model.point, model.p, column(rates))


@dataclass(frozen=True, eq=False)
class _Draws:
    """A row for each sample. States are shares of their sizes, and controls of their box."""

    magnitudes: Array
    signs: Array
    controls: Array

    def points(self, values: ProblemValues, *, nonnegative: Mask) -> Array:
        """Along the horizon. Only the other states have either sign. Each lag has its variable's value."""
        sizes = np.abs(values.initial)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        states = sizes * np.where(nonnegative, self.magnitudes, self.magnitudes * self.signs)
        box = values.control_box
        variables = np.hstack([states, box.lower + box.span * self.controls])
        times = np.linspace(0, values.duration, _SAMPLES)
        return np.hstack([clock(times), variables[:, values.model.columns.owners]])


@lru_cache(maxsize=_KEPT_DRAWS)
def _draws(states: int, controls: int) -> _Draws:
    generator = np.random.default_rng(0)
    of_all_variables = (_SAMPLES, states + controls)
    return _Draws(
        magnitudes=generator.uniform(0, 1, (_SAMPLES, states)) ** _SKEW,
        signs=generator.choice([-1, 1], of_all_variables)[:, :states],
        controls=generator.choice(_CONTROL_SHARES, of_all_variables)[:, states:],
    )
