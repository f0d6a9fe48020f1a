"""What the solver, the studies and storage ask of a map f[Ψ]."""

import abc
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..fixedpoint.flat import FlatMap, flat_map, flatten, unflatten
from ..fixedpoint.traits import Map
from ..runtime import InputError, Module, PyTree, Scalar, namespace, require_x64, without_compiling
from .view import View


class Unknowns(Module):
    """The base of every state Ψ. Its fields are complex arrays, or None where a scheme lacks them."""

    # The axes of each field, of which "k" and "q" run over the irreducible momenta, and "r" over the channels.
    axes: ClassVar[dict[str, tuple[str, ...]]] = {}

    def flatten(self) -> Array:
        """Return all entries as one vector, in the order of the fields."""
        return flatten(self)

    def unflatten(self, vector: Array) -> Self:
        """Return a state of this shape with the entries of `vector`."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self))
        if jnp.shape(vector) != (size,):
            raise InputError(f"the vector has shape {jnp.shape(vector)}, and this state has {size} entries")
        return unflatten(self, jnp.asarray(vector))


StateT = TypeVar("StateT", bound=Unknowns)


class Equations(Map[StateT]):
    """A holomorphic map f[Ψ], whose leaves are all the numbers that it depends on.

    A subclass supplies the map, its `template`, and the `view` from which results are read. The other methods have
    defaults that suit a map without structure, as do those of `fixedpoint.traits.Map`.
    """

    # The parameters that are fields of this class, so that `with_parameter` can set them.
    direct_parameters: ClassVar[tuple[str, ...]] = ()
    # Whether `admissible` keeps a path on its branch, so that the steps of the path can be long and rough.
    allows_long_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def template(self) -> StateT:
        """Return the solution at U = 0, or a start for it, as NumPy arrays. It gives the shapes, and must be cheap."""

    def view(self, state: StateT) -> View | None:
        """Return the state as G, Σ, W and the vertices, or None if the unknowns are of another kind."""
        return None

    def observables(self, state: StateT) -> dict[str, Array]:
        """Return what a Solution should report by name, for equations that have no view."""
        return {}

    def free_state(self) -> StateT:
        return jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, complex), self.template()))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.template()))

    @property
    def flat(self) -> FlatMap:
        """f on vectors, as the fixed-point methods take it."""
        return flat_map(self, self.template(), holomorphic=True)

    @property
    def fixed_vertex(self) -> PyTree:
        """The arrays that are held fixed."""
        return None

    def checked(self, state: object) -> StateT:
        """Return the state in complex128, or raise an error that names the field of the wrong shape."""
        require_x64()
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

    def chemical_potential(self, state: StateT) -> Scalar:
        """Return δμ, which is one of the unknowns if the density is held."""
        return 0.0

    def reduced_entries(self) -> np.ndarray:
        """Return the entries of a flat state that the paper's reduced Jacobian keeps."""
        return np.arange(self.size)

    def distance(self, state: StateT, other: StateT) -> Scalar:
        """Return the largest difference in any field, relative to the largest entry of that field in `other`."""
        return relative_distance(state, other, 1e-3)

    def interpolation_error(self, susceptibilities: np.ndarray) -> float:
        """Return the relative error from any part of the map that is computed on fewer momenta than the lattice has."""
        return 0.0

    # The methods below serve the solver and its paths.

    def with_parameter(self, name: str, value: Scalar) -> Self:
        return self.with_fields(**{name: value})

    def preconditioned(self) -> Self:
        """Return the equations as a search takes them, with any preconditioner that serves many Newton steps."""
        return self

    def to_smooth(self, state: StateT) -> StateT:
        """Change to variables that have no poles, in which a path is extrapolated."""
        return state

    def from_smooth(self, smooth: StateT) -> StateT:
        return smooth

    def resampled(self, source: "Equations", state: Unknowns) -> StateT:
        """Turn a state of `source`, which may have another box or mesh, into a start for these equations."""
        return self.checked(state)

    def at_fixed_dmu(self, state: Unknowns) -> tuple["Equations", Unknowns]:
        """Return the equations with δμ given and not unknown, and their form of the state."""
        return self, state

    def reporting_dmu(self, state: Unknowns) -> tuple["Equations", Unknowns]:
        """Return the equations and the state with δμ as its last entry, for a scheme that searches for δμ."""
        raise NotImplementedError

    def nearby_pole(self, state: StateT, further: bool = False) -> str | None:
        """Describe the pole of the map that a state lies beside, or a little `further` from. There a path can end."""
        return None

    def sign_of_another_solution(self, state: StateT) -> str | None:
        """Say why a converged state looks like the end of a wrong branch, if it does."""
        return None


@without_compiling
def relative_distance(first: PyTree, second: PyTree, least_scale: Scalar) -> Scalar:
    """Return the largest max |a − b| / max(max |b|, least_scale) among the leaves a of `first` and b of `second`."""
    xp = namespace(first, second, least_scale)
    pairs = zip(*([xp.asarray(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)), strict=True)
    return xp.max(xp.stack([xp.abs(a - b).max() / xp.maximum(xp.abs(b).max(), least_scale) for a, b in pairs]))
