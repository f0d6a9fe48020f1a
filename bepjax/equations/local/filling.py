"""An impurity at a given density: δμ is one more unknown, and n = n_target its equation."""

import dataclasses
from typing import ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import Scalar
from ..base import Equations, Unknowns
from ..terms import dmu_correction, dmu_shift_for, thermal_energy
from ..view import View
from .equations import LocalEquations, local_units
from .state import State
from .vertex import FixedVertex
from .view import site_view


class StateAtDensity(State):
    """A state with one more unknown, `dmu_shift`: δμ less the model's own."""

    dmu_shift: Array = eqx.field(kw_only=True)


class AtDensity(Equations[StateAtDensity]):
    """The equations `fixed`, with their δμ shifted by an unknown amount."""

    fixed: LocalEquations
    density: Array

    direct_parameters: ClassVar[tuple[str, ...]] = ("U",)

    def at_fixed_dmu(self, state: Unknowns) -> tuple[LocalEquations, State]:
        fields = dict(vars(state))
        shift = fields.pop("dmu_shift")
        shifted = dataclasses.replace(self.fixed, G0_inverse=self.fixed.G0_inverse + shift, dmu=self.fixed.dmu + shift)
        return shifted, State(**fields)

    def __call__(self, state: StateAtDensity) -> StateAtDensity:
        equations, inner = self.at_fixed_dmu(state)
        missing = self.density - 0.5 - equations.grid.G.sum(equations.extended(inner).G, equations.beta)
        shift = state.dmu_shift + dmu_correction(missing, equations.beta, 0)
        return StateAtDensity(**vars(equations(inner)), dmu_shift=shift)

    def template(self) -> StateAtDensity:
        return StateAtDensity(**vars(self.fixed.template()), dmu_shift=cast(Array, np.zeros((), complex)))

    def natural_units(self) -> StateAtDensity:
        return local_units(self.template(), thermal_energy(self.fixed.beta))

    def free_state(self) -> StateAtDensity:
        shift = dmu_shift_for(self.density, self.fixed.G0_inverse, lambda G: G, self.fixed.beta)
        return dataclasses.replace(super().free_state(), dmu_shift=jnp.asarray(shift))

    def view(self, state: StateAtDensity) -> View:
        return site_view(*self.at_fixed_dmu(state))

    def chemical_potential(self, state: StateAtDensity) -> Array:
        return self.fixed.dmu + state.dmu_shift

    def distance(self, state: StateAtDensity, other: StateAtDensity) -> Scalar:
        return self.fixed.distance(state, other)

    def with_parameter(self, name: str, value: Scalar) -> Self:
        return self.with_fields(fixed=self.fixed.with_parameter(name, value))

    def reduced_entries(self) -> np.ndarray:
        return np.append(self.fixed.reduced_entries(), self.size - 1)

    def resampled(self, source: Equations, state: Unknowns) -> StateAtDensity:
        inner = self.fixed.resampled(source, state)
        return StateAtDensity(**vars(inner), dmu_shift=jnp.asarray(source.chemical_potential(state) - self.fixed.dmu))

    @property
    def fixed_vertex(self) -> FixedVertex:
        return self.fixed.vertex
