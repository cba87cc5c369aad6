"""Solve random epidemics, and count how often the answer is right, rough, refused or silently wrong.

Each line has the draw's index, the verdict, the seconds of the solve, the method and its steps, the objective
and its estimated error, the true cost of the returned controls, the problem, and any warning or reason.

  right     no warning, an estimate within 2% that holds, and the cap holds
  rough     honest, but it warned or its estimate exceeds 2%
  local     the numbers hold, but a constant control is cheaper
  refused   SolveError, or out of time
  wrong     no warning, and the estimate or the cap does not hold
  crashed   any other exception, or the process died
  unjudged  the judge failed, or its own error is too large

The exit status is 1 if any draw is wrong or crashed.
"""

import argparse
import os
import statistics
import sys
import time
from collections import Counter
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or the jobs would crowd each other.

from epidemics import Trial, draw, trial
from epidemics.judge import Verdict
from workers import OWN_SECONDS, Report, cell, finished_jobs, parsed, parser_of_draws, remark


def work(index: int, options: argparse.Namespace, pipe: Connection) -> None:
    drawn = draw(index, options.seed)
    cut_off = Trial(
        verdict="refused", seconds=options.timeout, description=drawn.description(), message="out of time"
    )
    pipe.send(Report(cut_off, options.timeout))

    def solved(unjudged: Trial) -> None:
        pipe.send(Report(replace(unjudged, message="the judge ran out of time"), OWN_SECONDS))

    start = time.perf_counter()
    try:
        result = trial(drawn, solved=solved, **({} if options.tol is None else {"tol": options.tol}))
    except Exception as error:
        result = replace(cut_off, verdict="crashed", seconds=time.perf_counter() - start, message=repr(error))
    pipe.send(Report(result, 0, final=True))


def line(index: int, result: Trial) -> str:
    true_cost = None if result.truth is None else result.truth.cost
    return (
        f"{index:3} {result.verdict:8} {result.seconds:6.1f} s {result.method or '-':5} "
        f"{cell(result.steps, 9):>5} {cell(result.objective, 7):>13} +- {cell(result.error, 2):8} "
        f"true {cell(true_cost, 7):13} {result.description}{remark(result.message)}"
    )


def main() -> int:
    options = parsed(parser_of_draws(__doc__))
    unheard = Trial(verdict="unjudged", seconds=0, description="", message="drawing ran out of time")
    trials = []
    for job in finished_jobs(work, options, unheard):
        print(line(job.index, job.trial), flush=True)
        trials.append(job.trial)
    counts = Counter(result.verdict for result in trials)
    seconds = [result.seconds for result in trials]
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in get_args(Verdict)))
    print(f"seconds: median {statistics.median(seconds):.1f}, worst {max(seconds):.1f}")
    return 1 if counts["wrong"] or counts["crashed"] else 0


if __name__ == "__main__":
    sys.exit(main())
