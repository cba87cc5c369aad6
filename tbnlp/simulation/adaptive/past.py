"""The states of a run so far, which its lags read and which become its result."""

import numpy as np

from tbnlp.arrays import Array
from tbnlp.results.piecewise import Piecewise, lagrange, with_own_starts
from tbnlp.simulation.adaptive.radau import START_AND_NODES

_FIRST_ROOM = 64
"""The arrays start with this many rows and double when they are full, so that a step is seldom copied."""


class Past:
    """A polynomial for each step and state, held by its values at the step's start and nodes."""

    def __init__(self, state_count: int, *, may_jump: bool) -> None:
        self._may_jump = may_jump
        self._mesh = np.zeros(_FIRST_ROOM)
        self._states = np.zeros((_FIRST_ROOM, len(START_AND_NODES), state_count))
        self._steps = 0

    def append(self, ends: Array, states: Array) -> None:
        """Add the steps that go on to these times."""
        steps = self._steps + len(ends)
        while steps >= len(self._mesh):
            self._mesh = np.concatenate([self._mesh, self._mesh])
            self._states = np.concatenate([self._states, self._states])
        self._states[self._steps : steps] = states
        self._mesh[self._steps + 1 : steps + 1] = ends
        self._steps = steps

    def read(self, state: int, times: Array) -> Array:
        """One state, at times that have passed."""
        mesh = self._mesh[: self._steps + 1]
        step = np.clip(np.searchsorted(mesh, times) - 1, 0, self._steps - 1)
        shares = (times - mesh[step]) / (mesh[step + 1] - mesh[step])
        return (lagrange(START_AND_NODES, shares) * self._states[step, :, state]).sum(axis=1)

    def curve(self) -> Piecewise:
        """All states as one curve. Unless they may jump, each step starts where the one before has ended."""
        mesh = self._mesh[: self._steps + 1].copy()
        if self._may_jump:
            return Piecewise(mesh, *with_own_starts(START_AND_NODES, self._states[: self._steps]))
        initial = self._states[0, 0]
        at_nodes = self._states[: self._steps, 1:]
        return Piecewise(mesh, START_AND_NODES, np.vstack([initial, at_nodes.reshape(-1, len(initial))]))
