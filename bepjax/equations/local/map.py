"""The boson-exchange equations f[Ψ]. TRILEX and SBE are MBE with λ or M held fixed.

Every function is holomorphic in Ψ, and none assumes a symmetry of Ψ.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Plane, middle, pad_to
from ...matsubara.channels import BUBBLE_OF, PH_FROM_PHX, PH_FROM_PP, PP_FROM_PH, bare, by_channel, mix
from ...matsubara.grid import Grid
from ...matsubara.indices import take
from ...matsubara.vertex_tails import HedinWindow, extend_hedin, ward_tail
from ...runtime import AnyArray, Module, for_each_matrix
from ..rows import with_bubbles
from ..terms import bubbles, crossed_exchange, crossed_M, self_energy_sum
from .state import Iterated, State
from .vertex import FixedVertex, Supplied

_LARGEST_TABLE = 20_000


class Extended(NamedTuple):
    """A state continued beyond its boxes, and the products that several equations share."""

    sigma: Array
    G: Array
    W: Array  # (r, ω′), bare part included
    bubble: Array  # (ph or pp, ω, ν)
    polarization: Array  # (r, ω)
    bubble_hedin: Array  # λ_r at the points of the bubble
    leg_hedin: Array  # λ_r(ω′, ν) for c, m, s, then λ_r(−ω′, ν + ω′) for c, m
    shifted_G: Array  # G(ν + ω′). For GW on a large box this and the bubble are empty


class LocalMap(Module):
    """The map f[Ψ] of one site: call it with a State."""

    U: Array
    beta: Array
    G0_inverse: Array
    dmu: Array  # the limit of G₀⁻¹ − iν
    vertex: FixedVertex
    grid: Grid = eqx.field(static=True)
    iterated: Iterated = eqx.field(static=True)
    dyson: str = eqx.field(static=True)
    self_energy: str = eqx.field(static=True)

    def __call__(self, state: State) -> State:
        extended = self.extended(state)
        mean_field = self.U * self.grid.G.sum(extended.G, self.beta)  # U (n − ½)
        sigma = self_energy(extended, extended.W, self.U, self)
        hartree, sigma = (None, sigma + mean_field) if self.grid.is_point else (mean_field, sigma)
        W_tilde = bosonic_dyson(extended.polarization, state.W_tilde, self.U, self.dyson)
        if not self.iterated.hedin:
            return State(hartree, sigma, W_tilde)
        hedin = 1 + hedin_from_exchange(extended, self)
        if self.vertex.lambda_U is not None:
            hedin += hedin_from_vertex(self.vertex.lambda_U, extended.bubble, self.grid.vertex_weights, self)
        if state.M is None:
            return State(hartree, sigma, W_tilde, hedin)
        lambda_U, T = self.irreducible_vertices(state.M, extended)
        hedin += hedin_from_vertex(lambda_U, extended.bubble, self.grid.M.in_use, self)
        return State(hartree, sigma, W_tilde, hedin, bethe_salpeter(T, state.M, self.M_box_bubble(extended)))

    def extended(self, state: State) -> Extended:
        grid = self.grid
        sigma = _overlay(grid.G.resampled(state.sigma), self.vertex.outer_sigma)
        hartree = jnp.zeros(()) if state.sigma_hartree is None else state.sigma_hartree
        G = 1 / (self.G0_inverse - hartree - sigma)
        W = bare(self.U, 1) + _overlay(grid.transfer.resampled(state.W_tilde), self.vertex.outer_W)
        hedin = self.vertex.hedin if state.hedin is None else state.hedin
        if hedin is None:
            bubble_hedin, leg_hedin = jnp.ones((3, 1, 1)), jnp.ones((3, grid.transfer.size, grid.legs.size))
            if grid.W.size * grid.bubble.size > _LARGEST_TABLE:
                return Extended(sigma, G, W, G[:0], plain_polarization(G, self), bubble_hedin, leg_hedin, G[:0])
        else:
            level = self.dmu - hartree
            ward = ward_hedin(sigma, level, grid.bubble_window, self)
            bubble_hedin = extend_hedin(hedin, grid.bubble_window, by_channel(ward, 3))
            bubble_hedin = _overlay(bubble_hedin, self.vertex.outer_bubble_hedin)
            ward = ward_hedin(sigma, level, grid.leg_window, self)
            with_mirrored = jnp.concatenate([hedin, hedin[:2, ::-1]])
            leg_hedin = extend_hedin(
                with_mirrored, grid.leg_window, jnp.where(np.arange(5)[:, None, None] == 2, ward[1], ward[0])
            )
            leg_hedin = _overlay(leg_hedin, self.vertex.outer_leg_hedin)
        bubble = bubbles(G, grid.bubble_window.m, grid.bubble_window.k, grid)
        P = polarization(bubble_hedin, bubble, self)
        return Extended(sigma, G, W, bubble, P, bubble_hedin, leg_hedin, grid.legs.shifted(G, grid.transfer))

    def irreducible_vertices(self, M: Array, extended: Extended) -> tuple[Array, Array]:
        """Λ^U = Λ̃ + Σ_r M_r and T_r = Λ^U_r + Σ_crossed (∇ − U), on M's box."""
        lambda_U = sum_over_channels(M, self.grid)
        if self.vertex.lambda_tilde is not None:
            lambda_U += self.vertex.lambda_tilde
        used = self.grid.M.cube_in_use
        T = lambda_U + crossed_exchange(extended.leg_hedin, extended.W, self.U, self.grid.crossings)
        return lambda_U * used, T * used

    def M_box_bubble(self, extended: Extended) -> Array:
        """Return Π_r / β on M's box, r = c, m, s, t."""
        return by_channel(middle(extended.bubble, *self.grid.M) * self.grid.M.in_use / self.beta, 4)


def _overlay(tail: Array, supplied: Supplied | None) -> Array:
    return tail if supplied is None else jnp.where(supplied.mask, supplied.values, tail)


def ward_hedin(sigma: Array, level: Array, window: HedinWindow, equations: LocalMap) -> Array:
    """Evaluate `ward_tail` on the rows of a window that lie beyond λ's box. `sigma` is Σ̃ on G's axis."""
    grid = equations.grid
    beyond = ~grid.hedin.bosons.holds(window.m[:, 0])
    m, k = window.m[beyond, :1], window.k[beyond]
    return ward_tail(lambda index: grid.G.take(sigma, index), m, k, equations.beta, level)


def polarization(hedin: Array, bubble: Array, equations: LocalMap) -> Array:
    """P_r(ω) = (1/β) Σ_ν λ_r(ω, ν) Π_r(ω, ν)"""
    grid = equations.grid
    return hedin * by_channel(bubble * grid.bubble_weights, 3) @ np.ones(grid.bubble.size) / equations.beta


def plain_polarization(G: Array, equations: LocalMap) -> Array:
    """Compute `polarization` for λ = 1, one ω at a time."""
    grid = equations.grid
    weights = jnp.asarray(grid.bubble.centred_weights)
    P = with_bubbles(
        lambda bubble, odd: bubble[0] @ weights[odd], G[None], Plane(grid.W, grid.bubble), grid.W.indices % 2
    )
    return P.T[BUBBLE_OF[:3]] / equations.beta


def bosonic_dyson(P: Array, W_tilde: Array, U: Array, form: str) -> Array:
    """W_r = U_r / (1 − U_r P_r), or recursively W_r = U_r + U_r P_r W_r. Returns W_r − U_r."""
    U_r = bare(U, 1)
    return U_r * P * (U_r / (1 - U_r * P) if form == "inverse" else U_r + W_tilde)


def self_energy(extended: Extended, W: Array, U: Array, equations: LocalMap, weights: AnyArray | None = None) -> Array:
    """Compute Σ̃ by `self_energy_sum`. It is linear in W and U together, so W/U and 1 give Σ̃/U.

    `weights` are those of the bosons, if `extended` holds only some.
    """
    grid = equations.grid
    plain, weights = extended.shifted_G.size == 0, grid.transfer.weights if weights is None else weights
    hedin = jnp.ones((3, 1, 1)) if plain else middle(extended.leg_hedin, grid.sigma)

    def summed_with_G(bracket: Array) -> Array:
        if plain:
            return grid.sigma.convolution((bracket[:, 0] * weights)[::-1], extended.G)
        return jnp.matmul(weights, bracket * middle(extended.shifted_G, grid.sigma))

    return self_energy_sum(
        lambda r: W[r, :, None] * hedin[r] - bare(U)[r],
        lambda: U * equations.U * grid.transfer.resampled(extended.polarization[1])[:, None],
        summed_with_G,
        equations.self_energy,
        equations.U,
        equations.beta,
    )


def hedin_from_exchange(extended: Extended, equations: LocalMap, weights: AnyArray | None = None) -> Array:
    """Return the part of λ̃_r(ω, ν) = (1/β) Σ_ν″ Π_r(ω, ν″) T_r(ω, ν″, ν) that comes from the crossed ∇ − U.

    With A_r(ω′, ν) = G(ν + ω′) λ_r(ω′, ν), a boson ω′ that passes between the legs a and b gives
    Σ_ω′ A_r(ω′, a) W_r(ω′) A_r(ω′, b). That is a product of matrices, so T is never formed.
    """
    grid, G = equations.grid, extended.shifted_G
    A = extended.leg_hedin * G
    weights = (grid.transfer.weights if weights is None else weights)[:, None] / equations.beta
    emitted = jnp.concatenate([A[:3] * extended.W[:, :, None], G[None]]) * weights
    parallel = jnp.einsum("rwa,rwb->rab", emitted, jnp.concatenate([A[:3], G[None]]))
    parallel = parallel[:3] - bare(equations.U, 2) * parallel[3]
    absorbed = jnp.concatenate([A[3:], G[None]])[:, ::-1]
    opposite = jnp.einsum("rwa,rwb->rab", jnp.concatenate([emitted[:2], emitted[3:]]), absorbed)
    opposite = opposite[:2] - bare(equations.U, 2)[:2] * opposite[2]
    particle_hole = -mix(PH_FROM_PHX, parallel[:2]) - mix(PH_FROM_PP, parallel[2:, ::-1, ::-1])
    singlet = mix(PP_FROM_PH[:1], opposite)  # its two crossings are equal, which cancels the ½ in Π_pp
    ph_pairs, pp_pairs = grid.leg_pairs
    return jnp.concatenate([take(particle_hole.reshape(2, -1), ph_pairs), take(singlet.reshape(1, -1), pp_pairs)])


def hedin_from_vertex(lambda_U: Array, bubble: Array, weights: np.ndarray, equations: LocalMap) -> Array:
    """(1/β) Σ_ν″ Π_r(ω, ν″) Λ^U_r(ω, ν″, ν), on λ's box."""
    weighted = by_channel(middle(bubble, *weights.shape) * weights / equations.beta, 3)
    return pad_to(jnp.einsum("rwk,rwkn->rwn", weighted, lambda_U[:3]), *equations.grid.hedin)


def sum_over_channels(M: Array, grid: Grid) -> Array:
    """Return M of each channel plus M of its two crossed channels, which is zero beyond its box."""
    return M + crossed_M(M, grid.crossings)


def bethe_salpeter(T: Array, M: Array, bubble: Array) -> Array:
    """M = T Π T − ½ (M Π T + T Π M), as products of matrices in ν for each r and ω. `bubble` is Π/β."""
    used = Plane.of(M.shape[1], M.shape[2]).cube_in_use
    half = (T - M * used) / 2
    return (half * bubble[..., None, :]) @ T + (T * bubble[..., None, :]) @ half


def inverted_bethe_salpeter(T: Array, bubble: Array) -> Array:
    """M = (1 + TΠ)⁻¹ TΠT, for each r and ω. `bubble` is Π/β."""
    kernel = T * bubble[..., None, :]
    return for_each_matrix(jnp.linalg.solve, jnp.eye(T.shape[-1]) + kernel, kernel @ T)
