"""The Dirac pulses that a cost on the states at one time puts into the adjoint equation.

A cost at the time s adds its gradient g, as a pulse, to the costate's right-sided derivative r. The costate
is c r + d I^b r, in the letters of `tbnlp.model.operators`. Where c = 0, that is all.

Otherwise the costate has a pulse P = c R of its own, where R is the whole pulse of r. And r holds the
costate, through dH/dx. So

    R = g + (df/dx)' P   at s,

and each lag z of a state passes (df/dz)' P on to the time one delay earlier, as a further g.
"""

from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.model.linearised import linearised_in_inputs
from tbnlp.model.points import SAME_TIME
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.trapezoid.mesh import BESIDE

_BEFORE = 2 * BESIDE
"""Of the horizon. A state and its lags may jump at the time of a pulse, which belongs to the side before."""
_FADED = 1e-10
"""An echo below this share of the largest gradient is dropped. No check sees so many digits."""
_MOST_ECHOES = 200
"""Echoes fade unless the delayed feedback is near 1. This bounds the work where it is."""


class Pulses(NamedTuple):
    """`sources` has R, with a row for each of the `times`."""

    times: Array
    sources: Array


def pulses_of(run: Trajectory, terminal: Array) -> Pulses:
    """Those along a run. `terminal` has g for the horizon, and then for each inner value."""
    values = run.values
    times = np.r_[run.duration, values.inner_times]
    if not (values.operators.any_instant and terminal.any()):
        return Pulses(times, terminal)

    margin = SAME_TIME * run.duration
    waiting = [(time, gradient) for time, gradient in zip(times, terminal, strict=True) if time > margin]
    found = {run.duration: np.zeros(terminal.shape[1])}
    while waiting and len(found) < len(times) + _MOST_ECHOES:
        time = max(when for when, _ in waiting)
        gradient = np.sum([each for when, each in waiting if when >= time - margin], axis=0)
        waiting = [(when, each) for when, each in waiting if when < time - margin]

        by_delay = _jacobians_by_delay(run, time)
        weights = values.operators.instant_weights
        found[time] = np.linalg.solve(np.eye(len(weights)) - by_delay.pop(0.0).T * weights, gradient)
        for delay, jacobian in by_delay.items():
            echo = jacobian.T @ (weights * found[time])
            if time - delay > margin and np.abs(echo).max() > _FADED * np.abs(terminal).max():
                waiting.append((time - delay, echo))
    return Pulses(np.array(list(found)), np.array(list(found.values())))


def points_before(run: Trajectory, times: Array) -> Array:
    """The points to which pulses at these times belong."""
    return run.points(times - _BEFORE * run.duration)


def _jacobians_by_delay(run: Trajectory, time: float) -> dict[float, Array]:
    """df/dx for the present states, under the delay 0, and for those of each delay."""
    values = run.values
    model = values.model
    (point,) = points_before(run, np.array([time]))
    in_inputs = model.derived(linearised_in_inputs).once(point, values.p).jacobian

    count = len(model.states)
    delays = [0.0] * len(model.variables) + values.delays.tolist()
    jacobians: dict[float, Array] = {}
    for slopes, variable, delay in zip(in_inputs.T, model.columns.owners, delays, strict=True):
        if variable < count:
            jacobians.setdefault(delay, np.zeros((count, count)))[:, variable] += slopes
    return jacobians
