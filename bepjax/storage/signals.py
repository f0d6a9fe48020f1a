"""Let a run save its progress when a batch system, or a closed terminal, tells it to end."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU") if hasattr(signal, name)]


class Terminated(SystemExit):
    """An exit on a signal. Its code is 128 plus the number of the signal, as a shell reports it."""


def _terminate(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second signal must not cut the saving short
    raise Terminated(128 + number)


@contextlib.contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Raise `Terminated` on a signal that would end the process at once. A user's own handler stays in place."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _terminate)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
