"""Which states stay nonnegative.

A set of states stays nonnegative if the rate of each is not negative where that state is 0 and none of the
set is negative. That condition is tried on random points.
"""

from dataclasses import dataclass

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.points import clock
from tbnlp.model.values import ProblemValues

_SAMPLES = 192
"""More points find rarer negative rates. Each costs an evaluation of all rates for every state."""
_SKEW = 4
"""Uniform draws are raised to this power, which lets one term of a rate outweigh the others now and then."""
_CONTROL_SHARES = (0, 0.5, 1)
"""Controls are tried at both ends of their box and in its middle."""


def nonnegative(values: ProblemValues) -> Mask:
    """The states whose rate is not negative where they are 0, so long as none of these states is negative.

    This is judged from samples, with a state's delayed values at 0 too. So it is a hint, and no proof.
    """
    model = values.model
    terms = model.derived(Hamiltonian).terms
    draws = _Draws.of(values)
    kept = values.initial >= 0
    # A state that drops out may be negative in the next round, and so drive out others.
    while True:
        before = kept.copy()
        points = draws.points(nonnegative=before, owners=model.columns.owners)
        for state in np.flatnonzero(before).tolist():
            at_zero = points.copy()
            at_zero[:, model.columns.holding(state)] = 0
            rates = terms(at_zero, values.p).rates
            kept[state] = not np.any(rates[:, state] < 0)
        if np.array_equal(kept, before):
            return kept


@dataclass(frozen=True, eq=False)
class _Draws:
    """Random states and controls along the horizon, a row for each sample. They are the same at each call."""

    clock: Array
    magnitudes: Array
    signs: Array
    controls: Array

    @classmethod
    def of(cls, values: ProblemValues) -> "_Draws":
        model = values.model
        generator = np.random.default_rng(0)
        states = len(model.states)
        of_all_variables = (_SAMPLES, len(model.variables))

        sizes = np.abs(values.initial)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        magnitudes = generator.uniform(0, 1, (_SAMPLES, states)) ** _SKEW * sizes
        signs = generator.choice([-1, 1], of_all_variables)[:, :states]
        shares = generator.choice(_CONTROL_SHARES, of_all_variables)[:, states:]
        box = values.control_box
        times = np.linspace(0, values.duration, _SAMPLES)
        return cls(clock(times), magnitudes, signs, controls=box.lower + box.span * shares)

    def points(self, *, nonnegative: Mask, owners: Array) -> Array:
        """Points at which only the other states have either sign. Each lag has its variable's value."""
        states = np.where(nonnegative, self.magnitudes, self.magnitudes * self.signs)
        variables = np.hstack([states, self.controls])
        return np.hstack([self.clock, variables[:, owners]])
