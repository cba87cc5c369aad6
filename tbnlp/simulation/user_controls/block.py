"""The cells of a table that hold the times and the controls, whichever way they run, and their numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.cells import Rows, is_number

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
"""A number such as 1,250, whose comma may separate thousands."""
_QUOTED = 40
"""A message quotes at most so many characters of a cell."""


class FlawedCurvesError(ProblemError):
    """The table holds curves, but they need a mend. So no other table of its file may stand in for it."""


class Block(NamedTuple):
    """`cells` has a list for each time: its own cell, and then that of each needed control.

    `place` tells where a user finds a cell, from the index of its time and its index in that list.
    One that `may_be_notes` has nothing but its shape to say that it holds curves.
    """

    cells: Rows
    place: Callable[[int, int], str]
    may_be_notes: bool

    def curves(self, labels: list[str]) -> Array:
        """A row of the times, and one for each control. `labels` are what a message calls them."""
        for time, cells in enumerate(self.cells):
            for curve, cell in enumerate(cells):
                if not is_number(cell):
                    fault = f"is {cell[:_QUOTED]!r}, not a number" if cell else "is missing"
                    raise self.refusal(
                        f"{self.place(time, curve)} has a gap in the data: {labels[curve]} {fault}. "
                        "Fill it, or remove that time."
                    )
        flat = [cell for cells in self.cells for cell in cells]
        self._refuse_doubtful_commas(flat)
        return np.array([float(cell.replace(",", ".")) for cell in flat]).reshape(-1, len(labels)).T

    def refusal(self, message: str) -> ProblemError:
        """A summary may name the controls too, but has no two times."""
        has_times = sum(is_number(time) for time, *_ in self.cells) > 1
        return FlawedCurvesError(message) if has_times and not self.may_be_notes else ProblemError(message)

    def _refuse_doubtful_commas(self, cells: list[str]) -> None:
        """Commas mark decimals, unless all could separate thousands or they stand beside decimal points."""
        with_comma = [cell for cell in cells if "," in cell]
        could_be_thousands = all(map(_THOUSANDS.fullmatch, with_comma))
        has_points = any("." in cell for cell in cells)
        if with_comma and (could_be_thousands or has_points):
            raise self.refusal(
                f"the comma in {with_comma[0]} could mark decimals or thousands. "
                "Write every number with a decimal point, and no separator of thousands."
            )


def cell_of(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def has_numbers(row: list[str]) -> bool:
    """Whether a row has several."""
    return len([cell for cell in row if cell and is_number(cell)]) > 1


def is_lone_number(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(filled) == 1 and is_number(filled[0])


def is_data(row: list[str]) -> bool:
    """Whether a row has several numbers, or one number beside a gap."""
    return has_numbers(row) or (is_lone_number(row) and len(row) > 1)
