"""Programs that are kept, since on a small grid one costs more to build than to solve.

A program holds matrices and formulas, and no number of a problem but its orders and times. So the next point
of a scan, or the next solve after `set`, can often use the same.
"""

import threading
from collections.abc import Hashable

from tbnlp.direct.nlp.equations import Equations
from tbnlp.direct.nlp.matrices import Timing
from tbnlp.direct.nlp.program import Program
from tbnlp.model.values import ProblemValues
from tbnlp.schemes.grid import Grid

_KEPT = 8
"""Enough for the grids of one solve. More would only hold memory."""
_SMALL = 100_000
"""The most entries in the derivatives of a program that outlives its solver. A default grid has as many."""
_EARLIER_ENTRIES = 1_000_000
"""Of all but the last program together. With IPOPT's factors, they take several hundred MB."""


class _Shelf:
    """The programs that were last used."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, Program] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Program | None:
        return self._programs.get(key)

    def keep(self, key: Hashable, program: Program) -> None:
        with self._lock:
            self._programs.pop(key, None)
            self._programs[key] = program
            while len(self._programs) > _KEPT or self._earlier_entries() > _EARLIER_ENTRIES:
                del self._programs[next(iter(self._programs))]

    def _earlier_entries(self) -> int:
        *earlier, _ = self._programs.values()
        return sum(map(_entries, earlier))


def _entries(program: Program) -> int:
    return sum(matrix.nnz for matrix in program.matrices.derivatives)


_small = _Shelf()


class Programs:
    """Those of one solver."""

    def __init__(self) -> None:
        self._own = _Shelf()

    def on_grid(self, equations: Equations, grid: Grid, values: ProblemValues) -> Program:
        """The NLP of these equations on this grid."""
        timing = Timing.of(values, equations.inventory.held)
        key = (equations, type(grid), grid.key, values.unit_forms, timing.key)
        program = self._own.get(key) or _small.get(key)
        program = program or Program(equations, grid, values.unit_forms, timing)
        self._own.keep(key, program)
        if _entries(program) <= _SMALL:
            _small.keep(key, program)
        return program
