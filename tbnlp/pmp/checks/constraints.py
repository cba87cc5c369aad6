"""Whether a replay keeps each constraint, and meets with equality those that have a multiplier."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.formulas.compiled import RowFunction
from tbnlp.model.conditions import Condition
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.symbolic import Model
from tbnlp.pmp.checks import names
from tbnlp.pmp.checks.replay import Replay, Replays
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import CEILING, COARSE_CEILING, FLOOR, SAFETY, judged, largest_nearby
from tbnlp.pmp.checks.variation import FAR
from tbnlp.pmp.checks.wording import intervals_text
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import control_ranges, root_mean_square
from tbnlp.results.verification import Check

_BEYOND_BOUND = 1e-6
"""A control may pass its bound by this share of its range: more than a file's digits lose."""
_NO_BOUND = 1e-6
"""A bound below this share of what it bounds is 0, but for rounding."""


@dataclass(frozen=True)
class _Size:
    """`bound` is the magnitude of a constraint's bound, and `variation` that of what it bounds.

    A model knows only their difference, the gap. The bound is taken to be the constant of its tangent.
    """

    bound: float
    variation: float

    @property
    def own(self) -> float:
        """What a small breach is small beside: the bound, unless that is 0."""
        return self.bound if self.bound > _NO_BOUND * self.variation else self.variation

    @property
    def largest(self) -> float:
        return max(self.bound, self.variation)


@dataclass(frozen=True, kw_only=True)
class _Measurement:
    """`breach` is by how much the replay breaks a constraint, and `doubt` how far errors could move that.

    `slack` is the room that the replay leaves where the constraint has a multiplier. For a path, `when` ends
    the detail of a failure with the time of the worst breach.
    """

    breach: float
    doubt: float
    slack: float
    size: _Size
    when: str = ""


def _path_jacobian(model: Model) -> RowFunction:
    """Of the paths' bodies, in the inputs of a point."""
    jacobian = ca.jacobian(model.derived(Hamiltonian).path_bodies, model.point[model.columns.inputs])
    return RowFunction(model.point, model.p, jacobian, is_matrix=True)


class ConstraintChecks:
    """`priced` is the solution whose multipliers say which constraints bind, and when."""

    def __init__(self, subject: Subject, replays: Replays, priced: Solution) -> None:
        self._subject = subject
        self._replays = replays
        self._curves = replays.fine.curves
        self._hamiltonian = subject.model.derived(Hamiltonian)
        self._masses = priced.multipliers
        self._mass_times = priced.trajectory.t / priced.trajectory.duration * subject.given.duration

    def __iter__(self) -> Iterator[Check]:
        """A check for each constraint and state bound. A control's bound has one only if it fails."""
        for k, condition in enumerate(self._hamiltonian.functional_constraints):
            yield self._judged(condition, self._measure_functional(k, condition))
        for k, path in enumerate(self._hamiltonian.paths):
            if path.condition is None:
                continue
            if self._hamiltonian.constraining[k]:
                yield self._judged(path.condition, self._measure_path(k, path.condition))
            else:
                yield from self._broken_bound(path.condition)

    def priced_gaps(self, replay: Replay) -> float:
        """The sum of each multiplier times its gap, which the Lagrangian adds to the cost."""
        hamiltonian = self._hamiltonian
        gaps: dict[str, Array] = {}
        for condition, gap in zip(hamiltonian.functional_constraints, replay.functionals.gaps, strict=True):
            gaps[condition.key] = np.array([gap])
        bodies = replay.paths(self._mass_times)
        for k, path in enumerate(hamiltonian.paths):
            if path.condition and hamiltonian.constraining[k]:
                gaps[path.key] = bodies[:, k]
        total = 0.0
        for key, masses in self._masses.items():
            if key in gaps:  # A gap need not be finite where it has no mass.
                total += masses @ np.where(masses == 0, 0, gaps[key])
        return float(total)

    def _judged(self, condition: Condition, measured: _Measurement) -> Check:
        """However large the known errors, a breach by a `COARSE_CEILING` fails."""
        name = names.of_constraint(condition.key)
        size = measured.size
        ceiling = CEILING * size.own
        explained = SAFETY * measured.doubt + FLOOR * size.largest + self._state_error() * size.largest
        explained = np.fmin(explained, COARSE_CEILING * size.largest)
        check = judged(name, measured.breach, explained, ceiling)
        if check.ok is False:
            return replace(check, detail=f"the replay breaks {condition.text}{measured.when}")
        if check.ok and measured.slack > ceiling:
            detail = "it has a multiplier, but the replay leaves it slack"
            return Check(name, float(measured.slack), detail=detail)
        return check

    def _state_error(self) -> float:
        """The largest relative error that the solution admits in a state, times the factor of safety."""
        given = self._subject.given
        errors = self._subject.solution.errors
        sizes = root_mean_square(given.states(given.t), given.weights)
        states = zip(self._subject.model.states, sizes, strict=True)
        return SAFETY * max((errors[state] / size for state, size in states if size > 0), default=0)

    def _has_multiplier(self, condition: Condition) -> bool:
        return condition.key in self._masses and bool(self._masses[condition.key].any())

    def _measure_functional(self, k: int, condition: Condition) -> _Measurement:
        """Of the constraint on functionals at the place k."""
        excess = condition.excess(self._replays.fine.functionals.gaps[k])
        return _Measurement(
            breach=np.maximum(excess, 0),
            doubt=float(self._replays.doubt(lambda replay: replay.functionals.gaps[k])),
            slack=-excess if self._has_multiplier(condition) else 0,
            size=self._functional_size(k),
        )

    def _functional_size(self, k: int) -> _Size:
        functionals = self._replays.fine.functionals
        gap = functionals.gaps[k]
        slopes = finite_or_zero(functionals.gap_slopes[k])
        if not slopes.any():  # It bounds free constants alone.
            return _Size(bound=0, variation=max(abs(gap), self._response_to_constants(k)))
        atoms = self._curves.atoms(self._hamiltonian.query)
        variation = float(np.abs(slopes) @ self._atom_variations())
        return _Size(bound=abs(gap - slopes @ atoms), variation=variation)

    def _response_to_constants(self, k: int) -> float:
        """By how much a constraint's gap changes when each free constant moves by its size."""
        values, functionals = self._curves.values, self._hamiltonian.functionals
        atoms = self._curves.atoms(self._hamiltonian.query)
        moved = [values.with_chosen({c.name: c.value + FAR * c.size}) for c in values.free]
        gaps = np.array([functionals.once(atoms, each.p).gaps[k] for each in moved])
        return float(finite_or_zero(np.abs(gaps - self._replays.fine.functionals.gaps[k])).sum() / FAR)

    def _atom_variations(self) -> Array:
        """For an integral, that of its body's magnitude. For any other atom, the span of its body."""
        curves, query = self._curves, self._hamiltonian.query
        bodies = curves.bodies(query, curves.t)
        is_integral = [atom.kind == "integral" for atom in query.atoms]
        with np.errstate(invalid="ignore"):
            integrals = curves.weights[1:-1] @ np.abs(bodies[1:-1])
            return finite_or_zero(np.where(is_integral, integrals, np.ptp(bodies, axis=0)))

    def _measure_path(self, k: int, condition: Condition) -> _Measurement:
        """A constraint on states counts at its worst. One that reads a control has a root mean square.

        Between two nodes at which a control jumps, its curve says nothing.
        """
        times = self._curves.t
        gaps = self._replays.fine.paths(times)[:, k]
        doubts = self._replays.doubt(lambda replay: replay.paths(times)[:, k])
        excess = condition.excess(gaps)
        breaches = np.maximum(excess, 0)
        worst = excess.argmax()
        if self._hamiltonian.paths[k].of_states_alone:
            breach = breaches.max()
            doubt = largest_nearby(doubts)[worst]
        else:
            breach, doubt = root_mean_square(np.column_stack([breaches, doubts]), self._curves.weights)
        return _Measurement(
            breach=breach,
            doubt=doubt,
            slack=self._path_slack(k, condition),
            size=self._path_size(k, gaps, worst),
            when=f", most at t = {self._curves.values.time_text(times[worst], 4)}",
        )

    def _path_slack(self, k: int, condition: Condition) -> float:
        """The mean room that the replay leaves, weighted by the multiplier."""
        if not self._has_multiplier(condition):
            return 0.0
        room = -condition.excess(self._replays.fine.paths(self._mass_times)[:, k])
        return np.average(room, weights=np.abs(self._masses[condition.key]))

    def _path_size(self, k: int, gaps: Array, worst: int) -> _Size:
        """By its tangent at the node `worst`."""
        curves, model = self._curves, self._subject.model
        points = curves.points(curves.t)
        inputs = points[:, model.columns.inputs]
        jacobian = model.derived(_path_jacobian).once(points[worst], curves.values.p)
        slopes = finite_or_zero(jacobian[k])
        return _Size(
            bound=abs(gaps[worst] - slopes @ inputs[worst]),
            variation=max(np.abs(slopes) @ np.ptp(inputs, axis=0), np.ptp(gaps)),
        )

    def _broken_bound(self, condition: Condition) -> Iterator[Check]:
        """Nothing, for a control that keeps this bound or is not optimised."""
        given = self._subject.given
        k = self._subject.model.controls.index(condition.variable)
        if k not in self._subject.free_controls:
            return
        lower, upper = given.values.control_bounds
        bound = upper[k] if condition.sense > 0 else lower[k]
        times = np.union1d(self._curves.t, given.t)
        excess = condition.excess(given.controls(times)[:, k] - bound)
        size = min(control_ranges(given)[k], np.abs(given.controls.values[:, k]).max())
        tolerance = _BEYOND_BOUND * size
        if excess.max() > tolerance:
            detail = f"{condition.text} fails for t in {intervals_text(given.values, times, excess > 0)}"
            yield Check(f"bound {condition.key}", float(excess.max()), float(tolerance), detail)
