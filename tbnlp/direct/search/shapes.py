"""Controls of many shapes, from which to look for other local optima.

In an epidemic, to suppress an outbreak and to let it pass are different optima, and so is each number of
waves. What tells them apart is when a control acts, and how strongly. So the shapes are those of a policy:
constant, early, late, in a window or periodic. Every third is the best optimum so far with one change, since
a long policy is often right but for one wave.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.nlp.starting_point import StartingPoint
from tbnlp.direct.search.starts import Starts, interpolated
from tbnlp.model.holds import period_of
from tbnlp.model.values import Bounds, FreeConstant
from tbnlp.results.scales import size_of
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.forcing import Controls

_TIMES = np.linspace(0, 1, 201)
"""Shares of the horizon, between which a shape is straight. A search's mesh could show no finer one."""
_GENEROUS = 100
"""A bound that is this many sizes away says nothing of where another optimum lies."""
_REACH = 3
"""In place of such a bound, so many sizes take a free constant well past 0, to the other sign."""
_LEAST_LEVEL = 0.3
"""As a share of the range. A weaker control seldom changes the course of an outbreak."""
_MOST_WAVES = 6
"""Of a periodic shape. The states would feel only the mean of a faster one."""
_MOST_STRETCH = 1.6
"""Stretching or shrinking time by this factor can take three waves to two, or to five."""


class Shapes:
    """The starts of one search, drawn from `seed`. `known` has the curves of an optimum, or of a start."""

    def __init__(self, starts: Starts, known: Trajectory, seed: int) -> None:
        self._starts = starts
        self._random = np.random.default_rng(seed)
        self._range = _control_range(known)
        self._count = 0

    def next(self, best: Trajectory) -> Iterator[StartingPoint]:
        """The simulation under the next shape, unless it fails. `best` is the best optimum so far."""
        values = self._starts.values.chosen_as_in(best.values)
        self._count += 1
        if self._count > 2 and self._count % 3 == 0:
            rows = self._changed(best.controls(best.duration * _TIMES))
        else:
            drawn = {c.name: self._random.uniform(*searched_range(c, best)) for c in values.free_in_nlp}
            values = values.with_chosen(drawn)
            rows = self._range.lower + self._shares() * self._range.span
        knots = values.duration * _TIMES
        for control in self._starts.fixed.held:
            ends = values.period_ends(control)
            middles = (np.r_[0, ends] + np.r_[ends, values.duration]) / 2
            rows[:, control] = np.interp(middles[period_of(knots, ends)], knots, rows[:, control])
        controls = Controls(partial(interpolated, knots=knots, rows=self._starts.inside(rows)))
        return self._starts.under(controls, values.chosen)

    def _shares(self) -> Array:
        """Of each control's range. The least and the most control come first, as they differ the most."""
        controls = len(self._range.lower)
        if self._count <= 2:
            return np.full((len(_TIMES), controls), self._count - 1.0)
        together = self._on_and_off()
        columns = [together if self._random.random() < 0.5 else self._on_and_off() for _ in range(controls)]
        levels = self._random.uniform(_LEAST_LEVEL, 1, controls)
        return np.reshape(columns, (controls, len(_TIMES))).T * levels

    def _on_and_off(self) -> Array:
        begin, end = np.sort(self._random.random(2))
        periodic = np.sin(2 * np.pi * (self._random.uniform(1, _MOST_WAVES) * _TIMES + begin)) > 0
        early, late = end > _TIMES, begin < _TIMES
        return self._random.choice([_TIMES >= 0, early, late, early & late, periodic])

    def _changed(self, rows: Array) -> Array:
        """The same controls at another pace, or with a constant in one window."""
        if self._random.random() < 0.5:
            return interpolated(_TIMES * _MOST_STRETCH ** self._random.uniform(-1, 1), _TIMES, rows)
        in_window = np.abs(_TIMES - self._random.random()) < self._random.uniform(0.05, 0.25)
        # This distribution favours the bounds, as optimal controls do.
        level = self._range.lower + self._random.beta(0.5, 0.5, rows.shape[1]) * self._range.span
        return np.where(in_window[:, None], level, rows)


def _control_range(run: Trajectory) -> Bounds:
    """Each control's bounds. In place of one that is generous or missing, a size beyond what it has used."""
    used = run.controls(run.t)
    lower, upper = run.values.control_bounds
    sizes = np.maximum(np.abs(used).max(axis=0), 1)
    return Bounds(
        np.where(lower > -_GENEROUS * sizes, lower, used.min(axis=0) - sizes),
        np.where(upper < _GENEROUS * sizes, upper, used.max(axis=0) + sizes),
    )


def searched_range(constant: FreeConstant, run: Trajectory) -> tuple[float, float]:
    """Its bounds. In place of one that is generous or missing, a few sizes from its value on these curves."""
    value, size = constant.value, size_of(run, constant.name)
    lower = constant.lower if value - constant.lower < _GENEROUS * size else value - _REACH * size
    upper = constant.upper if constant.upper - value < _GENEROUS * size else value + _REACH * size
    if constant.name == "horizon":  # Hardly any constraint can be met in next to no time.
        return max(lower, constant.origin + size / _REACH), min(upper, value + _REACH * size)
    return lower, upper
