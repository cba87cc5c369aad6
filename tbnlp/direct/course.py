"""The course of one solve: try a plan, replay its answer, and mend what the replay or a failure shows."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from tbnlp.direct import ladder, meshes
from tbnlp.direct.judgement import Judged, judged
from tbnlp.direct.plan import STEPS, GaussPlan, L1Plan, Plan, search, unless_halted
from tbnlp.direct.sample import Start
from tbnlp.direct.starts import Trial
from tbnlp.direct.statuses import RunawayError
from tbnlp.direct.task import Estimate, Task
from tbnlp.errors import SolveError
from tbnlp.results.solution import Solution
from tbnlp.schemes.l1 import L1

TWO_DIGITS = 0.02
"""The relative error, and the share by which a constraint may be missed, that a default answer can have."""
ONE_DIGIT = 0.1
"""The same on a grid that the user named. Beyond it, the answer comes with a warning."""
_LOST = 0.5
"""L1's states may be off by this share while the objective is right. Beyond it, that would be luck."""
_MOST_DEFAULT_STEPS = 2000
"""More steps than this take longer than the Gauss scheme."""
DEFAULT_TOL = 1e-4
"""For Gauss as the default's last choice. A mesh that meets a looser one may not show its own error."""
_TROUGH = math.log(1e4)
"""A state that spans more than this is lost in IPOPT's tolerances, and is better held as a logarithm."""
_PATIENCE = 300
"""IPOPT's iterations on the first choice of grid, before the next is tried. A sound solve takes a tenth."""
_WAVES = 30
"""With time for this many e-fold growths there can be several waves, and a local optimum for each count."""
_ROUGH = 1e-3
"""The relative error of a start's objective."""
_SLIGHT_BREACH = 1e-3
"""To miss a constraint by this share gains far less than the two digits that are compared."""
_MENDS = 3
_MOST_WORK = 2_000_000
"""Iterations times nodes, about a minute's. Beyond it a doubt is told, and no longer mended."""
_RESCUE_STARTS, _RESCUE_ITERATIONS = 12, 1000
"""Random starts on the coarsest grid, once all else has failed. Few, since the problem may be impossible."""


@dataclass(frozen=True)
class Wishes:
    """`guess` is the user's solution to start from. That of a scan is a `neighbour`."""

    starts: int
    seed: int
    guess: Solution | None = None
    neighbour: Solution | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """`minima` are the objectives of all the optima that the plan found, best first.

    `unconfirmed` is a better objective near the user's guess, which its replay did not uphold. `beaten_by` is
    the better objective of a constant control, from which no solve went on.
    """

    judged: Judged
    plan: Plan
    minima: tuple[float, ...]
    unconfirmed: float | None = None
    beaten_by: float | None = None

    def is_within(self, share: float) -> bool:
        """Whether the error is within this share, and the replay kept the constraints and L1's states."""
        replay = self.judged.replay
        followed = self.plan.name != "l1" or replay.drift <= _LOST
        return self.judged.relative <= share and replay.breached <= max(share, TWO_DIGITS) and followed

    @property
    def is_upheld(self) -> bool:
        """Whether the replay found nothing worse than the grids had told, or than was asked for."""
        told = self.judged.claimed / self.judged.iterate.magnitude
        return self.is_within(max(told, self.plan.tol or 0)) or self.is_ill_posed

    @property
    def will_do(self) -> bool:
        """Whether a default solve has no reason to try another scheme."""
        has_rival = self.unconfirmed is not None or self.beaten_by is not None
        return (self.is_within(TWO_DIGITS) and not has_rival) or self.is_ill_posed

    @property
    def is_ill_posed(self) -> bool:
        """Whether the answer divides by nearly 0, which no grid can mend."""
        return bool(self.judged.iterate.held)


class Course:
    """`notes` tell how the answer's plan differs from the first choice."""

    def __init__(self, task: Task, wishes: Wishes) -> None:
        self.task, self.wishes = task, wishes
        self.notes: list[str] = []
        self._failures: list[SolveError] = []
        self._has_tried_l1 = False
        """Whether L1's first grid was tried to the end, and neither passed over nor given up."""

    def by_default(self, first: L1Plan) -> Answer:
        """L1 on its first grid where that gives two digits; then more steps; then Gauss."""
        answer, reason = self._by_l1(first)
        if answer is None or not answer.will_do:
            gauss = GaussPlan(tol=DEFAULT_TOL, given_memory_tol=first.given_memory_tol)
            finer = self._by_gauss(gauss)
            if answer is not None and finer is not None:  # Gauss has looked near the guess too.
                answer = replace(answer, unconfirmed=None)
            answer = self._best([answer, finer]) or self._rescued(first)
            if answer is None and not self._has_tried_l1:
                answer = self._from_first(self.task, first)
            if answer is not None and answer.plan.name == "l1" and not answer.is_within(TWO_DIGITS):
                answer = self._best([answer, self._by_gauss_from(gauss, answer)])
        if answer is None:
            raise self._failures[0]
        if answer.plan != first:
            used = "the Gauss scheme" if answer.plan.name == "gauss" else f"L1 on {answer.plan.steps} steps"
            self.notes.append(f"L1 on {STEPS} steps {reason}, so {used} was used.")
        return answer

    def as_planned(self, plan: Plan, *, keep_scheme: bool) -> Answer:
        """The user's scheme, and the user's grid unless there is a tolerance. Others may give it a start."""
        is_adaptive = isinstance(plan, GaussPlan) and plan.tol is not None
        answer = self._by_gauss(plan) if isinstance(plan, GaussPlan) else self._from_first(self.task, plan)
        # L1 has nothing to show an answer that already has more digits than its own.
        if answer is not None and (answer.is_upheld or not is_adaptive or answer.is_within(DEFAULT_TOL)):
            return answer
        other = Course(self.task, replace(self.wishes, starts=1, neighbour=None))
        scout = None
        with unless_halted():
            l1 = L1Plan(given_memory_tol=plan.given_memory_tol)
            scout = (other._by_l1(l1)[0] or other._rescued(l1)) if is_adaptive else other.by_default(l1)
        if scout is not None and scout.is_within(ONE_DIGIT):
            if isinstance(plan, GaussPlan):
                answer = self._best([answer, self._by_gauss_from(plan, scout)])
            else:
                with self.task.effort.limited(_RESCUE_ITERATIONS * plan.steps):
                    answer = self._nearby(self.task, plan, scout.judged.iterate.start)
            if answer is None and scout.is_within(TWO_DIGITS):
                raise self._not_on_this_grid(scout)
            if answer is not None and is_adaptive and not keep_scheme and _doubt(scout) < _doubt(answer):
                self.notes.append("The Gauss scheme did worse than L1, so L1 was used.")
                return scout
        if answer is None:
            # Where both schemes fail, L1 more often gets far enough to show why.
            raise (other._failures if is_adaptive and other._failures else self._failures)[0]
        return answer

    def _not_on_this_grid(self, scout: Answer) -> SolveError:
        return SolveError(
            "The solve did not converge on this scheme and grid, which may be too coarse for the problem. "
            f"With no scheme, steps or tol it finds an objective of {scout.judged.iterate.objective:.3g}.",
            self._failures[0].solution,
        )

    def _by_l1(self, first: L1Plan) -> tuple[Answer | None, str]:
        """The answer on the first grid or on more steps, and what was wrong with the first grid."""
        if self.task.first_growth > first.steps:
            return None, "is too coarse for growth this fast"
        # Where some control would let an outbreak outrun the grid, a hard solve is a sign that one does.
        iterations = _PATIENCE if self.task.growth < first.steps else _PATIENCE / 5
        with self.task.effort.limited(iterations * first.steps * self.wishes.starts):
            answer = self._from_first(self.task, first)
        self._has_tried_l1 = answer is not None or bool(self._failures)
        if answer is None:
            return None, "did not converge"
        if answer.unconfirmed is not None or answer.beaten_by is not None:
            return answer, "ended in a poor local optimum"
        # L1 is of first order. Aiming a quarter below what is allowed leaves room for a slower rate.
        missed = max(answer.judged.relative, answer.judged.replay.breached)
        steps = first.steps * missed / (0.75 * TWO_DIGITS)
        if not answer.is_within(TWO_DIGITS) and answer.is_upheld and steps <= _MOST_DEFAULT_STEPS:
            finer = replace(first, steps=first.steps * math.ceil(steps / first.steps))
            start = answer.judged.iterate.start
            answer = self._best(
                [answer, self._try(self.task, finer, lambda: [finer.descend(self.task, start)])]
            )
        return answer, "did not give two digits"

    def _by_gauss(self, plan: GaussPlan) -> Answer | None:
        """In the user's states or in logarithms, whichever first gives an answer that its replay upholds."""
        best = None
        for task in self._tasks_for(plan):
            best = self._best([best, self._mended(task, plan, self._from_first(task, plan))])
            if best is not None and (self._has_laboured or (best.is_upheld and best.is_within(TWO_DIGITS))):
                break
            # Logarithms have no false roots. What runs away in them would run away without them too.
            if best is None and task is not self.task and self._has_run_away:
                break
        return best

    @property
    def _has_laboured(self) -> bool:
        return self.task.effort.work > _MOST_WORK * self.wishes.starts

    @property
    def _has_run_away(self) -> bool:
        return bool(self._failures) and isinstance(self._failures[-1], RunawayError)

    def _tasks_for(self, plan: GaussPlan) -> Iterator[Task]:
        """Logarithms come first where a state spans many powers of ten. They would not keep a named mesh."""
        if plan.tol is None:
            yield self.task
            return
        for logarithms in (True, False) if self.task.span > _TROUGH else (False, True):
            if task := self.task.in_logarithms() if logarithms else self.task:
                yield task

    def _by_gauss_from(self, plan: GaussPlan, rough: Answer) -> Answer | None:
        """Near an optimum that another scheme has found."""
        task = next(self._tasks_for(plan))
        return self._mended(task, plan, self._nearby(task, plan, rough.judged.iterate.start))

    def _mended(self, task: Task, plan: GaussPlan, answer: Answer | None) -> Answer | None:
        """Solve again from the replay, on a mesh that follows it too."""
        best = answer
        for _ in range(_MENDS if plan.tol else 0):
            if answer is None or answer.is_upheld or (run := answer.judged.replay.run) is None:
                break
            if self._has_laboured:
                break
            # Where the states were nearly right, only the mesh is at fault.
            near = answer.judged.replay.drift <= TWO_DIGITS
            start = next(
                task.adopted([answer.judged.iterate.start if near else Start(run, manner="local")]), None
            )
            if start is None:
                break
            mesh = meshes.following(task, start, answer.judged.iterate.sample.grid.mesh)
            before = answer.judged.error
            with task.effort.limited(_MOST_WORK):
                answer = self._try(task, plan, lambda: [plan.descend(task, start, mesh)])  # noqa: B023
            best = self._best([best, answer])
            if near and answer is not None and math.isclose(answer.judged.error, before, rel_tol=0.1):
                break  # The gap does not come from the mesh.
        return best

    def _from_first(self, task: Task, plan: Plan) -> Answer | None:
        wishes = self.wishes

        def optima() -> list[Estimate]:
            if wishes.starts > 1:
                starts = chain([task.first], task.starts.random(10 * wishes.starts, wishes.seed))
                return search(task, plan, islice(starts, wishes.starts)) or [plan.descend(task, task.first)]
            return [
                (wishes.neighbour and plan.beside(task, wishes.neighbour)) or plan.descend(task, task.first)
            ]

        answer = self._try(task, plan, optima)
        if wishes.guess is not None or (task.values.model.guesses and not wishes.neighbour):
            # Coarse grids and IPOPT's first barrier both draw a solve away from the user's guess.
            answer = self._or_guessed(answer, self._nearby(task, plan, task.first))
        if answer is None or wishes.neighbour or not (rival := self._rival(answer)):
            return answer
        answer = self._best([answer, self._nearby(task, plan, Start(rival.run))]) or answer
        if self._rival(answer):
            return replace(answer, beaten_by=task.values.model.sense * rival.cost)
        return answer

    def _or_guessed(self, answer: Answer | None, guessed: Answer | None) -> Answer | None:
        """The better of the two. L1 may be too coarse to confirm a good guess, which is then told."""
        best = self._best([answer, guessed])
        if best is None or guessed is None or guessed.plan.name != "l1":
            return best
        kept, other = best.judged, guessed.judged
        gain = self.task.values.model.sense * (kept.iterate.objective - other.iterate.objective)
        if gain > 3 * (kept.error + other.claimed):
            return replace(best, unconfirmed=other.iterate.objective)
        return best

    def _rival(self, answer: Answer) -> Trial | None:
        """A constant control that is clearly better than the answer, which is then a poor local optimum."""
        starts, best = self.task.starts, answer.judged
        if self.task.growth > _WAVES:
            starts.tuned()
        margin = 3 * best.error + _ROUGH * best.iterate.magnitude
        return starts.cheaper_than(best.iterate.objective - self.task.values.model.sense * margin)

    def _nearby(self, task: Task, plan: Plan, start: Start) -> Answer | None:
        starts = islice(task.adopted([start]), 1)
        return self._try(task, plan, lambda: [plan.descend_nearby(task, own) for own in starts])

    def _rescued(self, plan: L1Plan) -> Answer | None:
        """Random starts, for a problem on which the simple ones have all failed."""
        task = self.task
        if task.first_growth > plan.steps:
            return None
        grid = L1(ladder.rungs(plan.steps, task.first, task.growth)[0], plan.memory_tol)
        iterates = []
        with unless_halted(), task.effort.limited(_RESCUE_ITERATIONS * len(grid.t)):
            for start in task.starts.random(_RESCUE_STARTS, self.wishes.seed):
                iterates.append(task.solve(grid, [start], tries=1))
        converged = [iterate for iterate in iterates if iterate.converged]
        if not converged:
            return None
        best = min(converged, key=lambda iterate: task.values.model.sense * iterate.objective)
        return self._try(task, plan, lambda: [plan.descend(task, best.start)])

    def _try(self, task: Task, plan: Plan, find: Callable[[], list[Estimate]]) -> Answer | None:
        """The best of the optima that `find` gives, replayed. Those that the replay refutes are left out."""
        optima: list[Estimate] = []
        with unless_halted(self._failures):
            optima = find()
        answers = [Answer(judged(task, estimate), plan, ()) for estimate in optima]
        answers = [a for a in answers if a.is_upheld or a.is_within(TWO_DIGITS)] or answers
        minima = tuple(answer.judged.iterate.objective for answer in answers)
        return replace(answers[0], minima=minima) if answers else None

    def _best(self, answers: Iterable[Answer | None]) -> Answer | None:
        """The earliest answer that no later one beats."""
        best = None
        for answer in filter(None, answers):
            if best is None or self._beats(answer, best):
                best = answer
        return best

    def _beats(self, one: Answer, other: Answer) -> bool:
        """A clearly better optimum wins, where both have a digit. Otherwise the one in less doubt does."""
        this, that = one.judged, other.judged
        if one.is_within(ONE_DIGIT) and other.is_within(ONE_DIGIT):
            # However rough the grid, a replay knows what its controls cost, except to price its breaches.
            gain = self.task.values.model.sense * (that.replay.lagrangian - this.replay.lagrangian)
            margin = 3 * min(this.error, that.error) + sum(map(_unsure_part, (this, that)))
            if abs(gain) > margin:
                return gain > 0
        if one.is_within(TWO_DIGITS) and other.is_within(TWO_DIGITS):
            return not other.is_upheld and this.error < that.error
        return _doubt(one) < _doubt(other)


def _unsure_part(answer: Judged) -> float:
    """How far the replay's Lagrangian may be from the cost of admissible controls."""
    replay = answer.replay
    if replay.objective is None:
        return answer.error
    priced = abs(replay.lagrangian - replay.objective)
    # A breach at a time where the answer's own multiplier is 0 has got no price.
    return priced + (3 * answer.error if replay.breached > _SLIGHT_BREACH else 0)


def _doubt(answer: Answer) -> tuple[bool, float]:
    worst = max(answer.judged.relative, answer.judged.replay.breached)
    return not answer.is_within(TWO_DIGITS), float(np.nan_to_num(worst, nan=np.inf))
