"""Two ways in which a discretised epidemic has false solutions, which an optimiser is glad to find.

An implicit step that is longer than the time of growth damps an outbreak or flips its sign. And products of
states give the discrete equations further roots, in which the infected are negative and cost less than
nothing.
"""

import numpy as np

from tbnlp.errors import SolveError
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import CLOCK, Array
from tbnlp.model.positivity import rates_of
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.forward import Forward

STEPS_PER_GROWTH = 1.5
"""The fewest L1 steps in the time of growth."""

_TIMES = 24
_TRIALS = 4
_NEGATIVE = 1e-2


def _points(run: Trajectory, levels: Array) -> Array:
    """Points along a trajectory, under each row of constant controls."""
    times = np.linspace(0, run.t[-1], _TIMES)
    model, points = run.values.model, np.tile(run.points(times), (len(levels), 1))
    for place, variable in enumerate([*range(len(model.variables)), *model.lagged], CLOCK):
        if variable >= len(model.states):
            points[:, place] = np.repeat(levels[:, variable - len(model.states)], _TIMES)
    return points


def growth_time(run: Trajectory, levels: Array) -> float:
    """The shortest time in which a disturbance grows by a factor e, under any of these controls."""
    values = run.values
    jacobians = values.model.derived(rates_of)(_points(run, levels), values.p)[1]
    eigenvalues = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.min(eigenvalues.real.max(initial=0) ** (-1 / values.orders)))


def nonnegative(run: Trajectory, levels: Array) -> np.ndarray:
    """The states whose rate is not negative where they are 0, so long as none of these states is negative.

    This is judged from samples, with a state's delayed values at 0 too. So it is a hint, and no proof.
    """
    values, generator = run.values, np.random.default_rng(0)
    model, count = values.model, len(values.initial)
    owners = np.r_[: len(model.variables), model.lagged].astype(int)
    base = np.tile(_points(run, levels), (_TRIALS, 1))
    sizes = np.abs(run.states.values).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    drawn = (
        generator.uniform(0, 1, (len(base), len(owners))) ** 4
        * np.append(sizes, np.zeros(len(model.controls)))[owners]
    )
    signs = generator.choice([-1, 1], drawn.shape)
    kept = (run.states.values.min(axis=0) >= -1e-6 * sizes) & (values.initial >= 0)
    parts, is_state = model.derived(Hamiltonian).parts, owners < count
    while True:
        rows, before = base.copy(), kept.copy()
        rows[:, CLOCK:][:, is_state] = np.where(
            kept[owners[is_state]], drawn[:, is_state], (signs * drawn)[:, is_state]
        )
        for k in np.flatnonzero(kept):
            at_zero = rows.copy()
            at_zero[:, CLOCK + np.flatnonzero(owners == k)] = 0
            kept[k] = not np.any(parts(at_zero, values.p)[0][:, k] < 0)
        if np.array_equal(kept, before):
            return kept


def negative(run: Trajectory) -> np.ndarray:
    """The states that are well below 0 at some time."""
    return run.states.values.min(axis=0) < -_NEGATIVE * np.abs(run.states.values).max(axis=0)


def is_false_root(run: Trajectory, states: np.ndarray) -> bool:
    """Whether a simulation of the same controls keeps one of these negative states from being so."""
    forward = Forward(run.values, np.linspace(0, run.t[-1], 2001))
    try:
        simulated = forward(run.controls(forward.mesh))
    except SolveError:
        return True
    return bool(np.any(states & (simulated.min(axis=0) > 0.01 * run.states.values.min(axis=0))))
