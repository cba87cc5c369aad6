"""How results spread when some numbers of a problem are uncertain.

The draws are a Latin hypercube (McKay, Beckman and Conover 1979). Each number's distribution is cut into as
many slices of equal probability as there are draws, and each slice is drawn from once.
"""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.errors import AccuracyWarning, ProblemError, whole_number
from tbnlp.files.disk import PathLike
from tbnlp.interrupts import interruptible
from tbnlp.model.data.readers import one_of
from tbnlp.model.problem import Problem, active_controls, statement_of
from tbnlp.model.ranges import by_name, checked_range
from tbnlp.results.solution import Solution
from tbnlp.studies.batch import Batch, WithValues
from tbnlp.studies.draws import Draws
from tbnlp.studies.fitting.joint import joint_draws
from tbnlp.studies.fitting.result import Fit
from tbnlp.studies.jobs import SimulatedDraws, with_r0
from tbnlp.studies.journal import Job, Progress, outcomes_of
from tbnlp.studies.outcome import Curves, Outcome
from tbnlp.studies.tabulate import tabulate


@interruptible()
def uncertainty(
    problem: Problem,
    vary: Mapping[str, Any] | Fit | PathLike,
    *,
    runs: int = 1000,
    controls: Mapping[str, Any] | PathLike | Solution | None = None,
    job: str = "simulate",
    seed: int = 0,
    executor: Executor | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Draws:
    """Show how results spread when some numbers are uncertain, by a Latin hypercube of draws.

    Parameters
    ----------
    problem : Problem
        Its other numbers stay as they are.
    vary : mapping, Fit, str or path
        A range `[min, max]` or a frozen SciPy distribution for any number that `Problem.set` takes. Or the
        result of `fit`, or the folder that its command wrote, whose estimates are then drawn jointly.
    runs : int
        The number of draws.
    controls : mapping, path or Solution, optional
        As for `simulate`.
    job : {"simulate", "solve"}
        Whether each draw is simulated under those controls, or optimised.
    seed : int
        The same seed gives the same draws.
    executor, out, progress
        As for `scan`.
    **options
        Those of `simulate` or `solve`.

    Returns
    -------
    Draws
        A row for each draw. One that fails is a row that says why.

    Examples
    --------
    >>> import tbnlp
    >>> decay = tbnlp.Problem(horizon=1, parameters={"k": 1}, states={"x": 1}, dynamics={"x": "-k*x"})
    >>> draws = tbnlp.uncertainty(decay, {"k": [0.5, 1.5]}, runs=20)
    >>> len(draws.rows), round(draws.prcc("final(x)")["k"], 3)
    (20, -1.0)
    """
    runs = whole_number("runs", runs, least=2, most=limits.ROWS)
    seed = whole_number("seed", seed, least=0, most=limits.SEED)
    if isinstance(vary, Fit | str | os.PathLike):
        names, draws, held, doubts = joint_draws(vary, runs, seed)
        by_name(problem, dict.fromkeys([*names, *held]), "vary")  # It may be another than the fitted one.
        problem = problem.set(held)
        for doubt in doubts:
            warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    else:
        entries = by_name(problem, vary, "vary")
        names, draws = list(entries), qmc.LatinHypercube(len(entries), seed=seed).random(runs)
        for k, name in enumerate(names):
            draws[:, k] = _quantiles(problem, name, entries[name], shares=draws[:, k])
    points = [WithValues(dict(zip(names, row, strict=True))) for row in draws.tolist()]
    has_r0 = statement_of(problem).epidemic is not None
    drawn = problem.states
    work: Job
    if one_of("simulate", "solve")(job, "job") == "simulate":
        work = SimulatedDraws.checked(problem, options | {"controls": controls}, job)
        work.settings |= {"r0": has_r0}
    elif controls is not None:
        raise ProblemError("controls: the job 'solve' finds the controls of each draw, so it takes none.")
    else:
        work = Batch(problem, options, describe=_with_curves_and_r0)
        work.settings |= {"job": "solve with curves"}
        drawn += tuple(problem.controls[k] for k in active_controls(problem))

    outcomes = outcomes_of(work, [[point] for point in points], executor, out, progress)
    listed = [outcomes[point] for point in points]
    computed = {"R0": [outcome.r0_with_error for outcome in listed]} if has_r0 else {}
    view = tabulate(work.problem, [point.values for point in points], listed, computed).view
    view = replace(view, results=(*view.results, *(view.own[name] for name in computed)))
    return Draws(view, [outcome.curves for outcome in listed], statement_of(problem).members.gathered(drawn))


def _quantiles(problem: Problem, name: str, entry: Any, shares: Array) -> Array:
    """SciPy's older distributions call this function ppf, and its newer ones icdf."""
    quantile = getattr(entry, "ppf", None) or getattr(entry, "icdf", None)
    if quantile is None:
        stated = checked_range(problem, name, entry, "vary")
        return stated.lower + shares * (stated.upper - stated.lower)
    try:
        values = np.asarray(quantile(shares), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != shares.shape or not np.isfinite(values).all():
        raise ProblemError(
            f"vary, {name}: this distribution gives no numbers. Give it one valid value for each of its "
            "arguments, as in scipy.stats.norm(0.5, 0.1)."
        )
    return values


def _with_curves_and_r0(solution: Solution) -> Outcome:
    outcome = replace(Outcome.of(solution), curves=Curves.of(solution.trajectory))
    values = solution.trajectory.values
    if values.model.statement.epidemic is None:
        return outcome
    (outcome,) = with_r0([outcome], [solution.problem.set(values.chosen)], controls=None)
    return outcome
