"""Cross-validate a solution, or controls from elsewhere, against Pontryagin's principle."""

import math

import numpy as np

from tbnlp.direct.solve import Solver
from tbnlp.errors import Error, ProblemError, SolveError, number_between
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.interrupts import interruptible
from tbnlp.model.posedness import require_objective
from tbnlp.pmp.checks import Checker
from tbnlp.results.solution import Solution
from tbnlp.results.text import with_error
from tbnlp.results.verification import Check, Verification

_GIVEN_TOL = 1e-3


@interruptible()
def verify(solution: Solution, *, tol: float | None = None) -> Verification:
    """Simulate the controls anew, integrate the adjoint, minimise the Hamiltonian, and report the gaps.

    Tolerances follow the solution's own error estimates. `tol` sets that of the controls instead, as a share
    of their range. For a result of `simulate` it is 1e-3 by default, and the report compares with the
    optimum.
    """
    if not isinstance(solution, Solution):
        raise ProblemError(
            f"verify: got {solution!r:.60}, expected a Solution from solve, sweep or simulate."
        )
    if not solution.converged:
        return Verification(solution=solution, checks=(Check("all", detail="the solve did not converge"),))
    model, given = solution.trajectory.values.model, solution.method == "simulation"
    require_objective(model)
    tol = number_between("tol", tol, 1e-12, 1) if tol is not None else _GIVEN_TOL if given else None
    optimum, notes = _optimum(solution) if given else (None, [])
    hamiltonian = model.derived(Hamiltonian)
    constrained = bool(hamiltonian.totals) or any(hamiltonian.constraining)
    try:
        checker = Checker(solution, optimum or solution, tol)
    except SolveError as error:
        return Verification(solution=solution, checks=(Check("states", math.inf, 0, str(error)),))
    controls = [*checker.controls()] or [Check("controls", detail="the problem has none")]
    if constrained and given and optimum is None:
        controls = [Check("controls", detail="no NLP solution gives multipliers for the constraints")]
    elif constrained:
        notes.append(
            "The multipliers of constraints and peaks are the NLP's; this route does not find them itself."
        )
    if solution.method == "sweep":
        notes.append(
            "A sweep shares its integrator with this check. For a second opinion, compare with solve."
        )
    checks = [
        *checker.curves("state"),
        *checker.curves("costate"),
        *controls,
        checker.objective(),
        *checker.constraints(),
    ]
    if solution.trajectory.values.free_horizon:
        checks.append(checker.horizon())
    best = np.where(np.isfinite(checker.replay.best), checker.replay.best, np.nan)
    return Verification(
        solution=solution,
        checks=tuple(checks),
        claim=tuple(checker.claim()) if "claim" in model.data else (),
        cost=float(checker.replay.functionals[0]),
        optimum=optimum,
        notes=(*solution.notes, *notes),
        _times=checker.times,
        _best=best,
    )


def _optimum(given: Solution) -> tuple[Solution | None, list[str]]:
    """The NLP's optimum, and sentences that compare the given controls with it."""
    notes = [f"The true cost of these controls is {with_error(given.objective, given.error)}."]
    try:
        optimum = Solver(tol=1e-6).solve(given.problem)
    except Error as error:
        return None, [*notes, f"No optimum was found to compare with. {error}"]
    excess = given.objective - optimum.objective
    share = f" ({abs(excess / optimum.objective):.2g} of it)" if optimum.objective else ""
    side = "above" if excess > 0 else "below"
    notes.append(
        f"That is {abs(excess):.2g}{share} {side} the optimum, "
        f"{with_error(optimum.objective, optimum.error)}."
    )
    return optimum, notes
