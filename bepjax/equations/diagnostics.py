"""What can be said against a state, or for it, without knowing the answer."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ..checks import array_module
from .report import Observables


class Concern(enum.Enum):
    UNCONVERGED = enum.auto()
    UNPHYSICAL = enum.auto()
    ANOTHER_SOLUTION = enum.auto()
    UNSUPPORTED = enum.auto()
    INACCURATE = enum.auto()
    SHORT_TAIL = enum.auto()  # an estimate that means something only for the physical solution


class Finding(NamedTuple):
    """One reason not to trust a solution."""

    concern: Concern
    reason: str

    @property
    def is_grave(self) -> bool:
        """Whether it rules out that the state is the physical solution of its equations."""
        return self.concern in (Concern.UNCONVERGED, Concern.UNPHYSICAL, Concern.ANOTHER_SOLUTION)

    def __str__(self) -> str:
        prefix = {Concern.UNCONVERGED: "not converged: ", Concern.UNPHYSICAL: "unphysical: "}
        return prefix.get(self.concern, "") + self.reason


class Identity(NamedTuple):
    """One that the physical solution obeys if the vertex is exact, and by how much a state misses it."""

    name: str
    violation: float
    tolerated: float


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """The defaults find nothing."""

    equations: Any

    def findings(self, state: Any, observables: Observables) -> list[Finding]:
        """What is wrong with a state, converged or not."""
        return []

    def box_findings(self, dmu: Any = None) -> list[Finding]:
        """What is wrong with the box whatever the state, at the equations' own δμ or at the one that was found."""
        return []

    def signs_of_another_solution(self, state: Any) -> list[Finding]:
        """Why a converged state looks like the end of a wrong branch."""
        return []

    def singularity(self, state: Any) -> str | None:
        """The pole that a state lies beside, in words."""
        return None

    def identities(self, state: Any, observables: Observables) -> list[Identity]:
        return []

    def distance(self, state: Any, other: Any) -> Any:
        """The largest difference in any field, relative to the largest entry of that field in `other`."""
        return relative_distance(state, other, 1e-3)

    def settling(self, observables: Observables) -> np.ndarray:
        """The numbers by which a box is judged."""
        names = "quasiparticle_weight", "density", "double_occupancy"
        return np.concatenate([np.ravel(observables[name]) for name in names if name in observables])

    def mesh_settling(self, observables: Observables) -> np.ndarray:
        """Those by which a lattice's size is judged."""
        raise NotImplementedError


def relative_distance(first: Any, second: Any, least_scale: Any) -> Any:
    xp = array_module(first, second, least_scale)
    pairs = zip(*([xp.asarray(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)), strict=True)
    return xp.max(xp.stack([xp.abs(a - b).max() / xp.maximum(xp.abs(b).max(), least_scale) for a, b in pairs]))
