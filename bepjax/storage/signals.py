"""Let a run save its progress when a batch system, or a closed terminal, tells it to end."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU") if hasattr(signal, name)]
_AGAIN_AFTER = 0.02  # seconds


class Terminated(SystemExit):
    """An exit on a signal. Its code is 128 plus the number of the signal, as a shell reports it."""


def _terminate(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second signal must not cut the saving short
    raise Terminated(128 + number)


@contextlib.contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Raise `Terminated` on a signal that would end the process at once. A user's own handler stays in place.

    Python drops an exception that is raised in a finaliser or a garbage collector's callback. Its signal is sent again.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    usual_hook = sys.unraisablehook

    def send_again(dropped: Any) -> None:
        if isinstance(dropped.exc_value, Terminated):
            signal.signal(number := dropped.exc_value.args[0] - 128, _terminate)
        elif isinstance(dropped.exc_value, KeyboardInterrupt):
            number = signal.SIGINT
        else:
            return usual_hook(dropped)
        return threading.Timer(_AGAIN_AFTER, os.kill, (os.getpid(), number)).start()

    for number in taken:
        signal.signal(number, _terminate)
        sys.unraisablehook = send_again
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
            sys.unraisablehook = usual_hook
