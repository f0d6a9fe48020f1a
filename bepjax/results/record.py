"""What a solve tried, and how each attempt ended. It is held in arrays, so that it passes through jit and vmap."""

import enum
from collections.abc import Mapping
from typing import Self

import jax
import numpy as np
from jax import Array

from ..fixedpoint.methods import Method, Newton
from ..runtime import AnyArray, Module, if_readable, namespace

EXACT_STARTS = "nearby", "extrapolated", "exact"
NO_END = np.full(2, np.nan)  # `Record.end` unless a path has ended short of its target


class Strategy(enum.IntEnum):
    """The kinds of attempt, in the order in which they are made. Saved files hold these numbers."""

    REQUESTED_START = 0
    DEFAULT_START = 1
    COARSE_PATH = 2
    PATH_IN_A_STABLER_SCHEME = 3
    OWN_PATH = 4
    EXACT_VALUES = 5
    GENTLER_MIXING = 6  # Stabilized() makes this one by itself, so it is recorded only where it cannot

    @property
    def is_path(self) -> bool:
        return Strategy.COARSE_PATH <= self <= Strategy.OWN_PATH

    @property
    def words(self) -> str:
        return (
            "the requested start",
            "the default start",
            "a path on a smaller box",
            "a path in MBE",
            "a path on the problem's own box",
            "a start from exact values",
            "a restart with gentler mixing",
        )[self]


class Outcome(enum.IntEnum):
    """How an attempt ended. TAKEN and the values after it mark the attempt that gave the result."""

    NOT_NEEDED = 0
    NOT_TRACEABLE = 1
    FAILED = 2
    TAKEN = 3
    PATH_UNFINISHED = 4  # the method converged, but the path did not get to the end that would confirm it
    PATH_LEFT = 5  # the method converged elsewhere than the path ends

    @property
    def words(self) -> str:
        return ("not needed", "cannot run under jit or vmap", "failed", "taken")[min(self, Outcome.TAKEN)]


class JacobianPoint(enum.IntEnum):
    """Where Stabilized() took J."""

    NOWHERE = 0
    START = 1
    END_OF_PATH = 2
    OWN_VALUES = 3

    @property
    def words(self) -> str | None:
        return (None, "the start, and again near the solution", "the end of the path", "the model's own values")[self]


def fallback_start(method: Method) -> str:
    """Return the name of the start that Strategy.EXACT_VALUES uses."""
    return "extrapolated" if isinstance(method, Newton) else "nearby"


class Record(Module):
    """The attempts of one solve."""

    outcomes: Array  # an Outcome for each Strategy
    jacobian_point: Array  # a JacobianPoint
    end: Array  # where a path has ended short of its target, and the fold just ahead of that; or NaN

    @classmethod
    def of(
        cls, outcomes: Mapping[Strategy, int | AnyArray], jacobian_point: int | AnyArray = 0, end: AnyArray = NO_END
    ) -> Self:
        """Record these attempts. The others were not needed."""
        xp = namespace(list(outcomes.values()), jacobian_point, end)
        each = xp.stack([xp.asarray(outcomes.get(strategy, Outcome.NOT_NEEDED.value), int) for strategy in Strategy])
        return cls(*jax.device_put((each, xp.asarray(jacobian_point, int), end)))

    @property
    def fell_back(self) -> np.ndarray | None:
        """Whether exact values took the place of a path, or None where that cannot be read yet."""
        return if_readable(lambda own: np.asarray(own)[..., Strategy.EXACT_VALUES] >= Outcome.TAKEN, self.outcomes)

    @property
    def attempts(self) -> dict[Strategy, Outcome]:
        """The attempts that were made, or could not be."""
        outcomes = zip(Strategy, map(Outcome, np.asarray(self.outcomes).tolist()), strict=True)
        return {strategy: outcome for strategy, outcome in outcomes if outcome != Outcome.NOT_NEEDED}

    @property
    def taken(self) -> Strategy | None:
        """The attempt that gave the result."""
        return next((strategy for strategy, outcome in self.attempts.items() if outcome >= Outcome.TAKEN), None)
