"""The map of dual fermions, with all that the solver and the results ask of it."""

import math
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import in_pi
from ...matsubara.axes import cut_or_padded
from ...matsubara.channels import CHANNEL_NAMES, CHANNELS
from ...matsubara.grid import Grid
from ...runtime import InputError, for_each_matrix, namespace, rarely_run
from ..base import Equations, Unknowns
from ..cells.matrices import has_positive_spectrum
from ..lattice.impurity import ImpurityArrays
from ..lattice.meshes import VertexMesh
from ..terms import band_energy
from ..view import CellView, View
from .cell_view import dual_cell_view
from .ladders import denominator
from .layout import Layout
from .map import CellDualState, DualMap, DualState
from .view import dual_view

_AT_A_POLE = 0.02
_MANY_ENTRIES = 5e5  # of all ladders


class DualEquations(DualMap, Equations[DualState]):
    direct_parameters: ClassVar[tuple[str, ...]] = ("dmu", "switch")
    allows_long_steps: ClassVar[bool] = True

    def template(self) -> DualState:
        """Return the state of DMFT, whose dual self-energy vanishes."""

        def zeros(*shape: int) -> Array:
            return cast(Array, np.broadcast_to(0j, shape))

        crossed = zeros(4, *self.grid.hedin.cube_shape) if self.is_parquet else None
        shift, dmu = None if self.density is None else zeros(), zeros() if self.reports_dmu else None
        return DualState(zeros(), zeros(self.zone.size, self.grid.sigma.size), crossed, shift, dmu)

    def free_state(self) -> DualState:
        free = super().free_state()
        return cast(DualState, self.reporting_dmu(free)[1]) if self.reports_dmu else free

    def at_fixed_dmu(self, state: Unknowns) -> tuple[Equations, Unknowns]:
        return self.with_fields(reports_dmu=False), state.with_fields(dmu=None)

    def reporting_dmu(self, state: Unknowns) -> tuple[Equations, Unknowns]:
        return self.with_fields(reports_dmu=True), state.with_fields(dmu=namespace(self.dmu).asarray(self.dmu, complex))

    def natural_units(self) -> DualState:
        return jax.tree.map(lambda _: band_energy(self.hoppings, self.beta), self.template())

    def longest_krylov_space(self) -> int:
        return 48

    def is_large(self) -> bool:
        sizes = (len(each.m) * each.mesh.zone.size * (len(self.correlated) * each.size) ** 2 for each in self.layouts)
        return sum(sizes) > _MANY_ENTRIES

    def preconditioned(self) -> "DualEquations":
        """Leave out what only the results read, so that a search and a derivative share their code."""
        return self.with_fields(thermodynamics=None)

    def view(self, state: DualState) -> View:
        return dual_view(self, state)

    @property
    def fixed_vertex(self) -> ImpurityArrays:
        return jax.tree.map(lambda each: each[0], self.impurity)

    def static_denominators(self, state: DualState) -> Array:
        """Return 1 − Π̃ Γ at ω = 0 over (r, q, row, column). It is 1 in a channel that does not enter Σ."""
        own, sites_G = self.correlated_part(self.bonds.of_fermions().to_real_space(self.propagators(state).dual_G))
        ladders = own.ladders(state, sites_G, Layout(self.grid, self.channels, VertexMesh(self.zone, self.zone, 0, 0)))
        enters = (self.channel_weights != 0)[:, None, None, None, None]
        return jax.vmap(denominator)(ladders.Gamma, ladders.bubble * enters)

    def admissible(self, state: DualState) -> Array:
        """Tell whether every static ladder is still on the impurity's side of its pole, where det(1 − Π̃ Γ) > 0."""
        signs, _ = for_each_matrix(jnp.linalg.slogdet, self.static_denominators(state))
        return jnp.all(signs.real > 0)

    def nearby_pole(self, state: DualState, further: bool = False) -> str | None:
        matrices = np.asarray(_static_denominators(self, state))
        if not np.isfinite(matrices).all():
            return None
        gaps = np.abs(np.linalg.eigvals(matrices)).min(axis=-1)
        r, q = np.unravel_index(np.argmin(gaps), gaps.shape)
        if gaps[r, q] >= _AT_A_POLE:
            return None
        where = in_pi(self.zone.k[q])
        return f"there is a {CHANNEL_NAMES[r]} instability, where χ_{CHANNELS[r]} diverges at q = {where}"

    def resampled(self, source: Equations, state: Unknowns) -> DualState:
        if not (isinstance(source, DualEquations) and isinstance(state, DualState)):
            raise InputError("only a solution of a dual scheme can start a dual scheme")
        if len(source.zone.shape) != len(self.zone.shape):
            raise InputError("a lattice in another number of dimensions cannot start this one")
        if type(source) is not type(self) or source.bonds.count != self.bonds.count:
            raise InputError("only a solution for the same sites in a cell can start this one")
        return _resampled(source, state, self)


class CellDualEquations(DualEquations):
    """The same map for a cell."""

    has_dmu: bool = eqx.field(static=True, default=False)

    direct_parameters: ClassVar[tuple[str, ...]] = ("switch",)

    def template(self) -> DualState:
        one, sites = super().template(), self.bonds.count
        sigma = np.broadcast_to(0j, (self.zone.size, sites, sites, self.grid.sigma.size))
        return CellDualState(*cast(list, [np.zeros(sites, complex), sigma, None, one.dmu_shift, one.dmu]))

    def view(self, state: DualState) -> CellView:  # type: ignore[override]
        return dual_cell_view(self, state, self.has_dmu)

    @property
    def fixed_vertex(self) -> ImpurityArrays:
        return self.impurity

    def admissible(self, state: DualState) -> Array:
        """Alike sites can take two eigenvalues through zero at once, which a determinant would miss."""
        return has_positive_spectrum(self.static_denominators(state))


_static_denominators = rarely_run(DualEquations.static_denominators)


@rarely_run
def _resampled(source: DualEquations, state: DualState, target: DualEquations) -> DualState:
    """Interpolate in the momenta by Fourier series. Frequencies keep their index, so another β should not be far."""
    grid, crossed = target.grid, target.template().crossed
    sigma = grid.sigma.resampled(source.bonds.of_fermions().series(state.sigma, target.bonds))
    if crossed is not None and state.crossed is not None:
        crossed = cut_or_padded(state.crossed, grid.hedin.cube_shape) * grid.hedin.cube_in_use
    shift = None if target.density is None else source.chemical_potential(state) - target.dmu + 0j
    return type(state)(state.sigma_limit, sigma, crossed, shift, target.dmu + 0j if target.reports_dmu else None)


def peak_bytes(grid: Grid, momenta: int, is_parquet: bool, share: float = 1.0, sites: int = 1, cells: int = 0) -> float:
    """Estimate the peak memory of a solve with its compilation, if this `share` of the ladders is computed.

    With several `sites`, the bubbles are formed on all `cells` of the mesh.
    """
    rows, columns = grid.hedin.shape
    ladders = share * rows * (columns + 1) ** 2 * (12 if is_parquet else 1.5)
    local = 12 * grid.W.size * grid.bubble.size + 260 * math.prod(grid.hedin.cube_shape)
    on_bonds = momenta * (ladders + 50 * grid.G.size) + 20 * cells * rows * columns
    return 5e8 + 16.0 * (sites**2 * on_bonds + sites * local)
