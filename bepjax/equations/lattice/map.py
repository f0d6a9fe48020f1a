"""f[Ψ] on a lattice, in the s-wave approximation: W, λ and M depend on the bosonic momentum only.

The impurity's values carry the index 0, and δX = X − X₀. Differences decay quickly, and hold no irreducible vertex.
Each sum over a frequency carries 1/β, and ⟨…⟩ is the average over momenta.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Axis, Plane, lowest, middle, pad_to
from ...matsubara.channels import BUBBLE_OF, bare, by_channel, mix_crossed
from ...matsubara.indices import take
from ..local.map import LocalMap
from ..local.state import Iterated, State
from ..local.vertex import FixedVertex
from ..rows import channel_by_channel, with_bubbles
from ..terms import bubbles, crossed_M, self_energy_sum
from .impurity import ImpurityArrays, impurity_arrays
from .parameters import LatticeParameters
from .state import LatticeState


class Fields(NamedTuple):
    """The propagators that follow directly from a state. Momenta or sites are the first axis of an array."""

    impurity: ImpurityArrays
    sigma: Array  # Σ̃(k, ν) on G's axis
    G: Array  # over (k, ν)
    sites_G: Array  # over (R, ν), switched on
    P: Array  # (q, r, ω′)
    W: Array  # bare part included
    hedin: Array | None  # δλ over (r, ω, q, ν)


class Kernels(NamedTuple):
    """What the equations for δλ and δM need, on λ's box and for r = c, m, s, t. Each bubble is Π/β."""

    bubble: Array  # (r, ω, q, ν)
    impurity_bubble: Array
    crossed: Array  # δΓ over (r, ω, ν, ν′)
    T: Array  # T₀


class LatticeMap(LatticeParameters):
    """The map f[Ψ] of a lattice. It is switched on as G = G₀ + s (G_lattice − G₀), where G₀ is the impurity's full G.

    Without a `given_impurity`, the impurity has the lattice's local G₀ and a perturbative vertex, and is solved along.
    """

    given_impurity: ImpurityArrays | None
    iterated: Iterated = eqx.field(static=True)
    self_energy: str = eqx.field(static=True)

    def __call__(self, state: LatticeState) -> LatticeState:
        fields = self.fields(state)
        P, hedin, M = self.polarization_from_bubbles(fields), None, None
        if fields.hedin is not None:
            mean_M = None if state.M is None else self.zone.average(state.M)
            kernels = self.kernels(fields, self.crossed(fields, mean_M))
            P, hedin = P + self.polarization_from_hedin(fields.hedin, kernels), hedin_difference(kernels, state.M)
            hedin, M = momenta_first(hedin), None if state.M is None else bethe_salpeter_difference(kernels, state.M)
        return dataclasses.replace(self.without_vertices(state, fields, P), hedin=hedin, M=M)

    def without_vertices(self, state: LatticeState, fields: Fields, P: Array) -> LatticeState:
        """Return all of f[Ψ] but δλ and δM, with this δP."""
        hartree = self.U * self.grid.G.sum(fields.sites_G[0] - fields.impurity.G, self.beta)
        shift = self.next_dmu_shift(state, fields.G)
        impurity = None if state.impurity is None else self.impurity_map(state)(state.impurity)
        return LatticeState(hartree, self.self_energy_difference(fields), P, None, None, shift, impurity)

    @property
    def is_gw(self) -> bool:
        """Whether λ = 1."""
        return not self.iterated.hedin and self.given_impurity is None

    def impurity_map(self, state: LatticeState) -> LocalMap:
        """Return the map of the impurity that is solved along. Its G₀ is the lattice's local G₀."""
        G0_inverse = 1 / self.zone.average(1 / self.G0_inverse(state))
        forms = self.iterated, "inverse", self.self_energy
        return LocalMap(self.U, self.beta, G0_inverse, self.chemical_potential(state), FixedVertex(), self.grid, *forms)

    def fields(self, state: LatticeState) -> Fields:
        """1/G = iν + δμ − ε_k − Σ_H − Σ̃(k, ν) and W_r = U_r / (1 − U_r P_r)."""
        grid, zone = self.grid, self.zone
        impurity = self.given_impurity or impurity_arrays(self.impurity_map(state), cast(State, state.impurity))
        sigma = impurity.sigma + grid.G.resampled(state.sigma)
        G = 1 / (self.G0_inverse(state) - impurity.sigma_hartree - state.sigma_hartree - sigma)
        sites_G = self.switch * zone.to_real_space(G) + (1 - self.switch) * zone.at_origin[:, None] * impurity.G
        P = impurity.P + grid.transfer.resampled(state.P)
        hedin = None if state.hedin is None else jnp.moveaxis(state.hedin, 0, 2)
        return Fields(impurity, sigma, G, sites_G, P, self.screened(P), hedin)

    def screened(self, P: Array) -> Array:
        return bare(self.U, 1) / (1 - bare(self.U, 1) * P)

    def static_screening(self, state: LatticeState) -> tuple[Array, Array]:
        """Return 1 − U_r P_r at ω = 0 over (q, r), and the impurity's."""
        fields = self.fields(state)
        lattice, impurity = ((1 - bare(self.U) * lowest(P)).real for P in (fields.P, fields.impurity.P))
        return lattice, impurity

    def polarization_from_bubbles(self, fields: Fields) -> Array:
        """Return Σ_ν λ₀ δΠ, summed in real space, where the bubble is a product. δP is this plus Σ_ν δλ Π."""
        grid, impurity = self.grid, fields.impurity
        G = jnp.concatenate([impurity.G[None], fields.sites_G])
        # The part with λ₀ = 1 decays slowly and takes every frequency, but it is a convolution.
        particle_hole, pair = -grid.W.convolution(G[:, ::-1], G), grid.W.convolution(G, G) / 2
        if self.is_gw:
            both = jnp.stack([particle_hole, pair], axis=1)
            return ((self.zone.to_momenta(both[1:]) - both[0]) / self.beta)[:, BUBBLE_OF[:3]]
        summed = jnp.stack([particle_hole, particle_hole, pair], axis=1)
        plane = Plane(grid.W, Axis(min(2 * grid.hedin.fermions.size, grid.bubble.size)))
        rest = (middle(impurity.bubble_hedin, *plane) - 1) * plane.in_use

        def with_rest(bubble: Array, rest: Array) -> Array:
            return jnp.concatenate([bubble[:, 0] @ rest[:2].T, bubble[:, 1] @ rest[2:].T], axis=1)

        summed += jnp.moveaxis(with_bubbles(with_rest, G, plane, rest.swapaxes(0, 1)), 0, 2)
        return (self.zone.to_momenta(summed[1:]) - summed[0]) / self.beta

    def polarization_from_hedin(self, hedin: Array, kernels: Kernels) -> Array:
        return pad_to(momenta_first(jnp.sum(hedin * kernels.bubble[:3], axis=-1)), self.grid.W)

    def _on_sites(self, lattice: Array, of_impurity: Array) -> Array:
        return jnp.concatenate([of_impurity[None], self.zone.to_real_space(lattice)])

    def exchanged(self, fields: Fields, r: int | Array) -> Array:
        """Return W_r λ_r − U_r over (site, ω, ν). The impurity is an extra site, and comes first."""
        grid, zone, impurity = self.grid, self.zone, fields.impurity
        W = self._on_sites(fields.W[:, r], self.screened(impurity.P)[r])[..., None]
        local = np.append(1, zone.at_origin)[:, None, None]
        own = 1 if self.is_gw else middle(jnp.asarray(impurity.leg_hedin)[r], grid.sigma)
        bracket = W * own - bare(self.U)[r] * local
        if fields.hedin is None:
            return bracket
        position, inside = middle(grid.leg_window.position, grid.sigma), middle(grid.leg_window.inside, grid.sigma)
        hedin = fields.hedin[r].swapaxes(1, 2).reshape(-1, zone.size)[position] * inside[..., None]
        dressed = middle(fields.W[:, r], grid.hedin.bosons)[..., None] * momenta_first(hedin)
        return bracket + pad_to(self._on_sites(dressed, jnp.zeros_like(dressed[0])), grid.transfer, grid.sigma)

    def second_order(self, fields: Fields) -> Array:
        """Return U² P on the axes of `exchanged`."""
        return self.U**2 * self._on_sites(fields.P[:, 1], fields.impurity.P[1])[..., None]

    def self_energy_difference(self, fields: Fields) -> Array:
        """Σ̃(R, ν) = Σ_ω (Wλ − U_r)(R, ω, ν) G(R, ν + ω), less the impurity's sum."""
        grid, zone, impurity = self.grid, self.zone, fields.impurity

        def summed_with_G(bracket: Array) -> Array:
            G = jnp.concatenate([impurity.G[None], fields.sites_G])
            if self.is_gw:
                return grid.sigma.convolution(bracket[:, ::-1, 0], G)
            return jnp.sum(bracket * grid.sigma.shifted(G, grid.transfer), axis=-2)

        exchanged, second_order = (functools.partial(each, fields) for each in (self.exchanged, self.second_order))
        sigma = self_energy_sum(exchanged, second_order, summed_with_G, self.self_energy, self.U, self.beta)
        return zone.to_momenta(sigma[1:]) - sigma[0]

    def kernels(self, fields: Fields, crossed: Array) -> Kernels:
        grid, impurity = self.grid, fields.impurity
        assert impurity.T is not None
        (m, k), used = np.broadcast_arrays(*grid.hedin.indices), grid.hedin.in_use / self.beta

        def over_momenta(bubble: Array, used: Array) -> Array:
            return self.zone.to_momenta(bubble).swapaxes(0, 1) * used

        bubble = jnp.repeat(with_bubbles(over_momenta, fields.sites_G, grid.hedin, used).swapaxes(0, 1), 2, axis=0)
        return Kernels(bubble, by_channel(bubbles(impurity.G, m, k, grid) * used, 4), crossed, impurity.T)

    def crossed(self, fields: Fields, mean_M: Array | None) -> Array:
        """Return δΓ, which δ⟨λWλ⟩ and ⟨δM⟩ of the crossed channels add to T."""
        grid, zone, impurity = self.grid, self.zone, fields.impurity
        assert fields.hedin is not None
        # δ⟨λWλ⟩ = λ₀ δ⟨W⟩ λ₀ + λ₀ ⟨W δλ⟩ + ⟨δλ W λ⟩ over (r, ω′, leg, leg). Only the last is a product over q.
        hedin, (rows, columns), window = impurity.leg_hedin, grid.hedin.shape, grid.leg_window
        dressed = jnp.moveaxis(middle(fields.W, rows), 0, 2)[..., None] * zone.weights[:, None] * fields.hedin
        mean_dressed = take(dressed.sum(axis=2).reshape(3, -1), window.position) * window.inside
        mean_dressed = pad_to(mean_dressed, grid.transfer, grid.legs)
        right = (zone.average(fields.W) - self.screened(impurity.P))[..., None] * hedin + mean_dressed
        pairs = window.position[:, :, None] * columns + window.position[:, None, :] % columns
        both = take((dressed.swapaxes(2, 3) @ fields.hedin).reshape(3, -1), pairs)
        both *= window.inside[:, :, None] & window.inside[:, None, :]
        table = hedin[..., :, None] * right[..., None, :] + mean_dressed[..., :, None] * hedin[..., None, :]
        table = (table + pad_to(both, *table.shape[1:])).reshape(3, -1)
        crossed = mix_crossed([take(table[to.channels], to.both_legs) for to in grid.hedin_crossings])
        if mean_M is not None:
            crossed += crossed_M(mean_M, grid.hedin_crossings)
        return crossed * grid.hedin.cube_in_use


def momenta_first(values: Array) -> Array:
    return jnp.moveaxis(values, 2, 0)


def hedin_difference(kernels: Kernels, M: Array | None = None) -> Array:
    """δλ = Π T − Π₀ T₀ over (r, ω, q, ν), with T = T₀ + δΓ + δM(q)."""
    bubble, T = kernels.bubble[:3], kernels.T[:3]
    hedin = bubble @ (T + kernels.crossed[:3]) - kernels.impurity_bubble[:3, :, None] @ T
    if M is None:
        return hedin
    inner = momenta_first(middle(bubble, M.shape[2], len(M), M.shape[3]))
    return hedin + pad_to(jnp.moveaxis(jnp.sum(inner[..., None] * M[:, :3], axis=-2), 0, 2), *hedin.shape[1:])


class OwnChannel(NamedTuple):
    """On M's box, δM = (dressed Π − screening)(T + δM) + source. Only the bubble Π depends on q."""

    dressed: Array  # T₀ + (1 + T₀ Π₀) δΓ
    bubble: Array
    screening: Array  # T₀ Π₀
    T: Array  # T₀ + δΓ
    source: Array  # T₀ Π₀ δΓ


def own_channel(kernels: Kernels, plane: Plane) -> OwnChannel:
    bubble = middle(kernels.bubble, plane.bosons, kernels.bubble.shape[2], plane.fermions) * plane.in_use[:, None]
    impurity_bubble = middle(kernels.impurity_bubble, *plane) * plane.in_use
    crossed, T = (middle(vertex, *plane.cube_shape) * plane.cube_in_use for vertex in (kernels.crossed, kernels.T))
    screening = T * impurity_bubble[..., None, :]
    source = screening @ crossed
    return OwnChannel(T + crossed + source, bubble, screening, T + crossed, source)


def bethe_salpeter_difference(kernels: Kernels, M: Array) -> Array:
    """δM = T₀ δΠ T + (1 + T₀ Π₀) δΓ (1 + Π T) − δΓ. For each r and ω, one product of matrices serves every q."""
    plane = Plane.of(*M.shape[2:4])
    own = own_channel(kernels, plane)

    def at(each: OwnChannel, M: Array, used: Array) -> Array:
        T = each.T + M * used
        left = jnp.concatenate([each.dressed, -each.screening], axis=1)
        return jnp.einsum("ab,qbc->qac", left, jnp.concatenate([each.bubble[..., None] * T, T], axis=1)) + each.source

    used = np.broadcast_to(plane.cube_in_use, own.T.shape)
    return momenta_first(channel_by_channel(at, own, jnp.moveaxis(M, 0, 2), used))
