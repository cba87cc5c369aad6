"""The executors behind --jobs and --dask."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from tbnlp.errors import ProblemError, whole_number

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@contextmanager
def workers(jobs: int, address: str | None) -> Iterator[Executor | None]:
    """Local processes, a Dask cluster, or None for this process alone."""
    if whole_number("--jobs", jobs, 1, 1024) > 1 and address:
        raise ProblemError("--jobs, --dask: choose one of the two.")
    if address:
        yield from _dask(address)
    elif jobs > 1:
        yield from _processes(jobs)
    else:
        yield None


def _processes(jobs: int) -> Iterator[Executor]:
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))  # A spawned process reads these as it loads BLAS.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            yield pool
        except BaseException:
            threading.excepthook = lambda _: None  # Python 3.11's pool trips over the cancelled work.
            for child in multiprocessing.active_children():  # Ctrl-C does not wait for the running solves.
                child.terminate()
            raise


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends when that is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError("--dask: this needs the extra 'dask'. Install it, or use --jobs.") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise ProblemError(f"--dask: no scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
