"""Controls that are moved off an optimum by a share of their own variation."""

import warnings
from dataclasses import replace

import numpy as np

import tbnlp
from tbnlp.model.problem import active_controls
from tbnlp.results.piecewise import places

# Each takes time as a share of the horizon, and is at most 1 in magnitude.
SHAPES = {
    "up": np.ones_like,
    "down": lambda s: -np.ones_like(s),
    "wave": lambda s: np.sin(2 * np.pi * s),
    "ripple": lambda s: np.sin(40 * np.pi * s),
    "bump": lambda s: np.exp(-(((s - 0.4) / 0.1) ** 2)),
}


def active(solution):
    return [solution.problem.controls[k] for k in active_controls(solution.problem)]


def moved(solution, name, shape, times, share=0.05):
    """The control at these times, moved and then clipped to its bounds. A constant moves by its level."""
    values, u = solution.trajectory.values, solution.sample(name, times)
    k, level = values.model.variables.index(name), np.abs(u).max()
    variation = np.ptp(u) if np.ptp(u) > 1e-4 * level else level
    change = share * variation * SHAPES[shape](times / solution.horizon)
    return np.clip(u + change, values.lower[k], values.upper[k])


def as_table(solution, name=None, shape="up"):
    """The simulation of the solution's controls, given as a table, with one of them moved."""
    times = np.union1d(solution.t, np.linspace(0, solution.horizon, 2001))
    tables = {other: (times, solution.sample(other, times)) for other in active(solution)}
    if name is not None:
        tables[name] = times, moved(solution, name, shape, times)
    with warnings.catch_warnings(action="ignore", category=tbnlp.AccuracyWarning):
        return tbnlp.simulate(solution.problem, tables)


def as_solution(solution, name, shape):
    """The solution with one control moved, and all else as the solver left it."""
    curve = solution.trajectory.controls
    rows = curve.values.copy()
    rows[:, solution.problem.controls.index(name)] = moved(
        solution, name, shape, places(curve.mesh, curve.points)
    )
    return replace(solution, trajectory=replace(solution.trajectory, controls=replace(curve, values=rows)))
