"""What each gap is small beside. Every ceiling and floor of `verify` is a share of a size from here.

A quantity's own magnitude is its size, unless that is 0 or nearly so. Each function says what stands in then.
The size of a free constant is the solver's too, and comes from `tbnlp.results.scales`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.formulas.compiled import RowFunctions
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.linearised import Linearised
from tbnlp.model.symbolic import Model
from tbnlp.pmp.checks.tolerance import FAR, FLOOR, ROUNDING
from tbnlp.results.scales import by_free_constants, magnitude_of, term_sizes
from tbnlp.results.trajectory import Trajectory, control_ranges, root_mean_square

_CONSTANT = 1e-4
"""A control that varies by less than this share of its size is a constant, with a solver's noise on it."""
_DEVIATIONS = 4
"""A ramp spans 3.5 standard deviations and a step 2. Only a brief spike spans more than this."""
_NO_BOUND = 1e-6
"""A bound below this share of what it bounds is 0, but for rounding."""
_MOST_TRIED = 16
"""Each control that is moved costs an evaluation of the whole objective."""
_AT_REST = 1e-7
"""A state that stays below this share of where the other curves could take it is 0, with a solver's noise."""


@dataclass(frozen=True)
class Extent:
    """A control's `variation` is how much it varies, and its `size` the part of its range that it uses."""

    variation: float
    size: float

    @classmethod
    def of(cls, u: Array, best: Array, weights: Array, span: float) -> "Extent":
        """Of a control u, where the principle calls for `best`. Its bounds are `span` apart.

        An idle bound has no say in it. For a constant, its level stands in for the variation; for 0, one unit
        or the span if that is less.
        """
        unit = min(span, 1)
        level = np.abs(u).max()
        best_level = np.abs(np.nan_to_num(best, nan=np.inf)).max()
        if best_level <= ROUNDING * unit:
            return cls(variation=unit, size=unit)
        if level == 0:
            size = min(best_level, unit)
            return cls(variation=size, size=size)
        size = min(span, max(level, np.ptp(u)))
        if np.ptp(u) / level <= _CONSTANT or np.ptp(best) / best_level <= _CONSTANT:
            return cls(variation=size, size=size)
        mean = np.average(u, weights=weights)
        deviation = np.sqrt(np.average((u - mean) ** 2, weights=weights))
        return cls(variation=min(np.ptp(u), _DEVIATIONS * deviation), size=size)


def used_ranges(given: Trajectory) -> Array:
    """For each control, the part of its range that it uses, before anything is known of the minimum of H."""
    u = given.controls.values
    return np.minimum(np.maximum(np.abs(u).max(axis=0), np.ptp(u, axis=0)), control_ranges(given))


def control_magnitudes(given: Trajectory) -> Array:
    """For each control, its largest magnitude, or its range if that is less."""
    return np.minimum(np.abs(given.controls.values).max(axis=0), control_ranges(given))


def state_units(curves: Trajectory, extents: Mapping[int, Extent]) -> Array:
    """Each state's largest magnitude. For one that stays at 0, how far the other curves could take it.

    It is 0 where they cannot move it.
    """
    values = curves.values
    largest, controls = (np.abs(curve.values).max(axis=0) for curve in (curves.states, curves.controls))
    for k, extent in extents.items():
        controls[k] = extent.size
    points = curves.points(curves.t[1:-1])
    unmoved = values.model.derived(Hamiltonian).terms(points, values.p)
    units = largest
    for _ in range(2):  # The second follows a chain of states that are 0.
        rates = term_sizes(values, points, unmoved, np.r_[units, controls]).rates
        reach = rates * values.operators.stretch(values.duration)
        units = np.where((values.initial == 0) & (largest < _AT_REST * reach), reach, largest)
    return units


def state_sizes(given: Array, replayed: Array, weights: Array, units: Array) -> Array:
    """From rows of both states. One that is 0 but for rounding gets the size whose floor is that rounding."""
    rounding = np.where(units > 0, _AT_REST * units, ROUNDING * root_mean_square(given, weights).max())
    sizes = root_mean_square(replayed, weights)
    return np.where(sizes < rounding, rounding / FLOOR, sizes)


def costate_sizes(curves: Trajectory, weights: Array, objective_size: float, of_states: Array) -> Array:
    """One that is 0 throughout has a share of its natural unit: objective per state, times its kernel's."""
    assert curves.costates is not None
    kernel_units = curves.values.operators.kernel_stretch(curves.t[-1])
    units = objective_size * kernel_units / np.where(of_states > 0, of_states, 1)
    return np.maximum(root_mean_square(curves.costates.values, weights), FAR * units)


def objective_size(objective: float, given: Trajectory, extents: Mapping[int, Extent]) -> float:
    """The objective without any constant; or, where that is near 0, its response to other curves."""
    return max(magnitude_of(objective, given), cost_of_moving(given, extents, FAR) / FAR)


def cost_of_moving(given: Trajectory, extents: Mapping[int, Extent], share: float) -> float:
    """The most that the objective changes when the states, or one control, move by this share.

    `extents` are those of the controls, by their places. The other curves stay as they are, so this is a
    measure of size and obeys no dynamics. Of many controls, the half that matters more is searched. That may
    miss the most, and then leaves a check stricter.
    """
    x, u = given.states.values, given.controls.values
    raised_states = replace(given.states, values=x + share * np.ptp(x, axis=0), limits=None)
    unmoved = given.functionals().objective

    def cost_of(run: Trajectory) -> float:
        return float(finite_or_zero(np.abs(run.functionals().objective - unmoved)))

    def cost_of_controls(places: list[int]) -> float:
        change = np.zeros(u.shape[1])
        change[places] = [share * extents[k].size for k in places]
        moved = (replace(given.controls, values=u + way) for way in (change, -change))
        return max(cost_of(replace(given, controls=controls)) for controls in moved)

    places = list(extents)
    while len(places) > _MOST_TRIED:
        places = max(places[: len(places) // 2], places[len(places) // 2 :], key=cost_of_controls)
    return max([cost_of(replace(given, states=raised_states)), *(cost_of_controls([k]) for k in places)])


def slope_size(terms: Array, curvature: float, of_constant: float, of_objective: float) -> float:
    """That of the Lagrangian's slope in a free constant, from the sizes of the constant and the objective.

    A slope is small beside its `terms`, which cancel at an optimum, and beside its change over that size.
    """
    return max(np.abs(terms).sum() / 2, abs(curvature) * of_constant, FAR * of_objective / of_constant)


@dataclass(frozen=True)
class ConstraintSize:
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


def functional_size(curves: Trajectory, k: int) -> ConstraintSize:
    """That of the constraint on functionals at the place k."""
    values, atoms, functionals = curves.values, curves.problem_atoms, curves.functionals()
    hamiltonian = values.model.derived(Hamiltonian)
    gap = functionals.gaps[k]
    slopes = finite_or_zero(functionals.gap_slopes[k])
    if not slopes.any():  # It bounds free constants alone, so each of those is moved.
        return ConstraintSize(bound=0, variation=max(abs(gap), by_free_constants(curves)[1 + k]))

    # An integral varies by that of its body's magnitude, and any other atom by the span of its body.
    bodies = curves.bodies(hamiltonian.query, curves.t)
    is_integral = [atom.kind == "integral" for atom in hamiltonian.query.atoms]
    integrals = curves.weights[1:-1] @ np.abs(bodies[1:-1])
    variations = finite_or_zero(np.where(is_integral, integrals, np.ptp(bodies, axis=0)))
    return ConstraintSize(bound=abs(gap - slopes @ atoms), variation=float(np.abs(slopes) @ variations))


class PathSizes:
    """Those of the paths along some curves."""

    def __init__(self, curves: Trajectory) -> None:
        self._values = curves.values
        self._points = curves.points(curves.t)
        self._inputs = self._points[:, curves.values.model.columns.inputs]
        self._spans = np.ptp(self._inputs, axis=0)

    def of(self, k: int, gaps: Array, worst: int) -> ConstraintSize:
        """That of the path at the place k, which has these gaps at the nodes. Its tangent is at `worst`."""
        jacobian = (
            self._values.model.derived(_path_jacobian).once(self._points[worst], self._values.p).jacobian
        )
        (slopes,) = jacobian.block(slice(k, k + 1), slice(None)).finite().full()
        return ConstraintSize(
            bound=abs(gaps[worst] - slopes @ self._inputs[worst]),
            variation=max(np.abs(slopes) @ self._spans, np.ptp(gaps)),
        )


def _path_jacobian(model: Model) -> RowFunctions[Linearised]:
    """The paths' bodies, to first order in the inputs of a point."""
    bodies = model.derived(Hamiltonian).path_bodies
    expressions = Linearised(bodies, ca.jacobian(bodies, model.point[model.columns.inputs]))
    return RowFunctions(model.point, model.p, expressions, sparse=["jacobian"])
