"""Why a solve failed, in the user's names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbnlp.direct.sample import FALSE_ROOT, Iterate, Sample
from tbnlp.errors import SolveError
from tbnlp.model.diagnosis import explain_not_finite
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import CLOCK
from tbnlp.model.problem import Problem
from tbnlp.model.symbolic import Condition, has_kinks
from tbnlp.results.solution import last_iterate
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.forward import Forward

_INFEASIBLE = ("Infeasible_Problem_Detected", "Restoration_Failed", "Not_Enough_Degrees_Of_Freedom")


@dataclass(frozen=True)
class _Breach:
    condition: Condition
    amount: float
    when: str


def failure(problem: Problem, iterate: Iterate) -> SolveError:
    """The error for an iterate that did not converge."""
    with np.errstate(all="ignore"):
        cause = _unbounded(iterate) or _not_finite(iterate) or _infeasible(iterate) or _stalled(iterate)
    last = last_iterate(
        problem, iterate.sample.grid.name, iterate.start.trajectory, iterate.iterations, cause
    )
    return SolveError(f"{cause} (IPOPT: {iterate.status} after {iterate.iterations} iterations.)", last)


def hopeless(failed: Sequence[Iterate]) -> bool:
    """Whether the failures on coarse grids show that a finer one would fail too."""
    if len(failed) < 2:
        return False
    if len(failed[-1].sample.grid.t) >= 500 or all(_unbounded(iterate) for iterate in failed[-2:]):
        return True
    if is_kinked(failed[-1]):
        return True
    if any(iterate.status not in _INFEASIBLE for iterate in failed[-2:]):
        return False
    with np.errstate(all="ignore"):
        before, after = (
            sum(b.amount for b in _breaches(iterate.start.trajectory)) for iterate in failed[-2:]
        )
    return abs(after - before) < 0.3 * after


def is_kinked(iterate: Iterate) -> bool:
    """Whether IPOPT went round in circles on a problem with abs, min or max of its unknowns."""
    model = iterate.sample.values.model
    circled = iterate.status == "Maximum_Iterations_Exceeded"
    return circled and has_kinks(model.derived(Hamiltonian).value, model.point[CLOCK:])


def _unbounded(iterate: Iterate) -> str | None:
    sample, model = iterate.sample, iterate.sample.values.model
    values, count = sample.values, len(sample.end)
    sizes = np.nan_to_num(np.abs(sample.variables).max(axis=0))
    loose = [k for k in range(count, len(sizes)) if not np.isfinite(values.upper[k] - values.lower[k])]
    worst = max(loose or range(count), key=lambda k: sizes[k])
    if iterate.status != "Diverging_Iterates" and not (loose and sizes[worst] > 1e10):
        return None
    name = model.variables[worst]
    kind, mend = (
        ("control", f"Give {name} a min and a max, or a cost") if loose else ("state", "Check its equation")
    )
    return (
        f"The objective is unbounded: the {kind} {name} reached {sizes[worst]:.3g} and keeps growing. {mend}."
    )


def _not_finite(iterate: Iterate) -> str | None:
    sample = iterate.sample
    values, points = sample.values, sample.points[1:-1]
    cause = explain_not_finite(values, points)
    if not cause and iterate.status == "Invalid_Number_Detected":
        cause = explain_not_finite(values, points, slopes=True) or _functional_not_finite(sample)
    return cause and f"{cause} Bound its variables, or give them a guess, so that it stays defined."


def _functional_not_finite(sample: Sample) -> str:
    hamiltonian = sample.values.model.derived(Hamiltonian)
    numbers, _, slopes = hamiltonian.functionals.once(sample.atoms, sample.values.p)
    places = ["the objective", *(f"constraints.{condition.name}" for condition in hamiltonian.totals)]
    place = places[int(np.argmin(np.isfinite(numbers + slopes.sum(axis=1))))]
    shown = (
        f"{atom.node.text} = {value:.6g}" for atom, value in zip(hamiltonian.atoms, sample.atoms, strict=True)
    )
    return f"NaN or infinity arises in {place} or its derivative, where {', '.join(shown)}."


def _breaches(run: Trajectory) -> list[_Breach]:
    """The constraints that a trajectory breaks by more than rounding."""
    values, found = run.values, []
    hamiltonian = values.model.derived(Hamiltonian)
    gaps, _, slopes = run.functionals()
    sizes = np.abs(slopes) @ np.abs(run.atoms(hamiltonian.query))
    for condition, gap, size in zip(hamiltonian.totals, gaps[1:], sizes[1:], strict=True):
        if (amount := condition.excess(gap)) > 1e-6 * size:
            found.append(_Breach(condition, amount, ""))
    paths = dict(zip(hamiltonian.paths, hamiltonian.parts(run.points(run.t), values.p)[2].T, strict=True))
    for condition in values.model.conditions:
        if condition.at_all_times and condition.variable not in values.model.controls:
            gap = paths[condition.key]
            excess = condition.excess(gap)
            if (times := run.t[excess > max(1e-6 * np.abs(gap).max(), 0.05 * excess.max())]).size:
                worst = run.t[excess.argmax()]
                when = f" at t = {worst:.4g}, and fails from t = {times[0]:.4g} to {times[-1]:.4g}"
                found.append(_Breach(condition, excess.max(), when))
    return found


def _infeasible(iterate: Iterate) -> str | None:
    """IPOPT may break the dynamics in place of a constraint, so its controls are simulated to see which."""
    run = iterate.start.trajectory
    if iterate.status not in _INFEASIBLE:
        return None
    breaches = _breaches(run)
    forward = Forward(run.values, np.linspace(0, run.t[-1], 1001))
    u = run.controls(forward.mesh)
    try:
        simulated = _breaches(forward.trajectory(forward(u), u))
    except SolveError as error:
        return None if breaches else f"No control was found under which the dynamics can be solved. {error}"
    named = {breach.condition.key for breach in breaches}
    breaches = [breach for breach in simulated if breach.condition.key in named] or simulated or breaches
    sentences = [
        f"The constraint '{b.condition.name}' ({b.condition.text}) cannot be met: "
        f"the nearest that IPOPT came misses it by {b.amount:.4g}{b.when}."
        for b in breaches[:3]
    ]
    return " ".join([*sentences, "Relax it, or widen the controls' bounds."]) if breaches else None


def _stalled(iterate: Iterate) -> str:
    if iterate.status == FALSE_ROOT:
        return "The grid is too coarse: on it, states turn negative that cannot. Use more steps, or tol=."
    if is_kinked(iterate):
        return (
            "The solve did not converge, probably at a kink of abs, min or max. Smooth it, "
            "as in sqrt(x^2 + 1e-6), or put a new control s in the place of abs(x), "
            "with the constraint -s <= x <= s."
        )
    more = "raise max_iter in ipopt=, " * (iterate.status == "Maximum_Iterations_Exceeded")
    return f"The solve did not converge. Give a guess, {more}try starts=10, or bound the controls."
