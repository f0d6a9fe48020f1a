"""What a map may say about itself, beyond being callable."""

import abc
from collections.abc import Callable
from typing import Generic

import numpy as np

from ..runtime import Flag, Module, PyTree, T
from .parts import Parts
from .subspaces import Sector, Subspace


class Map(Module, Generic[T]):
    """A function from states to states. The defaults of the other methods suit a map without structure."""

    @abc.abstractmethod
    def __call__(self, state: T) -> T: ...

    def preconditioner(self, state: T) -> Callable[[T], T] | None:
        """Return a linear function ≈ (1 − J)⁻¹ on states, for Newton's method and for derivatives."""
        return None

    def admissible(self, state: T) -> Flag:
        """Return False beyond a pole of the map that the wanted solution never crosses. No step goes there."""
        return True

    def longest_krylov_space(self) -> int:
        """Return the most GMRES iterations that a linear solve is expected to need."""
        return 1000

    def is_large(self) -> bool:
        """Tell whether even a first search runs long enough for optimised code to pay."""
        return False

    # Only a holomorphic map may override what follows.

    def natural_units(self) -> T | None:
        """Return a state whose leaves are positive numbers: the unit in which each array is of order one."""
        return None

    def reduced(self) -> "ReducedMap | None":
        """Return a map with the same fixed points and fewer unknowns."""
        return None

    def jacobian_parts(self, state: T) -> Parts | None:
        """Build the Jacobian from the map's structure, which is cheaper than a product with each column."""
        return None

    def symmetric_subspace(self) -> Subspace | None:
        """Return an invariant subspace that holds the wanted solutions."""
        return None

    def sectors(self) -> list[Sector] | None:
        """Return subspaces, the symmetric one among them, in which J is block triangular at any symmetric state."""
        return None

    def frequency_reversal(self) -> np.ndarray | None:
        """Return, for each entry, the one at the opposite frequencies, or −1 if the map never reads it."""
        return None


class ReducedMap(Map[T]):
    """A map on fewer unknowns, with the way to and from the states of the whole map."""

    @abc.abstractmethod
    def template(self) -> T:
        """Return a state of the right shapes."""

    @abc.abstractmethod
    def lowered(self, state: PyTree) -> T: ...

    @abc.abstractmethod
    def lifted(self, state: T) -> PyTree: ...


class UsersMap(Map):
    """Any function. If it is an Equinox module, it may have the methods `preconditioner` and `admissible`."""

    function: Callable

    def __call__(self, state: PyTree) -> PyTree:
        return self.function(state)

    def preconditioner(self, state: PyTree) -> Callable | None:
        return self.function.preconditioner(state) if hasattr(self.function, "preconditioner") else None

    def admissible(self, state: PyTree) -> Flag:
        return self.function.admissible(state) if hasattr(self.function, "admissible") else True
