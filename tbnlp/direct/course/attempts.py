"""Tries of one scheme: find optima, replay them, and mend what the replay shows.

A try that fails gives None.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

from tbnlp.direct.accuracy.estimate import PROMISE, Estimate
from tbnlp.direct.accuracy.judgement import judged
from tbnlp.direct.accuracy.l1.scheme import L1Scheme
from tbnlp.direct.accuracy.scheme import Scheme
from tbnlp.direct.course.answers import TWO_DIGITS, Answer, best_of
from tbnlp.direct.course.multistart import local_optima
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp.starting_point import Manner, StartingPoint
from tbnlp.direct.nlp.statuses import RunawayError
from tbnlp.direct.search.effort import may_fail
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.direct.search.trial import Trial
from tbnlp.errors import SolveError
from tbnlp.results.solution import Solution

_TROUGH = math.log(1e4)
"""A state that spans more than this is lost in IPOPT's tolerances, and is better held as a logarithm."""
_WAVES = 30
"""With time for this many e-fold growths there can be several waves, and a local optimum for each count."""
_ROUGH = 1e-3
"""The relative error of a start's objective."""
_DRAWS_PER_START = 10
"""The simulation of a random control may fail, and another is then drawn."""
_MOST_MENDS = 3
"""Each costs a whole refinement. An answer that is still not upheld has some other fault than its mesh."""
_UNCHANGED = 0.1
"""A mend that changes the error by less than this share has not touched its cause."""
_MOST_WORK = 2_000_000
"""Iterations times nodes, about a minute's. Beyond it a doubt is told, and no longer mended."""
_RESCUE_STARTS, RESCUE_ITERATIONS = 12, 1000
"""Random starts on the coarsest grid, once all else has failed. Few, since the problem may be impossible."""


@dataclass(frozen=True)
class StartOptions:
    """`count` starts, of which all but the first are drawn from `seed`.

    `guess` is the user's solution to start from. That of a scan's last point is a `neighbour`.
    """

    count: int
    seed: int
    guess: Solution | None = None
    neighbour: Solution | None = None

    @property
    def given(self) -> Solution | None:
        return self.guess or self.neighbour


class Attempts:
    """The tries on one problem. `failures` are the errors of those that failed, in order."""

    def __init__(self, optimiser: Optimiser, start_options: StartOptions) -> None:
        self.optimiser = optimiser
        self.start_options = start_options
        self.failures: list[SolveError] = []

    def from_first_start(self, scheme: Scheme) -> Answer | None:
        """In the user's states or in logarithms, whichever first gives an answer that its replay upholds."""
        best = None
        for optimiser in self._optimisers_for(scheme):
            answer = self._mended(optimiser, scheme, self._from_first(optimiser, scheme))
            best = best_of([best, answer])
            if best is not None and (self._has_laboured or (best.is_upheld and best.is_within(TWO_DIGITS))):
                break
            # Logarithms have no false roots. What runs away in them would run away without them too.
            if best is None and optimiser.values.model.logarithms and self._has_run_away:
                break
        return best

    def near(self, scheme: Scheme, rough: Answer) -> Answer | None:
        """Near an optimum that another scheme has found."""
        optimiser = next(self._optimisers_for(scheme))
        return self._mended(optimiser, scheme, self._nearby(optimiser, scheme, rough.iterate.as_start))

    def from_start(self, scheme: Scheme, start: StartingPoint) -> Answer | None:
        """From this start alone."""
        return self._replayed(self.optimiser, scheme, lambda: [scheme.descend(self.optimiser, start)])

    def from_random_starts(self, scheme: L1Scheme) -> Answer | None:
        """For a problem on which the simple starts have all failed."""
        optimiser = self.optimiser
        if optimiser.growth.at_start > scheme.steps:
            return None
        grid = scheme.coarsest_grid(optimiser)
        iterates = []
        with may_fail(), optimiser.effort.limited(RESCUE_ITERATIONS * grid.node_count):
            for start in optimiser.starts.random(_RESCUE_STARTS, self.start_options.seed):
                iterates.append(optimiser.solve(grid, [start], tries=1))
        best = min((each for each in iterates if each.converged), key=lambda each: each.cost, default=None)
        return None if best is None else self.from_start(scheme, best.as_start)

    @property
    def _has_laboured(self) -> bool:
        return self.optimiser.effort.work > _MOST_WORK * self.start_options.count

    @property
    def _has_run_away(self) -> bool:
        return bool(self.failures) and isinstance(self.failures[-1], RunawayError)

    def _optimisers_for(self, scheme: Scheme) -> Iterator[Optimiser]:
        """Logarithms come first where a state spans many powers of ten. They would not keep a named mesh."""
        plain = self.optimiser
        if not scheme.is_adaptive:
            yield plain
            return
        has_troughs = plain.growth.log_range > _TROUGH
        if not has_troughs:
            yield plain
        if in_logarithms := plain.in_logarithms():
            yield in_logarithms
        if has_troughs:
            yield plain

    def _from_first(self, optimiser: Optimiser, scheme: Scheme) -> Answer | None:
        options = self.start_options
        answer = self._replayed(optimiser, scheme, partial(self._optima, optimiser, scheme))
        if options.neighbour:
            return answer
        if options.guess is not None or optimiser.values.model.guesses:
            # Coarse grids and IPOPT's first barrier both draw a solve away from the user's guess.
            answer = _or_guessed(answer, self._nearby(optimiser, scheme, optimiser.first_start))
        return None if answer is None else self._against_constant_controls(optimiser, scheme, answer)

    def _optima(self, optimiser: Optimiser, scheme: Scheme) -> list[Estimate]:
        options, first = self.start_options, optimiser.first_start
        if options.count > 1:
            random = optimiser.starts.random(_DRAWS_PER_START * options.count, options.seed)
            if optima := local_optima(optimiser, scheme, islice(chain([first], random), options.count)):
                return optima
        elif options.neighbour:
            shortcut = scheme.beside(optimiser, options.neighbour)
            if shortcut is not None:
                return [shortcut]
        return [scheme.descend(optimiser, first)]

    def _against_constant_controls(self, optimiser: Optimiser, scheme: Scheme, answer: Answer) -> Answer:
        """Where a constant control is clearly better, the answer is a poor local optimum.

        So go on from that.
        """
        rival = self._rival(answer)
        if rival is None:
            return answer
        answer = best_of([answer, self._nearby(optimiser, scheme, StartingPoint(rival.run))]) or answer
        if self._rival(answer) is None:
            return answer
        return replace(answer, beaten_by=optimiser.values.model.sense * rival.cost)

    def _rival(self, answer: Answer) -> Trial | None:
        starts = self.optimiser.starts
        if self.optimiser.growth.at_worst > _WAVES:
            starts.tuned()  # Its bisection adds trials.
        margin = PROMISE * answer.judged.error + _ROUGH * answer.iterate.magnitude
        return starts.cheaper_than(answer.iterate.cost - margin)

    def _mended(self, optimiser: Optimiser, scheme: Scheme, answer: Answer | None) -> Answer | None:
        """Solve again from the replay, on a mesh that follows it too."""
        best = answer
        for _ in range(_MOST_MENDS if scheme.is_adaptive else 0):
            if answer is None or answer.is_upheld or self._has_laboured:
                break
            before = answer.judged
            if before.replay.run is None:
                break
            # Where the states were nearly right, only the mesh is at fault.
            was_near = before.replay.drift <= TWO_DIGITS
            wanted = (
                before.iterate.as_start if was_near else StartingPoint(before.replay.run, manner=Manner.LOCAL)
            )
            start = next(optimiser.adopted([wanted]), None)
            if start is None:
                break
            with optimiser.effort.limited(_MOST_WORK):
                answer = self._again(optimiser, scheme, start, answer)
            best = best_of([best, answer])
            if was_near and answer and math.isclose(answer.judged.error, before.error, rel_tol=_UNCHANGED):
                break
        return best

    def _again(
        self, optimiser: Optimiser, scheme: Scheme, start: StartingPoint, before: Answer
    ) -> Answer | None:
        mesh = before.iterate.grid.mesh
        return self._replayed(optimiser, scheme, lambda: [scheme.descend_again(optimiser, start, mesh)])

    def _nearby(self, optimiser: Optimiser, scheme: Scheme, start: StartingPoint) -> Answer | None:
        adopted = list(optimiser.adopted([start]))
        return self._replayed(
            optimiser, scheme, lambda: [scheme.descend_nearby(optimiser, own) for own in adopted]
        )

    def _replayed(
        self, optimiser: Optimiser, scheme: Scheme, find: Callable[[], list[Estimate]]
    ) -> Answer | None:
        """The best of the optima that `find` gives, replayed. Those that the replay refutes are left out."""
        optima: list[Estimate] = []
        with may_fail(self.failures):
            optima = _confirmed(optimiser.ipopt, find)
        answers = [Answer(judged(optimiser, estimate), scheme) for estimate in optima]
        answers = [each for each in answers if each.is_upheld or each.is_within(TWO_DIGITS)] or answers
        if not answers:
            return None
        return replace(answers[0], minima=tuple(each.iterate.objective for each in answers))


def _confirmed(ipopt: Ipopt, find: Callable[[], list[Estimate]]) -> list[Estimate]:
    """The optima that `find` gives. If IPOPT does not take one as it is, all are sought again with IPOPT."""
    optima = find()
    if all(ipopt.confirms(estimate.iterate) for estimate in optima):
        return optima
    with ipopt.on_every_grid():
        return find()


def _or_guessed(answer: Answer | None, guessed: Answer | None) -> Answer | None:
    """The better of the two.

    A first-order scheme may be too coarse to confirm a good guess, which is then told.
    """
    best = best_of([answer, guessed])
    if best is None or guessed is None or not guessed.scheme.method.is_first_order:
        return best
    gain = best.iterate.cost - guessed.iterate.cost
    if gain > PROMISE * (best.judged.error + guessed.judged.grid_error):
        return replace(best, unconfirmed=guessed.iterate.objective)
    return best
