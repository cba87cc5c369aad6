"""Warnings about a command's input. Each is a plain line on standard error, and changes nothing else."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tbnlp.cli.output import say
from tbnlp.errors import ProblemWarning
from tbnlp.formulas.tokens import NAME
from tbnlp.formulas.tree import canonical

_FORMULAS = ("minimize", "maximize", "subject_to", "cost", "burden")
_NAMED_FORMULAS = ("set_", "control", "observe")
"""The arguments of commands that hold a formula, and those that hold NAME=FORMULA."""
_NAME_IN_FORMULA = re.compile(rf"(?<![\w.]){NAME.pattern}")
"""The e of 1e-3 is none."""


def caution(text: object) -> None:
    say(f"Warning: {text}", file=sys.stderr)


@contextmanager
def plain_problem_warnings(arguments: Mapping[str, Any]) -> Iterator[None]:
    """Print each `ProblemWarning` of a command once, unless the command's own `arguments` answer it.

    A parameter that the file does not read may be there for a flag, as in --observe cases=rho*I.
    """
    read_by_flags = set(map(canonical, _NAME_IN_FORMULA.findall(" ".join(_formulas(arguments)))))
    said: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, *rest: Any, **more: Any) -> None:
        if not isinstance(message, ProblemWarning):
            show_other(message, *rest, **more)
        elif str(message) not in said and read_by_flags.isdisjoint(message.names):
            said.add(str(message))
            caution(message)

    with warnings.catch_warnings(action="always", category=ProblemWarning):
        warnings.showwarning = show
        yield


def _formulas(arguments: Mapping[str, Any]) -> Iterator[str]:
    for key in (*_FORMULAS, *_NAMED_FORMULAS):
        given = arguments.get(key) or ()
        for text in [given] if isinstance(given, str) else given:
            yield text.partition("=")[2] if key in _NAMED_FORMULAS else text
