"""The momenta on which the vertices are computed, which depend on the bosonic frequency.

A fluctuation of frequency ω matters as far as about 2t/ω sites. So on a large lattice only the lowest ω need the whole
mesh. The others are computed on a coarse mesh, from G(R) on the sites that fit into it, and are Fourier-interpolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import Zone
from ...matsubara.axes import Axis, Plane, middle
from ...matsubara.grid import Grid
from ...matsubara.indices import Index
from ...runtime import AnyArray, with_real_products

_LEAST_L, _USUAL_L, _LARGEST_RATIO = 12, 16, 4  # of the coarse mesh


@dataclass(frozen=True)
class VertexMesh:
    """The momenta `zone`, which are some of the lattice's `whole` zone, for the ω with first ≤ |m| ≤ last."""

    whole: Zone
    zone: Zone
    first: int = 0
    last: int = 10**9

    def holds(self, m: Index) -> Index:
        return (np.abs(m) >= self.first) & (np.abs(m) <= self.last)

    def axis(self, bosons: Axis) -> Axis:
        """Cut a bosonic axis off beyond the last ω. It keeps the ω below the first, whose results are not used."""
        return Axis(min(bosons.size, 2 * self.last + 1))

    def plane(self, plane: Plane) -> Plane:
        return Plane(self.axis(plane.bosons), plane.fermions)

    def rows(self, values: AnyArray, along: int) -> Array:
        """Cut the bosonic axis `along` of an array as `axis` does."""
        own = self.axis(Axis.of(values, along))
        return jnp.moveaxis(middle(jnp.moveaxis(values, along, -1), own), -1, along)

    def at_momenta(self, values: Array) -> Array:
        """Take the values at this mesh's momenta from those at the lattice's."""
        if self.zone == self.whole:
            return values
        ratios = np.floor_divide(self.whole.shape, self.zone.shape)
        return values[self.whole.representative[tuple((self.zone.momenta.points * ratios).T)]]

    def at_sites(self, values: Array) -> Array:
        """Take the values at the sites that fit into this mesh from those at the lattice's."""
        return values if self.zone == self.whole else values[self._sites]

    @cached_property
    def _sites(self) -> np.ndarray:
        R, site, _ = self.zone.nearest_images
        own = np.ravel_multi_index(tuple(self.zone.sites.points.T), self.zone.shape)
        return cast(np.ndarray, self.whole.sites.of[tuple((R[np.searchsorted(site, own)] % self.whole.shape).T)])

    def interpolated(self, values: Array) -> Array:
        """Carry a function of this mesh's momenta to the lattice's momenta."""
        if self.zone == self.whole:
            return values
        return with_real_products(lambda part: jnp.tensordot(self._interpolation, part, 1), values)

    @cached_property
    def _interpolation(self) -> np.ndarray:
        return self.zone.series(self.zone.to_real_space(np.eye(self.zone.size)), self.whole)

    def on_all_sites(self, values: Array) -> Array:
        """Carry a function of this mesh's sites to the lattice's sites. It is zero on those that do not fit."""
        return values if self.zone == self.whole else self.zone.folded(values, self.whole)


@lru_cache(maxsize=32)
def vertex_meshes(zone: Zone, grid: Grid) -> tuple[VertexMesh, ...]:
    """Return the coarse mesh, if there is one, and then the whole mesh, for the ω that reach beyond the coarse one.

    The box stands for the temperature, which may be traced. With its usual n = 2βt, 2t/ω is n/6m sites.
    """
    shape = tuple(map(_coarse_size, zone.shape))
    if shape == zone.shape:
        return one_mesh(zone)
    last = grid.sigma.size // (6 * min(L for L, own in zip(shape, zone.shape, strict=True) if own > L))
    return VertexMesh(zone, zone.on(shape), first=last + 1), VertexMesh(zone, zone, last=last)


def one_mesh(zone: Zone) -> tuple[VertexMesh, ...]:
    return (VertexMesh(zone, zone),)


def _coarse_size(L: int) -> int:
    """Return a divisor of L, so that each coarse momentum is one of the lattice's."""
    least = max(_LEAST_L, min(L / 2, _USUAL_L))
    return next((L // ratio for ratio in range(_LARGEST_RATIO, 1, -1) if L % ratio == 0 and L // ratio >= least), L)


def joined(parts: Sequence[Array], along: int) -> Array:
    """Join one array of each of the `vertex_meshes` along their bosonic axis."""
    if len(parts) == 1:
        return parts[0]
    outer, inner = parts
    return jax.lax.dynamic_update_slice_in_dim(outer, inner, (outer.shape[along] - inner.shape[along]) // 2, along)


def on_the_lattice(meshes: Sequence[VertexMesh], parts: Sequence[Array]) -> Array:
    """Join arrays over (q of each mesh, r, ω, …) into one over the lattice's q."""
    return joined([mesh.interpolated(part) for mesh, part in zip(meshes, parts, strict=True)], 2)


def share_of_the_work(meshes: Sequence[VertexMesh], bosons: Axis) -> float:
    """Return the part of all pairs (q, ω) at which a vertex is computed."""
    pairs = sum(math.prod(mesh.zone.shape) * mesh.axis(bosons).size for mesh in meshes)
    return pairs / (math.prod(meshes[0].whole.shape) * bosons.size)


def interpolation_error(meshes: Sequence[VertexMesh], susceptibilities: np.ndarray) -> float:
    """Measure how far the lowest ω of the coarse mesh reaches: the largest |χ(R)/χ(0)| at its edge and beyond.

    `susceptibilities` runs over (r, the lattice's mesh…, ω). The result bounds the relative error of Σ and χ.
    """
    coarse, bosons = meshes[0], Axis.of(susceptibilities)
    if len(meshes) == 1 or not bosons.holds(coarse.first):
        return 0.0
    shape, own = (np.reshape(zone.shape, (-1, 1)) for zone in (coarse.whole, coarse.zone))
    R = np.indices(coarse.whole.shape).reshape(len(shape), -1)
    is_far = np.any((np.minimum(R, shape - R) >= own // 2) & (own < shape), axis=0)
    chi = np.fft.ifftn(susceptibilities[..., bosons.position(coarse.first)], axes=range(1, len(shape) + 1))
    sizes = np.abs(chi).reshape(len(chi), -1)
    return float(sizes[:, is_far].max() / sizes[:, 0].max())
