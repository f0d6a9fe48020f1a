"""A file that holds a run's progress, and belongs to that run's settings."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..runtime import InputError
from .atomic import require_writable
from .results import is_plain, read, result_from, write
from .signals import unwinding_on_signals
from .trees import Tree, fingerprint, with_stored_rounding

_LEAST_INTERVAL = 1.0  # seconds


class Checkpoint:
    """A run's checkpoint file, or a no-op if there is no path. `stored` is what a run with the same settings left."""

    def __init__(self, path: str | os.PathLike | None, settings: Callable[[], Tree]) -> None:
        self.path = None if path is None else Path(path)
        self.stored: Tree | None = None
        self._due, self._has_warned = 0.0, False
        self._pending: Callable[[], Tree] | None = None
        if self.path is None:
            return
        require_writable(self.path, overwrite=True)
        own = settings()
        arrays = {name: value for name, value in own.items() if getattr(value, "ndim", 0)}
        self._identity: Tree = {"fingerprint": fingerprint(own), "arguments": arrays}
        if self.path.exists():
            self.stored = read(self.path)
            earlier = self.stored.get("arguments", {}) | {"problem": self.stored.get("problem", {})}
            if self.stored.get("fingerprint") != fingerprint(with_stored_rounding(earlier, own)):
                raise InputError(f"{self.path} is not a checkpoint of a run with these settings; choose another name")
            if is_plain(self.stored):  # its numbers are not those that the run would give
                self.stored = None
                return
            self._identity = {"fingerprint": self.stored["fingerprint"], "arguments": self.stored.get("arguments")}
            self._identity["problem"] = self.stored["problem"]

    def restored(self) -> Any:
        return None if self.stored is None or self.path is None else result_from(self.stored, self.path)

    def update(self, tree: Callable[[], Tree]) -> None:
        """Write now, unless that would take more than a tenth of the run's time."""
        self._pending = tree
        if time.monotonic() >= self._due:
            self._flush()

    def _flush(self) -> None:
        if self.path is None or self._pending is None:
            return
        began = time.monotonic()
        try:
            write(self._pending() | self._identity, self.path, overwrite=True)
        except (OSError, InputError) as error:
            if not self._has_warned:
                reason = getattr(error, "strerror", None) or error
                warnings.warn(f"{reason}; the run goes on without this checkpoint", RuntimeWarning, stacklevel=2)
            self._has_warned = True
        self._pending = None
        self._due = time.monotonic() + max(_LEAST_INTERVAL, 10 * (time.monotonic() - began))

    @contextlib.contextmanager
    def flushed_on_exit(self) -> Iterator[None]:
        """Write the newest progress on the way out, after Ctrl-C or SIGTERM too."""
        with contextlib.nullcontext() if self.path is None else unwinding_on_signals():
            try:
                yield
            finally:
                self._flush()
