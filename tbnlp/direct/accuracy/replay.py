"""Compare the NLP's answer with its replay: in the objective, the constraints, the states and the measures.

`tbnlp.simulation.replay` simulates the controls, and defines the Lagrangian that stands for the objective.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.model.conditions import Condition
from tbnlp.results.trajectory import Trajectory, root_mean_square
from tbnlp.simulation import feedback
from tbnlp.simulation.accuracy import least_sizes
from tbnlp.simulation.adaptive import SimulationError
from tbnlp.simulation.adaptive.integrator import Integrator
from tbnlp.simulation.replay import ReplayedRun, path_bodies, stabilised_run

_STRAYED = 10 * feedback.NEAR
"""States that are off by less than this share show the grid's error, and no instability."""
_ROUNDING = 1e-12
"""A state below this share of the largest one is 0 but for rounding, and has no digits to lose."""


@dataclass(frozen=True)
class Breach:
    """A constraint that the replay misses by `amount`, which is `share` of the constraint's size."""

    condition: Condition
    amount: float
    share: float


@dataclass(frozen=True)
class Difference:
    """Between the answer and the replay, in a curve or measure of this `size`."""

    amount: float
    size: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Replay:
    """What a replay found. The defaults are those of one that failed."""

    run: Trajectory | None = None
    objective: float | None = None
    """None where the controls alone cannot be replayed. The note then says why."""
    lagrangian: float | None = None
    gap: float = math.inf
    """Between the answer's objective and the Lagrangian."""
    worst_breach: Breach | None = None
    drift: float = math.inf
    """The largest difference in a state, as a share of that state."""
    differences: dict[str, Difference] = field(default_factory=dict)
    """In each state and measure."""
    peak_gaps: dict[str, float] = field(default_factory=dict)
    """The difference in each state's largest magnitude."""
    note: str = ""

    @property
    def breached_share(self) -> float:
        return self.worst_breach.share if self.worst_breach else 0.0


def open_loop(integrator: Integrator, iterate: Iterate, tol: float) -> Replay:
    """The replay of the controls alone."""
    try:
        replayed = ReplayedRun(integrator, iterate.trajectory, tol)
    except SimulationError as error:
        return Replay(note=f"The controls could not be replayed. {error}")
    return _compared(iterate, replayed)


def stabilised(
    integrator: Integrator, iterate: Iterate, tol: float, alone: Replay, *, explained: float, has_root: bool
) -> Replay | None:
    """The replay that is pulled toward the answer, where the one of the controls `alone` has strayed.

    None where the system is stable, or the answer too far off. A gap that the grids have `explained` is no
    sign of instability, and a pull would then hide where the answer is off.
    """
    has_strayed = alone.drift >= _STRAYED or not alone.gap < max(explained, feedback.NEAR * iterate.magnitude)
    replayed = stabilised_run(integrator, iterate.trajectory, tol, has_root=has_root) if has_strayed else None
    if replayed is None:
        return None

    without_feedback = "the simulation fails"
    if alone.objective is not None:
        without_feedback = f"the states leave their curves, and the objective is {alone.objective:.4g}"
    note = (
        f"The dynamics are unstable, so these controls need feedback: without it {without_feedback}. "
        "The error was checked by a replay that is pulled toward the solution."
    )
    return replace(_compared(iterate, replayed), objective=None, note=note)


def _compared(iterate: Iterate, replayed: ReplayedRun) -> Replay:
    curves = replayed.curves
    with np.errstate(all="ignore"):
        lagrangian = replayed.lagrangian(iterate.as_start.multipliers, iterate.trajectory.t)
        constraints = [*_on_functionals(iterate, replayed), *_at_all_times(iterate, replayed)]
        states = _differences_in_states(iterate.users_trajectory, curves)
        peak_gaps = np.abs(_heights(iterate.users_trajectory) - _heights(curves))
        measures = curves.evaluate(curves.values.model.measures)
    breaches = [each for each in constraints if not each.amount <= 0]
    drifts = [difference.amount / difference.size for difference in states.values()]
    in_measures = {
        name: Difference(abs(value - iterate.measures[name]), size=abs(value))
        for name, value in measures.items()
    }
    return Replay(
        run=replayed.run,
        objective=float(replayed.functionals.objective),
        lagrangian=lagrangian,
        gap=abs(lagrangian - iterate.objective),
        worst_breach=max(breaches, key=lambda breach: breach.share, default=None),
        drift=float(np.nan_to_num(drifts, nan=np.inf).max()),
        differences=states | in_measures,
        peak_gaps=dict(zip(states, peak_gaps.tolist(), strict=True)),
    )


def _heights(run: Trajectory) -> Array:
    return np.abs(run.states(run.dense_times())).max(axis=0)


def _differences_in_states(answer: Trajectory, replay: Trajectory) -> dict[str, Difference]:
    distances = answer.distance(replay)
    sizes = np.maximum(*(root_mean_square(run.states(answer.t), answer.weights) for run in (answer, replay)))
    sizes = np.maximum(sizes, least_sizes(replay))
    sizes = np.maximum(sizes, _ROUNDING * sizes.max() + TINY)
    return {
        name: Difference(distances[name], size)
        for name, size in zip(replay.values.model.states, sizes, strict=True)
    }


def _on_functionals(iterate: Iterate, replayed: ReplayedRun) -> Iterator[Breach]:
    solution = iterate.solution
    conditions = solution.hamiltonian.functional_constraints
    if not conditions:
        return
    of_terms = np.abs(solution.functionals.gap_slopes) @ np.abs(solution.atoms)
    sizes = np.fmax(of_terms, iterate.sizes_as_seen.constraints)
    for condition, gap, size in zip(conditions, replayed.functionals.gaps, sizes, strict=True):
        yield _breach(condition, gap, size)


def _at_all_times(iterate: Iterate, replayed: ReplayedRun) -> Iterator[Breach]:
    answer, hamiltonian = iterate.trajectory, iterate.solution.hamiltonian
    if not hamiltonian.path_constraints:
        return
    own = path_bodies(iterate.users_trajectory, answer.t)
    at_nodes = replayed.paths(answer.t[answer.weights > 0])
    throughout = replayed.paths(replayed.curves.t)
    # Sizes are rounded to powers of two. Halved, they leave a cap as large as its own gap can be.
    sizes = hamiltonian.by_path(iterate.sizes_as_seen.paths / 2)
    for condition in hamiltonian.path_constraints:
        key = condition.key
        # Where a control jumps, its curve between two nodes says nothing.
        gaps = throughout if hamiltonian.model.of_states_alone(condition.gap) else at_nodes
        yield _breach(condition, gaps[key], size=np.fmax(sizes[key], np.abs(own[key]).max()))


def _breach(condition: Condition, gaps: Array, size: float) -> Breach:
    """At the worst of these gaps. Its amount is not positive where the constraint holds."""
    amount = np.max(condition.excess(gaps))
    return Breach(condition, amount, share=float(np.nan_to_num(amount / size, nan=np.inf)))
