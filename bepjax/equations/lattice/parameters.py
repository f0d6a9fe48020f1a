"""What every map of a lattice has: the Hamiltonian, the mesh and the box, and a δμ that may hold the density."""

from typing import Protocol, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import Zone
from ...matsubara.grid import Grid
from ...runtime import Module
from ..terms import dmu_correction
from .meshes import VertexMesh, interpolation_error


class HasDmuShift(Protocol):
    @property
    def dmu_shift(self) -> Array | None: ...


class LatticeParameters(Module):
    U: Array
    beta: Array
    hoppings: Array  # h_R of each shell
    dmu: Array  # a first guess, if `density` is given
    density: Array | None
    switch: Array  # s, which leads from the impurity (s = 0) to the lattice (s = 1)
    zone: Zone = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    meshes: tuple[VertexMesh, ...] = eqx.field(static=True)

    def chemical_potential(self, state: HasDmuShift) -> Array:
        return self.dmu if state.dmu_shift is None else self.dmu + state.dmu_shift

    def G0_inverse(self, state: HasDmuShift) -> Array:
        """iν + δμ − ε_k over (k, ν)."""
        energies = self.zone.dispersion(self.hoppings)[:, None]
        return 1j * self.grid.G.nu(self.beta) + self.chemical_potential(state) - energies

    def interpolation_error(self, susceptibilities: np.ndarray) -> float:
        return interpolation_error(self.meshes, susceptibilities)

    def density_of(self, G: Array) -> Array:
        """n = ½ + (1/β) Σ_ν ⟨G⟩, for G over (k, ν)."""
        return 0.5 + self.grid.G.sum(self.zone.average(G), self.beta)

    @property
    def squared_width(self) -> Array:
        return self.zone.geometry.counts @ self.hoppings**2

    def next_dmu_shift(self, state: HasDmuShift, density: Array) -> Array | None:
        """Move δμ from a value that gives this density towards the value that gives the density that is held."""
        if self.density is None:
            return None
        bandwidth = 4 * jnp.sqrt(self.squared_width + 4e-12 / self.beta**2)
        return cast(Array, state.dmu_shift) + dmu_correction(self.density - density, self.beta, bandwidth)
