"""Every way to end the program must end its simulators too, as Ctrl-C does."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A scheduler's signal, a closed terminal, and Ctrl-Break on Windows.
_ENDINGS = ("SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def interruptible() -> Iterator[None]:
    """Inside the block these signals raise `KeyboardInterrupt`, which no library can swallow."""
    numbers = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    usual_hook = sys.unraisablehook

    def interrupt_again(ignored: Any) -> None:
        # Python only reports an exception that is raised in a finalizer or a C callback.
        if not issubclass(ignored.exc_type, KeyboardInterrupt):
            return usual_hook(ignored)
        threading.Timer(0.05, _thread.interrupt_main, numbers[:1]).start()

    sys.unraisablehook = interrupt_again
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
