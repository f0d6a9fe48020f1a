"""How a reason to distrust a result reaches the user."""

import enum
import warnings
from typing import NamedTuple


class SolutionWarning(UserWarning):
    """A result did not converge, is not physical, or is inaccurate. `solution.warnings` holds the same texts.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as issued:
    ...     solution = bj.solve(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), bj.Damped(), start="free", max_steps=2)
    >>> issued[0].category is bj.SolutionWarning
    True
    """


class Grade(enum.Enum):
    """What a warning says about a result."""

    UNCONVERGED = enum.auto()
    UNPHYSICAL = enum.auto()
    OUT_OF_RANGE = enum.auto()  # of ⟨n↑n↓⟩ or the moment, which an approximation can be while its Σ and χ are causal
    ANOTHER_SOLUTION = enum.auto()
    UNSUPPORTED = enum.auto()
    INACCURATE = enum.auto()
    SHORT_TAIL = enum.auto()  # an estimate of the box's error, which means something only for the physical solution


class GradedWarning(NamedTuple):
    """One reason not to trust a solution."""

    grade: Grade
    reason: str

    @property
    def is_grave(self) -> bool:
        """Whether it rules out that the state is the physical solution of its equations."""
        return self.grade in (Grade.UNCONVERGED, Grade.UNPHYSICAL, Grade.OUT_OF_RANGE, Grade.ANOTHER_SOLUTION)

    def __str__(self) -> str:
        prefix = {
            Grade.UNCONVERGED: "not converged: ",
            Grade.UNPHYSICAL: "unphysical: ",
            Grade.OUT_OF_RANGE: "unphysical: ",
        }
        return prefix.get(self.grade, "") + self.reason


def warn(reasons: list[str]) -> None:
    """Issue each reason as a SolutionWarning. Only public functions call this, so that it points at the user's line."""
    for reason in reasons:
        warnings.warn(reason, SolutionWarning, stacklevel=3)
