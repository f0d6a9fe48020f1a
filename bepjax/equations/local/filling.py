"""An impurity at a given density: δμ is one more unknown, and n = n_target its equation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import Equations
from ..diagnostics import Diagnostics
from ..report import Observables
from ..terms import dmu_correction, dmu_shift_for
from .interface import ImpurityEquations, local_units, thermal_energy
from .report import ReportAtDensity
from .state import State


class StateAtDensity(State):
    """dmu_shift: δμ less the model's own."""

    dmu_shift: Any = None


class AtDensity(Equations):
    """The equations `fixed`, with their δμ shifted by an unknown amount."""

    fixed: ImpurityEquations
    density: Array

    def at_fixed_dmu(self, state: StateAtDensity) -> tuple[ImpurityEquations, State]:
        fields, shift = dict(vars(state)), state.dmu_shift
        del fields["dmu_shift"]
        shifted = dataclasses.replace(self.fixed, G0_inverse=self.fixed.G0_inverse + shift, dmu=self.fixed.dmu + shift)
        return shifted, State(**fields)

    def __call__(self, state: StateAtDensity) -> StateAtDensity:
        equations, inner = self.at_fixed_dmu(state)
        shift = state.dmu_shift + dmu_correction(equations.extended(inner).G, self.density, equations.beta, 0)
        return StateAtDensity(**vars(equations(inner)), dmu_shift=shift)

    def template(self) -> StateAtDensity:
        return StateAtDensity(**vars(self.fixed.template()), dmu_shift=np.zeros((), complex))

    def natural_units(self) -> State:
        return local_units(self.template(), thermal_energy(self.fixed.beta))

    def free_state(self) -> StateAtDensity:
        shift = dmu_shift_for(self.density, self.fixed.G0_inverse, lambda G: G, self.fixed.beta)
        return dataclasses.replace(super().free_state(), dmu_shift=jnp.asarray(shift))

    def observables(self, state: StateAtDensity) -> Observables:
        equations, inner = self.at_fixed_dmu(state)
        return equations.observables(inner)

    def axes(self) -> dict[str, dict[str, Any]]:
        return self.fixed.axes()

    def reduced_entries(self) -> np.ndarray:
        return np.append(self.fixed.reduced_entries(), self.size - 1)

    def resampled(self, source: Equations, state: Any) -> StateAtDensity:
        source, state = source.at_fixed_dmu(state)
        inner = self.fixed.resampled(source, state)
        return StateAtDensity(**vars(inner), dmu_shift=source.dmu - self.fixed.dmu)  # type: ignore[attr-defined]

    @property
    def diagnostics(self) -> Diagnostics:
        return self.fixed.diagnostics

    @property
    def report(self) -> ReportAtDensity:
        return ReportAtDensity(self.fixed)

    @property
    def fixed_vertex(self) -> Any:
        return self.fixed.vertex

    def full_vertex(self, state: StateAtDensity) -> Array:
        equations, inner = self.at_fixed_dmu(state)
        return equations.full_vertex(inner)
