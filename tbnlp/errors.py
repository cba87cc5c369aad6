"""What tbnlp raises and warns of."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any


class Error(Exception):
    """Base of every error that tbnlp raises on purpose."""


class ProblemError(Error):
    """Bad input. The message names the place and the mend."""


class SolveError(Error):
    """A computation did not converge. `solution` is the last iterate, where there is one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class OutOfMemoryError(SolveError, MemoryError):
    """Memory ran out, in Python or in a library below it."""

    def __init__(self, message: str = "There is not enough memory. Use fewer steps, or tol=.") -> None:
        super().__init__(message)


def is_out_of_memory(error: BaseException | None) -> bool:
    """CasADi and SuperLU report it as another error, whose text or cause tells."""
    while error is not None:
        if isinstance(error, MemoryError) or re.search("bad_alloc|malloc fails", str(error), re.IGNORECASE):
            return True
        error = error.__cause__
    return False


class AccuracyWarning(UserWarning):
    """A result is returned, but is less accurate or less meaningful than was asked for."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest of the known words, or with all of them if none is near."""
    known = list(known)
    close = [k for k in known if k.lower() == word.lower()] or difflib.get_close_matches(word[:80], known, 1)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not known:
        return "There are none."
    return f"Choose from: {', '.join(known[:30])}{', ...' if len(known) > 30 else ''}."


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """The option `name` as an integer within its limits."""
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        raise ProblemError(f"{name}: got {value!r}, expected a whole number from {least} to {most:,}.")
    return int(value)


def number_between(name: str, value: Any, least: float, most: float = math.inf) -> float:
    """The option `name` as a float with least <= value < most."""
    if not (_is_number(value) and least <= value < most):
        raise ProblemError(f"{name}: got {value!r}, expected a number from {least:g} to below {most:g}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
