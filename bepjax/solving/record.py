"""What a solve tried, and how each attempt ended. It is held in arrays, so that it passes through jit and vmap."""

import dataclasses
import enum
from typing import Any, Self

import jax
import numpy as np

from ..checks import array_module, is_traced
from ..fixedpoint.methods import Method, Newton
from ..fixedpoint.module import Module


class Way(enum.IntEnum):
    """The kinds of attempt, in the order in which they are made. Saved files hold these numbers."""

    REQUESTED_START = 0
    DEFAULT_START = 1
    GUIDED_PATH = 2
    PATH_IN_A_STABLER_SCHEME = 3
    OWN_PATH = 4
    EXACT_VALUES = 5
    GENTLER_MIXING = 6  # Stabilized() makes this one by itself, so it is recorded only where it cannot

    @property
    def is_path(self) -> bool:
        return Way.GUIDED_PATH <= self <= Way.OWN_PATH


class Outcome(enum.IntEnum):
    """From TAKEN on, the attempt is the one that gave the result."""

    NOT_NEEDED = 0
    NOT_TRACEABLE = 1
    FAILED = 2
    TAKEN = 3
    PATH_UNFINISHED = 4  # the method converged, but the path did not get to the end that would confirm it
    PATH_LEFT = 5  # the method converged elsewhere than the path ends


class JacobianPoint(enum.IntEnum):
    """Where Stabilized() took J."""

    NOWHERE = 0
    START = 1
    END_OF_PATH = 2
    OWN_VALUES = 3


WORDS: dict[type, tuple[Any, ...]] = {
    Way: (
        "the requested start",
        "the default start",
        "a path on a smaller box",
        "a path in MBE",
        "a path on the problem's own box",
        "a start from exact values",
        "a restart with gentler mixing",
    ),
    Outcome: ("not needed", "cannot run under jit or vmap", "failed", "taken", "taken", "taken"),
    JacobianPoint: (None, "the start, and again near the solution", "the end of the path", "the model's own values"),
}


def in_words(value: enum.IntEnum) -> Any:
    return WORDS[type(value)][value]


def fallback_name(method: Method) -> str:
    """The start of Way.EXACT_VALUES."""
    return "extrapolated" if isinstance(method, Newton) else "nearby"


class Record(Module):
    outcomes: Any  # one for each Way
    jacobian_point: Any
    end: Any  # as `ending.end_of` gives it

    @classmethod
    def of(cls, way: Way | None, jacobian_point: int = JacobianPoint.NOWHERE) -> Self:
        """Of one attempt, or of none."""
        outcomes = np.where(np.arange(len(Way)) == way, Outcome.TAKEN.value, Outcome.NOT_NEEDED.value)
        return cls(*jax.device_put((outcomes, np.asarray(int(jacobian_point)), np.full(2, np.nan))))

    @property
    def fell_back(self) -> Any:
        """Whether exact values took the place of a path; None where that cannot be read yet."""
        return None if is_traced(self) else np.asarray(self.outcomes)[..., Way.EXACT_VALUES] >= Outcome.TAKEN

    @property
    def attempts(self) -> dict[Way, Outcome]:
        """Those that were made, or could not be."""
        outcomes = zip(Way, map(Outcome, np.asarray(self.outcomes).tolist()), strict=True)
        return {way: outcome for way, outcome in outcomes if outcome != Outcome.NOT_NEEDED}

    @property
    def taken(self) -> Way | None:
        return next((way for way, outcome in self.attempts.items() if outcome >= Outcome.TAKEN), None)

    def with_outcome(self, way: Any, outcome: Any) -> Self:
        """If this attempt gives the result, the one that did so far has failed."""
        xp = array_module(self, way, outcome)
        old = xp.asarray(self.outcomes)
        old = xp.where((outcome >= Outcome.TAKEN.value) & (old >= Outcome.TAKEN.value), Outcome.FAILED.value, old)
        return dataclasses.replace(self, outcomes=jax.device_put(xp.where(np.arange(len(Way)) == way, outcome, old)))
