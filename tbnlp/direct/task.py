"""What a solve is asked for, and the steps of which its strategies are made.

Each step descends through a scheme's grids to an optimum, has IPOPT confirm that, and replays it. One that
fails raises a SolveError.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import PROMISE, Estimate
from tbnlp.direct.accuracy.gauss.scheme import GaussScheme
from tbnlp.direct.accuracy.judgement import Judged, judged
from tbnlp.direct.accuracy.l1.scheme import DEFAULT_STEPS, L1Scheme
from tbnlp.direct.accuracy.scheme import Scheme
from tbnlp.direct.answers import DEFAULT_TOL, TWO_DIGITS, Answer, best_of
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.budget import WORK, GaveUpError, log, may_fail
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.direct.search.starts import RankedRun
from tbnlp.errors import SolveError
from tbnlp.results.solution import Solution

_PATIENCE = 300
"""IPOPT's iterations on a grid of L1 that the user has not asked for. A sound solve takes a tenth."""
_PATIENCE_IF_FAST = 60
"""Where some control would let an outbreak outrun that grid, a hard solve is a sign that one does."""
_WAVES = 30
"""With time for this many e-fold growths there can be several waves, and a local optimum for each count."""
_ROUGH = 1e-3
"""The relative error of a start's objective."""


@dataclass(frozen=True)
class StartOptions:
    """`count` starts, or as many as the problem calls for. All but the first few are drawn from `seed`.

    `guess` is the user's solution to start from. That of a scan's last point is a `neighbour`.
    """

    count: int | None
    seed: int
    guess: Solution | None = None
    neighbour: Solution | None = None

    @property
    def given(self) -> Solution | None:
        return self.guess or self.neighbour


@dataclass(frozen=True)
class Task:
    """One problem, with the first choice of `scheme`. By default the user has asked only for two digits."""

    optimiser: Optimiser
    starts: StartOptions
    scheme: Scheme
    is_default: bool
    is_scheme_named: bool

    def by_default(self) -> "Task":
        """The same problem from one start, with no scheme, steps or tolerance."""
        scheme = default_scheme(self.optimiser, self.scheme.given_memory_tol)
        starts = replace(self.starts, count=1, neighbour=None)
        return Task(self.optimiser, starts, scheme, is_default=True, is_scheme_named=False)

    @property
    def gauss(self) -> GaussScheme:
        """The default's second choice."""
        return GaussScheme(tol=DEFAULT_TOL, given_memory_tol=self.scheme.given_memory_tol)

    def shortfall_of(self, best: Answer | None) -> str | None:
        """Why another strategy is called for, or None if the solve may stop at this answer."""
        if best is None:
            return "there is no answer yet"
        if best.is_ill_posed:
            return None
        if best.beaten_by is not None:
            return "a constant control is better"
        if best.is_refuted or (best.scheme.is_adaptive and not best.is_upheld):
            return "the replay does not uphold the answer"
        if not (self.is_default or self.scheme.is_adaptive):  # A grid that the user named keeps its error.
            return None
        if best.unconfirmed is not None:
            return "there may be a better optimum near the guess"
        return None if best.is_within(TWO_DIGITS) else "the answer has fewer than two digits"

    def from_first_start(self, scheme: Scheme, optimiser: Optimiser) -> Answer:
        """From the best simple start, the guess or the neighbour."""
        if self.starts.guess and self.starts.count == 1:  # A plain warm start.
            with may_fail():
                return self.near(scheme, optimiser, optimiser.first_start)
        answers: list[Answer] = []
        failures: list[SolveError] = []
        with may_fail(failures):
            answers.append(self._replayed(scheme, optimiser, lambda: self._first_optimum(scheme, optimiser)))
        has_guess = self.starts.guess is not None or optimiser.values.model.guesses
        if has_guess and not self.starts.neighbour:
            # Coarse grids and IPOPT's first barrier both draw a solve away from the user's guess.
            with may_fail(failures):
                return _or_guessed(answers, self.near(scheme, optimiser, optimiser.first_start))
        if not answers:
            raise failures[0]
        return answers[0]

    def from_start(
        self, scheme: Scheme, optimiser: Optimiser, start: StartingPoint, mesh: Array | None = None
    ) -> Answer:
        """From this start alone. Given a mesh, the first one is that, cut until it follows the start."""
        own = _adopted(optimiser, start)
        if mesh is None:
            return self._replayed(scheme, optimiser, lambda: scheme.descend(optimiser, own))
        return self._replayed(scheme, optimiser, lambda: scheme.descend_again(optimiser, own, mesh))

    def near(self, scheme: Scheme, optimiser: Optimiser, start: StartingPoint) -> Answer:
        """The optimum that is nearest to this start."""
        own = _adopted(optimiser, start)
        return self._replayed(scheme, optimiser, lambda: scheme.descend_nearby(optimiser, own))

    def _first_optimum(self, scheme: Scheme, optimiser: Optimiser) -> Estimate:
        shortcut = self.starts.neighbour and scheme.beside(optimiser, self.starts.neighbour)
        return shortcut or scheme.descend(optimiser, optimiser.first_start)

    def _replayed(self, scheme: Scheme, optimiser: Optimiser, find: Callable[[], Estimate]) -> Answer:
        """The optimum that `find` gives, once IPOPT has confirmed it."""
        with optimiser.budget.limited(self._work_for(scheme)):
            optimum = find()
        if not optimiser.ipopt.confirms(optimum.iterate):
            log.debug("  IPOPT does not confirm the reduced-space iteration, so it now runs on every grid")
            with optimiser.budget.limited(self._work_for(scheme)), optimiser.ipopt.on_every_grid():
                optimum = find()
        answer = judged(optimiser, optimum)
        minima = (answer.iterate.objective,)
        return Answer(answer, scheme, optimiser, minima=minima, beaten_by=self._rival_of(answer))

    def _work_for(self, scheme: Scheme) -> float:
        """The share of the budget for one descent. A grid that the user named takes what it needs."""
        if scheme.is_adaptive:
            return WORK
        if self.is_default and scheme.steps:
            is_slow = self.optimiser.growth.at_worst < scheme.steps
            return scheme.steps * (_PATIENCE if is_slow else _PATIENCE_IF_FAST)
        return math.inf

    def _rival_of(self, answer: Judged) -> RankedRun | None:
        """A constant control that is clearly better. From a given start, that is left to the search."""
        if self.starts.given:
            return None
        has_waves = self.optimiser.growth.at_worst > _WAVES
        best = self.optimiser.starts.best_admissible(tuned=has_waves)
        margin = PROMISE * answer.error + _ROUGH * answer.iterate.magnitude
        return best if best and best.cost < answer.iterate.cost - margin else None


def default_scheme(optimiser: Optimiser, memory_tol: float | None) -> L1Scheme:
    """The default's first choice. Each stretch between two breakpoints needs a step."""
    return L1Scheme(max(DEFAULT_STEPS, len(optimiser.breakpoints) - 1), given_memory_tol=memory_tol)


def _adopted(optimiser: Optimiser, start: StartingPoint) -> StartingPoint:
    for own in optimiser.adopted([start]):
        return own
    raise GaveUpError("Its start cannot be simulated in logarithms.")


def _or_guessed(others: list[Answer], guessed: Answer) -> Answer:
    """The best. A first-order scheme may be too coarse to confirm a good guess, which is then told."""
    best = best_of([*others, guessed])
    gain = best.iterate.cost - guessed.iterate.cost
    if guessed.scheme.method.is_first_order and gain > PROMISE * (
        best.judged.error + guessed.judged.grid_error
    ):
        return replace(best, unconfirmed=guessed.iterate.objective)
    return best
