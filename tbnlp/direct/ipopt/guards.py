"""A guard is a lower bound, just below 0, on a state that the true dynamics keep from turning negative.

Products of states give the discrete equations further roots, in which the infected are negative and cost less
than nothing. The guards keep IPOPT from walking to those. They are no part of the problem, so none may bind
in an answer.
"""

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.direct.nlp.scaled import ScaledNlp
from tbnlp.direct.nlp.starting_point import Manner
from tbnlp.direct.nlp.vectors import NlpArguments

COLD_GUARD, _WARM_GUARD = 1e-6, 1e-4
"""How far below 0 a guard lies, as a share of its state's size: ten times IPOPT's push off a bound."""
_PUSH, _LOCAL_PUSH = 1e-2, 1e-3
"""How far a cold start is moved inside its other bounds. The first is IPOPT's own default."""
_REACHED = 0.9
"""A state that has gone this share of the way from 0 to its guard is held by it, or by its barrier."""


class Guards:
    """The guards of one run, on these states at every node."""

    def __init__(self, nlp: ScaledNlp, states: Mask, *, is_warm: bool) -> None:
        block = nlp.blocks.unknowns.states
        self._places = block.places[:, states]
        self._zeros = block.scaled(np.zeros(len(states)))[states]
        self._depth = _WARM_GUARD if is_warm else COLD_GUARD

    def push_others_inside(self, arguments: NlpArguments, manner: Manner) -> None:
        """Move a cold start off its bounds.

        IPOPT would move the guarded states too, and so multiply a small seed.
        """
        lower, upper = arguments.x_bounds
        push = _LOCAL_PUSH if manner in (Manner.LOCAL, Manner.ROUGH) else _PUSH
        room = push * np.minimum(upper - lower, 1)
        guarded = arguments.x[self._places]
        arguments.x[:] = np.clip(arguments.x, lower + room, upper - room)
        arguments.x[self._places] = guarded

    def add_to(self, arguments: NlpArguments) -> None:
        lower = arguments.x_bounds.lower
        lower[self._places] = np.maximum(lower[self._places], self._zeros - self._depth)

    def bind_at(self, x: Array) -> bool:
        return bool(np.any(x[self._places] < self._zeros - _REACHED * self._depth))
