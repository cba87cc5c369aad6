"""What a solve says while it runs: each grid, and once it has taken a while, the iteration and objective."""

import time
from collections.abc import Callable

from tbnlp.errors import ProblemError
from tbnlp.results.methods import METHODS
from tbnlp.schemes.grid import Grid

QUIET_SECONDS = 2
"""A shorter solve is over before anyone wonders what it does."""
_SECONDS_BETWEEN = 0.25
"""Faster than this, a line changes before it can be read."""


class Progress:
    """Of one solver. Without `show` it says nothing."""

    def __init__(self, show: Callable[[str], object] | None) -> None:
        if not (show is None or callable(show)):
            raise ProblemError(
                f"progress: got {show!r:.60}, expected a function of a few words, such as print."
            )
        self._show = show
        self.is_shown = show is not None
        self._next_line = time.monotonic() + QUIET_SECONDS
        self._grid_words = ""
        self._objective_unit = 1.0

    def grid(self, grid: Grid, objective_unit: float) -> None:
        """A run begins. Its f times `objective_unit` is the objective as the user wrote it."""
        self._grid_words = f"solving on {grid.element_count} {METHODS[grid.name].counts}"
        self._objective_unit = objective_unit
        if self._show:
            self._show(self._grid_words)

    def iteration(self, count: int, f: float) -> None:
        """An iteration of IPOPT, or a pass of the polish."""
        if self._show and time.monotonic() >= self._next_line:
            self._show(f"{self._grid_words}: iteration {count}, objective {f * self._objective_unit:.8g}")
            self._next_line = time.monotonic() + _SECONDS_BETWEEN
