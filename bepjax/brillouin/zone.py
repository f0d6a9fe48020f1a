"""The irreducible momenta of a mesh, the irreducible sites of its real space, and the transforms between them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..runtime import AnyArray, ArrayT, array_module, with_real_products
from .geometry import Geometry, small_vectors

_LARGEST_DENSE = 200  # points; beyond that a transform goes along each axis in turn, or by FFT


class Orbits(NamedTuple):
    """points: one of each orbit, as rows of indices. of: for each point of the mesh, the position of its orbit."""

    points: np.ndarray
    of: np.ndarray


@dataclass(frozen=True)
class Zone:
    """The momenta with k·a_i = 2π m_i / L_i. Their orbits, or those of the sites, are the first axis of an array.

    There are equally many of both, and the first is k = 0 or R = 0.
    """

    geometry: Geometry
    shape: tuple[int, ...]

    def on(self, shape: tuple[int, ...]) -> "Zone":
        return zone_of(self.geometry, shape)

    @cached_property
    def group(self) -> np.ndarray:
        """The symmetries of the hoppings that the mesh has too."""
        group, sizes = np.array(self.geometry.group), np.array(self.shape)
        return group[(group * sizes % sizes[:, None] == 0).all(axis=(1, 2))]

    def images(self, index: int, of_sites: bool) -> np.ndarray:
        """Return where a symmetry takes each mesh point, as indices over (axis, point). On k it acts as S⁻ᵀ."""
        S, sizes = self.group[index], np.array(self.shape)[:, None]
        matrix = S if of_sites else np.linalg.inv(S).T.round().astype(int) * sizes // sizes.T
        return matrix @ np.indices(self.shape).reshape(len(S), -1) % sizes

    def _orbits(self, of_sites: bool) -> Orbits:
        """Find the orbits. Each is represented by its point of least last index; on the square, ky ≤ kx ≤ π."""
        least = np.full(math.prod(self.shape), np.inf)
        for index in range(len(self.group)):
            least = np.minimum(least, np.ravel_multi_index(tuple(self.images(index, of_sites)), self.shape, order="F"))
        chosen = np.ravel_multi_index(np.unravel_index(least.astype(int), self.shape, order="F"), self.shape)
        first, position = np.unique(chosen, return_inverse=True)
        return Orbits(np.transpose(np.unravel_index(first, self.shape)), position.reshape(self.shape))

    @cached_property
    def momenta(self) -> Orbits:
        return self._orbits(of_sites=False)

    @cached_property
    def sites(self) -> Orbits:
        return self._orbits(of_sites=True)

    @property
    def representative(self) -> np.ndarray:
        """The orbit of each momentum. Indexing with it spreads an array over the whole mesh."""
        return self.momenta.of

    @property
    def size(self) -> int:
        return len(self.momenta.points)

    @cached_property
    def k(self) -> np.ndarray:
        """k·a_i of each irreducible momentum."""
        return 2 * np.pi * self.momenta.points / self.shape

    @cached_property
    def weights(self) -> np.ndarray:
        return np.bincount(self.representative.ravel()) / math.prod(self.shape)

    @cached_property
    def at_origin(self) -> np.ndarray:
        return (np.arange(self.size) == 0).astype(float)

    @cached_property
    def _harmonics(self) -> np.ndarray:
        return np.stack([np.cos(self.k @ np.transpose(shell)).sum(axis=1) for shell in self.geometry.shells], axis=1)

    def dispersion(self, amplitudes: AnyArray) -> Any:
        """ε_k = Σ_R h_R exp ikR. A hopping that is longer than the mesh folds back by itself."""
        return self._harmonics @ amplitudes

    def average(self, values: AnyArray) -> Any:
        return (self.weights @ values.reshape(self.size, -1)).reshape(values.shape[1:])

    def to_real_space(self, values: ArrayT) -> ArrayT:
        """X(R) = ⟨X(k) exp ikR⟩"""
        return cast(ArrayT, self._transform(values, self.momenta, self.sites) / math.prod(self.shape))

    def to_momenta(self, values: ArrayT) -> ArrayT:
        """X(k) = Σ_R X(R) exp −ikR"""
        return self._transform(values, self.sites, self.momenta)

    def _transform(self, values: ArrayT, source: Orbits, target: Orbits) -> ArrayT:
        """Fourier transform between orbits. Every function is even, so both directions are the same sum of cosines."""
        xp, dimension = array_module(values), len(self.shape)
        flat = xp.asarray(values).reshape(self.size, -1)

        def along_each_axis(flat: Any) -> Any:
            summed = flat[source.of[tuple(slice(L // 2 + 1) for L in self.shape)]]
            for along, L in enumerate(self.shape):
                summed = xp.moveaxis(xp.tensordot(_cosines(L), summed, (1, along)), 0, along)
            return summed[tuple(target.points.T)]

        if self.size <= _LARGEST_DENSE * (1 if self.has_mirrors else 2):
            summed = with_real_products(partial(xp.matmul, self._matrices[source is self.sites]), flat)
        elif self.has_mirrors:
            summed = with_real_products(along_each_axis, flat)
        else:
            summed = xp.fft.fftn(flat.T[:, source.of], axes=range(1, dimension + 1))[(slice(None), *target.points.T)].T
            summed = summed if xp.iscomplexobj(flat) else summed.real
        return summed.reshape(values.shape)

    @cached_property
    def has_mirrors(self) -> bool:
        """Whether each axis can be reversed alone."""
        return sum(np.array_equal(np.abs(S), np.eye(len(S))) for S in self.group) == 2 ** len(self.shape)

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        axes, pairs = tuple(range(len(self.shape))), ((self.momenta, self.sites), (self.sites, self.momenta))
        return [np.fft.fftn(np.eye(self.size)[a.of], axes=axes).real[tuple(b.points.T)] for a, b in pairs]

    @cached_property
    def nearest_images(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors R in the mesh's Wigner-Seitz cell, with the flat index of each one's site, and its share."""
        sizes, dimension = np.array(self.shape), len(self.shape)
        sites = np.indices(self.shape).reshape(dimension, -1).T
        shifts = small_vectors(dimension, 1 if self.has_mirrors else 2) * sizes
        sites, metric = sites - sizes * (2 * sites > sizes), np.sum(self.group.swapaxes(1, 2) @ self.group, axis=0)
        lengths = 2 * sites @ metric @ shifts.T + np.sum(shifts @ metric * shifts, axis=1)
        site, shift = np.nonzero(lengths == lengths.min(axis=1, keepdims=True))
        return sites[site] + shifts[shift], site, 1 / np.bincount(site)[site]

    def series(self, values: ArrayT, at: "Zone") -> ArrayT:
        """Return Σ_R X(R) exp −ikR at the momenta of any zone. On a finer mesh that is Fourier interpolation."""
        return at.to_momenta(values if at == self else self.folded(values, at))

    def folded(self, values: ArrayT, onto: "Zone") -> ArrayT:
        """Return X(R) on the sites of another zone. Each site counts as its images that are nearest to the origin."""
        xp, (source, share) = array_module(values), _folding(self, onto)
        return cast(ArrayT, xp.einsum("rs,rs...->r...", share, xp.asarray(values)[source]))

    def interpolated(self, whole: AnyArray, k: np.ndarray) -> np.ndarray:
        """Interpolate a function on the whole mesh to any momenta k·a_i, which are the last axis of `k`."""
        (R, site, share), dimension = self.nearest_images, len(self.shape)
        xp = array_module(whole)
        in_space = xp.fft.ifftn(whole, axes=range(dimension)).reshape(-1, *np.shape(whole)[dimension:])
        return xp.tensordot(np.exp(-1j * np.dot(k, R.T)) * share, in_space[site], 1)

    def at_momentum(self, whole: np.ndarray, k: tuple[float, ...]) -> np.ndarray:
        """Return a function on the whole mesh at one momentum in space: its value there, or else its interpolation."""
        index = (reduced := self.geometry.reduced(k)) * self.shape / (2 * np.pi)
        if np.allclose(index, index.round()):
            return whole[tuple(index.round().astype(int) % self.shape)]
        return self.interpolated(whole, reduced)

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The shortest steps on the mesh that reach in every direction, and 4 sin²(|q| a/2) of each."""
        steps = small_vectors(len(self.shape), 3)
        steps = steps[steps.any(axis=1) & ~steps[:, np.equal(self.shape, 1)].any(axis=1)]
        lengths = np.linalg.norm(self.geometry.in_space(2 * np.pi * steps / self.shape), axis=1) * self.geometry.spacing
        kept = np.zeros(len(steps), bool)
        for index in np.argsort(lengths):
            rank = np.linalg.matrix_rank(steps[kept]) if kept.any() else 0
            if np.linalg.matrix_rank([*steps[kept], steps[index]]) > rank:
                kept |= np.isclose(lengths, lengths[index])
        return steps[kept], 4 * np.sin(np.minimum(lengths[kept], np.pi) / 2) ** 2

    @property
    def label(self) -> str:
        return str(self.shape[0]) if len(set(self.shape)) == 1 else str(self.shape)


@lru_cache(maxsize=16)
def _cosines(L: int) -> np.ndarray:
    """cos(k R) over k ≥ 0 and R ≥ 0 of one axis, counted as often as R occurs."""
    half = np.arange(L // 2 + 1)
    return np.cos(2 * np.pi * np.outer(half, half) / L) * np.where(2 * half % L, 2, 1)


@lru_cache(maxsize=8)
def _folding(source: Zone, target: Zone) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each irreducible site of the target, the source's sites that fold onto it, and their shares."""
    R, site, share = source.nearest_images
    landing = R % target.shape
    orbit = target.sites.of[tuple(landing.T)]
    kept = np.flatnonzero((target.sites.points[orbit] == landing).all(axis=1))
    kept = kept[np.argsort(orbit[kept], kind="stable")]
    column = np.arange(len(kept)) - np.searchsorted(orbit[kept], orbit[kept])
    sources, shares = (np.zeros((target.size, column.max() + 1), kind) for kind in (np.int32, float))
    sources[orbit[kept], column], shares[orbit[kept], column] = source.sites.of.ravel()[site[kept]], share[kept]
    return sources, shares


zone_of = lru_cache(maxsize=32)(Zone)


def in_pi(momentum: Iterable[float]) -> str:
    """Write a momentum in multiples of π."""
    return "({})".format(", ".join(f"{q / np.pi:.3g}π" if q else "0" for q in momentum))
