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
import multiprocessing
import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait
from typing import get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or the jobs would crowd each other.

from epidemics import Trial, draw, trial
from epidemics.judge import Verdict

_OWN_SECONDS = 300
"""The time allowed for drawing, and again for judging. They take seconds, and are not the solver's fault."""

_MESSAGE_WIDTH = 110
"""Enough to tell one warning from another."""


@dataclass(frozen=True)
class Report:
    """A worker's word: the trial as it stands if no more is heard within `patience` seconds."""

    trial: Trial
    patience: float
    final: bool = False


def work(index: int, options: argparse.Namespace, pipe: Connection) -> None:
    drawn = draw(index, options.seed)
    cut_off = Trial(
        verdict="refused", seconds=options.timeout, description=drawn.description(), message="out of time"
    )
    pipe.send(Report(cut_off, options.timeout))

    def solved(unjudged: Trial) -> None:
        pipe.send(Report(replace(unjudged, message="the judge ran out of time"), _OWN_SECONDS))

    start = time.perf_counter()
    try:
        result = trial(drawn, solved=solved, **({} if options.tol is None else {"tol": options.tol}))
    except Exception as error:
        result = replace(cut_off, verdict="crashed", seconds=time.perf_counter() - start, message=repr(error))
    pipe.send(Report(result, 0, final=True))


class Job:
    """One draw in a process of its own, since only a process can be stopped inside IPOPT."""

    def __init__(self, index: int, options: argparse.Namespace) -> None:
        self.index = index
        self.trial = Trial(verdict="unjudged", seconds=0, description="", message="drawing ran out of time")
        self.pipe, sender = multiprocessing.Pipe(duplex=False)
        self._process = multiprocessing.Process(target=work, args=(index, options, sender))
        self._process.start()
        sender.close()
        self._started = time.monotonic()
        self.deadline = self._started + _OWN_SECONDS

    def is_over(self) -> bool:
        """Read what the worker has sent, and say whether `trial` is the last word."""
        while self.pipe.poll():
            try:
                report = self.pipe.recv()
            except EOFError:
                seconds = time.monotonic() - self._started
                self.trial = replace(
                    self.trial, verdict="crashed", seconds=seconds, message="the process died"
                )
                return True
            self.trial = report.trial
            self.deadline = time.monotonic() + report.patience
            if report.final:
                return True
        return time.monotonic() >= self.deadline

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def finished_jobs(indices: Sequence[int], options: argparse.Namespace) -> Iterator[Job]:
    waiting = list(indices)
    running: list[Job] = []
    try:
        while waiting or running:
            while waiting and len(running) < options.jobs:
                running.append(Job(waiting.pop(0), options))
            wait([job.pipe for job in running], min(job.deadline for job in running) - time.monotonic())
            for job in [job for job in running if job.is_over()]:
                job.stop()
                running.remove(job)
                yield job
    finally:
        for job in running:
            job.stop()


def line(index: int, result: Trial) -> str:
    def cell(value: float | None, digits: int) -> str:
        return "-" if value is None else f"{value:.{digits}g}"

    true_cost = None if result.truth is None else result.truth.cost
    message = " ".join(result.message.split())[:_MESSAGE_WIDTH]
    return (
        f"{index:3} {result.verdict:8} {result.seconds:6.1f} s {result.method or '-':5} "
        f"{cell(result.steps, 9):>5} {cell(result.objective, 7):>13} +- {cell(result.error, 2):8} "
        f"true {cell(true_cost, 7):13} {result.description}{' | ' if message else ''}{message}"
    )


def indices(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200, help="the number of draws (200)")
    parser.add_argument("--first", type=int, default=0, help="the index of the first draw (0)")
    parser.add_argument("--only", type=indices, metavar="3,17,40", help="these draws, and no others")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other draws (0)")
    parser.add_argument("--jobs", type=int, default=1, help="the draws solved at once (1)")
    parser.add_argument("--tol", type=float, help="passed to solve; without it, solve gets no option")
    parser.add_argument("--timeout", type=float, default=120, help="the seconds allowed for a solve (120)")
    options = parser.parse_args()
    chosen = options.only or range(options.first, options.first + options.count)
    if min(options.count, options.jobs) < 1 or not 0 < options.timeout <= 1e6:
        parser.error("--count, --jobs and --timeout must be positive, and --timeout at most 1e6.")
    if min(options.seed, *chosen) < 0:
        parser.error("--first, --only and --seed must not be negative.")

    trials = []
    for job in finished_jobs(chosen, options):
        print(line(job.index, job.trial), flush=True)
        trials.append(job.trial)
    counts = Counter(result.verdict for result in trials)
    seconds = [result.seconds for result in trials]
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in get_args(Verdict)))
    print(f"seconds: median {statistics.median(seconds):.1f}, worst {max(seconds):.1f}")
    return 1 if counts["wrong"] or counts["crashed"] else 0


if __name__ == "__main__":
    sys.exit(main())
