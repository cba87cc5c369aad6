"""Work through a study's points, and keep them in a folder so that it can resume. See docs/results.md."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, prepare_folder, write_file
from tbnlp.model.problem import Problem
from tbnlp.results.file_format import FileFormat, decode_numbers, encode
from tbnlp.studies.outcome import Curves, KeptEquilibrium, Lost, Outcome

Point = TypeVar("Point")
"""A variant of a problem. Only one that has `values` can be kept in a folder."""
Progress = Callable[[int, int], object]
"""Is called with the number of points that are done, and their total."""

_SCAN_FORMAT = FileFormat("tbnlp-scan", version=1)
_POINT_FORMAT = FileFormat("tbnlp-scan-point", version=1)
_SCAN_FILE = "scan.json"

_NAME_DIGITS = 24
"""Of a hash, in a point's file name. 96 bits do not collide, and folders on disk rely on this length."""


class Job(Protocol):
    """`settings` are plain data, and with the problem they decide each point's outcome."""

    problem: Problem
    settings: dict[str, Any]

    def outcomes(self, chains: Any, executor: Executor | None) -> Iterator[tuple[Any, Outcome]]:
        """Each point with its outcome, as it comes. The points of a chain are neighbours."""


def outcomes_of(
    job: Job,
    chains: Sequence[Sequence[Point]],
    executor: Executor | None,
    folder: PathLike | None,
    progress: Progress | None,
) -> dict[Point, Outcome]:
    """That of each point of the chains. One that the folder holds is read, and any other is added to it."""
    points = dict.fromkeys(point for chain in chains for point in chain)
    files = {} if folder is None else _files(folder, job, points)
    outcomes = {point: _read_outcome(path) for point, path in files.items() if path.exists()}
    unfinished = [[point for point in chain if point not in outcomes] for chain in chains]

    report = progress or ignore_progress
    report(len(outcomes), len(points))
    for point, outcome in job.outcomes(unfinished, executor):
        if point in files and not isinstance(outcome, Lost):
            _write_outcome(files[point], point.values, outcome)
        outcomes[point] = outcome
        report(len(outcomes), len(points))
    return outcomes


def ignore_progress(done: int, total: int) -> None:
    """The `Progress` of a caller who gives none."""


def _files(folder: PathLike, job: Job, points: Iterable[Any]) -> dict[Any, Path]:
    """Where each point is kept. The folder's `scan.json` says what is solved and how, and must agree."""
    path = prepare_folder(folder, _SCAN_FILE) / _SCAN_FILE
    # The round trip gives the data as they come back from a file, with lists for tuples.
    identity = json.loads(json.dumps({"problem": job.problem.to_dict(), "options": job.settings}))
    if not path.exists():
        write_file(path, json.dumps(_SCAN_FORMAT.header | identity, indent=1))
    stored = _SCAN_FORMAT.read(path)
    if isinstance(stored.get("options"), dict) and "search" not in stored["options"]:
        identity["options"].pop("search", None)  # An older folder does not say, and resumes either way.
    for key, another in (("problem", "a different problem"), ("options", "different options")):
        if stored.get(key) != identity[key]:
            raise ProblemError(f"{folder}: it holds a scan with {another}. Choose another folder.")

    identity_text = json.dumps(identity, sort_keys=True)
    files = {}
    for point in points:
        digest = hashlib.sha256((identity_text + json.dumps(point.values, sort_keys=True)).encode())
        files[point] = path.parent / "points" / f"{digest.hexdigest()[:_NAME_DIGITS]}.json"
    return files


def _write_outcome(path: Path, values: object, outcome: Outcome) -> None:
    document = _POINT_FORMAT.header | {"point": values}
    for key in ("objective", "error", "measures", "errors", "notes", "failure"):
        document[key] = getattr(outcome, key)
    if not math.isnan(outcome.r0):
        document["r0"] = outcome.r0
    if outcome.curves is not None:
        document["curves"] = {key: part for key, part in outcome.curves._asdict().items() if part is not None}
    if outcome.equilibria:
        document["equilibria"] = [found._asdict() for found in outcome.equilibria]
    write_file(path, json.dumps(encode(document)))


def _curves(start: float, horizon: float, rows: list[list[float | str]], elapsed: Any = None) -> Curves:
    times = None if elapsed is None else np.array(elapsed, dtype=float).reshape(len(rows))
    return Curves(float(start), float(horizon), np.array(rows, dtype=float), times)


def _read_outcome(path: Path) -> Outcome:
    document = _POINT_FORMAT.read(path)
    try:
        return Outcome(
            objective=float(document["objective"]),
            error=float(document["error"]),
            measures=decode_numbers(document["measures"]),
            errors=decode_numbers(document["errors"]),
            notes=tuple(document["notes"]),
            failure=document["failure"],
            r0=float(document.get("r0", math.nan)),
            curves=_curves(**document["curves"]) if "curves" in document else None,
            equilibria=tuple(KeptEquilibrium(**found) for found in document.get("equilibria", ())),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ProblemError(
            f"{path}: the file is damaged. Delete it, and its point is solved again."
        ) from None
