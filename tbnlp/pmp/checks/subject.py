"""What is under test, with the errors that it is allowed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.symbolic import Model
from tbnlp.pmp.checks.sizes import used_ranges
from tbnlp.pmp.checks.tolerance import CEILING, FLOOR, SAFETY
from tbnlp.results.methods import METHODS, Method
from tbnlp.results.scales import size_of
from tbnlp.results.schedule import Levels
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory, control_ranges

_GIVEN_TOL = 1e-3
"""For controls from elsewhere, as a share of their size: about what a plot can show.

For the same reason any switch may be misplaced by this share of the horizon.
"""
_STEPS_OF_A_SWITCH = 2
"""An L1 node speaks for the step before it, and a straight line spreads a switch over one more."""
_JUMP = 0.25
"""A change by this share of a control's variation, within the time that a curve can resolve, is a jump."""


@dataclass(frozen=True, eq=False)
class Subject:
    """The solution under test.

    `stated_tol` is the user's share of each control's range. Without it a solver's own errors count.
    """

    solution: Solution
    stated_tol: float | None = None

    @property
    def given(self) -> Trajectory:
        """The solution's own curves."""
        return self.solution.trajectory

    @property
    def model(self) -> Model:
        return self.given.values.model

    @property
    def method(self) -> Method:
        return METHODS[self.solution.method]

    @property
    def is_only_controls(self) -> bool:
        """Whether only controls were given, and no solver vouches for them."""
        return not self.method.optimises

    @property
    def tol(self) -> float | None:
        """The share by which the controls may be off. None where the solver's error estimates say that."""
        if self.stated_tol is not None:
            return self.stated_tol
        return _GIVEN_TOL if self.is_only_controls else None

    @cached_property
    def free_controls(self) -> list[int]:
        """The places of the controls that are optimised, unless a free parameter has closed their bounds."""
        values = self.given.values
        sizes = {name: size_of(self.given, name) for name in values.chosen}
        moved = [values.moved(name, side * size) for name, size in sizes.items() for side in (-1, 1)]
        widest = np.nanmax([each.control_bounds.span for each in (values, *moved)], axis=0)
        is_closed = values.control_bounds.span < FLOOR * widest
        return [k for k in FixedControls.of(values).free if not is_closed[k]]

    @cached_property
    def levels(self) -> dict[int, Levels]:
        """The value in each period, by the place of each held control."""
        return {k: Levels.of(self.given, k) for k in self.free_controls if k in self.given.values.holds}

    def controls_at(self, times: Array) -> Array:
        """The given controls, with each held one at its periods' values.

        Whether it stays there is checked apart.
        """
        controls = self.given.controls(times)
        for k, levels in self.levels.items():
            controls[:, k] = levels.at(times)
        return controls

    def allowed_gap(self, k: int, size: float) -> float:
        """The root mean square by which the control at the place k, which has this size, may be off."""
        return self._allowed_error(k, size) + FLOOR * size

    @property
    def likely_errors(self) -> Array:
        """For each control, an error of the size that it is allowed, without the factor of safety."""
        ranges, sizes = control_ranges(self.given), used_ranges(self.given)
        errors = np.zeros(len(ranges))
        for k in self.free_controls:
            errors[k] = np.fmin(self._allowed_error(k, sizes[k]) / SAFETY, ranges[k])
        return errors

    def near_switches(self, k: int, curve: Array, times: Array, variation: float) -> Mask:
        """The times to which a jump in a curve of the control at the place k, or an end, may be misplaced."""
        if k in self.levels:  # A held control's switches are at known times.
            return np.zeros(len(times), dtype=bool)
        horizon = self.given.duration
        resolution = horizon * float(np.clip(self.stated_tol or 0, _GIVEN_TOL, CEILING))
        if self.method.is_first_order:
            resolution = max(resolution, _STEPS_OF_A_SWITCH * horizon / self.solution.steps)
        before = np.interp(times - resolution, times, curve)
        after = np.interp(times + resolution, times, curve)
        near_a_jump = np.abs(after - before) > _JUMP * variation
        return near_a_jump | (times <= resolution) | (times >= times[-1] - resolution)

    def _allowed_error(self, k: int, size: float) -> float:
        if self.stated_tol is not None:
            return self.stated_tol * float(control_ranges(self.given)[k])
        if self.is_only_controls:
            return _GIVEN_TOL * size
        return SAFETY * self.solution.errors[self.model.controls[k]]
