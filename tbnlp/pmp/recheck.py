"""Put a solution's controls through Pontryagin's conditions: simulate, integrate the adjoint, minimise H."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.minimiser import ControlCost
from tbnlp.model.nodal import CLOCK, Array
from tbnlp.model.problem import fixed_controls
from tbnlp.pmp.adjoint import Adjoint, Multipliers, control_cost, hamiltonian_rows, weigh
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory, control_ranges
from tbnlp.simulation.extrapolation import extrapolated
from tbnlp.simulation.forward import Forward
from tbnlp.simulation.mesh import first_mesh, halved

_STEPS = 300


@dataclass(frozen=True, eq=False)
class Replay:
    """States and costates under given controls, and what follows from them at the times of `run`."""

    run: Trajectory
    multipliers: Multipliers
    free: list[int]

    @cached_property
    def _minimum(self) -> tuple[ControlCost, Array]:
        cost, values = control_cost(self.run, self.multipliers), self.run.values
        bounds = (bound[len(values.orders) :] for bound in (values.lower, values.upper))
        return cost, cost.minimise(self.free, *bounds)

    @property
    def excess(self) -> float:
        """About how far the cost can lie from the optimum's: what H could still gain, and the priced gaps."""
        run, multipliers = self.run, self.multipliers
        peaks = len(run.values.model.atoms_of("peak"))
        gaps = self.paths - np.where(np.arange(self.paths.shape[1])[::-1] < peaks, self.paths.max(axis=0), 0)
        priced = np.abs(multipliers.densities(run.t / run.t[-1]) * gaps).sum(axis=1)
        ends = np.abs(np.r_[multipliers.totals * self.functionals[1:], multipliers.ends * gaps[-1]]).sum()
        return float(run.weights @ (np.abs(self._minimum[1]).sum(axis=1) + priced) + ends)

    @property
    def best(self) -> Array:
        """The controls that minimise H."""
        return self._minimum[0].controls

    @cached_property
    def switching(self) -> Array:
        """dH/du at the given controls."""
        cost, u = control_cost(self.run, self.multipliers), self.run.controls(self.run.t)
        return np.array([cost.along(k, column)[1] for k, column in enumerate(u.T)]).reshape(-1, len(u)).T

    @cached_property
    def functionals(self) -> Array:
        """The objective, and the gap of each constraint on functionals."""
        return self.run.functionals()[0]

    @cached_property
    def paths(self) -> Array:
        values = self.run.values
        return values.model.derived(Hamiltonian).parts(self.run.points(self.run.t), values.p)[2]

    @cached_property
    def horizon_slope(self) -> Array:
        """d Lagrangian / d horizon as time stretches, in two parts: outside the integrals, and inside."""
        run, values, step = self.run, self.run.values, 1e-6
        hamiltonian, rows = values.model.derived(Hamiltonian), hamiltonian_rows(run, self.multipliers, run.t)
        atoms, constants = run.atoms(hamiltonian.query), weigh(run, self.multipliers)[0]
        width, first, count = (
            rows.shape[1] - len(hamiltonian.paths),
            len(hamiltonian.integrals),
            len(values.orders),
        )

        def lagrangian(stretch: float) -> Array:
            p, moved, ends = np.r_[values.p[:-1], stretch * values.horizon], rows.copy(), atoms.copy()
            moved[:, :CLOCK] *= stretch
            moved[:, width - count : width] *= stretch ** (values.orders - 1)
            moved[:, width:] /= stretch
            inside = stretch * run.weights @ hamiltonian.slopes(moved, np.r_[p, constants[len(p) :]])[0][:, 0]
            _, _, paths, finals = hamiltonian.parts.once(moved[-1, : width - count], p)
            ends[first : first + len(finals)] = finals
            outside = np.r_[1, self.multipliers.totals] @ hamiltonian.functionals.once(ends, p)[0]
            return np.array([outside + self.multipliers.ends @ paths, inside])

        return (lagrangian(1 + step) - lagrangian(1 - step)) / (2 * step * values.horizon)


def replays(solution: Solution, priced: Solution, shifts: Array) -> list[Replay]:
    """Four replays, read at the same times and with the multipliers of `priced`.

    The first is the best. The second lacks its last refinement, and shows this route's own error. The others
    vary the second, to show what known errors would do: the third moves each control inward by its shift and
    takes the multipliers' other view, and the fourth keeps the solution's own states.
    """
    given, free = solution.trajectory, np.flatnonzero(np.isnan(fixed_controls(solution.problem))).tolist()
    values, count = given.values, len(solution.problem.states)
    multipliers, spread = (Multipliers.of(values.model, priced, spread=view) for view in (False, True))
    mesh = _mesh(solution, bool(np.any(multipliers.densities.values)))
    forwards = [Forward(values, part) for part in (mesh, halved(mesh), halved(halved(mesh)))]

    def run(forward: Forward, variant: str = "") -> Trajectory:
        x, u = given.states(forward.mesh), given.controls(forward.mesh)
        if variant == "moved":
            u = _moved_inward(u, shifts, values.lower[count:], values.upper[count:])
        x = x if variant == "own" else forward(u, x)
        adjoint = Adjoint(forward, spread if variant == "moved" else multipliers)
        return forward.trajectory(x, u, adjoint.costates(x, u, None))

    coarse, middle, fine = map(run, forwards)
    runs = [extrapolated(middle, fine), extrapolated(coarse, middle)]
    runs += [
        extrapolated(run(forwards[0], variant), run(forwards[1], variant)) for variant in ("moved", "own")
    ]
    return [
        Replay(replace(curves, t=runs[0].t, weights=runs[0].weights), multipliers, free) for curves in runs
    ]


def _moved_inward(u: Array, shifts: Array, lower: Array, upper: Array) -> Array:
    u = u + shifts * np.where(upper - u.mean(axis=0) < u.mean(axis=0) - lower, -1, 1)
    return np.clip(u, np.minimum(lower, u.min(axis=0) + shifts), np.maximum(upper, u.max(axis=0) - shifts))


def _mesh(solution: Solution, with_densities: bool) -> Array:
    """A mesh that follows the solution's controls, with their kinks and jumps."""
    run = solution.trajectory
    collocated = run.controls.points[0] > 0
    if solution.method != "l1" and not collocated:  # It is on a mesh of this route's own kind.
        return run.states.mesh[::2]
    edges, jumps = run.states.mesh[1:-1], np.empty(0)
    if collocated:
        steps = np.abs(run.controls(np.nextafter(edges, np.inf)) - run.controls(edges)) / control_ranges(run)
        jumps = edges[np.any(steps > 1e-6, axis=1) | with_densities]
    return first_mesh(
        run.values, _STEPS, jumps, run.t[:: 1 + len(run.t) // 10_000] if not with_densities else run.t
    )
