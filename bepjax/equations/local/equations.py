"""The map of one site, with all that the solver and the results ask of it."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fixedpoint.parts import Parts
from ...fixedpoint.subspaces import Sector, Subspace
from ...matsubara.axes import middle
from ...matsubara.channels import bare
from ...matsubara.grid import Grid
from ...runtime import InputError, Scalar, namespace, without_compiling
from ..base import Equations, StateT, Unknowns, relative_distance
from ..terms import thermal_energy
from ..view import View
from . import symmetry
from .jacobian import jacobian_parts
from .map import LocalMap, inverted_bethe_salpeter
from .resampling import resampled
from .state import Iterated, State, state_shapes
from .vertex import FixedVertex
from .view import site_view


def local_template(grid: Grid, iterated: Iterated) -> State:
    """Return the state with λ = 1 and everything else zero."""
    shapes = state_shapes(grid, iterated).items()
    fields: dict = {k: None if shape is None else np.broadcast_to(complex(k == "hedin"), shape) for k, shape in shapes}
    return State(**fields)


def local_units(like: StateT, energy: Scalar) -> StateT:
    """Return the natural unit of each field: λ is a number, and all else an energy."""
    return jax.tree.map_with_path(lambda path, _: 1.0 if path[0].name == "hedin" else energy, like)


class LocalEquations(LocalMap, Equations[State]):
    """The map of one site. On its own it serves the zero-point model, where every sum has one term."""

    symmetric: bool = eqx.field(static=True)  # whether the fixed vertex is known to have the exact symmetries

    direct_parameters: ClassVar[tuple[str, ...]] = ("U",)

    def template(self) -> State:
        return local_template(self.grid, self.iterated)

    def natural_units(self) -> State:
        return local_units(self.template(), thermal_energy(self.beta))

    def reduced_entries(self) -> np.ndarray:
        return symmetry.reduced_entries(self.grid, self.iterated)

    def _screening(self, W_tilde: Array) -> Array:
        """Return W_r / U_r over the frequencies of λ."""
        return 1 + middle(W_tilde, self.grid.hedin.bosons)[..., None] / bare(jnp.where(self.U == 0, 1, self.U), 2)

    def to_smooth(self, state: State) -> State:
        """Change λ and M, which have poles if the vertex is exact, to λ W/U and T, which have none."""
        if self.vertex.lambda_U is None or state.hedin is None:
            return state
        T = None if state.M is None else self.irreducible_vertices(state.M, self.extended(state))[1]
        return dataclasses.replace(state, hedin=state.hedin * self._screening(state.W_tilde), M=T)

    def from_smooth(self, smooth: State) -> State:
        if self.vertex.lambda_U is None or smooth.hedin is None:
            return smooth
        state = dataclasses.replace(smooth, hedin=smooth.hedin / self._screening(smooth.W_tilde))
        if smooth.M is None:
            return state
        return dataclasses.replace(state, M=inverted_bethe_salpeter(smooth.M, self.M_box_bubble(self.extended(state))))

    def resampled(self, source: Equations, state: Unknowns) -> State:
        source, state = source.at_fixed_dmu(state)
        if not (type(source) is type(self) and isinstance(source, LocalEquations) and isinstance(state, State)):
            raise InputError("solutions of the zero-point model, an impurity and a lattice cannot start each other")
        if (source.grid, source.iterated) == (self.grid, self.iterated):
            return state
        return resampled(source, state, self, self.free_state())

    def view(self, state: State) -> View:
        return site_view(self, state)

    def chemical_potential(self, state: State) -> Array:
        return self.dmu

    @without_compiling
    def distance(self, state: State, other: State) -> Scalar:
        """Compare two states. Σ counts as a whole, since Σ_H alone vanishes at half filling."""
        xp, states = namespace(self, state, other), (state, other)
        parts = [(s.sigma + (0 if s.sigma_hartree is None else s.sigma_hartree), s.W_tilde, s.M) for s in states]
        energies = relative_distance(parts[0], parts[1], 1e-3 * thermal_energy(self.beta))
        return energies if state.hedin is None else xp.maximum(energies, relative_distance(state.hedin, other.hedin, 1))

    @property
    def fixed_vertex(self) -> FixedVertex:
        return self.vertex


class ImpurityEquations(LocalEquations):
    """The map of one site on a box of Matsubara frequencies, with the symmetries and structure that a box has."""

    def symmetric_subspace(self) -> Subspace | None:
        return symmetry.symmetric_subspace(self.grid, self.iterated) if self.symmetric else None

    def sectors(self) -> list[Sector] | None:
        return symmetry.sectors(self.grid, self.iterated) if self.symmetric else None

    def frequency_reversal(self) -> np.ndarray:
        return symmetry.reversal(self.grid, self.iterated)

    def jacobian_parts(self, state: State) -> Parts | None:
        """Build the Jacobian from the map's stages, except in TRILEX, which has too few unknowns to gain."""
        return None if state.hedin is None else jacobian_parts(self, state)
