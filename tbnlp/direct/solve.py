"""`solve` and `transcribe`."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np

from tbnlp.direct import ladder, meshes
from tbnlp.direct.ipopt import Runner
from tbnlp.direct.packing import Packing
from tbnlp.direct.refinement import Refinement
from tbnlp.direct.sample import Start
from tbnlp.direct.sensitivity import sensitivities
from tbnlp.direct.task import Estimate, Task
from tbnlp.errors import AccuracyWarning, ProblemError, SolveError, number_between, suggest, whole_number
from tbnlp.model import limits
from tbnlp.model.interrupts import interruptible
from tbnlp.model.nodal import Array
from tbnlp.model.posedness import refuse_unsolvable
from tbnlp.model.problem import Problem, fixed_controls, values_of
from tbnlp.model.values import Values
from tbnlp.results.solution import Solution
from tbnlp.schemes.gauss import Gauss
from tbnlp.schemes.grid import Grid
from tbnlp.schemes.l1 import L1

_STEPS, _TOL, _L1_MEMORY_TOL = 500, 1e-6, 1e-6
_DOUBTFUL = 0.1
_SEARCH_NODES = 100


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
        self.scheme = str(scheme or ("l1" if tol is None else "gauss")).lower()
        if self.scheme not in ("l1", "gauss"):
            raise ProblemError(
                f"scheme: there is no scheme '{scheme}'. {suggest(self.scheme, ['l1', 'gauss'])}"
            )
        self.steps = None if steps is None else whole_number("steps", steps, 1, limits.STEPS)
        self.tol = None if tol is None else number_between("tol", tol, 1e-16, 1)
        if self.scheme == "gauss" and steps is None:
            self.tol = self.tol or _TOL
        default = _L1_MEMORY_TOL if self.scheme == "l1" else max(1e-5 * (self.tol or 0), 1e-13)
        self.memory_tol = default if memory_tol is None else number_between("memory_tol", memory_tol, 0, 0.1)
        self.starts, self.seed = (
            whole_number("starts", starts, 1, 10_000),
            whole_number("seed", seed, 0, 2**63),
        )
        self.runner = Runner(ipopt, progress)

    def settings(self) -> dict[str, Any]:
        """The options that decide a result, with their defaults filled in."""
        names = "scheme", "tol", "memory_tol", "starts", "seed"
        steps = self.steps or (_STEPS if self.scheme == "l1" else None)
        ipopt = {name: str(value) for name, value in self.runner.options.items()}
        return {**{name: getattr(self, name) for name in names}, "steps": steps, "ipopt": ipopt}

    @interruptible()
    def solve(self, problem: Problem, guess: Solution | None = None, *, brief: bool = False) -> Solution:
        """`brief` is for a row of a table: no sensitivities, and the guess's mesh if that serves."""
        task = self._begin(problem, guess)
        if self.starts == 1:
            optima = [self._descend(task, task.first, guess if brief else None)]
        else:
            optima = self._search(task)
        best = optima[0]
        iterate, notes = best.iterate, self._notes(best)
        return Solution(
            problem=problem,
            method=self.scheme,
            objective=iterate.objective,
            error=float(best.error),
            measures=iterate.measures,
            errors=best.errors,
            iterations=task.iterations,
            minima=tuple(estimate.iterate.objective for estimate in optima),
            notes=notes,
            trajectory=iterate.start.trajectory,
            multipliers=iterate.start.multipliers,
            derivatives=None if brief else cache(partial(sensitivities, problem, iterate)),
        )

    def transcribe(self, problem: Problem, guess: Solution | None) -> Packing:
        task = self._begin(problem, guess)
        return task.prepare(self._grid(task, task.first, self.steps), task.first)

    def _begin(self, problem: Problem, guess: Solution | None) -> Task:
        if not isinstance(guess, Solution | None):
            raise ProblemError(f"guess: got {guess!r:.60}, expected a Solution.")
        refuse_unsolvable(values_of(problem), fixed_controls(problem))
        self._check_size(values_of(problem))
        return Task(problem, self.runner, guess)

    def _check_size(self, values: Values) -> None:
        steps = self.steps or (_STEPS if self.scheme == "l1" else 1)
        most = (
            meshes.most_elements(values)
            if self.scheme == "gauss"
            else ladder.most_steps(values, self.memory_tol)
        )
        if steps > most:
            raise ProblemError(
                f"steps: {steps:,} would need too much memory; "
                f"the limit for this problem and scheme is {most:,}. "
                + (
                    "Use fewer, or ask for digits with tol=."
                    if self.tol is None
                    else "With tol=, leave steps out."
                )
            )

    def _grid(self, task: Task, start: Start, steps: int | None) -> Grid:
        if self.scheme == "l1":
            return L1(steps or _STEPS, self.memory_tol)
        return Gauss(meshes.first_mesh(task, start, steps, self.tol or 1e-8), self.memory_tol)

    def _descend(
        self, task: Task, start: Start, neighbour: Solution | None = None, grid: Grid | None = None
    ) -> Estimate:
        if self.scheme == "l1":
            return ladder.climb(task, [start], self.steps or _STEPS, self.memory_tol, self.tol)
        refinement = Refinement(task, self.memory_tol, self.tol)
        kept = refinement.on_mesh_of(neighbour, start) if neighbour else None
        return kept or refinement.solve(start, (grid or self._grid(task, start, self.steps)).mesh)

    def _search(self, task: Task) -> list[Estimate]:
        """Solve from every start on one grid, and carry the distinct optima to the end. Best first.

        The grid has a hundred nodes or more, since a coarser one merges optima.
        """
        first = task.first
        grid = self._grid(task, first, self.steps)
        if self.scheme == "l1":
            grid = self._grid(
                task, first, min(len(grid.t), max(_SEARCH_NODES, ladder.rungs(_STEPS, first, task.growth)[0]))
            )
        while self.scheme == "gauss" and not self.steps and len(grid.t) < 0.9 * _SEARCH_NODES:
            grid = Gauss(meshes.halved(grid.mesh), self.memory_tol)
        sense = task.values.model.sense
        starts = islice(chain([first], task.starts.random(10 * self.starts, self.seed)), self.starts)
        coarse = [iterate for start in starts if (iterate := task.solve(grid, [start], tries=1)).converged]
        optima = []
        for estimate in _distinct([Estimate(iterate, 0, {}) for iterate in coarse], sense, 0):
            with suppress(SolveError):
                optima.append(self._descend(task, estimate.iterate.start, grid=grid))
        return _distinct(optima, sense, self.scheme == "gauss") or [self._descend(task, first)]

    def _notes(self, best: Estimate) -> tuple[str, ...]:
        notes = [
            f"The denominator {text} is held just off 0, on the side where it started. "
            "The ratio has no optimum without a constraint on it."
            for text in best.iterate.held
        ]
        if self.tol is not None and not best.relative <= self.tol:
            notes.append(
                f"tol={self.tol:g} was not reached: the estimated relative error is {best.relative:.2g}."
            )
        elif self.tol is None and not best.relative <= _DOUBTFUL:
            notes.append("The grid is too coarse for this problem: see the error. Use more steps, or tol=.")
        return tuple(notes)


def _distinct(estimates: list[Estimate], sense: int, trust_errors: float) -> list[Estimate]:
    kept: list[Estimate] = []
    for estimate in sorted(estimates, key=lambda e: sense * e.iterate.objective):
        room = 1e-7 * estimate.iterate.size + 3 * trust_errors * (
            estimate.error + (kept[-1].error if kept else 0)
        )
        if not kept or abs(estimate.iterate.objective - kept[-1].iterate.objective) > room:
            kept.append(estimate)
    return kept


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

    The default is the L1 scheme on 500 `steps`, of first order. `tol` asks for a relative error of the
    objective, by the Gauss scheme unless `scheme` is "l1". `memory_tol` is the error allowed in compressing
    the fractional memory; 0 keeps the full matrix. `guess` is a solution to start from. `starts` adds random
    starting points, drawn from `seed`. `ipopt` holds IPOPT's options. `progress` is called with a few words
    before each grid.
    """
    options: dict[str, Any] = {"scheme": scheme, "steps": steps, "tol": tol, "memory_tol": memory_tol}
    solution = Solver(**options, starts=starts, seed=seed, ipopt=ipopt, progress=progress).solve(
        problem, guess
    )
    for note in solution.notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return solution


@dataclass(frozen=True, eq=False)
class Transcription:
    """`casadi.nlpsol("s", "ipopt", nlp)(**arguments)` solves the problem on the nodes `t`.

    The unknowns and constraints are scaled. "f" is the objective in the user's units, negated under
    `maximize`.
    """

    nlp: dict[str, Any] = field(repr=False)
    arguments: dict[str, Array] = field(repr=False)
    t: Array = field(repr=False)
    _packing: Packing = field(repr=False)

    def unpack(self, x: Any) -> dict[str, Array]:
        """Each state and control at the nodes, from the solver's "x"."""
        sample = self._packing.unpack(np.asarray(x, dtype=float).ravel())
        return dict(zip(sample.values.model.variables, sample.variables.T, strict=True))


def transcribe(
    problem: Problem,
    *,
    scheme: str = "l1",
    steps: int | None = None,
    memory_tol: float | None = None,
    guess: Solution | None = None,
) -> Transcription:
    """The one symbolic NLP that `solve` hands to IPOPT, for use with any CasADi solver."""
    packing = Solver(scheme=scheme, steps=steps, memory_tol=memory_tol).transcribe(problem, guess)
    nlp = {**packing.program.nlp, "f": packing.program.nlp["f"] * abs(packing.unit)}
    return Transcription(
        nlp, packing.arguments(), packing.sample.values.horizon * packing.sample.grid.t, packing
    )
