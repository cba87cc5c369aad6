"""The error that each step of a window may leave in each state."""

from dataclasses import dataclass

import numpy as np

from tbnlp.arrays import Array


@dataclass(frozen=True, eq=False)
class Allowance:
    """Each state may err by `shares` of its size, and by `absolute` besides.

    A state's size is its largest magnitude in the step, at least `floors`, and at least its rate times
    `outlook`. `tbnlp.simulation.adaptive.budget` chooses these numbers. An error that ends with the step, as
    one in an instant term does, counts by the share `lasting`.
    """

    shares: Array
    absolute: Array
    floors: Array
    outlook: Array
    lasting: Array

    def errors(self, states: Array, rates: Array) -> Array:
        """A row of allowed errors for each step, which has these rows of states and rates."""
        sizes = np.maximum(np.abs(states).max(axis=1, keepdims=True), self.floors)
        sizes = np.maximum(sizes, self.outlook * np.abs(rates).max(axis=1, keepdims=True))
        return self.shares * sizes + self.absolute
