"""Where the next steps of a run end: by the errors of the last ones, and by the times that are rough.

A step of length h on s nodes leaves an error that grows about as h^(s+1). So after one whose error was e
times what is allowed, the next length is a little under h e^(-1/(s+1)), as is usual (Hairer and Wanner 1996).
The later steps of a window go on as the last lengths have gone.
"""

import math
from bisect import bisect_left, bisect_right
from itertools import pairwise

import numpy as np

from tbnlp.arrays import Array, joined
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import merge, rough_times
from tbnlp.properties.features import Features, features_of
from tbnlp.properties.singular_ends import rungs
from tbnlp.simulation.forcing import Controls
from tbnlp.simulation.radau.nodes import STAGES
from tbnlp.simulation.radau.past import WindowLimits

FIRST_LENGTH = 1 / 8
"""The first try, as a share of the horizon. It is bold, since a few refusals shorten it by orders."""

SCAN = 1024
"""Where a pulse could come unforetold, the rates are sampled this often, however long the steps are."""
FEW_KINKS = 40
"""Up to this many kinks of tables each end a step. More are stepped across where they are slight."""
_LOOSE_TOL, _TIGHT_TOL = 1e-5, 1e-7
"""Each echo of a jump is smoother than the last. A loose tolerance feels none, and only a tight one feels
those after the first."""
_TIGHT_ECHOES = 3
"""Through so many delays a tight tolerance follows a jump. The control of errors finds any later echo."""
_MOST_ECHO_TIMES = 60
"""Each echo ends a step, and with several delays their number grows fast. So it is capped."""
_RUNG_RATIO = 4
"""Toward a weight that is infinite at an end, one step follows it over this factor to about six digits."""
_APART = 1e-12
"""Of the horizon. The nodes of a shorter step toward a steep place would have few digits of their own."""

_REACH = 1.1
"""A step may be this much longer than wanted to reach a stop, which leaves no sliver before it."""
_LEAST_SHARE = 1e-3
"""A kink cuts a step to no less than this share of the wanted length. A nearer one is stepped across."""

_SAFETY = 0.85
"""A step aims this far below the length that would just pass, since a refused one is all wasted."""
_LEAST_ERROR = 1e-12
"""An error counts as at least this, so that an exact step divides nothing by 0."""
_MOST_GROWTH = 5
"""The error of one step says little about one that is many times as long."""
_MOST_GROWTH_AFTER_REFUSAL = 1.5
"""A longer step has just been refused, and its cause may still lie ahead."""
_MILDEST_CUT, _DEEPEST_CUT = 0.7, 0.25
"""The factors on a refused step. The next try should be clearly shorter, but not follow a wild error down."""
_REPEATED_CUT = 0.15
"""The factor after refusals in a row. At a singularity the error falls more slowly than the order says."""

_FIRST_TREND = 2
"""The ratio of one length to the one before, until the errors tell. Most runs are roughest at their start."""
_LEAST_TREND, _MOST_TREND = 0.7, 1.6
"""Over a whole window, a steeper ratio would go far beyond what two steps have shown."""
START_AIM, _DEEPEST_START_CUT = 0.3, 1e-3
"""With memory a state starts as t^b, and the first step's error falls only as its length does."""
_OF_ROOM = 0.5
"""The least trend, as a share of the growth for which the last step's error has left room."""


class RoughTimes:
    """The times at which a run is known to be rough, or may be, and which its steps must therefore heed.

    No step crosses a stop. A step ends at a kink if there is one within reach. At a check, the defect of the
    step around it is sampled.
    """

    def __init__(self, values: ProblemValues, controls: Controls, tol: float, more_stops: Array) -> None:
        kinks = np.unique(np.concatenate([values.knots, controls.kinks]))
        self._checks = kinks
        features = features_of(values, controls.features)
        if may_pulse(values, controls, features):
            self._checks = np.union1d(kinks, np.linspace(0, values.duration, SCAN + 1))

        echoes = 0
        if tol < _LOOSE_TOL:
            echoes = 1 if tol > _TIGHT_TOL else _TIGHT_ECHOES
        switches = joined(controls.jumps, features.switches)
        breaks = rough_times(values, echoes=echoes, most=_MOST_ECHO_TIMES, jumps=switches)
        stops = joined(0, breaks, values.duration)
        if len(kinks) <= FEW_KINKS:
            stops = merge(stops, kinks)
        # At a cusp, halving a step gains so little that two runs could agree by chance.
        graded = features.steep_at_cusps(values.duration).graded(
            values.duration, FIRST_LENGTH * values.duration
        )
        stops = merge(stops, graded, apart=_APART)
        toward_ends = values.duration * rungs(values, _RUNG_RATIO, reach=FIRST_LENGTH)
        # Lists are searched faster than arrays, for one time after the other.
        self._stops: list[float] = merge(stops, np.concatenate([more_stops, toward_ends]), apart=0).tolist()
        self._kinks: list[float] = kinks.tolist()

    def end_of_step(self, start: float, length: float) -> float:
        """Where a step of about this length ends: at the next stop, or at the last kink within reach."""
        stop = self._stops[bisect_right(self._stops, start)]
        if stop <= start + _REACH * length:
            return stop
        # Where two steps reach the stop, they share the way equally.
        end = start + min(length, (stop - start) / 2)
        kinks_before = bisect_left(self._kinks, end)
        if kinks_before and self._kinks[kinks_before - 1] > start + _LEAST_SHARE * length:
            return self._kinks[kinks_before - 1]
        return end

    def checks_in(self, edges: Array) -> list[Array]:
        """Those that lie strictly inside each step."""
        checks = self._checks
        return [
            checks[checks.searchsorted(start, "right") : checks.searchsorted(end)]
            for start, end in pairwise(edges)
        ]

    def is_stop(self, time: float) -> bool:
        return self._stops[bisect_left(self._stops, time)] == time


def may_pulse(values: ProblemValues, controls: Controls, features: Features) -> bool:
    """Whether a run could be rough at a time that its features do not foretell, such as a late echo."""
    return controls.may_pulse or not features.is_complete or (features.is_narrow and values.longest_delay > 0)


class StepSizes:
    """The length that the next step should have, `wanted`, and the number of steps in the next window."""

    def __init__(self, values: ProblemValues, first_length: float) -> None:
        self._horizon = values.duration
        self._has_memory = values.operators.any_memory
        self.wanted = first_length
        self._trend: float = _MOST_TREND if self._has_memory else _FIRST_TREND
        self.follows_refusal = False
        limits = WindowLimits.of(values)
        self._steps = self._most_steps = limits.steps
        self._longest_window = limits.length

    def window(self, start: float, shortest: float, rough: RoughTimes) -> Array:
        """The edges of the next steps. None is meant to be shorter than `shortest`."""
        edges = [start, rough.end_of_step(start, max(self.wanted, shortest))]
        length = self.wanted * self._ratio(*edges)
        steps = 1 if start == 0 and self.follows_refusal else self._steps
        while len(edges) <= steps and edges[-1] < self._horizon and min(length, self.wanted) > shortest:
            end = rough.end_of_step(edges[-1], length)
            if not edges[-1] < end <= start + self._longest_window:
                break
            length = min(length * self._ratio(edges[-1], end), self._horizon)
            edges.append(end)
        return np.array(edges)

    def after_window(self, edges: Array, errors: Array) -> None:
        """`errors` are those of its first steps, as multiples of what is allowed. The last may be refused."""
        wanted = []
        for (start, end), error in zip(pairwise(edges.tolist()), errors.tolist(), strict=False):
            if error <= 1:
                self._after_success(end - start, error)
            elif start == 0 and self._has_memory and math.isfinite(error):
                self.wanted = end * max(START_AIM / error, _DEEPEST_START_CUT)
                self.follows_refusal, self._trend = True, 1
                return
            else:
                self._after_refusal(end - start, error)
            wanted.append(self.wanted)
        has_trend = len(wanted) > 1 and not self.follows_refusal
        self._trend = min(max(wanted[-1] / wanted[-2], _LEAST_TREND), _MOST_TREND) if has_trend else 1
        # Steps far below what is allowed, as after a singularity, say nothing of the right length.
        if not self.follows_refusal:
            room = min(_length_factor(float(errors[-1])), _MOST_GROWTH)
            self._trend = max(self._trend, _OF_ROOM * room)
        is_whole = len(errors) == len(edges) - 1 and not self.follows_refusal
        self._steps = min(2 * self._steps if is_whole else len(errors), self._most_steps)

    def _ratio(self, start: float, end: float) -> float:
        """Of the next length to this step's. With memory, steps can grow as the time since the start does."""
        if self._has_memory and start > 0 and self._trend >= 1:
            return max(self._trend, min(end / start, _MOST_TREND))
        return self._trend

    def _after_success(self, length: float, error: float) -> None:
        most = _MOST_GROWTH_AFTER_REFUSAL if self.follows_refusal else _MOST_GROWTH
        suggested = length * min(_length_factor(error), most)
        # A step that was cut short by a stop, and had error to spare, speaks against no longer one.
        self.wanted = max(suggested, self.wanted) if suggested > length else suggested
        self.follows_refusal = False

    def _after_refusal(self, length: float, error: float) -> None:
        """`error` is not finite where the step had no solution."""
        if self.follows_refusal:
            cut = _REPEATED_CUT
        elif math.isfinite(error):
            cut = max(min(_length_factor(error), _MILDEST_CUT), _DEEPEST_CUT)
        else:
            cut = _DEEPEST_CUT
        self.wanted = length * cut
        self.follows_refusal = True


def _length_factor(error: float) -> float:
    """The factor on a step's length that should bring its error a little under what is allowed."""
    return _SAFETY * max(error, _LEAST_ERROR) ** (-1 / (STAGES + 1))
