"""How much work a solve has done, and how a try that is not worth more is given up.

Work is IPOPT's iterations, each times the nodes of its grid. Unlike time, it is the same on every machine.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.statuses import LOST, HaltedError
from tbnlp.errors import OutOfMemoryError, SolveError


class GaveUpError(SolveError):
    """A try has used up its work."""


class Effort:
    """The iterations and the work of all runs so far, and how many of them were lost."""

    def __init__(self) -> None:
        self.iterations = 0
        self.work = 0
        self.lost_runs = 0
        self._most_work = math.inf

    @property
    def is_limited(self) -> bool:
        return self._most_work < math.inf

    @contextmanager
    def limited(self, work: float) -> Iterator[None]:
        """A block in which no run of IPOPT starts once this much more work has been done."""
        before = self._most_work
        self._most_work = min(before, self.work + work)
        try:
            yield
        finally:
            self._most_work = before

    def raise_if_spent(self) -> None:
        if self.work > self._most_work:
            raise GaveUpError("The solve took too long.")

    def add(self, run: Iterate) -> None:
        self.iterations += run.iterations
        self.work += run.iterations * run.grid.node_count
        self.lost_runs += run.status in LOST


@contextmanager
def may_fail(failures: list[SolveError] | None = None) -> Iterator[None]:
    """Let a try fail, and keep its error in `failures`.

    An error that no other try could mend is still raised.
    """
    try:
        yield
    except (HaltedError, OutOfMemoryError):
        raise
    except GaveUpError:
        pass
    except SolveError as error:
        if failures is not None:
            failures.append(error)
