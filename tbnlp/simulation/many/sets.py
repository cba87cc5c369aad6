"""`simulate_many`: a simulation for each of many sets of values, in far less time than one by one.

One adaptive run gives a mesh. All sets that are rough at the same times as that one are marched on it, and on
its halves. The gap between the two is a set's error, as in `simulate`. A set that does not reach the
tolerance after a few more halvings is simulated on its own.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbnlp.arrays import TINY, Array, Mask, joined
from tbnlp.errors import Error, OutOfMemoryError, ProblemError
from tbnlp.interrupts import interruptible
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import breakpoints
from tbnlp.results.piecewise import Piecewise, in_pieces, lagrange
from tbnlp.results.resampling import in_users_states
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.accuracy import FINAL_FLOOR, ROUNDING, checked_tolerance
from tbnlp.simulation.adaptive import SimulationError
from tbnlp.simulation.adaptive.equations import reads_time
from tbnlp.simulation.adaptive.integrator import Integrator, trajectory_of
from tbnlp.simulation.adaptive.radau import STAGES, START_AND_NODES
from tbnlp.simulation.many.march import March
from tbnlp.simulation.single import Simulation
from tbnlp.simulation.trapezoid.mesh import halved

_FEWEST_SETS = 4
"""For fewer, the adaptive run and the march cost more than they save."""
_MOST_STATES = 12
"""With more, a step's dense factorisation outweighs the overhead that the sets would share."""
_MOST_NUMBERS = 2_000_000
"""Sets times nodes times columns in one march, which then holds some tens of MB."""
_MOST_SETS = 128
"""In one march. More would gain nothing, and leave the processor's cache."""
_MOST_STEPS = 2000
"""On a finer mesh a set costs about as much as its own adaptive run."""
_MOST_HALVINGS = 3
"""Each doubles the cost, and after three that is about the cost of a run of its own."""
_STEPS_FOR_PULSES = 100
"""Once halved, their nodes are as close as the samples with which a single run looks for a short pulse."""
_TO_HALVES = lagrange(START_AND_NODES, np.array([START_AND_NODES, 1 + START_AND_NODES]) / 2)
"""Takes a step's states to those of its two halves."""


class Simulated(NamedTuple):
    """The curves in the user's states, and the largest relative error of a state."""

    trajectory: Trajectory
    relative_error: float


@interruptible()
def simulate_many(
    problem: Problem,
    table: Mapping[str, Sequence[float] | Array],
    controls: Mapping[str, Any] | None = None,
    *,
    tol: float = 1e-7,
) -> list[Simulated | Error]:
    """A result for each row of `table`, which has a column of values for each name that `set` takes.

    A row that cannot be simulated has its error instead. `controls` and `tol` are as for `simulate`.
    """
    tol = checked_tolerance(tol)
    if len({len(column) for column in table.values()}) != 1:
        raise ProblemError("table: expected one or more names, each with the same number of values.")
    results: dict[int, Simulated | Error] = {}
    alike: dict[Hashable, dict[int, Simulation]] = defaultdict(dict)
    for row, numbers in enumerate(zip(*table.values(), strict=True)):
        try:
            # Each row starts from the last, whose model it shares even if a formula has become a number.
            problem = problem.set(dict(zip(table, numbers, strict=True)))
            simulation = Simulation(problem, controls, steps=None, tol=tol)
            alike[_roughness(simulation)][row] = simulation
        except ProblemError as error:
            results[row] = error
    for group in alike.values():
        results |= _together(group, tol)
        results |= {row: _alone(simulation) for row, simulation in group.items() if row not in results}
    return [results[row] for row in range(len(results))]


def _roughness(simulation: Simulation) -> Hashable:
    """Sets that agree in this are rough at the same shares of their horizons."""
    values, controls = simulation.values, simulation.controls
    breaks = breakpoints(values, echoes=0, most=0, jumps=controls.jumps)
    times = joined(breaks, values.knots, controls.kinks, values.delays)
    return values.model, values.operators.any_instant, (times / values.duration).tobytes()


def _alone(simulation: Simulation) -> Simulated | Error:
    try:
        solution, relative_error = simulation.run()
    except OutOfMemoryError:
        raise
    except Error as error:
        return error
    return Simulated(solution.trajectory, relative_error)


def _together(group: Mapping[int, Simulation], tol: float) -> dict[int, Simulated]:
    """Those of a group that reach the tolerance on the mesh of its first."""
    first = next(iter(group.values()))
    model = first.values.model
    is_plain = not (
        first.values.operators.any_instant or model.end_weights or model.translator.jumps.of_variables
    )
    if len(group) < _FEWEST_SETS or len(model.states) > _MOST_STATES or not is_plain:
        return {}
    try:
        pilot = Integrator(first.values).run(first.controls, tol)
    except (SimulationError, ProblemError):
        return {}
    mesh = _shared_mesh(pilot, may_pulse=first.controls.may_pulse or reads_time(model))
    if mesh is None:
        return {}
    # A logarithm needs the chain rule.
    rows = [
        row
        for row, each in group.items()
        if each.values.operators.local[pilot.values.model.logarithmic].all()
    ]
    finest_numbers = 2**_MOST_HALVINGS * len(mesh) * STAGES * model.columns.width
    size = int(np.clip(_MOST_NUMBERS // finest_numbers, 1, _MOST_SETS))
    results: dict[int, Simulated] = {}
    with np.errstate(all="ignore"):
        for k in range(0, len(rows), size):
            results.update(_halving({row: group[row] for row in rows[k : k + size]}, pilot, mesh, tol))
    return results


def _shared_mesh(pilot: Trajectory, *, may_pulse: bool) -> Array | None:
    """The pilot's on [0, 1], with no step longer than the delay of a state. None if it has too many steps."""
    values = pilot.values
    longest = values.state_delays.min(initial=values.duration / (_STEPS_FOR_PULSES if may_pulse else 1))
    if longest * _MOST_STEPS < values.duration:
        return None
    mesh = in_pieces(pilot.states.mesh, np.ceil(np.diff(pilot.states.mesh) / longest).astype(int))
    return mesh / values.duration if len(mesh) <= _MOST_STEPS else None


def _halving(
    group: Mapping[int, Simulation], pilot: Trajectory, mesh: Array, tol: float
) -> Iterator[tuple[int, Simulated]]:
    sets = {row: simulation.values.in_model(pilot.values.model) for row, simulation in group.items()}

    def march(rows: list[int], guess: Array | None) -> Array:
        return March([sets[row] for row in rows], [group[row].controls for row in rows], mesh, tol).states(
            guess
        )

    rows = list(group)
    try:
        coarse = march(rows, guess=None)
        for _ in range(_MOST_HALVINGS):
            mesh = halved(mesh)
            guess = (_TO_HALVES @ coarse[:, :, None]).reshape(len(rows), len(mesh) - 1, *coarse.shape[2:])
            fine = march(rows, guess if np.isfinite(guess).all() else None)
            errors = _relative_errors(guess, fine, mesh, pilot.values.model.logarithmic)
            is_done = errors <= tol
            for k in np.flatnonzero(is_done).tolist():
                row = rows[k]
                run = trajectory_of(sets[row], _curve(sets[row], mesh, fine[k]), group[row].controls)
                yield row, Simulated(in_users_states(run), float(errors[k]) + ROUNDING)
            rows, coarse = np.array(rows)[~is_done].tolist(), fine[~is_done]
            if not rows or len(mesh) > _MOST_STEPS:
                return
    except ProblemError:  # A control has no value somewhere. The runs of single sets tell for which.
        return


def _relative_errors(rough: Array, best: Array, mesh: Array, is_logarithm: Mask) -> Array:
    """For each set, the largest of a state: in the mean square as a share of its peak, or at the horizon."""
    gaps, sizes = np.abs(best - rough), np.abs(best)
    peaks = np.where(is_logarithm, 1, sizes.max(axis=(1, 2)) + TINY)
    of_curves = np.sqrt(np.diff(mesh) @ ((gaps / peaks[:, None, None]) ** 2).mean(axis=2))
    final_sizes = np.where(is_logarithm, 1, np.maximum(sizes[:, -1, -1], FINAL_FLOOR * peaks))
    return np.maximum(of_curves, gaps[:, -1, -1] / final_sizes).max(axis=1)


def _curve(values: ProblemValues, mesh: Array, states: Array) -> Piecewise:
    rows = np.vstack([states[0, :1], states[:, 1:].reshape(-1, states.shape[-1])])
    return Piecewise(values.duration * mesh, START_AND_NODES, rows)
