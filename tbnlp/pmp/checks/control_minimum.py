"""Where the Hamiltonian H is least in one control, and at which times that tells anything.

Where H has a clear minimum, the control should be there. But H can be flat within the known errors, as on a
singular arc or along a constraint, and then any value minimises it. And beside a switch the minimum jumps
from one bound to the other. At such times the minimum can be far from a control that is right. They are
called open.

For a held control, H is its mean over each period, and so is dH/du.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.pmp.checks.extremal import Extremal, Extremals
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import FLOOR, ROUNDING, SAFETY, largest_nearby
from tbnlp.pmp.checks.variation import FAR, Distance, Extent, near_jumps

_AT_BOUND = 1e-3
"""IPOPT's barrier holds a control off its bound by less than this share of its variation."""


class _Descent(NamedTuple):
    """The control that minimises H, and by how much H is lower there than at the given one."""

    best: Array
    gain: Array


class ControlMinimum:
    """Of the control at the place `k`, with the others as they are given.

    Its arrays have an entry for each of the extremals' times. `best` is the control that minimises H, `gaps`
    is how far the given one lies from it, and `switching` is dH/du at the given one.
    """

    def __init__(self, subject: Subject, extremals: Extremals, k: int) -> None:
        self.subject = subject
        self.extremals = extremals
        self.k = k
        self.name = subject.model.controls[k]
        self._bounds = subject.given.values.control_bounds
        self._controls = subject.controls_at(extremals.times)
        self._u = self._controls[:, k]

        self.best, self._gain = self._descend(extremals.fine)
        self.gaps = np.abs(self._u - self.best)
        self.extent = Extent.of(self._u, self.best, extremals.weights, self._bounds.span[k])
        at_given = extremals.fine.control_cost(self._controls).along(k, self._u)
        self.switching = at_given.slope
        self._curvature = at_given.curvature
        self._is_convex: Mask = self._curvature > 0

    def switching_along(self, extremal: Extremal) -> Array:
        """dH/du at the given controls, with the states and costates of another extremal."""
        return extremal.switching(self.k, self._controls)

    def distance(self, gaps: Array) -> Distance:
        """The size of some gaps in this control. Those at the open times count by their mean."""
        return Distance.of(gaps, self.extremals.weights, switches=self.is_open)

    @property
    def called_for(self) -> Array:
        """The control that minimises H. Where that is any within the errors, it is the given one."""
        return np.where(self.is_open & self._is_explained, self._u, self.best)

    @cached_property
    def is_open(self) -> Mask:
        """The times at which the minimum is far off, but hardly lower or only a moment away.

        Unless H is convex, its minimum is at a bound, and a control that is not at that bound is far off.
        """
        variation = self.extent.variation
        near = np.where(self._is_convex, FAR, _AT_BOUND) * variation
        is_far = ~(self.gaps + self.best_error <= near)
        is_at_switch = near_jumps(self.best, self.extremals.times, variation, self.subject.resolution)
        is_held = self.k in self.subject.levels  # Its switches are at known times.
        return is_far & (self._is_explained | (is_at_switch & (not is_held)))

    @cached_property
    def best_error(self) -> Array:
        """This route's own error in `best`."""
        return self.extremals.own_error(lambda extremal: self._descend(extremal).best)

    @cached_property
    def steepness(self) -> Array:
        """How steeply H falls on the way from the control to its minimum."""
        local = np.abs(self.switching)
        with np.errstate(all="ignore"):
            has_length = (self.gaps > ROUNDING * self.extent.size) & np.isfinite(self.gaps)
            on_the_way = np.where(has_length, self._gain / self.gaps, local)
        if not self._is_constrained():
            return on_the_way
        # A lower valley may be one that the constraint forbids, so only the slope at the control counts.
        near = _AT_BOUND * self.extent.variation
        room_below = self._u - self._bounds.lower[self.k]
        room_above = self._bounds.upper[self.k] - self._u
        room_downhill = np.where(self.switching > 0, room_below, room_above)
        slope_counts = (room_downhill > near) | (self.gaps <= near)
        return np.where(slope_counts, np.minimum(on_the_way, local), 0)

    @property
    def leeway(self) -> float:
        """How far the known errors could move the minimum, as a root mean square.

        An error e in the slope moves a convex minimum by e / curvature. A `tol` already stands for that.
        """
        with np.errstate(all="ignore"):
            reach = np.where(self._is_convex, self._slope_error / self._curvature, 0)
        moves = np.maximum(self.gaps, np.minimum(reach, FAR * self.extent.variation))
        counts = self._is_explained
        if self.subject.tol is not None:
            counts = counts & ~self._is_convex
        return self.distance(np.where(counts, moves, 0)).smooth

    @cached_property
    def _is_explained(self) -> Mask:
        """The times at which known errors could account for the steepness."""
        return ~(self.steepness > self._slope_error)

    @cached_property
    def _slope_error(self) -> Array:
        """How much of dH/du known errors explain."""
        doubt = largest_nearby(self.extremals.doubt(self.switching_along))
        size = np.average(np.nan_to_num(np.abs(self.switching)), weights=self.extremals.weights)
        return SAFETY * doubt + FLOOR * size

    def _descend(self, extremal: Extremal) -> _Descent:
        cost = extremal.control_cost(self._controls)
        gains = cost.minimise([self.k], self._bounds.lower, self._bounds.upper)
        return _Descent(best=cost.controls[:, self.k], gain=gains[:, self.k])

    def _is_constrained(self) -> bool:
        """Whether a constraint that holds at all times reads this control. A bound is no such constraint."""
        model = self.subject.model
        constraints = (c for c in model.conditions if c.at_all_times and not c.variable)
        return any(ca.depends_on(constraint.gap, model.u[self.k]) for constraint in constraints)
