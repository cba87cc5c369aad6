"""Make Ctrl-C stick. CasADi's wrappers swallow about one in twenty."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_REPEAT_SECONDS = 0.3


@contextmanager
def interruptible() -> Iterator[None]:
    """Repeat an interrupt until it has ended this block. A program's own handler is left alone."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            _thread.interrupt_main()

    def handle(*_: object) -> None:
        if not ended.is_set():
            if repeater.ident is None:
                repeater.start()
            raise KeyboardInterrupt

    repeater = threading.Thread(target=repeat, daemon=True)
    try:
        signal.signal(signal.SIGINT, handle)
        yield
    finally:
        ended.set()
        if interrupted := repeater.ident is not None:
            repeater.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
