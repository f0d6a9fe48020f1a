"""What a solve needs in order to resume."""

import dataclasses
from collections.abc import Callable

from jax import Array

from .continuation import Path
from .record import Way


@dataclasses.dataclass
class Trail:
    """How far the current attempt has come: along its path, or in its last search. A solve can resume from it."""

    way: Way | None = None
    path: Path | None = None
    x: Array | None = None  # where a resumed search goes on
    aim: Array | None = None  # as in `Approach`
    on_change: Callable[["Trail", Callable[[], Array]], None] = lambda trail, state: None

    def begin(self, way: Way) -> None:
        self.way, self.path, self.x = way, None, None

    def reach_path(self, path: Path, state: Callable[[], Array]) -> None:
        """`state` gives the newest point as a state of the problem, whose path may run on a smaller box."""
        if self.way != Way.PATH_IN_A_STABLER_SCHEME:  # a checkpoint's path is one of the problem's own scheme
            self.path = path
            self.on_change(self, state)

    def reach_state(self, state: Callable[[], Array]) -> None:
        self.path = None
        self.on_change(self, state)
