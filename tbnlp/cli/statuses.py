"""The exit statuses. Scripts rely on them, and docs/commands.md lists them."""

import functools
import sys
import warnings
from typing import Any, NoReturn

import typer

import tbnlp
from tbnlp.cli.cautions import plain_problem_warnings
from tbnlp.cli.options import Command
from tbnlp.cli.output import say
from tbnlp.interrupts import interruptible

DONE = 0
CHECK_FAILED = 1
BAD_INPUT = 2
NO_CONVERGENCE = 3
INTERRUPTED = 130
"""What a shell reports after Ctrl-C: 128 plus the number of the signal."""


def with_statuses(command: Command) -> Command:
    """The command, with each error that a user can meet turned into a message and an exit status."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with (
                # Every report repeats these as notes.
                warnings.catch_warnings(action="ignore", category=tbnlp.AccuracyWarning),
                plain_problem_warnings(arguments),
                interruptible(),
            ):
                command(**arguments)
        except tbnlp.ProblemError as error:
            _stop(str(error), BAD_INPUT)
        except tbnlp.Error as error:
            _stop(str(error), NO_CONVERGENCE)
        except MemoryError:
            _stop("There is not enough memory. Use fewer steps, or --tol.", NO_CONVERGENCE)
        except KeyboardInterrupt:
            _stop("Interrupted.", INTERRUPTED)

    return run


def exit_by_verdict(ok: bool, verdict: str, *, strict: bool) -> NoReturn:
    """End `verify` or `audit`. With `strict`, an undecided report counts as a failed one."""
    passed = ok and (verdict == "verified" or not strict)
    raise typer.Exit(DONE if passed else CHECK_FAILED)


def _stop(message: str, status: int) -> NoReturn:
    say(message, file=sys.stderr)
    raise typer.Exit(status)
