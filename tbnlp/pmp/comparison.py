"""Hold a claim against the derived system by value, so that two ways to write one formula agree.

Both are evaluated along made-up curves, with parameters moved off their values. A wrong term shows there even
if it vanishes at the optimum, or equals the right one for the paper's numbers.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import CLOCK, Array
from tbnlp.model.problem import Problem, fixed_controls, values_of
from tbnlp.model.values import Values
from tbnlp.pmp.adjoint import Multipliers, control_cost, hamiltonian_rows, weigh
from tbnlp.pmp.claim import Claim, Reading, claim_of
from tbnlp.results.piecewise import linear
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.mesh import trapezoid_weights

_TIMES = 3001


@dataclass(frozen=True)
class Comparison:
    """The reading of the claim's signs with the fewest faults, and the names that are wrong under it."""

    reading: Reading
    wrong_sign: bool
    adjoints: tuple[str, ...]
    finals: tuple[str, ...]
    laws: tuple[str, ...]

    @property
    def faults(self) -> int:
        return self.wrong_sign + len(self.adjoints) + len(self.finals) + len(self.laws)


def compare_claim(problem: Problem) -> Comparison:
    """Try both conventions for the costates and both overall signs."""
    values, generator = values_of(problem), np.random.default_rng(0)
    claim, fixed = claim_of(values.model), fixed_controls(problem)
    free = np.flatnonzero(np.isnan(fixed)).tolist()
    trials = [_Trial(claim, _made_up(v, fixed, generator), free) for v in (values, _moved(values, generator))]
    printed = 1 if values.model.data["claim"]["derivative"] == "right" else -1
    candidates = []
    for sign, convention in product((1, -1), repeat=2):
        reading = Reading(convention, sign * printed)
        gaps = [np.maximum(*pair) for pair in zip(*(trial.gaps(reading) for trial in trials), strict=True)]
        names = zip((claim.costates, claim.costates, claim.laws), gaps, strict=True)
        wrong = (
            tuple(name for name, gap in zip(group, sizes, strict=True) if gap > 0) for group, sizes in names
        )
        candidates.append((Comparison(reading, sign < 0, *wrong), gaps[0].sum()))
    return min(candidates, key=lambda pair: (pair[0].faults, pair[0].wrong_sign, pair[1]))[0]


def _moved(values: Values, generator: np.random.Generator) -> Values:
    """Parameters moved by up to a tenth, each as far as the problem stays valid."""
    for k, given in enumerate(values.model.data.get("parameters", {}).values()):
        if isinstance(given, float):
            moved = values.moved(k, (values.slots[k] or 1) * generator.uniform(0.02, 0.1))
            valid = (
                np.isfinite(moved.slots).all() and np.all(moved.lower <= moved.upper) and moved.horizon > 0
            )
            if valid and np.all(moved.delays >= 0) and np.array_equal(moved.orders, values.orders):
                values = moved
    return values


def _made_up(values: Values, fixed: Array, generator: np.random.Generator) -> Trajectory:
    """Random curves.

    The costates' size wanders over many decades, so that each law is seen off its bounds.
    """
    times, count = np.linspace(0, values.horizon, _TIMES), len(values.initial)
    x = np.where(values.initial == 0, 1, values.initial) * generator.lognormal(0, 0.5, (_TIMES, count))
    lower, upper = values.lower[count:], values.upper[count:]
    low = np.where(np.isfinite(lower), lower, np.minimum(upper - 1, -1))
    u = generator.uniform(low, np.where(np.isfinite(upper), upper, low + 2), (_TIMES, len(low)))
    size = 10 ** (10 * np.sin(47 * times / values.horizon) ** 3)
    costates = size[:, None] * generator.normal(size=(_TIMES, count))
    curves = (linear(times, rows) for rows in (x, np.where(np.isnan(fixed), u, fixed), costates))
    # These nodes lie off the corners of the curves, and off any time at which a delay begins to act.
    nodes = np.r_[np.sort(generator.uniform(0, values.horizon, _TIMES)), values.horizon]
    return Trajectory(values, nodes, trapezoid_weights(nodes), *curves)


class _Trial:
    """The derived system along one trajectory."""

    def __init__(self, claim: Claim, run: Trajectory, free: list[int]) -> None:
        self.claim, self.run, values, model = claim, run, run.values, run.values.model
        none, slopes = Multipliers.of(model), model.derived(Hamiltonian).slopes
        constants, self.terminal = weigh(run, none)

        def adjoint(run: Trajectory) -> Array:
            rates = slopes(hamiltonian_rows(run, none, run.t), constants)[1]
            for k, (state, delay) in enumerate(zip(model.lagged, values.delays, strict=True)):
                if state < len(model.states):
                    later = slopes(hamiltonian_rows(run, none, run.t + delay), constants)[3][:, k]
                    rates[:, state] += np.where(run.t + delay > values.horizon, 0, later)
            return rates

        assert run.costates is not None
        self.rates = adjoint(run)
        # Rounding goes with the size of the terms, which may cancel; other signs keep them from doing so.
        signs = np.random.default_rng(1).choice([-1, 1], run.costates.values.shape)
        other = adjoint(replace(run, costates=replace(run.costates, values=signs * run.costates.values)))
        self.sizes = np.abs(self.rates) + np.abs(other)
        cost, count = control_cost(run, none), len(model.states)
        cost.minimise(free, values.lower[count:], values.upper[count:])
        self.best, self.free = cost.controls, free

    def gaps(self, reading: Reading) -> list[Array]:
        """The share of the times at which each adjoint equation, terminal value and law differs."""
        claim, run, p = self.claim, self.run, self.run.values.p
        points, count = claim.points(run, run.t, reading.convention), len(self.terminal)
        rates = reading.direction * reading.convention * claim.adjoint(points, p)[0]
        terminal = reading.convention * claim.final(points[-1:], p)[0]
        points[:, CLOCK + count : claim.first_costate] = self.best
        chosen = [claim.model.controls.index(name) for name in claim.laws]
        best = self.best[:, chosen]
        spans = np.nan_to_num((run.values.upper - run.values.lower)[count:][chosen], posinf=1)
        return [
            _differs(rates, self.rates, 1e-9 * self.sizes),
            _differs(terminal, self.terminal[None], 1e-9 * np.abs(self.terminal)),
            _differs(claim.law(points, p)[0], best, 1e-7 * (np.abs(best) + np.minimum(spans, 1)))
            * np.isin(chosen, self.free),
        ]


def _differs(claimed: Array, derived: Array, room: Array) -> Array:
    """One stray time in a thousand is rounding. Where the derived formula is undefined, nothing is judged."""
    with np.errstate(invalid="ignore"):
        share = (np.isfinite(derived) & ~(np.abs(claimed - derived) <= room)).mean(axis=0)
    return np.where(share > 1e-3, share, 0)
