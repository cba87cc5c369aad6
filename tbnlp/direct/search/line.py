"""A start whose states run along straight lines.

An unstable system needs it, since its simulation is no guide.
"""

from collections.abc import Callable

import numpy as np

from tbnlp.arrays import Array, finite_or_zero
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.values import ProblemValues
from tbnlp.results.piecewise import linear
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.trapezoid.mesh import trapezoid_weights

LINE_STEPS = 48
"""Enough to follow a user's guess, which is a rough formula of time."""


def line_to_end_conditions(values: ProblemValues, controls: Callable[[Array], Array]) -> Trajectory:
    """States that run straight to values which meet the conditions on final values alone."""
    times = np.linspace(0, values.duration, LINE_STEPS + 1)

    def line_to(end: Array) -> Trajectory:
        states = linear(times, np.linspace(values.initial, end, len(times)))
        return Trajectory(values, times, trapezoid_weights(times), states, linear(times, controls(times)))

    still = line_to(values.initial)
    if not values.model.derived(Hamiltonian).finals:
        return still
    return line_to(values.initial + _least_mending_change(still))


def _least_mending_change(run: Trajectory) -> Array:
    """The least change of the final states that mends, to first order, the conditions on them alone."""
    values = run.values
    hamiltonian = values.model.derived(Hamiltonian)
    functionals = run.functionals()
    (at_horizon,) = run.points(run.t[-1:])
    finals_in_states = hamiltonian.instant_slopes.once(at_horizon, values.p).of_finals
    finals = hamiltonian.atom_places.finals

    gradients, gaps = [], []
    for condition, gap, slopes in zip(
        hamiltonian.functional_constraints, functionals.gaps, functionals.gap_slopes, strict=True
    ):
        if condition.excess(gap) > 0 and not np.delete(slopes, finals).any():
            gradients.append(slopes[finals] @ finals_in_states)
            gaps.append(gap)
    matrix = finite_or_zero(np.reshape(gradients, (len(gaps), len(values.initial))))
    change, *_ = np.linalg.lstsq(matrix, finite_or_zero(-np.array(gaps)))
    return change
