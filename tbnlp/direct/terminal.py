"""The progress of a long solve, on one line of a terminal that is wiped at the end."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tbnlp.direct.ipopt.progress import QUIET_SECONDS


@contextmanager
def terminal_line() -> Iterator[Callable[[str], None] | None]:
    """What shows a few words on standard error, or None if that is no terminal."""
    stream = sys.stderr
    if stream is None or not getattr(stream, "isatty", bool)():
        yield None
        return
    first_time = time.monotonic() + QUIET_SECONDS
    shown = ""

    def write(words: str) -> None:
        nonlocal shown
        # A line that wrapped could not be overwritten. Spaces wipe the rest, as any terminal knows them.
        words = words[: shutil.get_terminal_size().columns - 1]
        stream.write(f"\r{words:{len(shown)}}\r")
        stream.flush()
        shown = words

    def show(words: str) -> None:
        if time.monotonic() >= first_time:
            write(words)

    try:
        yield show
    finally:
        if shown:
            write("")
