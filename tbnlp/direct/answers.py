"""A replayed optimum with the scheme that found it, and which of two such answers is the better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tbnlp.direct.accuracy.estimate import PROMISE
from tbnlp.direct.accuracy.judgement import Judged
from tbnlp.direct.accuracy.scheme import Scheme
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.direct.search.starts import RankedRun

TWO_DIGITS = 0.02
"""The relative error, and the share by which a constraint may be missed, that a default answer can have."""
ONE_DIGIT = 0.1
"""The same on a grid that the user named. Beyond it, the answer comes with a warning."""
DEFAULT_TOL = 1e-4
"""For Gauss as the default's second choice. A mesh that meets a looser one may not show its own error."""
_SLIGHT_BREACH = 1e-3
"""To miss a constraint by this share gains far less than the two digits that are compared."""


class Doubt(NamedTuple):
    """Less is better, by the fields in turn."""

    lacks_two_digits: bool
    worst_share: float


@dataclass(frozen=True, eq=False)
class Answer:
    """What one strategy gave, by this `scheme` and in the states of this `optimiser`.

    is_within    is it this accurate, by the grids and the replay together?
    is_upheld    did the replay agree with the grids, however large their error?
    beats        which of two is kept? Where neither is clearly cheaper, the one with less `doubt`.
    """

    judged: Judged
    scheme: Scheme
    optimiser: Optimiser
    minima: tuple[float, ...] = ()
    """The objectives of the optima that were found, best first."""
    search: str = ""
    """What search for those was made."""
    unconfirmed: float | None = None
    """A better objective near the user's guess, which its replay did not uphold."""
    beaten_by: RankedRun | None = None
    """Other controls that are clearly better."""
    note: str = ""
    """Why its scheme is not the first choice."""

    def __str__(self) -> str:
        judged = self.judged
        states = ""
        if self.iterate.values.model.logarithms:
            elements = len(self.iterate.users_trajectory.states.mesh) - 1
            states = f" in logarithms (resampled to {elements})"
        verdict = "upholds" if self.is_upheld else "does not uphold"
        return (
            f"{self.iterate.objective:.10g} +- {judged.error:.2g} by {self.iterate.grid}{states}, "
            f"which the replay {verdict}"
        )

    @property
    def iterate(self) -> Iterate:
        return self.judged.iterate

    def is_within(self, share: float) -> bool:
        """Whether the error is within this share, and the replay kept the constraints and states."""
        replay = self.judged.replay
        kept_constraints = replay.breached_share <= max(share, TWO_DIGITS)
        return (
            self.judged.relative_error <= share
            and kept_constraints
            and replay.drift <= self.scheme.most_drift
        )

    @property
    def worst_share(self) -> float:
        """The relative error, or the share by which a constraint is missed if that is larger."""
        return max(self.judged.relative_error, self.judged.replay.breached_share)

    @property
    def doubt(self) -> Doubt:
        return Doubt(not self.is_within(TWO_DIGITS), float(np.nan_to_num(self.worst_share, nan=math.inf)))

    @property
    def is_upheld(self) -> bool:
        """Whether the replay found nothing worse than the grids had told, or than was asked for."""
        told = self.judged.grid_error / self.iterate.magnitude
        return self.is_within(max(told, self.scheme.tol or 0)) or self.is_ill_posed

    @property
    def is_refuted(self) -> bool:
        """Whether the replay is off by more than the objective itself, where the grids were not."""
        judged = self.judged
        return judged.replay.run is not None and judged.grid_error < self.iterate.magnitude < judged.error

    @property
    def has_rival(self) -> bool:
        """Whether a better objective was seen, so that this may be a poor local optimum."""
        return self.unconfirmed is not None or self.beaten_by is not None

    @property
    def is_ill_posed(self) -> bool:
        """Whether the answer divides by nearly 0, which no grid can mend."""
        return bool(self.iterate.held_denominators)

    def beats(self, other: "Answer") -> bool:
        """A clearly better optimum wins, where both have a digit. Otherwise the one in less doubt does."""
        if self.is_within(ONE_DIGIT) and other.is_within(ONE_DIGIT):
            gain = _clear_gain(self.judged, other.judged)
            if gain is not None:
                return gain > 0
        if self.is_within(TWO_DIGITS) and other.is_within(TWO_DIGITS):
            return not other.is_upheld and self.judged.error < other.judged.error
        return self.doubt < other.doubt


def best_of(answers: Sequence[Answer]) -> Answer:
    """The earliest answer that no later one beats."""
    best, *later = answers
    for answer in later:
        if answer.beats(best):
            best = answer
        elif answer.scheme.is_adaptive:  # It could have confirmed a better optimum near the guess.
            best = replace(best, unconfirmed=None)
    return best


def _clear_gain(this: Judged, that: Judged) -> float | None:
    """By how much this one's controls are the cheaper. None where the replays cannot tell them apart.

    However rough the grid, a replay knows what its controls cost, except to price its breaches.
    """
    if this.replay.lagrangian is None or that.replay.lagrangian is None:
        return None
    gain = this.iterate.values.model.sense * (that.replay.lagrangian - this.replay.lagrangian)
    margin = PROMISE * min(this.error, that.error) + (_unsure_part(this) + _unsure_part(that))
    return gain if abs(gain) > margin else None


def _unsure_part(answer: Judged) -> float:
    """How far the replay's Lagrangian may be from the cost of admissible controls."""
    replay = answer.replay
    if replay.objective is None or replay.lagrangian is None:
        return answer.error
    priced = abs(replay.lagrangian - replay.objective)
    # A breach at a time where the answer's own multiplier is 0 has got no price.
    return priced + (PROMISE * answer.error if replay.breached_share > _SLIGHT_BREACH else 0)
