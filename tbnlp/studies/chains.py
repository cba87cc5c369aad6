"""Run chains of tasks, here or on an executor.

Within a chain the tasks run in order, and each is handed what the one before it passed on. Different chains
share nothing, so they can run side by side. Nothing here knows what a task is.
"""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from typing import Generic, NamedTuple, TypeVar

from tbnlp.errors import Error, ProblemError
from tbnlp.interrupts import uninterrupted

Task = TypeVar("Task")
Result = TypeVar("Result")
Passed = TypeVar("Passed")

ONE_AT_A_TIME = threading.Lock()
"""A task holds this while it runs, since MUMPS and CasADi's symbols are not safe under threads."""

_WAKE_SECONDS = 0.2
"""Ctrl-C is put off until a wait has ended, so none lasts longer than this."""


class Link(NamedTuple, Generic[Result, Passed]):
    """What one task gives: its own result, and what the next of its chain starts from."""

    result: Result
    passed_on: Passed | None


def run_chains(
    executor: Executor | None,
    run: Callable[[Task, Passed | None], Link[Result, Passed]],
    chains: Sequence[Sequence[Task]],
) -> Iterator[tuple[Task, Result]]:
    """Each task with its result, as it finishes. Without an executor they run here."""
    if executor is None:
        return _run_here(run, chains)
    if not isinstance(executor, Executor):
        raise ProblemError(
            f"executor: got {executor!r:.60}, expected a concurrent.futures.Executor. "
            "For Dask, pass client.get_executor()."
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(run)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ProblemError(
                f"executor: a worker cannot be sent this ({error}). Define functions at the top of a module."
            ) from None
    return _run_on(executor, run, chains)


def _run_here(
    run: Callable[[Task, Passed | None], Link[Result, Passed]], chains: Sequence[Sequence[Task]]
) -> Iterator[tuple[Task, Result]]:
    """One chain after the other."""
    for chain in chains:
        passed_on = None
        for task in chain:
            link = run(task, passed_on)
            passed_on = link.passed_on
            yield task, link.result


def _run_on(
    executor: Executor,
    run: Callable[[Task, Passed | None], Link[Result, Passed]],
    chains: Sequence[Sequence[Task]],
) -> Iterator[tuple[Task, Result]]:
    """Every chain has one task with the executor at a time."""
    # For each future, what is left of its chain. The first of that is the future's own task.
    unfinished: dict[Future[Link[Result, Passed]], Sequence[Task]] = {}

    def submit_first(chain: Sequence[Task], passed_on: Passed | None) -> None:
        if chain:
            with uninterrupted():
                unfinished[executor.submit(run, chain[0], passed_on)] = chain

    try:
        for chain in chains:
            submit_first(chain, None)
        while unfinished:
            with uninterrupted():
                finished = wait(unfinished, timeout=_WAKE_SECONDS, return_when=FIRST_COMPLETED).done
            for future in finished:
                task, *rest = unfinished.pop(future)
                with uninterrupted():
                    link = future.result()
                yield task, link.result
                submit_first(rest, link.passed_on)
    except BrokenExecutor as error:
        raise Error(f"A worker died, perhaps for lack of memory: {error}") from None
    finally:
        with uninterrupted():
            for future in unfinished:
                future.cancel()
