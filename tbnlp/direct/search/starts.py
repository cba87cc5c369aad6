"""Starting points: rough simulations under simple controls, or a user's guess."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.direct.nlp.starting_point import Manner, StartingPoint
from tbnlp.model.conditions import EQUAL
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.points import clock
from tbnlp.model.statement import Free
from tbnlp.model.values import ProblemValues
from tbnlp.results.piecewise import linear, places
from tbnlp.results.resampling import in_users_states
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.adaptive import SimulationError
from tbnlp.simulation.adaptive.integrator import Integrator
from tbnlp.simulation.forcing import Controls
from tbnlp.simulation.trapezoid.mesh import trapezoid_weights

Level = tuple[float, ...]
"""A constant for each control. One that has a guess follows that instead."""

_SHARES = (0.5, 0.0, 1.0)
"""The constant controls that are tried, as shares of their range.

Of equally good ones, the first is taken.
"""
_BISECTIONS = 4
"""These place the best constant control to 3% of its range, at up to two simulations each."""
_TOL = 1e-3
"""A start needs the date and height of each outbreak, and no more."""
_MOST_TRIES = 5000
"""Steps of a start's simulation. Decades of yearly outbreaks take a few thousand."""
_INSIDE = 0.01
"""A simple control stays this share of its range off a bound, where a slope may be infinite."""
_BARELY_INSIDE = _INSIDE / 100
"""The same for controls that are nearly optimal, and should change little."""

_EXPLOSION = 1e4
"""From the first quarter of the horizon to its end, no power of t up to the sixth grows by this factor."""
_LINE_STEPS = 48
"""Enough to follow a user's guess, which is a rough formula of time."""
_STRETCHES = (1, 4, 16, 64, 256)
"""Multiples of the default guess. They reach from a year to a life, or from a day to a season."""


@dataclass(frozen=True, order=True)
class RankedRun:
    """A simulation under simple controls. A better start sorts first, by these fields in turn.

    `cost` is the objective, negated under `maximize`.
    """

    is_undefined: bool
    negative_denominators: int
    broken_constraints: int
    cost: float
    run: Trajectory = field(compare=False)

    @classmethod
    def of(cls, run: Trajectory) -> "RankedRun":
        plain = in_users_states(run)
        model = plain.values.model
        hamiltonian = model.derived(Hamiltonian)
        functionals = plain.functionals()

        # No simple control meets an equality, so those do not count.
        constraints = zip(hamiltonian.functional_constraints, functionals.gaps, strict=True)
        is_broken = [gap * condition.sense > 0 for condition, gap in constraints]
        if hamiltonian.path_constraints:
            gaps = hamiltonian.by_path(hamiltonian.terms(plain.points(plain.t), plain.values.p).paths)
            is_broken += [np.any(gaps[each.key] * each.sense > 0) for each in hamiltonian.path_constraints]
        cost = model.sense * float(functionals.objective)
        return cls(
            is_undefined=not np.isfinite(cost),
            negative_denominators=int(np.sum(functionals.denominators <= 0)),
            broken_constraints=int(sum(is_broken)),
            cost=cost,
            run=run,
        )


class Starts:
    """The starting points of one problem. A simulated one is in logarithms where the integrator used them."""

    def __init__(self, integrator: Integrator, fixed: FixedControls) -> None:
        self.integrator = integrator
        self.values = integrator.values
        self.fixed = fixed
        self._model = self.values.model
        self._box = self.values.control_box
        self._by_level: dict[Level, RankedRun | None] = {}

    @cached_property
    def simple(self) -> list[StartingPoint]:
        """Simulations under constant or guessed controls, best first, and a line to the end conditions.

        The line comes last, unless the system is so unstable that a simulation is no guide.
        """
        runs = [ranked.run for ranked in self.constant]
        line = _line_to_end_conditions(self.values, self._controls_at(self._level(self.values.baseline)))
        ranked = [line, *runs] if runs and self._explodes(runs[0]) else [*runs, line]
        return [StartingPoint(self._with_guessed_states(run)) for run in ranked]

    @cached_property
    def tuned(self) -> StartingPoint:
        """About the best constant controls. Under a cap, those are the weakest that meet it.

        IPOPT can move an outbreak by only its own duration in each iteration. So on a fast epidemic, it pays
        to start with the outbreaks about where they belong.
        """
        if not self._bisected:
            return self.simple[0]
        return StartingPoint(self._with_guessed_states(min(self._bisected).run))

    @cached_property
    def constant(self) -> list[RankedRun]:
        """At the baseline and at a few shares of the range, best first."""
        levels = dict.fromkeys([self._level(self.values.baseline), *map(self._level_at, _SHARES)])
        return sorted(filter(None, map(self._ranked, levels)))

    @cached_property
    def _bisected(self) -> list[RankedRun]:
        """At shares of the range that close in on the best."""
        runs = self._ranked_at(list(_SHARES))
        for _ in range(_BISECTIONS if runs else 0):
            best = min(runs, key=lambda share: runs[share])
            shares = sorted(runs)
            place = shares.index(best)
            neighbours = [share for share in shares[max(place - 1, 0) : place + 2] if share != best]
            breaking = [s for s in neighbours if runs[s].broken_constraints > runs[best].broken_constraints]
            runs |= self._ranked_at([(share + best) / 2 for share in breaking or neighbours])
        return list(runs.values())

    def guessed(self, guess: Solution) -> Iterator[StartingPoint]:
        """A solution of this problem or a neighbour. Of another model, only the controls of the same name."""
        model, other = self._model, guess.trajectory.values.model
        if model.states == other.states and model.controls == other.controls:
            own, its = model.statement, other.statement
            has_same_objective = own.goal == its.goal and own.objective == its.objective
            has_same_multipliers = has_same_objective and own.constraints == its.constraints
            is_warm = has_same_multipliers and guess.trajectory.costates is not None
            yield StartingPoint(guess.trajectory, guess.multipliers, is_warm=is_warm)
        yield from self.under_controls_of(guess.trajectory)

    def under_controls_of(self, run: Trajectory) -> Iterator[StartingPoint]:
        """The simulation under those of a trajectory's controls that this problem has, unless it fails."""
        times = run.dense_times()
        given = dict(zip(run.values.model.controls, run.controls(times).T, strict=True))
        rows = np.tile(self.values.baseline, (len(times), 1))
        for k, name in enumerate(self._model.controls):
            if name in given:
                rows[:, k] = given[name]
        values = self.values.chosen_as_in(run.values)
        knots = times * (values.duration / times[-1])
        controls = Controls(partial(interpolated, knots=knots, rows=self.inside(rows, _BARELY_INSIDE)))
        yield from self.under(controls, values.chosen)

    @property
    def has_admissible(self) -> bool:
        """Whether one of a few constant controls meets every constraint but the equalities."""
        return any(not ranked.broken_constraints for ranked in self.constant)

    def best_admissible(self, *, tuned: bool) -> RankedRun | None:
        """The best of a few constant controls, or of the tuned ones too, if it meets all constraints."""
        best = min(self.constant + (self._bisected if tuned else []), default=None)
        if best is None or self._model.has_equalities:
            return None
        return None if best.is_undefined or best.broken_constraints or best.negative_denominators else best

    def _level_at(self, share: float) -> Level:
        """Each control that has a bound, at this share of its range."""
        lower, upper = self.values.control_bounds
        is_bounded = np.isfinite(lower) | np.isfinite(upper)
        return self._level(
            np.where(is_bounded, self._box.lower + share * self._box.span, self.values.baseline)
        )

    def _level(self, controls: Array) -> Level:
        """Levels that differ only where a guess takes their place are equal, and so are simulated once."""
        has_guess = np.isin(self._model.controls, list(self._model.guesses))
        return tuple(np.where(has_guess, 0, self.inside(controls)).tolist())

    def _ranked_at(self, shares: list[float]) -> dict[float, RankedRun]:
        return {share: ranked for share in shares if (ranked := self._ranked(self._level_at(share)))}

    def _ranked(self, level: Level) -> RankedRun | None:
        if level not in self._by_level:
            run = self._simulated(Controls(self._controls_at(level)))
            self._by_level[level] = None if run is None else RankedRun.of(run)
        return self._by_level[level]

    def under(self, controls: Controls, chosen: Mapping[str, float] | None = None) -> Iterator[StartingPoint]:
        """The simulation under any controls and `chosen` free constants, unless it fails."""
        run = self._simulated(controls, chosen)
        if run is not None:
            yield StartingPoint(run, manner=Manner.LOCAL)

    def _simulated(self, controls: Controls, chosen: Mapping[str, float] | None = None) -> Trajectory | None:
        try:
            return self.integrator.run(controls, _TOL, chosen=chosen, most_tries=_MOST_TRIES)
        except SimulationError:
            return None

    def inside(self, controls: Array, share: float = _INSIDE) -> Array:
        """The free controls off their bounds, and the others at their levels."""
        lower, upper = self.values.control_bounds
        margin = share * np.minimum(self._box.span, np.maximum(np.abs(controls), 1))
        return self.fixed.imposed_on(np.clip(controls, lower + margin, upper - margin))

    def _controls_at(self, level: Level) -> Callable[[Array], Array]:
        def controls(times: Array) -> Array:
            constant = np.tile(np.array(level), (len(times), 1))
            return self.inside(self._with_guesses(constant, self._model.controls, times))

        return controls

    def _with_guesses(self, rows: Array, names: tuple[str, ...], times: Array) -> Array:
        """A copy of the rows, in which each column that has a guess follows it."""
        rows = rows.copy()
        for k, name in enumerate(names):
            if name in self._model.guesses:
                rows[:, k] = self._model.guesses[name](clock(times), self.values.p).ravel()
        return rows

    def _with_guessed_states(self, run: Trajectory) -> Trajectory:
        if set(self._model.states).isdisjoint(self._model.guesses):
            return run
        if run.is_curved:
            run = in_users_states(run, self.values.duration / _LINE_STEPS)
        times = places(run.states.mesh, run.states.points)
        states = self._with_guesses(run.states.values, self._model.states, times)
        return replace(run, states=replace(run.states, values=states, limits=None))

    def _explodes(self, run: Trajectory) -> bool:
        """An outbreak grows as fast, but its states keep their sign."""
        sizes = np.abs(run.states(run.t))[:, ~self.integrator.nonnegative]
        early = sizes[run.t <= run.t[-1] / 4].max(axis=0)
        return bool(np.any((early > 0) & (sizes.max(axis=0) > _EXPLOSION * early)))


def with_first_horizon(values: ProblemValues) -> ProblemValues:
    """Start a free horizon that has no max or guess at the shortest of a few in which a constant will do.

    An epidemic rises before it falls. So from too short a horizon, IPOPT seeks a target in a shorter one.
    """
    model = values.model
    stated = model.statement.horizon
    is_open = isinstance(stated, Free) and stated.max is None and stated.guess is None
    constraints = [condition for condition in model.conditions if condition.variable is None]
    if not is_open or not constraints or any(condition.sense == EQUAL for condition in constraints):
        return values
    for stretch in _STRETCHES:
        longer = values.with_duration(stretch * values.duration)
        if Starts(Integrator(longer), FixedControls.of(longer)).has_admissible:
            return longer
    return values


def interpolated(times: Array, knots: Array, rows: Array) -> Array:
    """At these times, the straight lines through a row at each knot."""
    return np.array([np.interp(times, knots, column) for column in rows.T]).reshape(-1, len(times)).T


def _line_to_end_conditions(values: ProblemValues, controls: Callable[[Array], Array]) -> Trajectory:
    """States that run straight to values which meet the conditions on final values alone.

    An unstable system needs them, since its simulation is no guide.
    """
    times = np.linspace(0, values.duration, _LINE_STEPS + 1)

    def line_to(end: Array) -> Trajectory:
        states = linear(times, np.linspace(values.initial, end, len(times)))
        return Trajectory(values, times, trapezoid_weights(times), states, linear(times, controls(times)))

    still = line_to(values.initial)
    if not values.model.derived(Hamiltonian).finals:
        return still
    return line_to(values.initial + _least_mending_change(still))


def _least_mending_change(run: Trajectory) -> Array:
    """The least change of the final states that mends, to first order, the conditions on them alone."""
    values = run.values
    hamiltonian = values.model.derived(Hamiltonian)
    functionals = run.functionals()
    (at_horizon,) = run.points(run.t[-1:])
    finals_in_states = hamiltonian.instant_slopes.once(at_horizon, values.p).of_finals.full()
    finals = hamiltonian.atom_places.finals

    gradients, gaps = [], []
    for condition, gap, slopes in zip(
        hamiltonian.functional_constraints, functionals.gaps, functionals.gap_slopes, strict=True
    ):
        if condition.excess(gap) > 0 and not np.delete(slopes, finals).any():
            gradients.append(finite_or_zero(slopes[finals]) @ finite_or_zero(finals_in_states))
            gaps.append(gap)
    matrix = finite_or_zero(np.reshape(gradients, (len(gaps), len(values.initial))))
    change, *_ = np.linalg.lstsq(matrix, finite_or_zero(-np.array(gaps)))
    return change
