"""Whether the curves of a table run down its columns or along its rows.

Names settle it, or else the count of rows and columns. A small table without names may have the right count
both ways. Then what its numbers would mean for the problem must leave no doubt.
"""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.cells import Sheet, is_number
from tbnlp.model.problem import Problem, values_of
from tbnlp.simulation.user_controls import in_rows
from tbnlp.simulation.user_controls.block import Block, FlawedCurvesError
from tbnlp.simulation.user_controls.curves import ROUNDED
from tbnlp.simulation.user_controls.headings import Headings
from tbnlp.simulation.user_controls.in_columns import block_in_columns


class _Misfit(Enum):
    """What speaks against a reading. Only the first rules it out."""

    NO_TIMES = auto()
    """Its times go back, or do not cover the horizon."""
    OVERLONG = auto()
    OUT_OF_BOUNDS = auto()


def curves_in(sheet: Sheet, headings: Headings, problem: Problem) -> Array:
    """A row of the times, and one for each needed control."""
    may_be_rows = bool(headings.needed) and not sheet.is_vectors
    by_order = in_rows.block_by_order(sheet, headings) if may_be_rows else None
    down = None
    try:
        down = block_in_columns(sheet, headings)
        columns = down.curves(headings.labels)
    except ProblemError:
        if may_be_rows and in_rows.has_labels(sheet, headings):
            return _over_horizon(in_rows.block_by_labels(sheet, headings), headings, problem)
        if by_order is None or down is not None:
            raise
        if not sheet.is_matrix:  # A matrix that is wider than tall is taken at its word.
            _refuse_surplus_columns(by_order, headings, problem)
        return _over_horizon(by_order, headings, problem)
    if by_order is None or not all(is_number(cell) for cells in by_order.cells for cell in cells):
        return columns
    return _either(columns, by_order.curves(headings.labels), headings.needed, problem)


def _over_horizon(block: Block, headings: Headings, problem: Problem) -> Array:
    """The curves of rows, whose times must rise and cover the horizon."""
    curves = block.curves(headings.labels)
    times = curves[0]
    goes_back = np.diff(times) < 0
    if goes_back.any():
        raise block.refusal(
            f"the times go back at {block.place(int(goes_back.argmax()) + 1, 0)}. "
            "Name the row of times t, and sort the columns by it."
        )
    if _Misfit.NO_TIMES in _misfits_of_times(times, problem):
        raise block.refusal(
            f"the times from {block.place(0, 0)} run from {times[0]:.12g} to {times[-1]:.12g} and do not "
            f"cover the horizon, {values_of(problem).span_text}. Add the missing columns."
        )
    return curves


def _refuse_surplus_columns(block: Block, headings: Headings, problem: Problem) -> None:
    """Too many columns may still be curves, such as states. A first column that fits better hints at it."""
    curves = block.curves(headings.labels)
    first_row, first_column = curves[0], curves[:, 0]
    if _misfits_of_times(first_row, problem) and not _misfits_of_times(first_column, problem):
        raise block.refusal(_either_way(headings.needed))


def _either(columns: Array, rows: Array, needed: Sequence[str], problem: Problem) -> Array:
    """Columns are the usual way, so it is enough that they fit better. Rows must fit where they cannot."""
    of_columns = _misfits(columns, needed, problem)
    of_rows = _misfits(rows, needed, problem)
    if _Misfit.NO_TIMES in of_rows or of_columns < of_rows or np.array_equal(columns, rows):
        return columns
    if _Misfit.NO_TIMES in of_columns and not of_rows:
        return rows
    raise FlawedCurvesError(_either_way(needed))


def _either_way(needed: Sequence[str]) -> str:
    return (
        "the curves could be its columns or its rows. Name them, by a header such as "
        f"{','.join(['t', *needed])} or at the start of each row, or as variables of their own."
    )


def _misfits(curves: Array, needed: Sequence[str], problem: Problem) -> set[_Misfit]:
    times, *controls = curves
    misfits = _misfits_of_times(times, problem)
    bounds = values_of(problem).control_bounds
    for name, levels in zip(needed, controls, strict=True):
        k = problem.controls.index(name)
        if levels.min() < bounds.lower[k] or levels.max() > bounds.upper[k]:
            misfits.add(_Misfit.OUT_OF_BOUNDS)
    return misfits


def _misfits_of_times(times: Array, problem: Problem) -> set[_Misfit]:
    """A free horizon is wherever the times end."""
    values = values_of(problem)
    first, last = times[[0, -1]] - values.start
    duration = last if values.model.has_free_horizon else values.duration
    slack = ROUNDED * duration
    if np.any(np.diff(times) < 0) or duration <= 0 or first > slack or last < duration - slack:
        return {_Misfit.NO_TIMES}
    return {_Misfit.OVERLONG} if first < -slack or last > duration + slack else set()
