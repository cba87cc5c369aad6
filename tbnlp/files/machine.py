"""What the system tells of the machine, and how much of its memory a job may take."""

import math
import os
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from tbnlp import limits
from tbnlp.errors import OutOfMemoryError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
"""Of Linux's control groups, in their two versions."""


class WouldNotFitError(OutOfMemoryError):
    """A grid was refused before any memory was taken, so the answer on a coarser one still stands."""


def allowed_bytes() -> float:
    return min(limits.MEMORY_BYTES, memory_of_machine())


def lack_of_memory(needed: float, states: int) -> str | None:
    """The figures for a message, if so many bytes are more than a model of so many states may take."""
    if needed <= allowed_bytes():
        return None
    return (
        f"about {needed / 1e9:,.1f} GB for {states} states, where {allowed_bytes() / 1e9:.1f} GB may be used"
    )


def require_memory(needed: float, states: int, *, purpose: str, mend: str) -> None:
    """Raise WouldNotFitError unless so many bytes may be taken. The `purpose` is as "for a sweep"."""
    if lack := lack_of_memory(needed, states):
        raise WouldNotFitError(f"There is not enough memory {purpose}: that needs {lack}. {mend}")


def fitting_nodes(nodes: int, bytes_on: Callable[[int], float]) -> int:
    """So many nodes, or the most that fit."""
    if bytes_on(nodes) <= allowed_bytes():
        return nodes
    return bisect_right(range(1, nodes), allowed_bytes(), key=bytes_on)


@cache
def memory_of_machine() -> float:
    """In bytes: all that it has, or what a container may use. It is infinite where nothing tells."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)
