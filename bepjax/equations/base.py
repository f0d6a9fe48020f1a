"""What the solver, the studies, storage and the command ask of a set of equations."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import InputError, array_module
from ..fixedpoint.flat import FlatMap, flat_map, flatten, unflatten

Observables = dict[str, Array]


class Concern(enum.Enum):
    UNCONVERGED = enum.auto()
    UNPHYSICAL = enum.auto()
    ANOTHER_SOLUTION = enum.auto()
    INACCURATE = enum.auto()
    SHORT_TAIL = enum.auto()  # an estimate that means something only for the physical solution


class Finding(NamedTuple):
    """One reason not to trust a solution."""

    concern: Concern
    reason: str

    @property
    def is_of_accuracy(self) -> bool:
        """Whether the state may still be the right solution of its equations."""
        return self.concern in (Concern.INACCURATE, Concern.SHORT_TAIL)

    def __str__(self) -> str:
        prefix = {Concern.UNCONVERGED: "not converged: ", Concern.UNPHYSICAL: "unphysical: "}
        return prefix.get(self.concern, "") + self.reason


class Unknowns(eqx.Module):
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


class Equations(eqx.Module):
    """A holomorphic map f[Ψ], whose leaves are all the numbers that it depends on.

    A subclass supplies the three abstract methods. The others have defaults that suit a map without structure.
    `fixedpoint` also uses the members `preconditioner`, `symmetric_subspace` and `reversal` where they exist.
    """

    # The headings of a sweep's table, and the key of `summary` under each.
    columns: ClassVar[dict[str, str]] = {}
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

    def at_fixed_dmu(self, state: Any) -> tuple["Equations", Any]:
        """The same equations with δμ given and not unknown, and their form of the state."""
        return self, state

    def admissible(self, state: Any) -> Any:
        """False beyond a pole of the map that the physical solution never crosses. A path does not step there."""
        return True

    def astray(self, state: Any) -> bool:
        """Whether a solution looks like the end of a wrong branch, so that the model's second guide is worth a try."""
        return False

    def distance(self, state: Any, other: Any) -> Any:
        """The largest difference in any field, relative to the largest entry of that field in `other`."""
        return relative_distance(state, other, 1e-3)

    def complexified(self, state: Any) -> Any:
        """A start for the complex branch that lies past the end of a real one."""
        return jax.tree.map(lambda leaf: leaf * (1 + 0.1j), state)

    def box_findings(self, dmu: Any = None) -> list[Finding]:
        """What is wrong with the box whatever the state, at the equations' own δμ or at the one that was found."""
        return []

    def findings(self, state: Any, observables: Observables) -> list[Finding]:
        """What is wrong with a state, converged or not."""
        return []

    def settling(self, observables: Observables) -> np.ndarray:
        """The numbers by which a box is judged."""
        names = "quasiparticle_weight", "density", "double_occupancy"
        return np.concatenate([np.ravel(observables[name]) for name in names if name in observables])

    def summary(self, state: Any, observables: Observables) -> dict[str, Any]:
        """The main results as plain numbers."""
        return {name: value.item() for name, value in observables.items() if value.ndim == 0}

    def describe(self, summary: dict[str, Any]) -> list[str]:
        """The summary as lines of text."""
        return [", ".join(f"{name} = {pretty(value)}" for name, value in summary.items())]

    @property
    def fixed_vertex(self) -> Any:
        """The arrays that are held fixed."""
        return None

    def lowest_frequency_values(self, state: Any, omega: int = 0) -> dict[str, Any]:
        """Σ_H, and Σ̃, W̃ and λ at ω = 0 and ν = πT. In MBE also M at ν = ν′ = πT and the bosonic index `omega`."""
        raise InputError("this model has no Σ, W and λ")

    def full_vertex(self, state: Any) -> Array:
        """F_r for r = c, m, s, t."""
        raise InputError("this model does not give its full vertex")


def relative_distance(first: Any, second: Any, least_scale: Any) -> Any:
    xp = array_module(first, second, least_scale)
    pairs = zip(*([xp.asarray(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)), strict=True)
    return xp.max(xp.stack([xp.abs(a - b).max() / xp.maximum(xp.abs(b).max(), least_scale) for a, b in pairs]))


def pretty(value: complex) -> str:
    """Six decimals, without a part that rounds to zero."""
    real, imag = round(value.real, 6) + 0.0, round(value.imag, 6) + 0.0
    if imag == 0:
        return f"{real:.6f}"
    return f"{imag:+.6f}i" if real == 0 else f"{real:.6f}{imag:+.6f}i"
