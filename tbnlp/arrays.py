"""The types of arrays that all of tbnlp uses, and small helpers for them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Numbers. A table has a row for each time."""

Mask: TypeAlias = NDArray[np.bool_]
"""True or false for each entry."""

Indices: TypeAlias = NDArray[np.intp]
"""Positions in another array."""

TINY = 1e-300
"""Stands for a size or weight of 0 where it is divided by. It turns 0/0 into 0, and changes nothing else."""
_PIECE = 2**28
"""Memory is reserved in pieces of so many bytes, which can lie in the gaps that earlier work has left."""


def finite_or_zero(numbers: Array) -> Array:
    """The numbers, with 0 in place of NaN and infinity."""
    return np.where(np.isfinite(numbers), numbers, 0)


def joined(*parts: Any) -> Array:
    """Numbers and vectors end to end. `np.r_` does the same, but takes several times as long."""
    return np.concatenate(parts, axis=None)


def leading(holds: Array | np.bool_) -> int:
    """How many entries are true before the first that is not."""
    return holds.size if holds.all() else int(holds.argmin())


def batches(count: int, *, numbers_each: int, most_numbers: int) -> list[slice]:
    """So many rows in order, cut so that the work on a batch holds `most_numbers` at most, or one row."""
    together = max(most_numbers // numbers_each, 1)
    return [slice(first, first + together) for first in range(0, count, together)]


def reserve(size: int) -> None:
    """Raise a MemoryError unless so many bytes can be had. CasADi would abort instead, and SuperLU print."""
    pieces = [np.empty(min(_PIECE, size - first), dtype=np.uint8) for first in range(0, size, _PIECE)]
    del pieces
