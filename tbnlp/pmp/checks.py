"""The gaps between a solution and Pontryagin's conditions, each with its tolerance.

A tolerance is three times what known errors could explain: the solution's own estimate, the effect of a
control that is off by its estimated error, and the error of this route.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.minimiser import linear_controls
from tbnlp.model.nodal import Array
from tbnlp.model.problem import fixed_controls
from tbnlp.pmp.claim import Claim
from tbnlp.pmp.comparison import compare_claim
from tbnlp.pmp.recheck import Replay, replays
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import control_ranges, costate_key, root_mean_square
from tbnlp.results.verification import Check

_SAFETY = 3
_FLOOR = 1e-7
_CONTROL_FLOOR = 1e-5


class Checker:
    """`tol`, a share of each control's range, takes the place of the solution's estimate of its controls."""

    def __init__(self, solution: Solution, priced: Solution, tol: float | None) -> None:
        self.solution, self.given, self.tol = solution, solution.trajectory, tol
        self.model, self.ranges = self.given.values.model, control_ranges(self.given)
        own = np.nan_to_num([solution.errors[name] for name in self.model.controls], posinf=0)
        shifts = np.maximum(own, _FLOOR * self.ranges) if tol is None else tol * self.ranges / _SAFETY
        if tol is None:  # A misplaced switch has a mean that is the square of its root mean square.
            shifts = np.where(
                linear_controls(self.model), shifts * np.minimum(10 * shifts / self.ranges, 1), shifts
            )
        self.fixed = fixed_controls(solution.problem)
        self.replay, self.rough, self.moved, self.own = replays(
            solution, priced, shifts * np.isnan(self.fixed)
        )
        self.times, self.weights = self.replay.run.t, self.replay.run.weights

    def _doubt(self, quantity: Callable[[Replay], Array], *, of_adjoint: bool = False) -> Array:
        """How far this route's error, and an error in the controls, could move a quantity.

        What follows from the adjoint also moves with the gap in the states, which has a check of its own.
        """
        others = [self.replay, self.moved, *[self.own] * of_adjoint]
        with np.errstate(invalid="ignore"):
            return np.abs([quantity(other) - quantity(self.rough) for other in others]).sum(axis=0)

    def _rms(self, rows: Array) -> Array:
        return root_mean_square(rows, self.weights)

    def curves(self, kind: str) -> Iterator[Check]:
        """The check of each "state" or "costate"."""
        own = getattr(self.given, f"{kind}s")
        if self.solution.method == "simulation":
            yield Check(f"{kind}s", detail="only controls were given")
            return

        def values(replay: Replay) -> Array:
            return getattr(replay.run, f"{kind}s")(self.times)

        # Below order 1 a costate can be unbounded, and its square need have no integral.
        weights = self.weights
        if kind == "costate" and self.given.values.orders.min() < 1:
            weights = weights * (self.times < 0.99 * self.times[-1])
        rows = (
            own(self.times) - values(self.replay),
            self._doubt(values, of_adjoint=kind == "costate"),
            values(self.replay),
        )
        gaps, doubts, sizes = (root_mean_square(part, weights) for part in rows)
        if kind == "costate":  # One that is 0 throughout still carries the others' rounding.
            states = self._rms(self.given.states(self.times)) + 1e-300
            sizes = np.maximum(sizes, 0.1 * (sizes * states).max() / np.maximum(states, 1e-12 * states.max()))
        for name, gap, doubt, size in zip(self.model.states, gaps, doubts, sizes, strict=True):
            error = self.solution.errors[name if kind == "state" else costate_key(name)]
            yield Check(f"{kind} {name}", gap, _SAFETY * (error + doubt) + _FLOOR * size)

    def controls(self) -> Iterator[Check]:
        u, replay = self.given.controls(self.times), self.replay
        gaps, doubts = np.abs(u - replay.best), self._rms(self._doubt(lambda r: r.best, of_adjoint=True))
        if self.given.costates is not None and np.any(replay.multipliers.densities.values):
            # The NLP's multipliers fit the NLP's costates, so they carry the gap that has its own check.
            as_given = replace(replay, run=replace(self.given, t=self.times, weights=self.weights))
            with np.errstate(invalid="ignore"):
                doubts += np.nan_to_num(self._rms(as_given.best - replay.best), posinf=0) / _SAFETY
        slopes, unsure = np.abs(replay.switching), self._doubt(lambda r: r.switching, of_adjoint=True)
        for k, name in enumerate(self.model.controls):
            if k not in replay.free:
                yield Check(f"control {name}", detail="it is not optimised")
                continue
            gap, doubt, remark = gaps[:, k], doubts[k], ""
            if linear_controls(self.model)[k]:
                # Where the switching function is within its error of 0, the principle allows any value.
                nearby = maximum_filter1d(unsure[:, k], len(self.times) // 5)
                decided = slopes[:, k] > _SAFETY * nearby + _FLOOR * slopes[:, k].max()
                gap, doubt = np.where(decided, np.minimum(gap, self.ranges[k]), 0), 0
                share = self.weights @ decided / self.times[-1]
                if share < 0.005:
                    yield Check(
                        f"control {name}", detail="its switching function is within its error of 0 throughout"
                    )
                    continue
                remark = f"the switching function decides it {share:.0%} of the time"
            tolerance = _SAFETY * (self.solution.errors[name] + doubt) + _CONTROL_FLOOR * self.ranges[k]
            yield self._control(f"control {name}", k, gap, tolerance, remark)

    def _control(self, name: str, k: int, gap: Array, tolerance: float, remark: str = "") -> Check:
        if (
            self.solution.method == "l1"
        ):  # Its last node speaks for the step before it, and misses a switch there.
            gap = np.where(self.times > self.given.t[max(-3, 1 - len(self.given.t))], 0, gap)
        size, tolerance = (
            self._rms(gap[:, None])[0],
            tolerance if self.tol is None else self.tol * self.ranges[k],
        )
        if self.tol is None and size <= tolerance and tolerance > self.ranges[k] / 2:
            return Check(name, size, None, "the known errors could explain any gap; solve with tol=")
        words = [f"{100 * size / self.ranges[k]:.2g}% of its range", remark]
        if not size <= tolerance:
            worst = np.nan_to_num(gap).argmax()
            words.append(
                f"off for t in {_stretches(self.times, gap > tolerance)}, "
                f"most by {gap[worst]:.2g} at t = {self.times[worst]:.4g}"
            )
        return Check(name, size, tolerance, "; ".join(filter(None, words)))

    def claim(self) -> Iterator[Check]:
        """The claimed laws, with this route's states and costates, against the solution's controls."""
        claim, convention = self.model.derived(Claim), compare_claim(self.solution.problem).reading.convention

        def law(replay: Replay) -> Array:
            return claim.controls(replay.run, convention)

        gaps, doubts = (
            np.abs(law(self.replay) - self.given.controls(self.times)),
            self._rms(self._doubt(law, of_adjoint=True)),
        )
        for k, name in enumerate(self.model.controls):
            if name in claim.laws and k in self.replay.free:
                tolerance = (
                    _SAFETY * (self.solution.errors[name] + doubts[k]) + _CONTROL_FLOOR * self.ranges[k]
                )
                yield self._control(f"claimed law of {name}", k, gaps[:, k], tolerance)

    def objective(self) -> Check:
        if self.solution.method == "simulation":
            return Check("objective", detail="only controls were given")
        cost = self.replay.functionals[0]
        own = abs(cost - self.rough.functionals[0])
        moved = self._doubt(lambda replay: replay.functionals)[0]
        doubt = self.solution.error + np.fmin(moved, own + self.replay.excess)
        return Check("objective", abs(self.solution.objective - cost), _SAFETY * doubt + _FLOOR * abs(cost))

    def constraints(self) -> Iterator[Check]:
        """By how much the replay breaks each constraint; and the given controls, their bounds."""
        hamiltonian, replay = self.model.derived(Hamiltonian), self.replay
        sizes = np.abs(replay.run.functionals()[2]) @ np.abs(replay.run.atoms(hamiltonian.query))
        rows = replay.functionals[1:], self._doubt(lambda r: r.functionals)[1:], sizes[1:]
        for condition, gap, doubt, size in zip(hamiltonian.totals, *rows, strict=True):
            yield Check(
                f"constraint {condition.key}", max(condition.excess(gap), 0), _SAFETY * doubt + _FLOOR * size
            )
        always = [condition for condition in self.model.conditions if condition.at_all_times]
        for condition, gap, doubt in zip(
            always, replay.paths.T, self._doubt(lambda r: r.paths).T, strict=False
        ):
            excess = np.maximum(condition.excess(gap), 0)
            if condition.variable in self.model.controls:
                k = self.model.controls.index(condition.variable)
                excess = np.maximum(
                    condition.excess(self.given.controls(self.times)[:, k] - self._bound(condition.sense, k)),
                    0,
                )
                if k in replay.free and excess.max() > 1e-6 * self.ranges[k]:
                    detail = f"{condition.text} fails for t in {_stretches(self.times, excess > 0)}"
                    yield Check(f"bound {condition.key}", excess.max(), 1e-6 * self.ranges[k], detail)
                continue
            size, doubt, scale = self._rms(np.column_stack([excess, doubt, gap]))
            error = self._state_error()
            yield Check(
                f"constraint {condition.key}", size, _SAFETY * (doubt + error * scale) + _FLOOR * scale
            )

    def _bound(self, side: int, control: int) -> float:
        values = self.given.values
        return (values.upper if side > 0 else values.lower)[len(values.orders) + control]

    def _state_error(self) -> float:
        """The largest relative error that the solution admits in a state."""
        sizes = self._rms(self.given.states(self.times))
        return max(
            (self.solution.errors[n] / s for n, s in zip(self.model.states, sizes, strict=True) if s > 0),
            default=0,
        )

    def horizon(self) -> Check:
        """A free horizon gains nothing by a change, except one that its bounds forbid."""
        values, parts = self.given.values, self.replay.horizon_slope
        slope, (least, most) = self.model.sense * parts.sum(), values.horizon_range[:2]
        if math.isclose(values.horizon, least if slope > 0 else most, rel_tol=1e-6):
            slope = 0
        share = self.solution.errors["horizon"] / values.horizon + self._state_error() + _FLOOR
        doubt = self._doubt(lambda replay: replay.horizon_slope).sum() + share * np.abs(parts).sum()
        return Check("horizon", abs(slope), _SAFETY * doubt, "d objective / d horizon")


def _stretches(times: Array, where: np.ndarray) -> str:
    """The longest few intervals in which something holds."""
    edges = np.flatnonzero(np.diff(np.r_[False, where, False]))
    spans = [(times[a], times[b - 1]) for a, b in edges.reshape(-1, 2)]
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:3])
    return ", ".join(f"[{a:.3g}, {b:.3g}]" for a, b in longest) + ", ..." * (len(spans) > 3)
