"""What every model has: parameters that can be replaced, and a form for files and for the command."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..matsubara.grid import Grid
from ..runtime import InputError, Module, Scalar, array_module, is_traced, parameter, require_choice

Stored = dict[str, Any]  # nested dictionaries of arrays, numbers and text


class Model(Module):
    """A Hamiltonian and a temperature.

    The constructor of a subclass takes each of `parameters` by keyword, and passes it through `runtime.parameter`.
    """

    U: Array
    dmu: Array
    beta: Array

    # What `replace`, sweeps and fits can change.
    parameters: ClassVar[tuple[str, ...]] = ("U", "dmu", "beta")
    # The command's flags that `from_flags` takes. A model without any cannot be named by --model.
    flags: ClassVar[tuple[str, ...]] = ("U", "dmu", "beta")
    has_box: ClassVar[bool] = True  # False for a model without frequencies
    is_cell: ClassVar[bool] = False  # True for a lattice with several orbitals, complex hoppings or V
    default_self_energy: ClassVar[str] = "cm"
    is_large: ClassVar[bool] = False  # True if the device and its memory decide how many solves vmap runs side by side

    @property
    def has_exact_state(self) -> bool:
        """Whether its self-energy and vertices are known, exactly or by measurement."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether its self-energy and vertices are known at every value of the parameters."""
        return False

    @property
    def default_vertex(self) -> str:
        return "exact" if self.has_exact_state else "perturbative"

    @property
    def holds_a_function(self) -> bool:
        """Whether it holds a user's function, which may depend on values that are no leaves of the model."""
        return False

    @property
    def tolerated_deviation(self) -> float:
        """The largest `Solution.deviation` that the box, or the noise of measured values, can excuse."""
        return 1e-3

    def warnings(self, with_vertex: bool = False) -> list[str]:
        """List what is known to be wrong with the model, and if its own vertex is used, with that vertex."""
        return []

    def summary(self) -> dict[str, Any]:
        """Return plain values that say how good the model's bath is, if that was fitted."""
        return {}

    def kind(self) -> Hashable:
        """Return all that defines the Hamiltonian besides its numbers."""
        return jax.tree.structure(self)

    def unit(self, name: str) -> Scalar:
        """Return the change of a parameter over which the solution changes notably. It sets the steps of a path."""
        beta = array_module(self.beta).asarray(self.beta)
        if name == "density":
            return np.asarray(0.05)
        return beta / 4 if name == "beta" else 1 / beta

    def largest_energy(self) -> Scalar:
        """Return the energy past which a frequency box must reach, which for a site is |U|/2 + |δμ|."""
        xp = array_module(self.U, self.dmu)
        return xp.abs(xp.asarray(self.U)) / 2 + xp.abs(xp.asarray(self.dmu))

    def value(self, name: str) -> Array:
        """Return a parameter as the real number that `replace` takes."""
        if (value := getattr(self, name)) is None:
            raise InputError(f"this model was not given by its {name}")
        return array_module(value).asarray(value).real

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return the same model with other values of its parameters, such as U, dmu or beta."""
        for name in parameters:
            require_choice("parameter", name, self.parameters)
        return self.with_fields(**{name: self._checked(name, value) for name, value in parameters.items()})

    def continued(self, name: str, value: Scalar) -> Self:
        """Return the analytic continuation to a complex value of one parameter. Nothing is checked."""
        return self.with_fields(**{name: value})

    def _checked(self, name: str, value: ArrayLike) -> Array:
        return parameter(name, value)

    def stored(self, grid: Grid) -> Stored:
        """Return the model as a file holds it. A function of frequency is stored as its values on the grid."""
        return {name: getattr(self, name) for name in self.parameters}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        return cls(**{name: stored[name] for name in cls.parameters})

    @classmethod
    def from_flags(cls, **flags: Any) -> "Model":
        """Build the model from those of its `flags` that the user gave."""
        return cls(**flags)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.U, Array) or self.U.ndim:
            return super().__repr__()
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _arguments(self) -> list[str]:
        values = {name: getattr(self, name) for name in self.parameters}
        return [f"{name}={value.item():g}" for name, value in values.items() if value is not None]
