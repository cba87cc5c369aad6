"""Solve random epidemics with several waves, and count how often the answer is the best optimum known.

The reference is the true cost of the best control that a separate optimiser found from 50 starts. Those of
the default seed are stored, and others are computed. An answer is judged by what its controls truly cost.

Each line has the draw's index, the verdict, the true cost's excess over the reference, the reference with the
optima seen and the starts that reached the best, the solve's processor seconds, its method and the number of
its minima, its objective and estimated error, whether that estimate held, the problem, and any warning.

  within    the true cost is within 0.5% of the reference
  cheaper   it is lower still: the reference is not the best
  dearer    it is over 0.5% higher
  breach    the controls pass the cap by over 2%
  refused   SolveError, or out of time
  crashed   any other exception, or the process died
  unjudged  the separate optimiser or the judge failed

The exit status is 1 unless 97% of the draws are within or cheaper.
"""

import argparse
import os
import statistics
import sys
import time
from collections import Counter
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or the jobs would crowd each other.
sys.path.append(str(Path(__file__).resolve().parents[1]))

from benchmarks.epidemics.integrator import JudgeError
from benchmarks.optima import Contest, Standing, contest, draw, reference, store, stored
from benchmarks.workers import OWN_SECONDS, Report, cell, finished_jobs, parsed, parser_of_draws, remark

_WANTED_PERCENT = 97
"""No search from a few starts finds every best optimum. This allows six misses in 200."""

_UNHEARD = Contest(verdict="unjudged", message="the separate optimiser ran out of time")


def work(index: int, options: argparse.Namespace, pipe: Connection) -> None:
    drawn = draw(index, options.seed)
    result = Contest(verdict="unjudged", description=drawn.description())
    try:
        best = (None if options.recompute else stored(drawn)) or reference(drawn)
    except JudgeError as error:
        pipe.send(Report(replace(result, message=str(error)), 0, final=True))
        return
    result = replace(result, reference=best)
    if options.recompute:
        pipe.send(Report(result, 0, final=True))
        return
    cut_off = replace(result, verdict="refused", seconds=options.timeout, message="out of time")
    pipe.send(Report(cut_off, options.timeout))

    def solved(unjudged: Contest) -> None:
        pipe.send(Report(replace(unjudged, message="the judge ran out of time"), OWN_SECONDS))

    given = {name: value for name in ("starts", "tol") if (value := getattr(options, name)) is not None}
    start = time.process_time()
    try:
        result = contest(drawn, best, solved=solved, **given)
    except Exception as error:
        result = replace(result, verdict="crashed", seconds=time.process_time() - start, message=repr(error))
    pipe.send(Report(result, 0, final=True))


def reference_cells(result: Contest) -> str:
    best = result.reference
    return "-" if best is None else f"{best.cost:12.7g} ({best.optima:2} optima, {best.hits:2} hits)"


def line(index: int, result: Contest) -> str:
    excess = "-" if result.true_cost is None else f"{result.true_cost / result.reference.cost - 1:+.2%}"
    held = {True: "held", False: "MISSED", None: "-"}[result.estimate_holds]
    return (
        f"{index:3} {result.verdict:8} {excess:>8} of {reference_cells(result)} {result.seconds:5.1f} s "
        f"{result.method or '-':5} {cell(result.minima, 9):>2} {cell(result.objective, 7):>12} "
        f"+- {cell(result.error, 2):7} {held:6} {result.description}{remark(result.message)}"
    )


def tally(results: list[Contest]) -> str:
    counts = Counter(result.verdict for result in results)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in get_args(Standing))


def recompute(options: argparse.Namespace) -> int:
    failures = 0
    for job in finished_jobs(work, options, _UNHEARD):
        result = job.trial
        print(
            f"{job.index:3} {reference_cells(result)} {result.description}{remark(result.message)}",
            flush=True,
        )
        if result.reference is None:
            failures += 1
        elif options.seed == 0:
            store(job.index, draw(job.index), result.reference)
    return 1 if failures else 0


def compare(options: argparse.Namespace) -> int:
    results = []
    for job in finished_jobs(work, options, _UNHEARD):
        print(line(job.index, job.trial), flush=True)
        results.append(job.trial)
    several = [result for result in results if result.reference and result.reference.optima > 1]
    seconds = [result.seconds for result in results]
    print(f"all {len(results)}: {tally(results)}")
    print(f"the {len(several)} with several optima: {tally(several)}")
    print(f"estimates that missed: {sum(result.estimate_holds is False for result in results)}")
    print(f"seconds: median {statistics.median(seconds):.1f}, total {sum(seconds):.0f}")
    good = sum(result.verdict in ("within", "cheaper") for result in results)
    return 0 if 100 * good >= _WANTED_PERCENT * len(results) else 1


def main() -> int:
    parser = parser_of_draws(__doc__)
    parser.add_argument("--starts", type=int, help="passed to solve; 1 is a single start")
    parser.add_argument(
        "--recompute", action="store_true", help="only compute the references, and store the default seed's"
    )
    options = parsed(parser)
    if options.starts is not None and options.starts < 1:
        parser.error("--starts must be positive.")
    return recompute(options) if options.recompute else compare(options)


if __name__ == "__main__":
    sys.exit(main())
