"""Change what must not matter in random small problems, and count how often the answer changes.

Each draw is solved as it is, with one change, and with half of the others at once. Its line has the index,
the worst verdict on those two pairs, the seconds, the features, and the changes and reason of any fault.

  agrees    the objective, a measure and each free constant agree within 3 times their errors
  blurred   they do, but one error of the objective is over 30 times the other
  warned    one of the two warned
  refused   one of the two raised an error of tbnlp's own, or the draw ran out of time
  verdicts  the numbers agree, but `verify` does not say the same of both (it sees every fourth draw)
  differs   no warning, and a number differs by more than its errors allow
  crashed   any other exception or warning, or the process died

The exit status is 1 if any draw has one of the last three.
"""

import argparse
import os
import sys
from collections import Counter
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import get_args

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or the jobs would crowd each other.

from variants import CHANGES, Trial, draw, trial
from variants.judge import Verdict
from workers import Report, finished_jobs, parsed, parser_of_draws

import tbnlp.direct.solve
import tbnlp.studies.verify  # noqa: F401  Each worker would else load these anew.


def work(index: int, options: argparse.Namespace, pipe: Connection) -> None:
    drawn = draw(index, options.seed)
    if options.tol:
        drawn.options["tol"] = options.tol
    cut_off = Trial("refused", options.timeout, ", ".join(drawn.features), "out of time")
    pipe.send(Report(cut_off, options.timeout))
    try:
        result = trial(drawn, index, options.change)
    except Exception as error:
        result = replace(cut_off, verdict="crashed", seconds=0, message=repr(error))
    pipe.send(Report(result, 0, final=True))


def main() -> int:
    parser = parser_of_draws(__doc__)
    parser.set_defaults(count=300, timeout=300)
    parser.add_argument(
        "--change", action="append", default=[], choices=CHANGES, help="try this one alone; may be repeated"
    )
    options = parsed(parser)

    counts: Counter[str] = Counter()
    seconds = 0.0
    for job in finished_jobs(work, options, Trial("crashed", message="drawing ran out of time")):
        result = job.trial
        remark = result.message and f" | {' '.join(result.message.split())}"
        print(
            f"{job.index:3} {result.verdict:8} {result.seconds:5.1f} s {result.description}{remark}",
            flush=True,
        )
        counts.update(result.pairs.values() or [result.verdict])
        seconds += result.seconds
    print("pairs:", ", ".join(f"{counts[verdict]} {verdict}" for verdict in get_args(Verdict)))
    print(f"seconds: {seconds:.0f}")
    return 1 if counts["verdicts"] or counts["differs"] or counts["crashed"] else 0


if __name__ == "__main__":
    sys.exit(main())
