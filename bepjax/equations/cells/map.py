"""f[Ψ] of RPA and FLEX, for the interaction ½ Σ v_abcd c†_a c†_b c_d c_c + ½ Σ V_R,ab n_0a n_Rb.

A two-particle function is a matrix over the pairs (ac) of the densities c†_a c_c. The channels are r = c, m, with

    D_(ac),(bd) = v_abcd,   X_(ac),(bd) = v_abdc,   U_m = X,   U_c(q) = X − 2D − 2V(q),   W_r = U_r (1 − χ⁰U_r)⁻¹.

Arrays run over (frequency or time, irreducible k, row, column). For any G, χ⁰(q, −ω) = χ⁰(−q, ω)ᵀ, and so it is with W.
Therefore only ω ≥ 0 and τ < β/2 are computed.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.cell_mesh import CellMesh
from ...brillouin.geometry import Vector
from ...matsubara.compact import CompactBasis, compact_basis
from ...matsubara.grid import Grid
from ...matsubara.indices import fermionic
from ...runtime import Module, row_by_row
from ..base import Unknowns
from ..terms import dmu_correction
from .matrices import inverse, product, screened, trace

WEIGHTS = np.array([0.5, 1.5])  # of the channels c and m in the self-energy


class CellState(Unknowns):
    """Ψ of a cell. Its matrices are over the orbitals, at the irreducible momenta.

    sigma_hartree: the static Σ over (k, a, b), less that of half-filled orbitals; None without a mean field.
    sigma: Σ̃ over (the sampled ν, k, a, b); None in RPA.
    mu_shift: μ less a first guess, which stays zero unless the filling is held.
    """

    sigma_hartree: Array | None
    sigma: Array | None
    mu_shift: Array

    axes: ClassVar[dict[str, tuple[str, ...]]] = {"sigma_hartree": ("k", "a", "b"), "sigma": ("sample", "k", "a", "b")}


class Propagators(NamedTuple):
    G: Array  # over the sampled ν
    forth: Array  # G(R, τ) over (τ < β/2, a, b, the sites…)
    back: Array  # G(−R, β − τ)


class CellMap(Module):
    hoppings: Array  # H_R over (R, a, b)
    direct: Array  # D
    exchange: Array  # X
    V: Array | None  # over (R, a, b)
    half_filled: Array  # the mean field of half-filled orbitals, over a. It does not follow the coupling
    beta: Array
    mu: Array  # a first guess, if `density` is given
    density: Array | None  # per spin and orbital
    energy: Array  # the unit: the largest of the hoppings and T
    coupling: Array  # the factor on the whole interaction, which a path raises from 0 to 1
    R: tuple[Vector, ...] = eqx.field(static=True)
    mesh: CellMesh = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    has_mean_field: bool = eqx.field(static=True)
    has_dmu: bool = eqx.field(static=True)
    is_flex: bool = eqx.field(static=True)

    def __call__(self, state: CellState) -> CellState:
        propagators = self.propagators(state)
        if not self.is_flex:
            return self.image(state, propagators.G, None)
        bubble = self.bubble(propagators)
        return self.image(state, propagators.G, self.self_energy(propagators, bubble, self.screened(bubble)))

    def image(self, state: CellState, G: Array, sigma: Array | None) -> CellState:
        """Return f[Ψ] with this Σ̃."""
        excess, shift = self.excess_density(G), 0 * state.mu_shift
        if self.density is not None:
            missing = self.density - 0.5 - self.mesh.zone.weights @ trace(excess) / excess.shape[-1]
            shift = state.mu_shift + dmu_correction(missing, self.beta, 8 * self.energy)
        return CellState(self.mean_field(excess) if self.has_mean_field else None, sigma, shift)

    @property
    def basis(self) -> CompactBasis:
        return compact_basis(self.grid.sigma, self.grid.W, is_stored=True)

    @property
    def band(self) -> Array:
        """H(k)"""
        return self.mesh.transformed(np.array(self.R), self.hoppings)

    def static_self_energy(self, state: CellState) -> Array:
        own = jnp.zeros((self.mesh.zone.size, 1, 1)) if state.sigma_hartree is None else state.sigma_hartree
        return own + jnp.diag(self.half_filled)

    def G_inverse(self, state: CellState) -> Array:
        """iν + μ − H(k) − Σ(k, ν)"""
        z = 1j * fermionic(self.basis.fermions.indices, self.beta) + self.mu + state.mu_shift
        static = z[:, None, None, None] * np.eye(len(self.half_filled)) - self.band - self.static_self_energy(state)
        return static if state.sigma is None else static - state.sigma

    def propagators(self, state: CellState) -> Propagators:
        G = inverse(self.G_inverse(state))
        early, late = jnp.split(along_first(self.basis.fermions.to_times, G) / self.beta, 2)
        mesh = self.mesh
        return Propagators(G, mesh.to_sites(early, mesh.orbitals), mesh.to_sites(late[::-1], mesh.orbitals, -1))

    def excess_density(self, G: Array) -> Array:
        """⟨c†_b c_a⟩ − ½ δ_ab = (1/β) Σ_ν G_ab, at each k."""
        return along_first(self.basis.fermions.sum_weights, G) / self.beta

    def mean_field(self, density: Array) -> Array:
        """Σ_ac = Σ_bd (2D − X)_(ac),(bd) ⟨c†_b c_d⟩ + 2 δ_ac Σ_b V_ab(q=0) n_b, less V_R,ac ⟨c†_Rc c_0a⟩ at each R."""
        mesh, (first, second) = self.mesh, np.transpose(self.mesh.pairs)
        local = mesh.mean(density, mesh.orbitals)
        sigma = (
            jnp.zeros_like(density).at[:, first, second].set((2 * self.direct - self.exchange) @ local[second, first])
        )
        if self.V is not None:
            R = np.array(self.R)
            bonds = jnp.moveaxis(mesh.to_sites(density, mesh.orbitals)[(..., *(R % mesh.shape).T)], -1, 0)
            sigma += jnp.diag(2 * self.V.sum(axis=0) @ jnp.diag(local)) - mesh.transformed(R, self.V * bonds)
        return self.coupling * sigma

    @property
    def bare(self) -> Array:
        """U_r over (r, 1, q, pair, pair)."""
        charge = jnp.broadcast_to(self.exchange - 2 * self.direct + 0j, (self.mesh.zone.size, *self.direct.shape))
        if self.V is not None:
            at = self.mesh.among_the_pairs
            charge = charge.at[:, at[:, None], at].add(-2 * self.mesh.transformed(np.array(self.R), self.V))
        return self.coupling * jnp.stack(jnp.broadcast_arrays(charge, self.exchange))[:, None]

    def bubble(self, propagators: Propagators) -> Array:
        """χ⁰_(ac),(bd)(R, τ) = G_cb(R, τ) G_da(−R, β − τ), transformed to q and the sampled ω ≥ 0."""
        (first, second), bosons = np.transpose(self.mesh.pairs), self.basis.bosons

        def at_one_time(G: tuple[Array, Array]) -> Array:
            return self.mesh.to_momenta(G[0][second[:, None], first] * G[1][second, first[:, None]])

        both = row_by_row(at_one_time, (propagators.forth, propagators.back))
        times = jnp.concatenate([both[:, 0], both[::-1, 1].mT])
        return self.beta * along_first(bosons.from_times[:, bosons.indices >= 0], times)

    def screened(self, bubble: Array) -> Array:
        """W_r over (r, ω, q, pair, pair)."""
        return screened(self.bare, bubble)

    def at_all_frequencies(self, values: Array) -> Array:
        """Add ω < 0 to χ⁰ or W, over (…, ω, q, pair, pair)."""
        negative = self.mesh.at_the_opposite(values[..., :0:-1, :, :, :], self.mesh.pairs).mT
        return jnp.concatenate([negative, values], axis=-4)

    def counted_twice(self, bubble: Array) -> Array:
        """¾ U_m χ⁰ U_m + ¼ U_l χ⁰ U_l with U_l = 2D − X: the second order that both ladders hold."""
        magnetic, local = self.coupling * self.exchange, self.coupling * (2 * self.direct - self.exchange)
        return 0.75 * product(magnetic, bubble, magnetic) + 0.25 * product(local, bubble, local)

    def self_energy(self, propagators: Propagators, bubble: Array, W: Array) -> Array:
        """Σ̃_ae(R, τ) = Σ_cd [½ (W_c − U_c) + 3/2 (W_m − U_m) − the second order counted twice]_(ac),(de) G_cd(R, τ)"""
        mesh, (first, second), (fermions, bosons) = self.mesh, np.transpose(self.mesh.pairs), self.basis
        exchanged = self.at_all_frequencies(along_first(WEIGHTS, W - self.bare) - self.counted_twice(bubble))
        of_first, of_second = (np.eye(len(mesh.atoms))[each] for each in (first, second))

        def contracted(W: Array, G: Array) -> Array:
            return jnp.einsum("ia,ij...,je->ae...", of_first, W * G[second[:, None], first], of_second)

        def at_one_time(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """Return Σ̃ at τ, and at β − τ, which follows from W(−R, β − τ) = W(R, τ)ᵀ."""
            W = mesh.to_sites(row[0], mesh.pairs)
            return mesh.to_momenta(contracted(W, row[1]))[0], mesh.to_momenta(contracted(W.swapaxes(0, 1), row[2]))[1]

        early_W = along_first(bosons.to_times[:, : len(propagators.forth)], exchanged)
        early, late = row_by_row(at_one_time, (early_W, propagators.forth, propagators.back))
        return along_first(fermions.from_times, jnp.concatenate([early, late[::-1]]))


def along_first(matrix: np.ndarray, values: Array) -> Array:
    """Apply a matrix of the compact basis, or weights, to the first axis."""
    return jnp.tensordot(matrix, values, (0, 0))
