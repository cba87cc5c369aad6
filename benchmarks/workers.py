"""What the seeded benchmarks share: the options that choose draws, and a process for each draw."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait
from typing import Any

Work = Callable[[int, argparse.Namespace, Connection], None]
"""It takes a draw's index and the options, and sends reports down the pipe."""

OWN_SECONDS = 300
"""The time allowed for drawing, and again for judging. They take seconds, and are not the solver's fault."""

_MESSAGE_WIDTH = 110
"""Enough to tell one warning from another."""


@dataclass(frozen=True)
class Report:
    """A worker's word: the trial as it stands if no more is heard within `patience` seconds.

    A trial is a dataclass with `verdict`, `seconds` and `message`.
    """

    trial: Any
    patience: float
    final: bool = False


class Job:
    """One draw in a process of its own, since only a process can be stopped inside IPOPT."""

    def __init__(self, work: Work, index: int, options: argparse.Namespace, unheard: Any) -> None:
        self.index = index
        self.trial = unheard
        self.pipe, sender = multiprocessing.Pipe(duplex=False)
        self._process = multiprocessing.Process(target=work, args=(index, options, sender))
        self._process.start()
        sender.close()
        self._started = time.monotonic()
        self.deadline = self._started + OWN_SECONDS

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


def finished_jobs(work: Work, options: argparse.Namespace, unheard: Any) -> Iterator[Job]:
    """Run `work` on each of the chosen draws. `unheard` is the trial of a worker that never reports."""
    waiting = list(options.chosen)
    running: list[Job] = []
    try:
        while waiting or running:
            while waiting and len(running) < options.jobs:
                running.append(Job(work, waiting.pop(0), options, unheard))
            wait([job.pipe for job in running], min(job.deadline for job in running) - time.monotonic())
            for job in [job for job in running if job.is_over()]:
                job.stop()
                running.remove(job)
                yield job
    finally:
        for job in running:
            job.stop()


def cell(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def remark(message: str) -> str:
    """The end of a line that has this message."""
    return f" | {' '.join(message.split())[:_MESSAGE_WIDTH]}" if message else ""


def _indices(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def parser_of_draws(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200, help="the number of draws (%(default)s)")
    parser.add_argument("--first", type=int, default=0, help="the index of the first draw (%(default)s)")
    parser.add_argument("--only", type=_indices, metavar="3,17,40", help="these draws, and no others")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other draws (%(default)s)")
    parser.add_argument("--jobs", type=int, default=1, help="the draws solved at once (%(default)s)")
    parser.add_argument("--tol", type=float, help="passed to solve; without it, solve gets no option")
    parser.add_argument(
        "--timeout", type=float, default=120, help="the seconds allowed for a solve (%(default)s)"
    )
    return parser


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The options, with the indices of the draws as `chosen`."""
    options = parser.parse_args()
    options.chosen = options.only or range(options.first, options.first + options.count)
    if min(options.count, options.jobs) < 1 or not 0 < options.timeout <= 1e6:
        parser.error("--count, --jobs and --timeout must be positive, and --timeout at most 1e6.")
    if min(options.seed, *options.chosen) < 0:
        parser.error("--first, --only and --seed must not be negative.")
    return options
