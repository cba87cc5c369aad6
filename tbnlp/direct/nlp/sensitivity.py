"""How the optimal objective changes with each number of the problem.

By the envelope theorem, that derivative is the Lagrangian's, with the unknowns and multipliers held. So a
difference of the discrete Lagrangian gives it, and nothing is solved again. Where the number moves a
breakpoint, or a jump that is on the mesh, the mesh moves with it, and the unknowns stay with their nodes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.direct.nlp.discrete import NODES, DiscreteSolution
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.lags import ConstantDelay
from tbnlp.model.operators import UnitForm
from tbnlp.model.points import SAME_TIME
from tbnlp.model.statement import SHADOWED_START
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import Anchors
from tbnlp.properties.scales import scale_of
from tbnlp.results.piecewise import Piecewise, nearest_points
from tbnlp.schemes.grid import Differentiated, Grid

DIFFERENCE_STEP = 1e-6
"""As a share of the number that moves.

A central difference then loses least to rounding and curvature together.
"""
_AT_BOUND = 1e-6
"""IPOPT's barrier keeps a free constant less than this share away from a bound that binds."""


def sensitivities(iterate: Iterate) -> dict[str, float]:
    """By name: parameters, initial values, order, start and horizon. Each delay is named as it is written."""
    values = iterate.values
    model = values.model
    lagrangian = _Lagrangian(iterate)
    slopes = {}
    with np.errstate(all="ignore"):
        for name in model.slots:
            if name not in model.free_slots and name != SHADOWED_START:
                slopes[name] = lagrangian.slope(partial(_moved, values, name), size=scale_of(values, name))
        for text in dict.fromkeys(lag.node.text for lag in model.lags if lag.kind is ConstantDelay):
            lags = np.concatenate([np.full(lag.numbers.numel(), lag.node.text == text) for lag in model.lags])
            slopes[text] = lagrangian.slope(partial(_delayed, values, lags), size=values.duration)
    return {name: float(slope) for name, slope in slopes.items()}


def slopes_in_outer(iterate: Iterate) -> dict[str, float]:
    """The same for each outer constant, by its name. At a bound, it is the slope on the way from there."""
    values = iterate.values
    lagrangian = _Lagrangian(iterate)
    with np.errstate(all="ignore"):
        return {
            name: float(lagrangian.slope(partial(_moved, values, name), size=scale_of(values, name)))
            for name in values.freedom.outer
        }


class _Lagrangian:
    """The discrete Lagrangian as a function of the problem's numbers, with y = x - x0 held on the grid."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._fixed = FixedControls.of(iterate.values)
        self._y = iterate.solution.states - iterate.values.initial
        self._anchors = Anchors.of(iterate.values)
        self._differentiated: dict[tuple[int, UnitForm], Differentiated] = {}

    def slope(self, moved: Callable[[float], ProblemValues], size: float) -> float:
        """Central, which averages the two sides of a kink. It is one-sided where the problem ends."""
        step = DIFFERENCE_STEP * (abs(size) or 1)
        up, down = moved(step), moved(-step)
        if not _is_defined(down):
            return (self(up) - self(self._iterate.values)) / step
        if not _is_defined(up):
            return -(self(down) - self(self._iterate.values)) / step
        return (self(up) - self(down)) / (2 * step)

    def __call__(self, values: ProblemValues) -> float:
        iterate, grid = self._iterate, self._grid_for(values)
        hamiltonian = iterate.solution.hamiltonian
        states = [self._differentiate(grid, k, form) for k, form in enumerate(values.unit_forms)]
        derivatives = np.column_stack([state.derivative for state in states])
        moved = DiscreteSolution(
            grid,
            values,
            variables=np.hstack([values.initial + self._y, self._controls(values)]),
            final_states=values.initial + np.array([state.end for state in states]),
            inner_states=self._inner_states(grid, values, derivatives),
        )

        atoms = moved.atoms.copy()
        peaks = hamiltonian.atom_places.peaks
        atoms[peaks] = iterate.solution.atoms[peaks]  # They are unknowns, and so are held.
        total = hamiltonian.functionals.once(atoms, values.p).lagrangian(iterate.functional_multipliers)

        for key, gaps in hamiltonian.by_path(moved.terms.paths).items():
            if key in iterate.multipliers:
                total += priced(iterate.multipliers[key], gaps)

        defects = moved.terms.rates[NODES] - derivatives / values.operators.stretch(values.duration)
        return float(total + values.duration * grid.weights @ (iterate.costates * defects).sum(axis=1))

    def _grid_for(self, values: ProblemValues) -> Grid:
        """The iterate's own, stretched between its anchors. Where two part, it follows the first kind."""
        grid, duration = self._iterate.grid, self._iterate.values.duration
        has_breakpoints = any(map(len, self._anchors.breakpoints))
        if not has_breakpoints and (grid.has_equal_cells or not len(self._anchors.jumps)):
            return grid
        old = self._anchors.times / duration
        new = self._anchors.followed_to(values) / values.duration
        nearest = nearest_points(grid.mesh, old)
        is_on_mesh = np.abs(grid.mesh[nearest] - old) <= SAME_TIME
        edges = np.r_[0, grid.element_count, nearest[is_on_mesh]]
        shifts = np.r_[0, 0, (new - old)[is_on_mesh]]
        edges, first = np.unique(edges, return_index=True)
        if not shifts[first].any():
            return grid
        return grid.on_mesh(grid.mesh + np.interp(grid.mesh, grid.mesh[edges], shifts[first]))

    def _inner_states(self, grid: Grid, values: ProblemValues, derivatives: Array) -> Array:
        if not len(values.inner_times):
            return self._iterate.solution.inner_states
        y = Piecewise(grid.mesh, *grid.state_curve(values.unit_forms, self._y, derivatives))
        edges = nearest_points(grid.mesh, values.inner_times / values.duration)
        # An instant state jumps at a mesh point, so it must be read exactly there.
        at_edges = np.where(edges[:, None] > 0, y(grid.mesh[edges]), 0)
        return values.initial + np.where(
            values.operators.instant, at_edges, y(values.inner_times / values.duration)
        )

    def _controls(self, values: ProblemValues) -> Array:
        """A control that is not free moves with its baseline, or with the bounds that pin it."""
        levels = np.where(self._fixed.is_active, values.control_bounds.upper, values.baseline)
        return np.where(self._fixed.is_free, self._iterate.solution.controls, levels)

    def _differentiate(self, grid: Grid, state: int, form: UnitForm) -> Differentiated:
        known = self._differentiated if grid is self._iterate.grid else {}
        if (state, form) not in known:
            y = self._y[:, state]
            derivative, end = grid.uncompressed(form, y)
            # While a state is dormant, its huge costate would magnify the rounding of its derivative.
            has_moved = np.logical_or.accumulate(y != 0)
            known[state, form] = Differentiated(np.where(has_moved, derivative, 0), end)
        return known[state, form]


def priced(multipliers: Array, gaps: Array) -> float:
    """The sum of each multiplier times its gap. A gap with a multiplier of 0 need have no value."""
    return float(multipliers @ np.where(multipliers == 0, 0, gaps))


def _is_defined(values: ProblemValues) -> bool:
    return values.has_meaning and all(c.lower <= c.value <= c.upper for c in values.free if c.is_outer)


def _delayed(values: ProblemValues, lags: Mask, step: float) -> ProblemValues:
    return replace(values, lag_numbers=values.lag_numbers + step * lags)


def _moved(values: ProblemValues, name: str, step: float) -> ProblemValues:
    """A free constant that sits at a bound moves with that bound."""
    moved = values.moved(name, step)
    chosen = {}
    for old, new in zip(values.free, moved.free, strict=True):
        for old_bound, new_bound in ((old.lower, new.lower), (old.upper, new.upper)):
            if new_bound != old_bound and abs(old.value - old_bound) <= _AT_BOUND * old.size:
                chosen[old.name] = new_bound + (old.value - old_bound)
    return moved.with_chosen(chosen)
