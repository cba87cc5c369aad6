"""What a claim's faults do to the result: the sweep of the claimed system, against the optimum."""

import warnings
from typing import NamedTuple

from tbnlp.errors import AccuracyWarning, Error
from tbnlp.files import text
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.problem import Problem, values_of
from tbnlp.pmp.adjoint import Adjoint
from tbnlp.pmp.claims.claim import Reading
from tbnlp.pmp.claims.claimed_system import ClaimedSystem
from tbnlp.pmp.multipliers import Multipliers
from tbnlp.pmp.sweep import Sweep, sweep
from tbnlp.results.solution import Solution
from tbnlp.simulation.trapezoid.forward import Forward

_LEAST_SHOWN_ERROR = 10**-5.5 / 3
"""A value is printed as if it erred by at least this share, about 1e-6. That leaves six or seven digits."""


class Outcome(NamedTuple):
    """A sweep's solution, or else the reason why it has none."""

    solution: Solution | None
    reason: str = ""


class Effect(NamedTuple):
    """A row of the printed table."""

    quantity: str
    claimed: str
    optimum: str
    difference: str


HEADER = Effect("", "claimed system", "optimum", "difference")


class _Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        return text.supported(self.value, max(self.error, _LEAST_SHOWN_ERROR * abs(self.value)))


def sweep_claim(problem: Problem, reading: Reading) -> Outcome:
    """Solve the claimed system, with its signs read in this way and with the model's own operators."""
    values = values_of(problem)
    if len(values.inner_times) or FixedControls.of(values).held:
        return Outcome(None, "A claim cannot state the conditions for an inner time or for a held control.")
    no_multipliers = Multipliers.of(values.model)

    def system(forward: Forward) -> ClaimedSystem:
        return ClaimedSystem(forward, reading, Adjoint(forward, no_multipliers).law)

    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return Outcome(Sweep(problem, system).solve())
    except Error as error:
        return Outcome(None, str(error))


def sweep_derived(problem: Problem) -> Solution | None:
    """Solve the derived system. None if that fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return sweep(problem)
    except Error:
        return None


def effects_on(claimed: Solution, optimum: Solution) -> list[Effect]:
    """A row for the objective, for each measure, and for each control."""
    rows = []
    for (name, theirs), (_, ours) in zip(_estimates(claimed), _estimates(optimum), strict=True):
        rows.append(Effect(name, str(theirs), str(ours), f"{theirs.value - ours.value:+.2g}"))
    gaps = claimed.trajectory.distance(optimum.trajectory)
    for name in claimed.problem.controls:
        rows.append(Effect(f"{name} (root mean square)", "", "", f"{gaps[name]:.2g}"))
    return rows


def _estimates(solution: Solution) -> list[tuple[str, _Estimate]]:
    measures = [(name, _Estimate(value, solution.errors[name])) for name, value in solution.measures.items()]
    return [("objective", _Estimate(solution.objective, solution.error)), *measures]
