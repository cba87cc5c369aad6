"""The JSON file of a solution. docs/results.md describes the format.

`to_document` and `to_fields` are each other's inverse. A pickle holds the same document.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike
from tbnlp.model.data.slots import START, free_ranges
from tbnlp.model.operators import KINDS
from tbnlp.model.points import SAME_TIME
from tbnlp.model.problem import Problem, from_dict, values_of
from tbnlp.model.values import ProblemValues
from tbnlp.results.file_format import Document, FileFormat, decode_numbers, encode
from tbnlp.results.methods import METHODS
from tbnlp.results.piecewise import Piecewise
from tbnlp.results.trajectory import Trajectory

if TYPE_CHECKING:
    from tbnlp.results.solution import Solution

FORMAT = FileFormat("tbnlp-solution", version=2)
"""Version 2 adds the start, the free constants and the operators. A solution without them is written as 1."""

Fields = dict[str, Any]
"""The keywords from which a `Solution` is made."""

_QUOTED_CHARACTERS = 200
"""Python's own message can quote a whole damaged entry, so it is cut to this length."""


def dumps(solution: "Solution") -> str:
    """The file's text, with a line for each key."""
    document = to_document(solution)
    lines = [f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def to_document(solution: "Solution") -> Document:
    """A solution as plain data, in the order of the file."""
    trajectory = solution.trajectory
    results = {
        "method": solution.method,
        "converged": solution.converged,
        "objective": solution.objective,
        "error": solution.error,
        "measures": solution.measures,
        "errors": solution.errors,
        "iterations": solution.iterations,
        "minima": solution.minima,
        "notes": solution.notes,
        "derivatives": None if solution.derivatives is None else solution.derivatives(),
        "multipliers": solution.multipliers,
        "replayed": solution.replayed,
    }
    curves = {
        "t": trajectory.t,
        "weights": trajectory.weights,
        "mesh": trajectory.states.mesh,
        "states": _curve_entry(trajectory.states),
        "controls": _curve_entry(trajectory.controls),
        "costates": None if trajectory.costates is None else _curve_entry(trajectory.costates),
    }
    document = {**FORMAT.header, **encode(results), "problem": solution.problem.to_dict(), **encode(curves)}
    if not _needs_version_2(trajectory.values):
        return {**document, "version": 1}
    return {**document, "start": trajectory.values.start, "free": encode(trajectory.values.chosen)}


def _needs_version_2(values: ProblemValues) -> bool:
    """A release that knows only version 1 should say "upgrade", and not stumble over the problem's keys."""
    model = values.model
    has_new_ranges = any(
        name != "horizon" or not {"min", "max"} <= set(stated)
        for name, stated in free_ranges(model.data).items()
    )
    has_inner_times = bool(model.atoms_of("inner") or model.measures.inner_atoms)
    has_new_keys = bool(values.holds) or START in model.data or "operator" in model.data
    has_new_claim = model.data.get("claim", {}).get("derivative") in KINDS
    return has_new_ranges or has_inner_times or has_new_keys or has_new_claim


def _curve_entry(curve: Piecewise) -> dict[str, Array | None]:
    """All curves share one mesh, which is stored once."""
    return {"points": curve.points, "limits": curve.limits, "values": curve.values}


def read(document: Document, path: PathLike, functions: Mapping[str, Any] | None) -> Fields:
    """The fields of a solution, from its file's data. `functions` gives back those that its problem names."""
    try:
        return to_fields(document, from_dict(document["problem"], functions))
    except ProblemError as error:
        raise ProblemError(f"{path}, {error}") from None
    except KeyError as error:
        damage = f"{error} is missing"
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        damage = str(error)[:_QUOTED_CHARACTERS]
    raise ProblemError(f"{path}: the file is damaged: {damage}.")


def to_fields(document: Document, problem: Problem) -> Fields:
    """The fields of a solution, from its plain data. `read` words what damaged data raise here."""
    replayed = document.get("replayed")  # A file of version 1 may lack it.
    fields: Fields = {
        "problem": problem,
        "method": str(document["method"]),
        "converged": bool(document["converged"]),
        "objective": float(document["objective"]),
        "error": float(document["error"]),
        "measures": decode_numbers(document["measures"]),
        "errors": decode_numbers(document["errors"]),
        "iterations": int(document["iterations"]),
        "minima": tuple(map(float, document["minima"])),
        "notes": tuple(map(str, document["notes"])),
        "derivatives": _stored_derivatives(document["derivatives"]),
        "multipliers": {key: _array(masses) for key, masses in document["multipliers"].items()},
        "replayed": None if replayed is None else float(replayed),
        "trajectory": _trajectory(document, problem),
    }
    model = values_of(problem).model
    needs_error = {*fields["measures"], *model.variables, *model.free_slots}
    if fields["method"] not in METHODS or not needs_error <= set(fields["errors"]):
        raise ValueError("its method or error estimates are not those of a solution")
    # A constraint on functionals has one multiplier, and one that holds at all times has one for each time.
    fitting_lengths = (1, len(fields["trajectory"].t))
    if any(len(masses) not in fitting_lengths for masses in fields["multipliers"].values()):
        raise ValueError("its multipliers do not fit its times")
    return fields


def _stored_derivatives(table: Mapping[str, Any] | None) -> Callable[[], dict[str, float]] | None:
    """A solution holds a function for its sensitivities, since `solve` finds them only when asked."""
    return None if table is None else decode_numbers(table).copy


def _trajectory(document: Document, problem: Problem) -> Trajectory:
    t = _array(document["t"])
    weights = _array(document["weights"])
    mesh = _array(document["mesh"])
    if t.shape != weights.shape or mesh[-1] != t[-1] or np.any(np.diff(mesh) <= 0):
        raise ValueError("its times, weights and mesh do not fit together")
    costates = _curve(document, "costates", mesh, len(problem.states)) if document["costates"] else None
    states = _curve(document, "states", mesh, len(problem.states))
    controls = _curve(document, "controls", mesh, len(problem.controls))
    return Trajectory(_values(document, problem, duration=t[-1]), t, weights, states, controls, costates)


def _values(document: Document, problem: Problem, duration: float) -> ProblemValues:
    """In version 1 only the horizon can be free, and it is where the times end."""
    values = values_of(problem)
    chosen = decode_numbers(document["free"]) if document["version"] > 1 else {}
    if document["version"] == 1 and values.model.has_free_horizon:
        chosen["horizon"] = duration
    if set(chosen) != set(values.chosen):
        raise ValueError("its free constants are not those of its problem")
    values = values.with_chosen(chosen)
    if not math.isclose(values.duration, duration, rel_tol=SAME_TIME):
        raise ValueError("its times do not end at its problem's horizon")
    return values


def _curve(document: Document, key: str, mesh: Array, column_count: int) -> Piecewise:
    entry = document[key]
    limits = None if entry["limits"] is None else _array(entry["limits"]).reshape(2, column_count)
    curve = Piecewise(mesh, _array(entry["points"]), _array(entry["values"]), limits)
    if curve.values.shape != (curve.row_count, column_count):
        raise ValueError(f"its {key} do not fit its mesh")
    return curve


def _array(rows: Any) -> Array:
    return np.array(rows, dtype=float, ndmin=1)
