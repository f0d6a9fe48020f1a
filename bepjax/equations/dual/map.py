"""f[Ψ] of dual fermions (Rubtsov, Katsnelson and Lichtenstein, Phys. Rev. B 77, 033101).

g, λ₀, W₀ and F₀ are the impurity's. A tilde marks what belongs to the dual fermions. Each sum over a frequency carries
1/β, and ⟨…⟩ is the average over momenta. The parquet equations (Krien et al., Phys. Rev. B 102, 195131) have the s-wave
form factor, as MBE has on a lattice.
"""

from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Axis, Plane, lowest, middle
from ...matsubara.channels import CROSSINGS, bare, mix_crossed
from ...runtime import Module
from ..base import Unknowns
from ..lattice.impurity import ImpurityArrays
from ..lattice.parameters import LatticeParameters
from ..rows import row_by_row
from .ladders import ladder_sums
from .layout import Layout, layouts_of

# The weights α of the ladders c, m, s and t in Σ̃. Each of the three ways to pair a vertex's legs gives a family of
# ladders. The parquet sums all three. The ladder scheme sums the two particle-hole ones, or for U < 0 their images
# under the particle-hole transformation of one spin.
_PARQUET = np.array([0.5, 1.5, -0.5, -1.5])
_REPULSIVE_LADDER = np.array([0.5, 1.5, 0.0, 0.0])
_ATTRACTIVE_LADDER = np.array([0.5, 0.5, -0.5, -0.5])
SECOND_ORDER = np.array([0.25, 0.75, 0.0, 0.0])

# The changes of δμ and U, in steps of this many T, from which central differences of the impurity are taken.
NEIGHBOURS, NEIGHBOUR_STEP = ((1, 0), (-1, 0), (0, 1), (0, -1)), 0.01


class DualState(Unknowns):
    """The unknowns of dual fermions.

    sigma_limit, sigma: the dual self-energy's limit at ν → ∞, and the rest of it over (irreducible k, ν).
    crossed: in the parquet, δΓ_r = Γ_r − F₀,r over (r, ω, ν, ν′) on λ's box.
    dmu_shift: δμ less the impurity's, if the density is held round an impurity that was given.
    dmu: the δμ of impurity and lattice, if the density is held round DMFT. The solver finds it, and the map keeps it.
    """

    sigma_limit: Array
    sigma: Array
    crossed: Array | None = None
    dmu_shift: Array | None = None
    dmu: Array | None = None

    axes: ClassVar[dict[str, tuple[str, ...]]] = {"sigma": ("k", "nu"), "crossed": ("r", "omega", "nu", "nu′")}


class ImpurityThermodynamics(Module):
    """What ln Z needs of an impurity that can be solved at other values of δμ and U."""

    log_Z: Array  # less that of the bath alone
    density: Array
    double_occupancy: Array
    neighbours: list[ImpurityArrays]  # at the NEIGHBOURS


class Propagators(NamedTuple):
    """Functions of (k, ν) on G's axis."""

    dual_G: Array
    sigma: Array  # the lattice's Σ less the impurity's
    G: Array


class Ladders(NamedTuple):
    """What is needed to sum each ladder of a `Layout`, which is the first axis."""

    hedin: Array  # λ₀ over ν
    F0: Array
    Gamma: Array
    bubble: Array  # Π̃/β over (q, ν)


class DualMap(LatticeParameters):
    """The map f[Ψ] of the dual ladder or, if it `is_parquet`, of the dual parquet."""

    impurity: ImpurityArrays
    is_parquet: bool = eqx.field(static=True)
    may_attract: bool = eqx.field(static=True)  # False spares the ladder scheme its pair ladders
    reports_dmu: bool = eqx.field(static=True, default=False)  # whether the state has the field `dmu`
    # These two serve only the reading of results. Plain results obey no sum rule, and are those of early files.
    thermodynamics: ImpurityThermodynamics | None = None
    is_plain: bool = eqx.field(static=True, default=False)

    @property
    def channels(self) -> int:
        """The number of the channels c, m, s and t that enter the self-energy."""
        return 4 if self.is_parquet or self.may_attract else 2

    @property
    def layouts(self) -> list[Layout]:
        """The ladders that enter the self-energy."""
        return layouts_of(self.grid, self.channels, self.meshes)

    @property
    def channel_weights(self) -> Array:
        """α_r for those channels."""
        ladder = jnp.where(jnp.real(self.U) < 0, _ATTRACTIVE_LADDER, _REPULSIVE_LADDER)
        return (jnp.asarray(_PARQUET) if self.is_parquet else ladder)[: self.channels]

    def __call__(self, state: DualState) -> DualState:
        propagators = self.propagators(state)
        sites_G = self.zone.to_real_space(propagators.dual_G)
        sums = {layout: self.summed(self.ladders(state, sites_G, layout), layout) for layout in self.layouts}
        limit, first_order = self.first_order(sites_G[0])
        exchange = sum(self.exchange_sum(bracket, sites_G, layout) for layout, (bracket, _) in sums.items())
        sigma = first_order + self.grid.sigma.resampled(self.zone.to_momenta(cast(Array, exchange)))
        crossed = None
        if self.is_parquet:
            crossed = cast(Array, sum(self.crossed(cast(Array, Phi), layout) for layout, (_, Phi) in sums.items()))
        shift = self.next_dmu_shift(state, self.estimated_density(state, propagators.G))
        return DualState(limit, sigma, crossed, shift, self.dmu + 0j if self.reports_dmu else None)

    def estimated_density(self, state: DualState, G: Array) -> Array:
        """Estimate n without ln Z, from the density n_G of G, and the limit Σ_H of Σ, which should be U (n − ½).

        A constant c in Σ moves n_G by −κc, with κ = −Σ_ν ⟨G²⟩. Both values then agree at n = n_G − κ δ / (1 + Uκ),
        where δ = U (n_G − ½) − Σ_H. For an attraction |U| stands in the denominator, which then cannot vanish.
        """
        density, kappa = self.density_of(G), -self.grid.G.sum(self.zone.average(G**2), self.beta)
        mismatch = self.U * (density - 0.5) - self.impurity.sigma_hartree - state.sigma_limit
        return density - kappa * mismatch / (1 + jnp.where(jnp.real(self.U) < 0, -self.U, self.U) * kappa)

    def propagators(self, state: DualState) -> Propagators:
        """G̃ = G̃₀ / (1 − Σ̃ G̃₀) with G̃₀ = s (G_DMFT − g), and Σ = Σ₀ + Σ̃ / (1 + g Σ̃)."""
        g, dual_sigma = self.impurity.G, state.sigma_limit + self.grid.G.resampled(state.sigma)
        dmft_inverse = self.G0_inverse(state) - self.impurity.sigma_hartree - self.impurity.sigma
        free = self.switch * (1 / dmft_inverse - g)
        sigma = dual_sigma / (1 + g * dual_sigma)
        return Propagators(free / (1 - dual_sigma * free), sigma, 1 / (dmft_inverse - sigma))

    def impurity_W(self, bosons: Axis) -> Array:
        """W₀ over (r, ω), which is zero for triplets."""
        U_r = bare(self.U, 1)
        return jnp.pad(U_r / (1 - U_r * middle(self.impurity.P, bosons)), ((0, 1), (0, 0)))

    def impurity_hedin(self, plane: Plane) -> Array:
        """λ₀ over (r, ω, ν), which is zero for triplets."""
        return jnp.pad(middle(self.impurity.bubble_hedin, *plane), ((0, 1), (0, 0), (0, 0)))

    def ladders(self, state: DualState, sites_G: Array, layout: Layout) -> Ladders:
        """F₀ = T₀ + λ₀ W₀ λ₀, Γ = F₀ + δΓ, and the bubble of G̃, which is a product in real space."""
        grid, plane, r, row = self.grid, self.grid.hedin, layout.channel, layout.row
        used, wide = plane.in_use[row], layout.summed

        def with_infinity(vertex: Array) -> Array:
            return jnp.pad(jnp.asarray(vertex)[r, row], ((0, 0), (0, 1), (0, 1)))

        wide_hedin = self.impurity_hedin(wide)[r, row]
        hedin = jnp.pad(middle(wide_hedin, plane.fermions) * used, ((0, 0), (0, 1)), constant_values=1)
        W = self.impurity_W(plane.bosons)[r, row]
        F0 = with_infinity(cast(Array, self.impurity.T)) + hedin[:, :, None] * W[:, None, None] * hedin[:, None, :]
        Gamma = F0 if state.crossed is None else F0 + with_infinity(state.crossed)

        m, k, is_pair = layout.m[:, None], wide.indices[1][row], (r >= 2)[:, None]
        zone, sites_G = layout.mesh.zone, layout.mesh.at_sites(sites_G)
        first, second = (sites_G.T[grid.G.position(x)] for x in (np.where(is_pair, -k - 1, k), k + m))
        bubble = np.where(is_pair, 0.5, -1)[..., None] * first * second / self.beta  # over (ladder, ν, R)
        beyond = wide.fermions.centred_weights[layout.m % 2] * ~plane.slot(m, k)[2] * wide_hedin**2
        inside = middle(bubble, plane.fermions, zone.size) * used[..., None]
        bubble = jnp.concatenate([inside, jnp.sum(bubble * beyond[..., None], axis=1, keepdims=True)], axis=1)
        return Ladders(hedin, F0, Gamma, zone.to_momenta(jnp.moveaxis(bubble, 2, 0)).swapaxes(0, 1))

    def summed(self, ladders: Ladders, layout: Layout) -> tuple[Array, Array | None]:
        """Return the bracket of Σ̃ over (ladder, q, ν), and in the parquet ⟨Φ⟩ = ⟨F⟩ − Γ.

        The bracket is the diagonal of F₀ Π̃ (α F + (α₂ − α) X), where α₂ = ¼, ¾, 0, 0 gives the second order.
        X is F₀ for the ladder, and ⟨F⟩ for the parquet.
        """
        r, weights = layout.channel, layout.mesh.zone.weights if self.is_parquet else None

        def at(row: tuple[Ladders, Array, Array]) -> tuple[Array, Array | None]:
            (_, F0, Gamma, bubble), alpha, second_order = row
            F0_Y, mean_Y = ladder_sums(F0, Gamma, bubble, weights)
            X = F0 if mean_Y is None else Gamma @ mean_Y
            bracket = alpha * (F0_Y - jnp.diag(F0)) + (second_order - alpha) * bubble @ (F0.T * X)
            return bracket, None if mean_Y is None else X - Gamma

        return row_by_row(at, (ladders, self.channel_weights[r], SECOND_ORDER[r]))

    def first_order(self, local_G: Array) -> tuple[Array, Array]:
        """Σ̃(ν) = −Σ_ν′ F₀,c(0, ν, ν′) ⟨G̃(ν′)⟩. Return its limit at ν → ∞, and the rest over ν."""
        grid, columns = self.grid, self.grid.hedin.fermions
        hedin = self.impurity_hedin(Plane(Axis(1), grid.bubble))[0, 0]
        limit = -lowest(self.impurity_W(Axis(1))[0]) * grid.bubble.sum(hedin * middle(local_G, grid.bubble), self.beta)
        T = cast(Array, self.impurity.T)[0, grid.hedin.bosons.position()]
        rest = limit * (middle(hedin, columns) - 1) - T @ middle(local_G, columns) / self.beta
        return limit, grid.sigma.resampled(rest)

    @property
    def served(self) -> Axis:
        """The ν that the sum over ω serves. Its terms near ω = −ν matter, so they reach 2/3 of the largest ω."""
        return Axis(min(self.grid.sigma.size, max(2 * (self.grid.hedin.bosons.size // 3), 4)))

    def by_frequencies(self, bracket: Array, layout: Layout) -> Array:
        """Bring a bracket from (q or R, ladder, column) to (q or R, r, ω, ν), and divide it by β."""
        at = layout.places(layout.mesh.axis(self.grid.hedin.bosons).indices[:, None], self.served.indices)
        return bracket[:, at.ladder, at.column] * layout.leg_factor(self.impurity.leg_hedin, at) ** 2 / self.beta

    def exchange_sum(self, bracket: Array, sites_G: Array, layout: Layout) -> Array:
        """Σ̃(R, ν) = Σ_ω bracket(R, ω, ν) G̃(R, ν + ω) at the `served` ν, with the pair channels at −ν."""
        mesh = layout.mesh
        on_sites = self.by_frequencies(mesh.zone.to_real_space(bracket.swapaxes(0, 1)), layout)
        G = self.served.shifted(mesh.at_sites(sites_G), mesh.axis(self.grid.hedin.bosons))
        terms = jnp.sum(on_sites * G[:, None], axis=2)
        return mesh.on_all_sites(terms[:, :2].sum(axis=1) + terms[:, 2:].sum(axis=1)[:, ::-1])

    def crossed(self, mean_Phi: Array, layout: Layout) -> Array:
        """Return what these ladders add to δΓ, the sum of the crossed channels' ⟨Φ⟩."""
        plane, hedin = self.grid.hedin, self.impurity.leg_hedin
        gathered = [layout.vertex_at(mean_Phi, hedin, *to(*plane.cube), r) for to, r in CROSSINGS]
        return mix_crossed(gathered) * plane.cube_in_use
