"""The Gauss scheme from a first mesh to one that meets a tolerance."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tbnlp.direct.failure import failure, hopeless
from tbnlp.direct.indicator import Indication, Indicator, top_coefficients
from tbnlp.direct.sample import Iterate, Start
from tbnlp.direct.task import Estimate, Task
from tbnlp.model.breaks import breakpoints, merge
from tbnlp.model.nodal import Array
from tbnlp.model.values import Values
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import costate_key
from tbnlp.schemes.gauss import Gauss

_FIRST_ELEMENTS = 6
_GRADING = 0.2
_SHORTEST = 1e-12
_ROUNDS = 25


def most_elements(task: Task) -> int:
    """Below order 1 the weights take memory and time as the square of the elements."""
    return 500 if task.values.orders.min() < 1 else 4000


def first_mesh(task: Task, start: Start, elements: int | None, tol: float) -> Array:
    """Equal elements between the breakpoints, graded toward both ends below order 1.

    Unless their number is given, they are halved until they follow the start's rates: on a mesh that is too
    coarse for those, the optimiser finds a false optimum that refinement would keep.
    """
    values = task.values
    breaks = _breaks(values)
    count = elements or _FIRST_ELEMENTS
    pieces = [np.linspace(a, b, math.ceil((b - a) * count - 1e-9) + 1) for a, b in pairwise(breaks)]
    mesh = merge(breaks, np.concatenate(pieces))
    if len(values.knots) <= most_elements(task) // 2 and not values.free_horizon:
        mesh = merge(mesh, values.knots / values.horizon)
    if (order := values.orders.min()) < 1:
        layers = _GRADING ** np.arange(
            1, 1 + math.ceil(math.log(1e3 * tol) / math.log(_GRADING) / (1 + order))
        )
        mesh = merge(mesh, np.r_[mesh[1] * layers, 1 - (1 - mesh[-2]) * layers], apart=_SHORTEST)
    for _ in range(0 if elements else 6):
        sample = start.sample(Gauss(mesh, 0), values, task.fixed)
        with np.errstate(all="ignore"):
            columns = np.hstack([*sample.parts[:2], sample.points[:, 3 : 3 + len(sample.end)]])[1:-1]
            sizes = np.abs(columns).max(axis=0)
            count = len(sample.end)
            sizes[:count] = np.maximum(sizes[:count], 0.1 * sizes[-count:] / values.horizon**values.orders)
            rough = (top_coefficients(columns) > 0.03 * sizes).any(axis=1) & (np.diff(mesh) > 1 / 200)
        if not rough.any() or len(mesh) + rough.sum() > most_elements(task) / 2:
            break
        mesh = _split(mesh, 1 + rough)
    return mesh


def on_mesh_of(
    neighbour: Solution, task: Task, start: Start, memory_tol: float, tol: float
) -> Estimate | None:
    """One solve on the mesh of a neighbouring problem's solution, if that meets `tol`.

    The errors of measures and curves would need a second mesh. They are the neighbour's, grown as the root of
    the objective's.
    """
    if (
        neighbour.method != "gauss"
        or neighbour.trajectory.values.model.measures.names != task.values.model.measures.names
    ):
        return None
    mesh = np.r_[neighbour.trajectory.states.mesh[:-1] / neighbour.horizon, 1]
    if len(merge(mesh, _breaks(task.values))) > len(mesh) or neighbour.problem.states != task.problem.states:
        return None
    iterate = task.solve(Gauss(mesh, memory_tol), [start], tries=1)
    if not iterate.converged:
        return None
    error = _indicated(task, iterate)[1]
    growth = math.sqrt(error / neighbour.error)
    estimate = Estimate(iterate, error, {name: growth * size for name, size in neighbour.errors.items()})
    return estimate if estimate.relative <= tol else None


def _indicated(task: Task, iterate: Iterate) -> tuple[Indication, float]:
    """Where the objective's error arises, and its total."""
    with np.errstate(all="ignore"):
        indication = Indicator(iterate, task.fixed).indicate()
    compression = iterate.sample.grid.memory_tol * iterate.size * np.any(task.values.orders < 1)
    return indication, float(indication.errors.sum() + iterate.gap + compression)


def _breaks(values: Values) -> Array:
    inner = np.empty(0) if values.free_horizon else breakpoints(values, echoes=4, most=24) / values.horizon
    return np.r_[0.0, inner, 1]


def _split(mesh: Array, pieces: np.ndarray) -> Array:
    cuts = [np.linspace(a, b, n + 1)[1:-1] for (a, b), n in zip(pairwise(mesh), pieces, strict=True) if n > 1]
    return merge(mesh, np.concatenate([[], *cuts]), apart=_SHORTEST)


def refine(
    task: Task, starts: Sequence[Start], mesh: Array, memory_tol: float, tol: float | None
) -> Estimate:
    """Refine until the estimated relative error is below `tol`, or no longer falls. Without `tol`, keep the mesh.

    The errors of measures and curves come from two meshes.
    """
    estimates: list[Estimate] = []
    failed: list[Iterate] = []
    before = None
    if tol is None:
        before = task.solve(Gauss(np.union1d(mesh[::2], [1]), memory_tol), starts)
        before = before if before.converged else None
    for _ in range(_ROUNDS):
        iterate = task.solve(
            Gauss(mesh, memory_tol), [before.start] if before else starts, tries=2 if before else 3
        )
        if not iterate.converged:
            if estimates:
                break
            failed.append(iterate)
            if tol is None or len(failed) > 2 or hopeless(failed) or 2 * len(mesh) > most_elements(task):
                raise failure(task.problem, iterate)
            mesh = _split(mesh, np.full(len(mesh) - 1, 2))
            continue
        indication, error = _indicated(task, iterate)
        with np.errstate(all="ignore"):
            estimate = _estimate(iterate, indication, error, before, estimates[-1] if estimates else None)
        estimates.append(estimate)
        if tol is None or (estimate.relative <= tol and before):
            return estimate
        target = min(tol * estimate.error / estimate.relative, estimate.error / 2)
        finer = _refined(task, mesh, indication, target, len(estimates))
        if before is None and len(finer) == len(mesh):
            finer = _split(mesh, np.full(len(mesh) - 1, 2))
        stalled = len(estimates) > 5 and estimate.error > 0.7 * min(e.error for e in estimates[:-5])
        if len(finer) == len(mesh) or len(finer) > most_elements(task) or stalled:
            break
        mesh, before = finer, iterate
    return min(estimates[1:] or estimates, key=lambda estimate: estimate.error)


def _refined(task: Task, mesh: Array, indication: Indication, target: float, rounds: int) -> Array:
    """Cut the worst elements, until those left hold a third of the target: at junctions, graded, or evenly."""
    errors, order = indication.errors, task.values.orders.min()
    ranked = np.argsort(errors)
    chosen = ranked[np.cumsum(errors[ranked]) > max(target / 3, 1e-4 * errors.sum())]
    chosen = chosen[-max(1, (most_elements(task) - len(mesh)) // 3) :]
    pieces, cuts = np.ones(len(errors), dtype=int), [np.empty(0)]
    for k in chosen:
        left, right = mesh[k : k + 2]
        excess = max(errors[k] * 3 * len(chosen) / target, 2)
        inside = indication.junctions[(indication.junctions > left) & (indication.junctions < right)]
        inside = inside[np.minimum(inside - left, right - inside) > 1e-2 * (right - left)]
        if 0 < len(inside) <= 4:
            cuts.append(inside)
        elif k in (0, len(errors) - 1) and (order < 1 or rounds > 2):
            layers = _GRADING ** np.arange(
                1, 1 + min(4, math.ceil(math.log(excess) / math.log(5) / (1 + order)))
            )
            cuts.append(left + (right - left) * (layers if k == 0 else 1 - layers))
            pieces[k] = 2 if right - left > 0.1 else 1
        else:
            pieces[k] = min(4, math.ceil(excess ** (1 / 6)))
    return merge(_split(mesh, pieces), np.concatenate(cuts), apart=_SHORTEST)


def _estimate(
    iterate: Iterate, indication: Indication, error: float, before: Iterate | None, last: Estimate | None
) -> Estimate:
    values = iterate.sample.values
    if before is None:
        names = [
            *iterate.measures,
            *values.model.variables,
            *map(costate_key, values.model.states),
            "horizon",
        ]
        return Estimate(iterate, error, dict.fromkeys(names, math.inf))
    # The objective's error is of second order in the control's, and a measure's may be of first order.
    share = min(1, 2 * math.sqrt(error / last.error)) if last else 1
    changes = {name: abs(value - before.measures[name]) for name, value in iterate.measures.items()}
    changes["horizon"] = abs(values.horizon - before.sample.values.horizon)
    changes |= iterate.start.trajectory.distance(before.start.trajectory)
    errors = {name: share * change for name, change in changes.items()}
    relative = error / iterate.size
    for name, value in (*iterate.measures.items(), ("horizon", values.horizon * values.free_horizon)):
        errors[name] += relative * abs(value)
    for name, shown in zip(values.model.controls, indication.controls.tolist(), strict=True):
        errors[name] = max(errors[name], shown)
    return Estimate(iterate, error, errors)
