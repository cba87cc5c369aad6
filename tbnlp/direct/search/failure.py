"""Why a solve failed, in the user's names. IPOPT is local, so we say what it found, not what is so."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tbnlp.direct.nlp import statuses
from tbnlp.direct.nlp.discrete import NODES, DiscreteSolution
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.kinks import is_kinked
from tbnlp.errors import SolveError
from tbnlp.model.conditions import Condition
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.values import FreeConstant
from tbnlp.properties.diagnosis import explain_not_finite
from tbnlp.properties.instant import first_past_limit, no_root_text
from tbnlp.results.resampling import in_users_states
from tbnlp.results.solution import last_iterate
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.adaptive.integrator import Integrator
from tbnlp.simulation.forcing import Controls

_TOL, _MOST_TRIES = 1e-5, 5000
"""Of the simulation that shows which constraint fails. The message gives four digits."""
_SAMPLED_STRETCHES = 100
"""That simulation is read on at least so many elements, so that a breach's times have two digits."""
_FINE_ENOUGH = 500
"""A failure on the default number of nodes, after one on fewer, is not for want of nodes."""
_UNCHANGED = 0.3
"""A breach that the grid causes falls to a half or less on the next.

One that changes by less is the problem's.
"""
_HUGE = 1e10
"""A control without bounds that reaches this has run away, whatever IPOPT says."""
FAR_FROM_GUESS = 1e3
"""A free constant that has grown by this factor is the likely cause of a run that is lost."""

_ROUNDING = 1e-6
"""A constraint that is missed by less than this share of its size is met, to IPOPT's tolerance."""
_OF_WORST = 0.05
"""The message gives the times at which a breach is over this share of its worst, and leaves out its tails."""
_MOST_NAMED = 3
"""A message that names more constraints is no longer read."""

_STALLS = {
    statuses.FALSE_ROOT: "The grid is too coarse: on it, states turn negative that cannot. If you named a "
    "grid, leave it out or use more steps. Otherwise give those states a min of 0.",
    statuses.OVERDETERMINED: "The problem has more equations than unknowns. Drop an equality constraint, "
    "or free a control.",
    statuses.OUT_OF_ITERATIONS: "The solve did not converge. Give a guess, raise max_iter in ipopt=, "
    "try starts=50, or bound the controls.",
    statuses.NO_STEP: "IPOPT could not solve for a step: a formula may be near a pole, constraints may "
    "repeat each other, or memory have run out. Bound the states away from a pole, drop a constraint that "
    "follows from the others, or use fewer steps.",
    statuses.TINY_STEP: "IPOPT's steps fell below rounding before the optimum was confirmed. Look for terms "
    "of very different sizes, or for a tol in ipopt= that is too small.",
}
_NO_WAY_BACK = (
    "IPOPT did not find its way back to the dynamics, though its controls meet the constraints. "
    "If you named a grid, leave it out. Otherwise give a guess, or try starts=50."
)


@dataclass(frozen=True)
class _Breach:
    """`when` ends the sentence on a constraint that holds at all times."""

    condition: Condition
    amount: float
    when: str = ""


def failure(problem: Problem, iterate: Iterate, integrator: Integrator) -> SolveError:
    """The error for an iterate that did not converge."""
    with np.errstate(all="ignore"):
        cause = (
            _out_of_time(iterate)
            or _on_other_root(iterate)
            or _constant_ran_away(problem, iterate)
            or _unbounded(iterate)
            or _not_finite(iterate)
            or _infeasible(iterate, integrator)
            or _stalled(iterate)
        )
        last = last_iterate(problem, iterate.grid.name, iterate.users_trajectory, iterate.iterations, cause)
    kind = statuses.RunawayError if iterate.status == statuses.DIVERGING else SolveError
    return kind(f"{cause} (IPOPT: {iterate.status} after {iterate.iterations} iterations.)", last)


def is_hopeless(failed: Sequence[Iterate]) -> bool:
    """Whether the failures on coarse grids show that a finer one would fail too."""
    if len(failed) < 2:
        return False
    coarser, finer = failed[-2:]
    if finer.grid.node_count >= _FINE_ENOUGH or (_unbounded(coarser) and _unbounded(finer)):
        return True
    if coarser.status not in statuses.INFEASIBLE or finer.status not in statuses.INFEASIBLE:
        return False
    with np.errstate(all="ignore"):
        before = sum(breach.amount for breach in _breaches(coarser.trajectory))
        after = sum(breach.amount for breach in _breaches(finer.trajectory))
    return abs(after - before) < _UNCHANGED * after


def _out_of_time(iterate: Iterate) -> str | None:
    option = statuses.TIME_LIMITS.get(iterate.status)
    return option and f"The solve reached its time limit. Raise {option} in ipopt=, or leave it out."


def _on_other_root(iterate: Iterate) -> str | None:
    if iterate.status != statuses.OTHER_ROOT:
        return None
    point = first_past_limit(iterate.values, iterate.solution.points[NODES])
    return None if point is None else no_root_text(iterate.values, point)


def _constant_ran_away(problem: Problem, iterate: Iterate) -> str | None:
    guessed = {constant.name: constant for constant in values_of(problem).free}
    growth = FAR_FROM_GUESS if iterate.status in (statuses.DIVERGING, *statuses.LOST) else _HUGE
    for constant in iterate.values.free_in_nlp:
        bound = constant.upper if constant.value > constant.origin else constant.lower
        guess = abs(guessed[constant.name].value - constant.origin) or 1.0
        if np.isinf(bound) and abs(constant.value - constant.origin) > growth * guess:
            return runaway_text(constant)
    return None


def runaway_text(constant: FreeConstant) -> str:
    """Why a solve ended whose free constant had no bound to stop it."""
    side = "max" if constant.value > constant.origin else "min"
    return (
        f"No optimum was found: the free {constant.name} reached {constant.value:.3g} and kept going. "
        f"Give it a {side}, or a cost."
    )


def _unbounded(iterate: Iterate) -> str | None:
    solution, values = iterate.solution, iterate.values
    model = values.model
    states = values.users_states(solution.states, values.duration * solution.grid.t)
    largest = np.nan_to_num(np.abs(np.hstack([states, solution.controls])).max(axis=0))
    size_of = dict(zip(model.variables, largest, strict=True))
    spans = zip(model.controls, values.control_bounds.span, strict=True)
    loose = [name for name, span in spans if not np.isfinite(span)]
    name = max(loose or model.states, key=lambda name: size_of[name])
    if iterate.status != statuses.DIVERGING and not (loose and size_of[name] > _HUGE):
        return None
    kind = "control" if loose else "state"
    mend = f"Give {name} a min and a max, or a cost" if loose else "Check its equation"
    return (
        f"No optimum was found, and the objective may be unbounded: the {kind} {name} reached "
        f"{size_of[name]:.3g} and kept growing. {mend}, or give a guess."
    )


def _not_finite(iterate: Iterate) -> str | None:
    points = iterate.solution.points[NODES]
    cause = explain_not_finite(iterate.values, points)
    if not cause and iterate.status == statuses.NOT_FINITE:
        cause = explain_not_finite(iterate.values, points, slopes=True) or _functional_not_finite(
            iterate.solution
        )
    return cause and f"{cause} Bound its variables, or give them a guess, so that it stays defined."


def _functional_not_finite(solution: DiscreteSolution) -> str:
    hamiltonian, functionals = solution.hamiltonian, solution.functionals
    places = ["the objective", *(f"constraints.{c.name}" for c in hamiltonian.functional_constraints)]
    is_finite = np.isfinite(functionals.values + functionals.slopes.sum(axis=1))
    atoms = zip(hamiltonian.atoms, solution.atoms, strict=True)
    shown = ", ".join(f"{atom.node.text} = {value:.6g}" for atom, value in atoms)
    return f"NaN or infinity arises in {places[int(np.argmin(is_finite))]} or its derivative, where {shown}."


def _infeasible(iterate: Iterate, integrator: Integrator) -> str | None:
    """IPOPT may break the dynamics in place of a constraint, so its controls are simulated to see which."""
    if iterate.status not in statuses.INFEASIBLE:
        return None
    run = iterate.users_trajectory
    controls = Controls.of(run.controls)
    broken_in_nlp = {breach.condition.key for breach in _breaches(run)}
    try:
        replay = integrator.run(controls, _TOL, chosen=run.values.chosen, most_tries=_MOST_TRIES)
    except SolveError as error:
        return (
            None if broken_in_nlp else f"No control was found under which the dynamics can be solved. {error}"
        )
    simulated = _breaches(in_users_states(replay, run.values.duration / _SAMPLED_STRETCHES))
    breaches = [breach for breach in simulated if breach.condition.key in broken_in_nlp] or simulated
    if not breaches:
        return None
    sentences = [
        f"The constraint '{breach.condition.name}' ({breach.condition.text}) was not met from any start "
        f"that was tried: the nearest that IPOPT came misses it by {breach.amount:.4g}{breach.when}."
        for breach in breaches[:_MOST_NAMED]
    ]
    if iterate.status == statuses.OVERDETERMINED:
        sentences.append("The problem has more equations than unknowns.")
    mend = (
        "Relax it or widen the controls' bounds. If you know a control that meets it, give that as a guess."
    )
    if run.values.free:
        mend += f" Another guess for {', '.join(run.values.chosen)} may help too."
    return " ".join([*sentences, mend])


def _stalled(iterate: Iterate) -> str:
    cause = _STALLS.get(iterate.status, _NO_WAY_BACK)
    if iterate.status in statuses.LOST and iterate.values.model.derived(is_kinked):
        cause += " A kink of abs, min or max may be the cause, though smoothing it did not help."
    return cause


def _breaches(run: Trajectory) -> list[_Breach]:
    """The constraints that a trajectory breaks by more than rounding."""
    hamiltonian = run.values.model.derived(Hamiltonian)
    return [*_breaches_of_functionals(run, hamiltonian), *_breaches_of_paths(run, hamiltonian)]


def _breaches_of_functionals(run: Trajectory, hamiltonian: Hamiltonian) -> Iterator[_Breach]:
    functionals = run.functionals()
    sizes = np.abs(functionals.gap_slopes) @ np.abs(run.atoms(hamiltonian.query))
    for condition, gap, size in zip(hamiltonian.functional_constraints, functionals.gaps, sizes, strict=True):
        if condition.excess(gap) > _ROUNDING * size:
            yield _Breach(condition, condition.excess(gap))


def _breaches_of_paths(run: Trajectory, hamiltonian: Hamiltonian) -> Iterator[_Breach]:
    gaps_of = hamiltonian.by_path(hamiltonian.terms(run.points(run.t), run.values.p).paths)
    for condition in hamiltonian.path_constraints:
        gaps = gaps_of[condition.key]
        excess = condition.excess(gaps)
        times = run.t[excess > max(_ROUNDING * np.abs(gaps).max(), _OF_WORST * excess.max())]
        if times.size:
            worst, first, last = (
                run.values.time_text(t, 4) for t in (run.t[excess.argmax()], *times[[0, -1]])
            )
            when = f" at t = {worst}, and fails from t = {first} to {last}"
            yield _Breach(condition, excess.max(), when)
