"""What the solver, the studies and storage ask of a map f[Ψ]."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import InputError
from ..fixedpoint.flat import FlatMap, flat_map, flatten, unflatten
from ..fixedpoint.module import Module
from .diagnostics import Diagnostics
from .report import Observables, Report


class Unknowns(Module):
    """The base of every state Ψ. Its fields are complex arrays, or None where a scheme lacks them."""

    def flatten(self) -> Array:
        """All entries as one vector, in the order of the fields."""
        return flatten(self)

    def unflatten(self, vector: Array) -> Self:
        """A state of this shape with the entries of `vector`."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self))
        if jnp.shape(vector) != (size,):
            raise InputError(f"the vector has shape {jnp.shape(vector)}, and this state has {size} entries")
        return unflatten(self, jnp.asarray(vector))


class Equations(Module):
    """A holomorphic map f[Ψ], whose leaves are all the numbers that it depends on.

    A subclass supplies the three abstract methods. The others have defaults that suit a map without structure.
    It may add any of `fixedpoint.traits`. Judging a state is left to `diagnostics`, and printing it to `report`.
    """

    # Whether `admissible` keeps a path on its branch, so that its steps can be long and rough.
    fenced: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, state: Any) -> Any:
        """f[Ψ]"""

    @abc.abstractmethod
    def template(self) -> Any:
        """The solution at U = 0, or a start for it, as NumPy arrays. It gives the shapes, so it must be cheap."""

    @abc.abstractmethod
    def observables(self, state: Any) -> Observables:
        """What a Solution reports, by name. It must be differentiable."""

    def free_state(self) -> Any:
        return jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, complex), self.template()))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.template()))

    @property
    def flat(self) -> FlatMap:
        """f on vectors, as the fixed-point methods take it."""
        return flat_map(self, self.template(), holomorphic=True)

    def checked(self, state: Any) -> Any:
        """The state in complex128, or an error that names the field of the wrong shape."""
        template = self.template()
        if type(state) is not type(template):
            raise InputError(
                f"expected a {type(template).__name__}, not {type(state).__name__}; "
                "psi.unflatten(vector) makes one of a vector"
            )
        for name, like in vars(template).items():
            expected, found = (jax.tree.map(np.shape, value) for value in (like, getattr(state, name)))
            if found != expected:
                raise InputError(
                    f"the state has the wrong shape for this problem: {name} is {found} and should be {expected}"
                )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.complex128), state)

    def axes(self) -> dict[str, dict[str, Any]]:
        """For each array of a state, the coordinates along its axes, by name."""
        return {}

    def reduced_entries(self) -> np.ndarray:
        """The entries of a flat state that the reduced Jacobian keeps."""
        return np.arange(self.size)

    def to_smooth(self, state: Any) -> Any:
        """The state in variables that have no poles, in which a path is extrapolated."""
        return state

    def from_smooth(self, smooth: Any) -> Any:
        return smooth

    def resampled(self, source: "Equations", state: Any) -> Any:
        """A start for these equations from a solution of `source`."""
        return state

    def reduced(self) -> Any:
        """Equations with the same solutions and fewer unknowns, if there are any. See `traits.Reducible`."""
        return None

    def at_fixed_dmu(self, state: Any) -> tuple["Equations", Any]:
        """The same equations with δμ given and not unknown, and their form of the state."""
        return self, state

    def admissible(self, state: Any) -> Any:
        """False beyond a pole of the map that the physical solution never crosses. A path does not step there."""
        return True

    def complexified(self, state: Any) -> Any:
        """A start for the complex branch that lies past the end of a real one."""
        return jax.tree.map(lambda leaf: leaf * (1 + 0.1j), state)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self)

    @property
    def report(self) -> Report:
        return Report(self)

    @property
    def fixed_vertex(self) -> Any:
        """The arrays that are held fixed."""
        return None

    def full_vertex(self, state: Any) -> Array:
        """F_r for r = c, m, s, t."""
        raise InputError("this model does not give its full vertex")
