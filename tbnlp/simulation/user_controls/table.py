"""The times and values of controls, from a file that a person or another program has written.

Such a file may have titles, units and empty rows around its numbers. Where it could be read in two ways, it
is refused with the reason.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.cells import Sheet, read_tables, rivals_text
from tbnlp.files.disk import PathLike
from tbnlp.model.problem import Problem
from tbnlp.simulation.user_controls.block import FlawedCurvesError, is_data
from tbnlp.simulation.user_controls.curves import Table
from tbnlp.simulation.user_controls.direction import curves_in
from tbnlp.simulation.user_controls.headings import Headings


class _Candidate(NamedTuple):
    """A sheet that holds the controls, with its curves or with what is wrong with them."""

    sheet: Sheet
    curves: Array | FlawedCurvesError


def read_controls(path: PathLike, problem: Problem, needed: Sequence[str]) -> dict[str, Table]:
    """Times and values for each of the needed controls. Just one of the file's tables must hold them."""
    headings = Headings(problem, needed)
    sheets = [
        _trimmed(sheet) for sheet in read_tables(path, headings.sought) if any(map(is_data, sheet.rows))
    ]
    try:
        times, *controls = _only_curves(sheets, headings, problem)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    return {name: Table(times, values) for name, values in zip(needed, controls, strict=True)}


def _only_curves(sheets: list[Sheet], headings: Headings, problem: Problem) -> Array:
    """Copies of the same curves count once, and so do tables with the same flaw."""
    if not sheets:
        raise ProblemError(
            "found no rows of numbers. Give a time column and one for each control, without units or %."
        )
    candidates: dict[bytes | str, _Candidate] = {}
    refusals = []
    for sheet in sheets:
        try:
            curves = curves_in(sheet, headings, problem)
            candidates.setdefault(curves.tobytes(), _Candidate(sheet, curves))
        except FlawedCurvesError as flaw:
            candidates.setdefault(str(flaw), _Candidate(sheet, flaw))
        except ProblemError as refusal:
            refusals.append(_in_sheet(sheet, refusal, len(sheets)))
    if len(candidates) > 1:
        raise ProblemError(rivals_text([each.sheet for each in candidates.values()], "controls"))
    if not candidates:
        raise refusals[0]
    [only] = candidates.values()
    if isinstance(only.curves, FlawedCurvesError):
        raise _in_sheet(only.sheet, only.curves, len(sheets))
    return only.curves


def _in_sheet(sheet: Sheet, refusal: ProblemError, sheet_count: int) -> ProblemError:
    """Of several sheets, a message says which it means."""
    return ProblemError(f"in {sheet.name}, {refusal}") if sheet.name and sheet_count > 1 else refusal


def _trimmed(sheet: Sheet) -> Sheet:
    """Without the empty cells at the ends of its rows."""
    lengths = (max((k + 1 for k, cell in enumerate(row) if cell), default=0) for row in sheet.rows)
    return sheet._replace(rows=[row[:length] for row, length in zip(sheet.rows, lengths, strict=True)])
