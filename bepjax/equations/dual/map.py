"""f[Ψ] of dual fermions (Rubtsov, Katsnelson and Lichtenstein, Phys. Rev. B 77, 033101).

g, λ₀, W₀ and F₀ are those of each site's impurity. A tilde marks what belongs to the dual fermions, whose functions are
matrices over the sites of the cell. Each sum over a frequency carries 1/β, and ⟨…⟩ is the average over momenta. The
parquet equations (Krien et al., Phys. Rev. B 102, 195131) are for one site, and have the s-wave form factor.
"""

from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.bonds import Bonds, CellBonds, as_diagonal, diagonal_of
from ...brillouin.geometry import Vector
from ...matsubara.axes import Axis, Plane, middle
from ...matsubara.channels import BARE, CROSSINGS, mix_crossed
from ...runtime import row_by_row
from ..base import Unknowns
from ..cells.matrices import inverse
from ..lattice.impurity import ImpurityArrays
from ..lattice.parameters import LatticeParameters
from .ladders import ladder_sums
from .layout import Layout, layouts_of
from .sites import ImpurityThermodynamics, inverted, times, unit_like

# The weights α of the ladders c, m, s and t in Σ̃. Each of the three ways to pair a vertex's legs gives a family of
# ladders. The parquet sums all three. The ladder scheme sums the two particle-hole ones, or for U < 0 their images
# under the particle-hole transformation of one spin.
_PARQUET = np.array([0.5, 1.5, -0.5, -1.5])
_REPULSIVE_LADDER = np.array([0.5, 1.5, 0.0, 0.0])
_ATTRACTIVE_LADDER = np.array([0.5, 0.5, -0.5, -0.5])
SECOND_ORDER = np.array([0.25, 0.75, 0.0, 0.0])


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


class CellDualState(DualState):
    """A cell's unknowns have axes over its sites, and its dmu is μ."""

    axes: ClassVar[dict[str, tuple[str, ...]]] = {"sigma_limit": ("a",), "sigma": ("k", "a", "b", "nu")}


class Propagators(NamedTuple):
    """Functions of (k, a, b, ν) on G's axis."""

    dual_sigma: Array
    dual_G: Array
    sigma: Array  # the lattice's Σ less the impurities'
    G: Array


class Ladders(NamedTuple):
    """What is needed to sum each ladder of a `Layout`, which is the first axis."""

    hedin: Array  # λ₀ over (a, ν)
    F0: Array
    Gamma: Array
    bubble: Array  # Π̃/β over (q, a, b, ν)


class DualMap(LatticeParameters):
    """The map f[Ψ] of the dual ladder or, if it `is_parquet`, of the dual parquet.

    U, the levels and the impurity's arrays have a first axis over the sites. For a cell, dmu is μ.
    """

    impurity: ImpurityArrays
    levels: Array  # ε + U/2 in a cell, and zero for one band
    bonds: Bonds = eqx.field(static=True)
    correlated: Vector = eqx.field(static=True)  # the sites that have a vertex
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
    def attracts(self) -> Array:
        return jnp.real(self.U).sum() < 0

    @property
    def channel_weights(self) -> Array:
        """α_r for those channels."""
        ladder = jnp.where(self.attracts, _ATTRACTIVE_LADDER, _REPULSIVE_LADDER)
        return (jnp.asarray(_PARQUET) if self.is_parquet else ladder)[: self.channels]

    def __call__(self, state: DualState) -> DualState:
        propagators = self.propagators(state)
        own, sites_G = self.correlated_part(self.bonds.of_fermions().to_real_space(propagators.dual_G))
        sums = {layout: own.summed(own.ladders(state, sites_G, layout), layout) for layout in self.layouts}
        limit, first_order = own.first_order(sites_G)
        exchange = sum(own.exchange_sum(bracket, sites_G, layout) for layout, (bracket, _) in sums.items())
        sigma = as_diagonal(first_order) + self.grid.sigma.resampled(own.bonds.to_momenta(cast(Array, exchange)))
        if own is not self:
            rows = np.eye(self.bonds.count)[[*self.correlated]]
            limit, sigma = limit @ rows, jnp.einsum("kcdn,ca,db->kabn", sigma, rows, rows)
        crossed = None
        if self.is_parquet:
            crossed = cast(Array, sum(self.crossed(cast(Array, Phi), layout) for layout, (_, Phi) in sums.items()))
        shift = self.next_dmu_shift(state, self.estimated_densities(state, propagators.G).mean())
        limit, sigma = limit.reshape(state.sigma_limit.shape), sigma.reshape(state.sigma.shape)
        return type(state)(limit, sigma, crossed, shift, self.dmu + 0j if self.reports_dmu else None)

    @property
    def is_of_a_cell(self) -> bool:
        return isinstance(self.bonds, CellBonds)

    @property
    def squared_width(self) -> Array:
        return self.bonds.squared_width(self.hoppings)

    def correlated_part(self, sites_G: Array) -> tuple[Self, Array]:
        """Return the map and G̃ without the sites that have no vertex."""
        if len(at := np.array(self.correlated)) == self.bonds.count:
            return self, sites_G
        U, impurity = jax.tree.map(lambda each: each[at], (self.U, self.impurity))
        return self.with_fields(U=U, impurity=impurity, bonds=self.bonds.among(self.correlated)), sites_G[:, at][
            :, :, at
        ]

    def densities_and_response(self, G: Array) -> tuple[Array, Array]:
        """Return n_a = ½ + Σ_ν ⟨G_aa⟩, and κ_ab = −Σ_ν ⟨G_ab G_ba⟩. A constant c in Σ moves n by −κc."""
        kappa = -self.grid.G.sum(self.zone.average(G * G.swapaxes(1, 2)), self.beta)
        return 0.5 + self.grid.G.sum(
            self.bonds.local(G), self.beta
        ), self.bonds.symmetriser @ kappa @ self.bonds.symmetriser

    def estimated_densities(self, state: DualState, G: Array) -> Array:
        """Estimate n without ln Z, from the density n_G of G, and the limit Σ_H of Σ, which should be U (n − ½).

        With a constant in Σ, both values agree at n = n_G − κ (1 + Uκ)⁻¹ δ, where δ = U (n_G − ½) − Σ_H. For an
        attraction |U| stands in the bracket, which then cannot vanish.
        """
        density, kappa = self.densities_and_response(G)
        mismatch = self.U * (density - 0.5) - self.impurity.sigma_hartree - state.sigma_limit
        size = jnp.where(jnp.real(self.U) < 0, -self.U, self.U)
        return density - kappa @ inverse(np.eye(len(kappa)) + size[:, None] * kappa) @ mismatch

    def dmft_inverse(self, state: DualState) -> Array:
        """1/G_DMFT = iν + δμ − H(k) − Σ₀"""
        static = self.chemical_potential(state) - self.levels - self.impurity.sigma_hartree
        local = 1j * self.grid.G.nu(self.beta) + static[:, None] - self.impurity.sigma
        return as_diagonal(local) - self.bonds.band(self.hoppings)[..., None]

    def propagators(self, state: DualState) -> Propagators:
        """G̃ = G̃₀ (1 − Σ̃ G̃₀)⁻¹ with G̃₀ = s (G_DMFT − g), and Σ = Σ₀ + Σ̃ (1 + g Σ̃)⁻¹."""
        g, dmft_inverse = self.impurity.G, self.dmft_inverse(state)
        rest = self.grid.G.resampled(state.sigma).reshape(dmft_inverse.shape)
        dual_sigma, unit = as_diagonal(state.sigma_limit.reshape(-1, 1)) + rest, unit_like(rest)
        free = self.switch * (inverted(dmft_inverse) - as_diagonal(g))
        sigma = times(dual_sigma, inverted(unit + g[:, None] * dual_sigma))
        dual_G = times(free, inverted(unit - times(dual_sigma, free)))
        return Propagators(dual_sigma, dual_G, sigma, inverted(dmft_inverse - sigma))

    @property
    def bare(self) -> Array:
        """U_r over (a, r, 1)."""
        return self.U[:, None, None] * BARE[:, None]

    def impurity_W(self, bosons: Axis) -> Array:
        """W₀ over (r, ω, a), which is zero for triplets."""
        W = self.bare / (1 - self.bare * middle(self.impurity.P, bosons))
        return jnp.pad(jnp.moveaxis(W, 0, 2), ((0, 1), (0, 0), (0, 0)))

    def impurity_hedin(self, plane: Plane) -> Array:
        """λ₀ over (r, ω, a, ν), which is zero for triplets."""
        return jnp.pad(jnp.moveaxis(middle(self.impurity.bubble_hedin, *plane), 0, 2), ((0, 1), *[(0, 0)] * 3))

    def ladders(self, state: DualState, sites_G: Array, layout: Layout) -> Ladders:
        """F₀ = T₀ + λ₀ W₀ λ₀ and Γ = F₀ + δΓ. The bubble is a product in real space:

        Π̃_ab(R) = −G̃_ab(R, ν) G̃_ba(−R, ν + ω), and for pairs ½ G̃_ab(R, −ν) G̃_ab(R, ν + ω).
        """
        grid, plane, r, row = self.grid, self.grid.hedin, layout.channel, layout.row
        used, wide, one_more = plane.in_use[row][:, None], layout.summed, ((0, 0), (0, 0), (0, 1))

        def with_infinity(vertex: Array) -> Array:
            return jnp.pad(jnp.moveaxis(vertex, 0, 2)[r, row], (*one_more, (0, 1)))

        wide_hedin = self.impurity_hedin(wide)[r, row]
        hedin = jnp.pad(middle(wide_hedin, plane.fermions) * used, one_more, constant_values=1)
        W = self.impurity_W(plane.bosons)[r, row]
        F0 = with_infinity(cast(Array, self.impurity.T)) + hedin[..., None] * W[..., None, None] * hedin[:, :, None]
        Gamma = F0 if state.crossed is None else F0 + with_infinity(state.crossed[None])

        m, k, is_pair = layout.m[:, None], wide.indices[1][row], (r >= 2)[:, None]
        bonds, sites_G = self.bonds.on(layout.mesh.zone), layout.mesh.at_sites(sites_G)
        first, second = (grid.G.take(sites_G, x) for x in (np.where(is_pair, -k - 1, k), k + m))
        bubble = np.where(is_pair, 0.5, -1) * first * bonds.reversed(second, ~is_pair) / self.beta
        beyond = wide.fermions.centred_weights[layout.m % 2] * ~plane.slot(m, k)[2]  # over (ladder, ν)
        legs = wide_hedin.swapaxes(0, 1)
        at_infinity = jnp.sum(bubble * (beyond * legs[:, None] * legs), axis=-1, keepdims=True)
        bubble = jnp.concatenate([middle(bubble, plane.fermions) * used[:, 0], at_infinity], axis=-1)
        return Ladders(hedin, F0, Gamma, jnp.moveaxis(bonds.to_momenta(bubble), 3, 0))

    def summed(self, ladders: Ladders, layout: Layout) -> tuple[Array, Array | None]:
        """Return the bracket of Σ̃ over (q, a, b, ladder, ν), and in the parquet ⟨Φ⟩ = ⟨F⟩ − Γ.

        The bracket is F₀ Π̃ (α F + (α₂ − α) X) at ν = ν′, where α₂ = ¼, ¾, 0, 0 gives the second order.
        X is F₀ for the ladder, and ⟨F⟩ for the parquet.
        """
        r, weights = layout.channel, layout.mesh.zone.weights if self.is_parquet else None

        def at(row: tuple[Ladders, Array, Array]) -> tuple[Array, Array | None]:
            (_, F0, Gamma, bubble), alpha, second_order = row
            F0_Y, mean_Y = ladder_sums(F0, Gamma, bubble, weights)
            X = F0 if mean_Y is None else Gamma @ mean_Y[0, :, 0]
            F0_bubble_X = jnp.einsum("qabu,abuv->qabv", bubble, F0.mT[:, None] * X)
            bracket = alpha * (F0_Y - as_diagonal(jnp.diagonal(F0, 0, 1, 2))) + (second_order - alpha) * F0_bubble_X
            return bracket, None if mean_Y is None else (X - Gamma)[0]

        bracket, mean_Phi = row_by_row(at, (ladders, self.channel_weights[r], SECOND_ORDER[r]))
        return jnp.moveaxis(bracket, 0, 3), mean_Phi

    def first_order(self, sites_G: Array) -> tuple[Array, Array]:
        """Σ̃_aa(ν) = −Σ_ν′ F₀,c(0, ν, ν′) ⟨G̃_aa(ν′)⟩. Return its limit at ν → ∞ over a, and the rest over (a, ν)."""
        grid, columns, local_G = self.grid, self.grid.hedin.fermions, diagonal_of(sites_G[0])
        hedin = self.impurity_hedin(Plane(Axis(1), grid.bubble))[0, 0]
        limit = -self.impurity_W(Axis(1))[0, 0] * grid.bubble.sum(hedin * middle(local_G, grid.bubble), self.beta)
        T = cast(Array, self.impurity.T)[:, 0, grid.hedin.bosons.position()]
        rest = (
            limit[:, None] * (middle(hedin, columns) - 1)
            - jnp.sum(T * middle(local_G, columns)[:, None], -1) / self.beta
        )
        return limit, grid.sigma.resampled(rest)

    @property
    def served(self) -> Axis:
        """The ν that the sum over ω serves. Its terms near ω = −ν matter, so they reach 2/3 of the largest ω."""
        return Axis(min(self.grid.sigma.size, max(2 * (self.grid.hedin.bosons.size // 3), 4)))

    def by_frequencies(self, bracket: Array, layout: Layout) -> Array:
        """Bring a bracket from (q or R, a, b, ladder, column) to (q or R, a, b, r, ω, ν), and divide it by β."""
        at = layout.places(layout.mesh.axis(self.grid.hedin.bosons).indices[:, None], self.served.indices)
        leg = layout.leg_factor(self.impurity.leg_hedin, at)
        return bracket[..., at.ladder, at.column] * (leg[:, None] * leg / self.beta)

    def exchange_sum(self, bracket: Array, sites_G: Array, layout: Layout) -> Array:
        """Σ̃_ab(R, ν) = Σ_ω bracket_ab(R, ω, ν) G̃_ab(R, ν + ω) at the `served` ν. Pairs have G̃_ba(−R), and give −ν.

        In c and m, the ladder at −ω is that at ω on the reversed bond.
        """
        mesh, bosons = layout.mesh, layout.mesh.axis(self.grid.hedin.bosons)
        bonds, is_pair = self.bonds.on(mesh.zone), (np.arange(layout.channels) >= 2)[:, None, None]
        on_bonds = self.by_frequencies(bonds.to_real_space(bracket), layout)
        on_bonds = bonds.reversed(on_bonds, ~is_pair & (bosons.indices < 0)[:, None])
        G = bonds.reversed(self.served.shifted(mesh.at_sites(sites_G), bosons)[:, :, :, None], is_pair)
        terms = jnp.sum(on_bonds * G, axis=4)
        return mesh.on_all_sites(terms[..., :2, :].sum(axis=3) + terms[..., 2:, ::-1].sum(axis=3))

    def crossed(self, mean_Phi: Array, layout: Layout) -> Array:
        """Return what these ladders add to δΓ, the sum of the crossed channels' ⟨Φ⟩."""
        plane, hedin = self.grid.hedin, self.impurity.leg_hedin
        gathered = [layout.vertex_at(mean_Phi, hedin, *to(*plane.cube), r)[0, 0] for to, r in CROSSINGS]
        return mix_crossed(gathered) * plane.cube_in_use
