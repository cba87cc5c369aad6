"""`solve`: from a problem to its optimum, with an error that has been checked.

1. Start. Rough simulations under simple controls give a first guess (`search.starts`).
2. Transcribe. A grid turns the problem into one scaled NLP (`nlp`).
3. Optimise. The polish or IPOPT solves that (`ipopt`), and again if it ends on a saddle, a kink or a false
   root (`search`).
4. Refine. The scheme estimates the error, and goes back to 2 with a finer grid (`accuracy`).
5. Replay. IPOPT confirms the last optimum, and a simulation of its controls checks the estimate
   (`accuracy.judgement`).
6. Choose. Where the answer falls short, another start or scheme is tried, and what doubt is left is told
   (`course`).

Where a free constant is a delay, an order or a time, all this is one trial of a loop that chooses it
(`outer`).

Each call on the way down to IPOPT tries one thing again if the call below it falls short:

    by_default, as_asked           another scheme
    Attempts.from_first_start      logarithms, or a start from the replay
    Scheme.descend                 a finer grid
    Optimiser.solve                another start, the problem without its kinks, or a way off a saddle
    Runs.persist                   the same start in another manner
    Ipopt.run                      the same run without its guards
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from tbnlp import limits
from tbnlp.direct.course.attempts import Attempts, StartOptions
from tbnlp.direct.course.choice import Choice, as_asked, by_default
from tbnlp.direct.course.doubts import WarnedNote, doubts_about
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp.sensitivity import sensitivities
from tbnlp.direct.options import GridOptions
from tbnlp.direct.outer.course import with_outer_constants
from tbnlp.direct.outer.trial import Solved
from tbnlp.direct.terminal import terminal_line
from tbnlp.errors import AccuracyWarning, whole_number
from tbnlp.interrupts import interruptible
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.results.instant_notes import InstantNotes
from tbnlp.results.solution import Solution

_MOST_STARTS = 10_000
"""More would take hours, and are rather a slip of the keyboard."""


def solve(
    problem: Problem,
    *,
    scheme: str | None = None,
    steps: int | None = None,
    tol: float | None = None,
    memory_tol: float | None = None,
    guess: Solution | None = None,
    starts: int = 1,
    seed: int = 0,
    ipopt: Mapping[str, Any] | None = None,
    progress: Callable[[str], object] | None = None,
) -> Solution:
    """Find a local optimum, with an estimate of its error.

    Every answer is replayed by a simulation. The default is the L1 scheme on 500 steps where that gives two
    digits, and otherwise more steps or the Gauss scheme. `tol` asks for a relative error of the objective, by
    the Gauss scheme unless `scheme` is "l1". Without `tol`, a grid that `scheme` or `steps` names is kept.

    `memory_tol` is the error allowed in compressing the fractional memory; 0 keeps the full matrix. `guess`
    is a solution to start from. `starts` counts the starting points, of which all but the first are drawn
    from `seed`. `ipopt` holds IPOPT's options. `progress` is called with a few words before each grid, and
    in a long solve on its iterations. Without it, a terminal shows those words.
    """
    with terminal_line() as on_terminal:
        solver = Solver(
            scheme=scheme,
            steps=steps,
            tol=tol,
            memory_tol=memory_tol,
            starts=starts,
            seed=seed,
            ipopt=ipopt,
            progress=progress or on_terminal,
        )
        solution = solver.solve(problem, guess)
    for note in solution.notes:
        if isinstance(note, WarnedNote):
            warnings.warn(str(note), AccuracyWarning, stacklevel=2)
    return solution


class Solver:
    """The checked options of `solve`. One solver reuses its NLPs over problems that differ by `set`."""

    def __init__(
        self,
        *,
        scheme: str | None = None,
        steps: int | None = None,
        tol: float | None = None,
        memory_tol: float | None = None,
        starts: int = 1,
        seed: int = 0,
        ipopt: Mapping[str, Any] | None = None,
        progress: Callable[[str], object] | None = None,
    ) -> None:
        self._options = GridOptions.checked(scheme, steps, tol, memory_tol)
        self._starts = whole_number("starts", starts, 1, _MOST_STARTS)
        self._seed = whole_number("seed", seed, 0, limits.SEED)
        self._ipopt = Ipopt(ipopt, progress)

    @interruptible()
    def solve(self, problem: Problem, guess: Solution | None = None, *, brief: bool = False) -> Solution:
        """`brief` is for a row of a table: no sensitivities, and the guess's mesh if that serves."""
        values = self._options.first_values(problem, guess)
        if brief:
            start_options = StartOptions(self._starts, self._seed, neighbour=guess)
        else:
            start_options = StartOptions(self._starts, self._seed, guess=guess)
        if values.freedom.outer:
            solution = with_outer_constants(problem, values, start_options, self._solved, self._solution)
        else:
            solution = self._solved(problem, values, start_options).solution
        return replace(solution, derivatives=None) if brief else solution

    def _solved(self, problem: Problem, values: ProblemValues, start_options: StartOptions) -> Solved:
        """With the outer constants as they are in `values`."""
        options = self._options
        optimiser = options.optimiser_for(problem, values, self._ipopt, start_options.given)
        attempts = Attempts(optimiser, start_options)
        if options.is_default:
            choice = by_default(attempts, options.scheme.given_memory_tol)
        else:
            choice = as_asked(attempts, options.scheme, is_named=options.is_scheme_named)
        return Solved(choice, self._solution(problem, choice, optimiser.effort.iterations))

    def settings(self) -> dict[str, Any]:
        """The options that decide a result, with their defaults filled in."""
        scheme = self._options.scheme
        return {
            "scheme": scheme.name,
            "tol": scheme.tol,
            "memory_tol": scheme.memory_tol,
            "starts": self._starts,
            "seed": self._seed,
            "steps": scheme.steps,
            "ipopt": {name: str(value) for name, value in self._ipopt.users_options.items()},
        }

    def _solution(self, problem: Problem, choice: Choice, iterations: int) -> Solution:
        answer = choice.answer
        iterate, replay = answer.iterate, answer.judged.replay
        doubts = doubts_about(answer, self._options.scheme.tol, is_grid_named=self._options.is_grid_named)
        notes = [*map(WarnedNote, doubts), *choice.notes]
        if replay.note and replay.run is not None:  # That of a replay which failed is among the doubts.
            notes.append(replay.note)
        instant = InstantNotes.of(iterate.users_trajectory)
        notes += [*map(WarnedNote, instant.warnings), *instant.notes]
        return Solution(
            problem=problem,
            method=answer.scheme.name,
            objective=iterate.objective,
            error=float(answer.judged.error),
            measures=iterate.measures,
            errors=answer.judged.errors | instant.errors,
            iterations=iterations,
            minima=answer.minima,
            notes=tuple(notes),
            replayed=replay.objective,
            trajectory=iterate.users_trajectory,
            multipliers=iterate.users_multipliers,
            derivatives=cache(partial(sensitivities, iterate)),
        )
