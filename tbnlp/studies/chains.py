"""Run chains of tasks, here or on an executor.

Within a chain the tasks run in order, and each is handed what the one before it passed on. Different chains
share nothing, so they can run side by side. Nothing here knows what a task is.
"""

import asyncio
import copy
import pickle
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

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


Run = Callable[[Task, Passed | None], Link[Result, Passed]]
"""Does one task, from what was passed on to it."""


class _Rest(NamedTuple):
    """What is left of a chain, and what its first task starts from. A loss of that task may be final."""

    tasks: Sequence[Any]
    passed_on: Any
    is_last_try: bool


def run_chains(
    executor: Executor | None,
    run: Run[Task, Passed, Result],
    chains: Sequence[Sequence[Task]],
    *,
    second_try: bool = True,
) -> Generator[tuple[Task, Result | None], None, None]:
    """Each task with its result, as it finishes. Without an executor they run here.

    The result is None for a task that is lost, because the Dask workers that had it died. Dask blames all
    that waited on such a worker. So with `second_try` each is run once more, alone, before it counts as lost.
    """
    if executor is None:
        for chain in chains:
            passed_on = None
            for task in chain:
                result, passed_on = run(task, passed_on)
                yield task, result
        return
    _refuse_unfit(executor, run)
    executor = _safe_from_dying_workers(executor)

    # Each chain has one task with the executor at a time: the first of what is left of it.
    unfinished: dict[Future[Link[Result, Passed]], _Rest] = {}
    suspects: deque[_Rest] = deque()

    def submit_first(rest: _Rest, call: Run[Task, Passed, Result] = run) -> None:
        if rest.tasks:
            with uninterrupted():
                unfinished[executor.submit(call, rest.tasks[0], rest.passed_on)] = rest

    try:
        for chain in chains:
            submit_first(_Rest(chain, None, is_last_try=not second_try))
        while unfinished or suspects:
            if not unfinished:
                submit_first(suspects.popleft(), partial(_as_new_call, uuid.uuid4().hex, run))
            with uninterrupted():
                finished = wait(unfinished, timeout=_WAKE_SECONDS, return_when=FIRST_COMPLETED).done
            for future in finished:
                rest = unfinished.pop(future)
                link = _link_unless_lost(future)
                if link is None and not rest.is_last_try:
                    suspects.append(rest._replace(is_last_try=True))
                    continue
                task, *later = rest.tasks
                yield task, None if link is None else link.result
                passed_on = rest.passed_on if link is None else link.passed_on
                submit_first(_Rest(later, passed_on, is_last_try=not second_try))
    except BrokenExecutor as error:
        raise Error(f"A worker died, perhaps for lack of memory: {error}") from None
    except CancelledError as error:
        raise Error(f"The executor cancelled a task, perhaps as it was shut down. {error}".strip()) from None
    finally:
        with uninterrupted():
            for future in unfinished:
                future.cancel()


def _refuse_unfit(executor: object, run: object) -> None:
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


def _safe_from_dying_workers(executor: Executor) -> Executor:
    """A copy of Dask's executor that hands over results by `_standard_future`. Any other as it is.

    Dask's own way (`_cascade_future` in distributed 2026.11) assumes that a worker outlives the fetching of
    its result. If it does not, that takes the result for an exception, or never finishes the future.
    """
    of_dask = getattr(sys.modules.get("distributed.cfexecutor"), "ClientExecutor", ())
    if not isinstance(executor, of_dask):
        return executor
    mended: Any = copy.copy(executor)
    mended._wrap_future = _standard_future  # noqa: SLF001
    return mended


def _standard_future(of_dask: Any) -> Future[Any]:
    """It gives what Dask's future gives, or raises what that raises. Cancelling it cancels the task."""

    async def fetch() -> Any:
        return await of_dask

    def pass_on_cancel(standard: Future[Any]) -> None:
        if standard.cancelled() and not of_dask.cancelled():
            of_dask.cancel()

    future = asyncio.run_coroutine_threadsafe(fetch(), of_dask.client.loop.asyncio_loop)
    future.add_done_callback(pass_on_cancel)
    return future


def _as_new_call(_token: str, run: Callable[..., Result], *arguments: Any) -> Result:
    """Dask knows a call by its arguments, and would answer a repeated one with the failure of the first."""
    return run(*arguments)


def _link_unless_lost(future: Future[Link[Result, Passed]]) -> Link[Result, Passed] | None:
    # Dask is optional, and whoever has its executor has imported it.
    killed_worker = getattr(sys.modules.get("distributed"), "KilledWorker", ())
    try:
        with uninterrupted():
            return future.result()
    except killed_worker:
        return None
