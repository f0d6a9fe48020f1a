"""What a map may say about itself, beyond being callable. Each trait is optional, and a map has it by its method."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .parts import Parts
from .subspaces import Sector, Subspace


@runtime_checkable
class Preconditioned(Protocol):
    def preconditioner(self, state: Any) -> Callable[[Any], Any] | None:
        """A linear function ≈ (1 − J)⁻¹ on states."""


@runtime_checkable
class Reducible(Protocol):
    def reduced(self) -> Any:
        """A holomorphic map with the same fixed points on fewer unknowns, or None.

        It has `template()`, a state of its own; `lowered(state)`, which leads to those; and `lifted`, which leads back.
        """


@runtime_checkable
class Structured(Protocol):
    def jacobian_parts(self, state: Any) -> Parts | None:
        """The Jacobian of a holomorphic map, for less than a product with each column."""


@runtime_checkable
class Restricted(Protocol):
    def admissible(self, state: Any) -> Any:
        """Whether the state lies on the wanted side of the map's poles."""


@runtime_checkable
class Dimensional(Protocol):
    def natural_units(self) -> Any:
        """A state whose leaves are positive numbers: the unit in which each array is of order one."""


@runtime_checkable
class Symmetric(Protocol):
    def symmetric_subspace(self) -> Subspace | None:
        """An invariant subspace that holds the wanted solutions."""

    def sectors(self) -> list[Sector] | None:
        """Subspaces, that one among them, in which J is block triangular at any of its points."""


@runtime_checkable
class Reversible(Protocol):
    def frequency_reversal(self) -> np.ndarray:
        """For each entry, the one at the opposite frequencies, or −1 if the map never reads it."""


class Costs(NamedTuple):
    work: float = math.inf  # the size of the arrays that the map handles; a small map is not worth optimising
    krylov: int | None = None  # the most GMRES iterations that a linear solve is expected to need


@runtime_checkable
class Costed(Protocol):
    def expected_costs(self) -> Costs: ...
