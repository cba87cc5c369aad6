"""The verdicts of `verify` on every problem with a known optimum: `python benchmarks/verdicts.py`.

Each is solved in several ways. With --moved, the solution with tol=1e-7 is also given as a table, and with
one control moved by 5% of its variation. The exit status is 1 if a right answer is refuted,
if fewer than nine in ten are verified at tol=1e-7, or if a costlier moved control is verified.
"""

import argparse
import os
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads.
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from known import FOR_VERDICTS, HARD, LOCAL_OPTIMA, OPTIMA, problem
from moved import active, as_solution, as_table

import tbnlp

WAYS = {"default": {}, "l1": {"scheme": "l1"}, "gauss": {"scheme": "gauss"}, "tol=1e-7": {"tol": 1e-7}}
COSTLIER = 1e-6
"""A move that raises the cost by less than this was clipped away at a bound, or was one of noise."""


def excuse(key: str, solution: tbnlp.Solution, *, warned: bool) -> str:
    """Why this is no right answer, if it is none."""
    if warned:
        return ", after a warning"
    if key in LOCAL_OPTIMA and abs(solution.objective / HARD[key] - 1) > LOCAL_OPTIMA[key]:
        return ", at a worse local optimum"
    return ""


def verdicts(key: str, shapes: list[str]) -> list[tuple[str, str]]:
    """The kind of each trial, and its outcome."""
    found = []
    for way, options in WAYS.items():
        with warnings.catch_warnings(record=True, action="always", category=tbnlp.AccuracyWarning) as caught:
            try:
                solution = tbnlp.solve(problem(key), **options)
            except tbnlp.SolveError:
                found.append((way, "no answer"))
                continue
        found.append((way, tbnlp.verify(solution).verdict + excuse(key, solution, warned=bool(caught))))
    # An unstable system needs feedback, so no table of its controls is an optimum.
    if not shapes or solution.replayed is None:
        return found
    table, sense = as_table(solution), -1 if "maximize" in solution.problem.to_dict() else 1
    found.append(("table", tbnlp.verify(table).verdict))
    for turn, shape in enumerate(shapes):
        name = active(solution)[turn % len(active(solution))]
        try:
            moved = as_table(solution, name, shape)
        except tbnlp.SolveError:
            continue
        if sense * (moved.objective - table.objective) > COSTLIER * max(abs(table.objective), 1):
            found.append(("moved table", tbnlp.verify(moved).verdict))
            found.append(("moved solution", tbnlp.verify(as_solution(solution, name, shape)).verdict))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--moved", nargs="*", default=[], metavar="SHAPE", help="up, down, wave, ripple or bump"
    )
    parser.add_argument("--jobs", type=int, default=1)
    options, keys = parser.parse_args(), [*OPTIMA, *HARD, *FOR_VERDICTS]
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(options.jobs) as pool:
        for key, found in zip(keys, pool.map(partial(verdicts, shapes=options.moved), keys), strict=True):
            counts.update(found)
            usual = {kind: "refuted" if kind.startswith("moved") else "verified" for kind, _ in found}
            for kind, outcome in found:
                if outcome != usual[kind]:
                    print(f"{key}, {kind}: {outcome}", flush=True)
    for (kind, outcome), count in sorted(counts.items()):
        print(f"{count:4} {kind}: {outcome}")
    wrong = [(way, "refuted") for way in (*WAYS, "table")]
    wrong += [("moved table", "verified"), ("moved solution", "verified")]
    return int(any(counts[each] for each in wrong) or counts["tol=1e-7", "verified"] < 0.9 * len(keys))


if __name__ == "__main__":
    sys.exit(main())
