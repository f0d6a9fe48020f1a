"""What a problem, the solver, storage and the command ask of a model."""

import abc
import copy
import dataclasses
from collections.abc import Collection
from typing import Any, ClassVar, Self

from jax import Array

from ..checks import InputError, array_module, is_traced, parameter, require_choice
from ..equations.base import Equations
from ..equations.settings import Settings
from ..fixedpoint.module import Module
from ..matsubara.box import Box


class Model(Module):
    """A Hamiltonian and a temperature. A subclass supplies `equations`, and overrides what else differs.

    Its constructor takes each of `parameters` by keyword, and passes it through `checks.parameter`.
    """

    U: Array
    dmu: Array
    beta: Array

    # What `replace`, sweeps and fits can change.
    parameters: ClassVar[tuple[str, ...]] = ("U", "dmu", "beta")
    has_box: ClassVar[bool] = True  # False for a model without frequencies
    default_self_energy: ClassVar[str] = "cm"
    # The command's flags that `from_flags` takes. A model without any cannot be named by --model.
    flags: ClassVar[tuple[str, ...]] = ("U", "dmu", "beta")

    @abc.abstractmethod
    def equations(self, settings: Settings) -> Equations: ...

    @property
    def closed_form(self) -> bool:
        """Whether `exact_state` and the exact vertex are known at every value of the parameters."""
        return False

    def updated(self, equations: Equations, settings: Settings, changed: Collection[str]) -> Equations:
        """The equations of this model, given those from before the parameters `changed` were replaced."""
        return self.equations(settings)

    def follows_its_parameters(self, settings: Settings) -> bool:
        """Whether the equations are sure to depend on nothing else, such as a value that a user's function holds."""
        return self.closed_form and settings.given_vertex is None

    def settings(self, choices: Settings) -> Settings:
        """A problem's arguments, checked, with this model's defaults in place of None."""
        if choices.given_vertex is not None:
            raise InputError(f"{type(self).__name__} cannot take {type(choices.given_vertex).__name__} as its vertex")
        vertex = choices.vertex or self.default_vertex
        if vertex == "dmft":
            self.embedding()
        if vertex == "exact" and not self.has_exact_state:
            raise InputError(
                f"{type(self).__name__} has no exact vertex; use vertex='perturbative', bj.fit_bath, or measured data"
            )
        box, self_energy = (
            choices.box or self.default_box(choices.scheme),
            choices.self_energy or self.default_self_energy,
        )
        return dataclasses.replace(choices, vertex=vertex, box=box, self_energy=self_energy)

    def completed(self, settings: Settings) -> tuple[Self, Settings]:
        """The model and settings as a problem keeps them, with whatever the one supplies to the other."""
        if settings.density is not None:
            raise InputError(f"the density of {type(self).__name__} cannot be held")
        return self, settings

    @property
    def tolerated_deviation(self) -> float:
        """The largest `Solution.deviation` that the box, or the noise of measured values, can excuse."""
        return 1e-3

    def doubts(self, settings: Settings) -> list[str]:
        """What is known to be wrong with the input, whatever the solution."""
        return []

    def summary(self, settings: Settings) -> dict[str, Any]:
        """Plain values that say how good the input is."""
        return {}

    def with_other_noise(self, settings: Settings) -> list[tuple[Self, Settings]]:
        """The problems that the same measurement of the input might have given."""
        return []

    def wants_a_settled_mesh(self, asked: bool) -> bool:
        """Whether a solve should enlarge the lattice, given whether it was `asked` to."""
        if asked:
            raise InputError(f"L='auto' needs a lattice, not {type(self).__name__}")
        return False

    def embedding(self) -> Any:
        """What DMFT reads of a lattice."""
        raise InputError(f"DMFT needs a lattice, such as SquareLattice(U=4, beta=4), not {type(self).__name__}")

    def default_box(self, scheme: str) -> Box | None:
        return None

    @property
    def has_exact_state(self) -> bool:
        return False

    @property
    def default_vertex(self) -> str:
        return "exact" if self.has_exact_state else "perturbative"

    def unit(self, name: str) -> Any:
        """The change of a parameter over which the solution changes notably. It sets the steps of continuation."""
        beta = array_module(self.beta).asarray(self.beta)
        return beta / 4 if name == "beta" else 1 / beta

    def exact_state(self, settings: Settings) -> Any:
        """The exact or measured values of the iterated quantities."""
        raise InputError(f"{type(self).__name__} has no exact solution")

    def value(self, name: str) -> Array:
        """A parameter, as the real number that `replace` takes."""
        if (value := getattr(self, name)) is None:
            raise InputError(f"this model was not given by its {name}")
        return array_module(value).asarray(value).real

    def replace(self, **parameters: Any) -> Self:
        """The same model with other values of its parameters, such as U, dmu or beta."""
        for name in parameters:
            require_choice("parameter", name, self.parameters)
        return self._with({name: self._checked(name, value) for name, value in parameters.items()})

    def continued(self, name: str, value: Array) -> Self:
        """The analytic continuation to a complex value of one parameter. Nothing is checked."""
        return self._with({name: value})

    def _with(self, fields: dict[str, Any]) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def _checked(self, name: str, value: Any) -> Array:
        return parameter(name, value)

    def stored(self, settings: Settings) -> dict[str, Any]:
        """The model as nested dictionaries of arrays, numbers and text."""
        return {name: getattr(self, name) for name in self.parameters}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: stored[name] for name in cls.parameters})

    def stored_vertex(self, vertex: Any) -> dict[str, Any]:
        """A given vertex, in the form of `stored`."""
        raise InputError(f"the vertex of this {type(self).__name__} cannot be saved")

    def vertex_from_stored(self, stored: dict[str, Any]) -> Any:
        raise InputError(f"{type(self).__name__} takes no stored vertex")

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        """From those of `flags` that the user gave."""
        return cls(**flags)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.U, Array) or self.U.ndim:
            return super().__repr__()
        values = ", ".join(
            f"{name}={getattr(self, name).item():g}" for name in self.parameters if getattr(self, name) is not None
        )
        return f"{type(self).__name__}({values})"
