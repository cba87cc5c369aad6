"""A solution as a table for other programs: CSV, Excel or MATLAB. docs/results.md describes the files.

The last two also hold the text of the JSON file, so that `load_solution` opens whatever `save` writes.
"""

import io
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tbnlp import limits
from tbnlp.errors import ProblemError
from tbnlp.files import exports
from tbnlp.files.disk import MATLAB_MARK, PathLike, read_bytes, suffix_of
from tbnlp.files.workbook import Worksheet, workbook_sheets
from tbnlp.results import solution_file
from tbnlp.results.file_format import Document, encode
from tbnlp.results.schedule import drawn_times
from tbnlp.results.trajectory import costate_key

if TYPE_CHECKING:
    from tbnlp.results.solution import Solution

_WHOLE = "tbnlp_solution"
"""The variable, or the hidden sheet, that has the JSON text."""
_CURVES = "trajectory"
_CELL_CHARACTERS = 30_000
"""Excel takes 32,767."""
_UNCHANGED = 1e-12
"""Of a checksum. Excel keeps 15 digits of a number."""


def write(solution: "Solution", path: PathLike) -> Path:
    """As Excel or MATLAB if the suffix says so, and else as CSV."""
    if suffix_of(path) == ".xlsx":
        return _write_excel(solution, path)
    if suffix_of(path) == ".mat":
        return _write_matlab(solution, path)
    if not solution.converged:
        raise ProblemError("This solve did not converge, and a CSV file could not say so. Save it as JSON.")
    return exports.write_table(path, curve_rows(solution))


def curve_rows(solution: "Solution") -> list[list[Any]]:
    """Time, states, controls and costates, closely enough to join by lines. A last iterate has no rows."""
    trajectory = solution.trajectory
    values = trajectory.values
    stated, times = drawn_times(trajectory, trajectory.around_jumps())
    names = ["t", *values.model.variables]
    on_either_side, controls = np.hsplit(trajectory.as_stated(times), [len(values.model.states)])
    states = np.where(values.operators.instant, on_either_side, trajectory.states(stated))
    columns = [values.users_times(stated), states, controls]
    if trajectory.costates is not None:
        names += [costate_key(state) for state in values.model.states]
        columns.append(trajectory.costates(times))
    return [names, *(np.column_stack(columns).tolist() if solution.converged else [])]


def _write_excel(solution: "Solution", path: PathLike) -> Path:
    rows = curve_rows(solution)
    whole = _whole_text(solution, exports.as_variables(rows))
    sheets: dict[str, exports.Rows] = {
        _CURVES: rows,
        "summary": _summary_rows(solution),
        _WHOLE: [[whole[k : k + _CELL_CHARACTERS]] for k in range(0, len(whole), _CELL_CHARACTERS)],
    }
    return exports.write_excel(path, sheets, hidden=[_WHOLE])


def _summary_rows(solution: "Solution") -> exports.Rows:
    errors = solution.errors
    return [
        [solution._heading()],
        ["quantity", "value", "error"],
        ["objective", solution.objective, solution.error],
        *([name, value, errors[name]] for name, value in solution.measures.items()),
        *([name, value, errors.get(name, "")] for name, value in _constants(solution).items()),
        *(["note", note] for note in solution.notes),
    ]


def _constants(solution: "Solution") -> dict[str, float]:
    return {**solution.parameters, "order": solution.order, "horizon": solution.horizon}


def _write_matlab(solution: "Solution", path: PathLike) -> Path:
    def struct(numbers: Mapping[str, float]) -> dict[str, float]:
        return dict(zip(exports.matlab_names(list(numbers)), numbers.values(), strict=True))

    curves = exports.as_variables(curve_rows(solution))
    others = {
        "objective": solution.objective,
        "objective_error": solution.error,
        "converged": solution.converged,
        "parameters": struct(_constants(solution)),
        "errors": struct(solution.errors),
    }
    if solution.measures:
        others["measures"] = struct(solution.measures)
    names = exports.matlab_names([*curves, *others])
    variables = dict(zip(names, [*curves.values(), *others.values()], strict=True))
    return exports.write_matlab(path, {**variables, _WHOLE: _whole_text(solution, curves)})


def _whole_text(solution: "Solution", curves: Mapping[str, Any]) -> str:
    checksums = {name: _checksum(column) for name, column in curves.items()}
    return json.dumps({**solution_file.to_document(solution), "checksums": encode(checksums)})


def _checksum(column: Any) -> float:
    """No term is negative, so rounding stays small. It changes with each number's size, sign and place."""
    numbers = np.nan_to_num(np.ravel(column).astype(float), posinf=0, neginf=0)
    return float((2 * np.abs(numbers) + numbers) @ np.arange(1, len(numbers) + 1))


def read(path: PathLike) -> Document:
    """The JSON document inside such a file, if nobody has changed the curves beside it."""
    content = read_bytes(path, limits.DATA_BYTES)
    try:
        is_matlab = content.startswith(MATLAB_MARK)
        variables = _of_matlab(content) if is_matlab else _of_excel(workbook_sheets(content))
        document = json.loads(str(variables[_WHOLE]))
        changed = list(_changed(document["checksums"], variables))
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    except Exception:  # SciPy has no one class for a damaged file.
        raise ProblemError(
            f"{path}: it holds no whole solution that tbnlp has saved. "
            "If it is a table of controls, give it as controls= (--controls)."
        ) from None
    if changed:
        raise ProblemError(
            f"{path}: its curve '{changed[0]}' has been changed since it was saved. "
            "To use its controls as they are now, give it as controls= (--controls)."
        )
    return solution_file.FORMAT.checked(document, path)


def _changed(checksums: Mapping[str, float], variables: Mapping[str, Any]) -> Iterable[str]:
    for name, saved in checksums.items():
        if name not in variables or not math.isclose(_checksum(variables[name]), saved, rel_tol=_UNCHANGED):
            yield name


def _of_matlab(content: bytes) -> Mapping[str, Any]:
    from scipy.io import loadmat

    return loadmat(io.BytesIO(content), simplify_cells=True)


def _of_excel(sheets: Mapping[str, Worksheet]) -> Mapping[str, Any]:
    whole = "".join(text for (text,) in sheets[_WHOLE].rows)
    return {**exports.as_variables(sheets[_CURVES].rows), _WHOLE: whole}
