"""f[Ψ] on a lattice, in the s-wave approximation: W, λ and M depend on the bosonic momentum only.

The impurity's values carry the index 0, and δX = X − X₀. Differences decay quickly, and hold no irreducible vertex.
Each sum over a frequency carries 1/β, and ⟨…⟩ is the average over momenta.

The terms with λ = 1 are convolutions, on the whole lattice. What λ − 1 and M add is computed on each `VertexMesh`.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import Zone
from ...matsubara.axes import Axis, Plane, lowest, middle, pad_to
from ...matsubara.channels import BUBBLE_OF, bare, by_channel
from ...matsubara.indices import take
from ..local.map import LocalMap
from ..local.state import Iterated, State
from ..local.vertex import FixedVertex
from ..rows import channel_by_channel, with_bubbles
from ..terms import bubbles, crossed_sum, self_energy_sum
from .impurity import ImpurityArrays, impurity_arrays
from .meshes import VertexMesh, joined, on_the_lattice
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
    hedins: list[Array] | None  # δλ over (r, ω, q, ν), on each mesh


class Kernels(NamedTuple):
    """What δλ and δM need on one mesh, on λ's box and for r = c, m, s, t. Each bubble is Π/β."""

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
        if fields.hedins is not None:
            kernels = self.kernels(fields, self.crossed(fields, self.mean_M(state)))
            Ms = [None if state.M is None else mesh.at_momenta(mesh.rows(state.M, 2)) for mesh in self.meshes]
            P += self.polarization_from_hedin(fields.hedins, kernels)
            hedin = on_the_lattice(self.meshes, list(map(momenta_first, map(hedin_difference, kernels, Ms))))
            if state.M is not None:
                M = on_the_lattice(self.meshes, list(map(bethe_salpeter_difference, kernels, cast(list[Array], Ms))))
        return dataclasses.replace(self.without_vertices(state, fields, P), hedin=hedin, M=M)

    def without_vertices(self, state: LatticeState, fields: Fields, P: Array) -> LatticeState:
        """Return all of f[Ψ] but δλ and δM, with this δP."""
        hartree = self.U * self.grid.G.sum(fields.sites_G[0] - fields.impurity.G, self.beta)
        shift = self.next_dmu_shift(state, self.density_of(fields.G))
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
        hedins = None
        if state.hedin is not None:
            hedins = [jnp.moveaxis(mesh.at_momenta(mesh.rows(state.hedin, 2)), 0, 2) for mesh in self.meshes]
        return Fields(impurity, sigma, G, sites_G, P, self.screened(P), hedins)

    def mean_M(self, state: LatticeState) -> Array | None:
        """⟨δM⟩ over (r, ω, ν, ν′)."""
        if state.M is None:
            return None
        return joined([mesh.zone.average(mesh.at_momenta(mesh.rows(state.M, 2))) for mesh in self.meshes], 1)

    def screened(self, P: Array) -> Array:
        return bare(self.U, 1) / (1 - bare(self.U, 1) * P)

    def static_screening(self, state: LatticeState) -> tuple[Array, Array]:
        """Return 1 − U_r P_r at ω = 0 over (q, r), and the impurity's."""
        fields = self.fields(state)
        lattice, impurity = ((1 - bare(self.U) * lowest(P)).real for P in (fields.P, fields.impurity.P))
        return lattice, impurity

    def G_on_sites(self, fields: Fields, mesh: VertexMesh | None = None) -> Array:
        """Return G over (site, ν), on the lattice or on one mesh. The impurity is an extra site, and comes first."""
        sites_G = fields.sites_G if mesh is None else mesh.at_sites(fields.sites_G)
        return jnp.concatenate([fields.impurity.G[None], sites_G])

    def polarization_from_bubbles(self, fields: Fields) -> Array:
        """Return Σ_ν λ₀ δΠ, summed in real space, where the bubble is a product. δP is this plus Σ_ν δλ Π."""
        G, bosons = self.G_on_sites(fields), self.grid.W
        both = jnp.stack([-bosons.convolution(G[:, ::-1], G), bosons.convolution(G, G) / 2], axis=1)
        P = less_the_impurity(self.zone, both)[:, BUBBLE_OF[:3]]
        if not self.is_gw:
            P += on_the_lattice(self.meshes, [self._bubbles_with_a_vertex(fields, mesh) for mesh in self.meshes])
        return P / self.beta

    def _bubbles_with_a_vertex(self, fields: Fields, mesh: VertexMesh) -> Array:
        """Return β Σ_ν (λ₀ − 1) δΠ over (q, r, ω). Its terms decay quickly in ν."""
        grid = self.grid
        plane = Plane(mesh.axis(grid.W), Axis(min(2 * grid.hedin.fermions.size, grid.bubble.size)))
        rest = (middle(fields.impurity.bubble_hedin, *plane) - 1) * plane.in_use

        def with_rest(bubble: Array, rest: Array) -> Array:
            return jnp.concatenate([bubble[:, 0] @ rest[:2].T, bubble[:, 1] @ rest[2:].T], axis=1)

        summed = with_bubbles(with_rest, self.G_on_sites(fields, mesh), plane, rest.swapaxes(0, 1))
        return less_the_impurity(mesh.zone, jnp.moveaxis(summed, 0, 2))

    def polarization_from_hedin(self, hedins: list[Array], kernels: list[Kernels]) -> Array:
        sums = [jnp.sum(hedin * each.bubble[:3], axis=-1) for hedin, each in zip(hedins, kernels, strict=True)]
        return pad_to(on_the_lattice(self.meshes, list(map(momenta_first, sums))), self.grid.W)

    def plain_exchange(self, fields: Fields, r: int | Array) -> Array:
        """Return W_r − U_r over (q, ω), with the impurity's as an extra first row."""
        return jnp.concatenate([self.screened(fields.impurity.P)[r][None], fields.W[:, r]]) - bare(self.U)[r]

    def second_order(self, fields: Fields) -> Array:
        """Return U² P on the axes of `plain_exchange`."""
        return self.U**2 * jnp.concatenate([fields.impurity.P[1:2], fields.P[:, 1]])

    def vertex_exchange(self, fields: Fields, index: int, r: int | Array) -> Array:
        """Return W_r (λ_r − 1) over (site, ω, ν) on the mesh with this index. It is zero at the other mesh's ω."""
        grid, mesh, impurity = self.grid, self.meshes[index], fields.impurity
        bosons, plane = mesh.axis(grid.transfer), mesh.plane(grid.hedin)
        both = mesh.at_momenta(fields.W[:, r]), self.screened(impurity.P)[r]
        W, impurity_W = (middle(each, bosons) * mesh.holds(bosons.indices) for each in both)
        rest = middle(jnp.asarray(impurity.leg_hedin)[r], bosons, grid.sigma) - 1
        bracket = on_sites(mesh.zone, W, impurity_W)[..., None] * rest
        if fields.hedins is None:
            return bracket
        position, inside = plane.flat_position(plane.bosons.indices[:, None], grid.sigma.indices)
        hedin = fields.hedins[index][r].swapaxes(1, 2).reshape(-1, mesh.zone.size)[position] * inside[..., None]
        dressed = middle(W, plane.bosons)[..., None] * momenta_first(hedin)
        return bracket + pad_to(on_sites(mesh.zone, dressed, jnp.zeros_like(dressed[0])), bosons, grid.sigma)

    def self_energy_difference(self, fields: Fields) -> Array:
        """Σ̃(R, ν) = Σ_ω (Wλ − U_r)(R, ω, ν) G(R, ν + ω), less the impurity's sum."""
        fermions, form = self.grid.sigma, (self.self_energy, self.U, self.beta)

        def convolved(bracket: Array) -> Array:
            return fermions.convolution(on_sites(self.zone, bracket[1:], bracket[0])[:, ::-1], self.G_on_sites(fields))

        def from_the_vertex(index: int, mesh: VertexMesh) -> Array:
            G = fermions.shifted(self.G_on_sites(fields, mesh), mesh.axis(self.grid.transfer))
            exchanged = functools.partial(self.vertex_exchange, fields, index)
            sigma = self_energy_sum(exchanged, lambda: jnp.zeros(()), lambda X: jnp.sum(X * G, axis=-2), *form)
            return jnp.concatenate([sigma[:1], mesh.on_all_sites(sigma[1:])])

        exchanged, second_order = (functools.partial(each, fields) for each in (self.plain_exchange, self.second_order))
        sigma = self_energy_sum(exchanged, second_order, convolved, *form)
        for index, mesh in () if self.is_gw else enumerate(self.meshes):
            sigma += from_the_vertex(index, mesh)
        return less_the_impurity(self.zone, sigma)

    def kernels(self, fields: Fields, crossed: Array) -> list[Kernels]:
        return [self._kernels_on(mesh, fields, crossed) for mesh in self.meshes]

    def _kernels_on(self, mesh: VertexMesh, fields: Fields, crossed: Array) -> Kernels:
        plane, impurity = mesh.plane(self.grid.hedin), fields.impurity
        (m, k), used = np.broadcast_arrays(*plane.indices), plane.in_use / self.beta

        def over_momenta(bubble: Array, used: Array) -> Array:
            return mesh.zone.to_momenta(bubble).swapaxes(0, 1) * used

        bubble = with_bubbles(over_momenta, mesh.at_sites(fields.sites_G), plane, used).swapaxes(0, 1)
        impurity_bubble = by_channel(bubbles(impurity.G, m, k, self.grid) * used, 4)
        vertices = (middle(each, *plane.cube_shape) for each in (crossed, cast(Array, impurity.T)))
        return Kernels(jnp.repeat(bubble, 2, axis=0), impurity_bubble, *vertices)

    def crossed(self, fields: Fields, mean_M: Array | None) -> Array:
        """Return δΓ, which δ⟨λWλ⟩ and ⟨δM⟩ of the crossed channels add to T."""
        grid, zone, impurity = self.grid, self.zone, fields.impurity

        def averages(mesh: VertexMesh, hedin: Array) -> tuple[Array, Array]:
            """⟨W δλ⟩ and ⟨δλ W δλ⟩"""
            W = jnp.moveaxis(mesh.at_momenta(middle(fields.W, hedin.shape[1])), 0, 2)
            dressed = (W * mesh.zone.weights)[..., None] * hedin
            return dressed.sum(axis=2), dressed.swapaxes(2, 3) @ hedin

        # δ⟨λWλ⟩ = λ₀ (δ⟨W⟩ λ₀ + ⟨W δλ⟩) + ⟨δλ W⟩ λ₀ + ⟨δλ W δλ⟩. The last term and ⟨δM⟩ are kept on λ's box.
        hedin, window = impurity.leg_hedin, grid.leg_window
        on_each_mesh = map(averages, self.meshes, cast(list[Array], fields.hedins))
        dressed, on_the_box = (joined(parts, 1) for parts in zip(*on_each_mesh, strict=True))
        dressed = pad_to(take(dressed.reshape(3, -1), window.position) * window.inside, grid.transfer, grid.legs)
        right = (zone.average(fields.W) - self.screened(impurity.P))[..., None] * hedin + dressed
        on_the_box = jnp.pad(on_the_box, ((0, 1), (0, 0), (0, 0), (0, 0)))
        if mean_M is not None:
            on_the_box += pad_to(mean_M, *grid.hedin.cube_shape)
        products = [(hedin, right), (dressed, hedin)]
        return crossed_sum(products, on_the_box, grid.hedin_crossings) * grid.hedin.cube_in_use


def on_sites(zone: Zone, of_the_lattice: Array, of_the_impurity: Array) -> Array:
    """Bring a function of the momenta to real space, and put the impurity's value before it as an extra site."""
    return jnp.concatenate([of_the_impurity[None], zone.to_real_space(of_the_lattice)])


def less_the_impurity(zone: Zone, values: Array) -> Array:
    """Bring values from the sites of `on_sites` to the momenta, and subtract the impurity's."""
    return zone.to_momenta(values[1:]) - values[0]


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
    """Cut the kernels down to M's `plane`, as far as their mesh has its ω."""
    plane = Plane(Axis(min(plane.bosons.size, kernels.T.shape[1])), plane.fermions)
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
