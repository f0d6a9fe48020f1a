"""The two steps of a cell's gap equation, λΔ = −Γ F with F(k) = G(k) Δ(k) Gᵀ(−k) and k = (k, ν).

They run in NumPy or in JAX, on arrays over (ν, a, b, the mesh…).
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from ...brillouin.cell_mesh import CellMesh
from ...brillouin.pair_sectors import PairSector, pair_sectors
from ...equations.view import DualKernel, MatrixKernel
from ...matsubara.axes import middle
from ...matsubara.compact import compact_basis
from ...matsubara.grid import Grid
from ...runtime import Scalar, for_each_matrix, namespace
from .gap_equation import OF_C_AND_M

_FREQUENCIES = 32  # of a gap that is returned

Kernel = MatrixKernel | DualKernel


class Space(NamedTuple):
    mesh: CellMesh
    grid: Grid

    @property
    def frequencies(self) -> int:
        return min(self.grid.sigma.size, _FREQUENCIES)

    def sectors(self, spin: int) -> list[PairSector]:
        """Return the sectors that have gaps which are even in ν. Their `symmetric` functions are then the even ones."""
        own = (PairSector(name, *pair[:: 1 - 2 * spin]) for name, *pair in pair_sectors(self.mesh))
        return [each for each in own if each.symmetric.shape[1]]


class Scattering(abc.ABC):
    weights: np.ndarray  # of a sum over ν

    def __init__(self, space: Space, kernel: Kernel) -> None:
        self.xp, self.space, self.mesh = namespace(kernel), space, space.mesh

    @abc.abstractmethod
    def propagated(self, gap: Any) -> Any:
        """Return F over k, for Δ over k."""

    @abc.abstractmethod
    def scattered(self, pairs: Any) -> Any:
        """Return −Γ F over R, for F over k."""

    @abc.abstractmethod
    def on_the_box(self, gap: Any) -> Any:
        """Return a multiple of an eigenvector over k, at the frequencies of the result."""

    def _both_ways(self, G: Any) -> tuple[Any, Any]:
        """Return G at (k, ν) and at (−k, −ν)."""
        whole = self.mesh.unfolded(G, self.mesh.orbitals)
        return whole, whole[::-1][(..., *np.ix_(*(-np.arange(L) % L for L in self.mesh.shape)))]

    def _between(self, legs: tuple[Any, Any], gap: Any) -> Any:
        return self.xp.einsum("nac...,nbc...->nab...", self.xp.einsum("nac...,ncd...->nad...", legs[0], gap), legs[1])


class _ByBosons(Scattering):
    """Γ = D + V + 3/2 U_m χ_m U_m − ½ U_c χ_c U_c over pairs. Triplets have −½ in place of 3/2."""

    def __init__(self, space: Space, spin: int, kernel: MatrixKernel) -> None:
        super().__init__(space, kernel)
        xp, (self.fermions, bosons) = self.xp, compact_basis(space.grid.sigma, space.grid.W, is_stored=True)
        self.legs, self.weights = self._both_ways(kernel.G), self.fermions.sum_weights
        in_time = xp.tensordot(bosons.to_times, xp.tensordot(OF_C_AND_M[spin], kernel.exchanged, 1), (0, 0))
        # The instantaneous part is one more row, which meets F at τ = 0.
        rows = xp.concatenate([in_time, kernel.instantaneous[None]])
        self.vertex = self.mesh.to_sites(rows / kernel.beta, self.mesh.pairs)

    def propagated(self, gap: Any) -> Any:
        return self._between(self.legs, gap)

    def scattered(self, pairs: Any, to: np.ndarray | None = None) -> Any:
        """The matrix `to` leads from the sampled ν to others."""
        xp, (first, second), orbitals = self.xp, np.transpose(self.mesh.pairs), len(self.mesh.atoms)
        reading = np.column_stack([self.fermions.to_times, self.weights]) / self.mesh.zone.representative.size
        F = self.mesh.fourier(xp.tensordot(reading, pairs, (0, 0)), -1)
        weighted, summing = self.vertex * F[:, second[:, None], second], np.eye(orbitals)[first].T + 0j
        rows = summing @ weighted.reshape(len(F), len(first), -1)
        in_time = -(summing @ rows.reshape(len(F) * orbitals, len(first), -1)).reshape(F.shape)
        matrix = self.fermions.from_times if to is None else self.fermions.from_times @ to
        return xp.tensordot(matrix, in_time[:-1], (0, 0)) + in_time[-1]

    def on_the_box(self, gap: Any) -> Any:
        reading = middle(self.fermions.to_box, self.space.frequencies)
        return self.mesh.fourier(self.scattered(self.propagated(gap), reading), 1)


class _OfDualFermions(Scattering):
    """As for one band, Γ has the dual Φ, and a pair propagates by (1 − λ) L G L′ ⊗ L G L′ + λ G̃ ⊗ G̃.

    Pairs that share a site with a U are left out: Δ gets the part on those sites that makes F vanish there.
    """

    def __init__(self, space: Space, spin: int, kernel: DualKernel, share: Scalar) -> None:
        super().__init__(space, kernel)
        xp, self.weights, self.free = self.xp, np.ones(len(kernel.G)), kernel.has_interaction
        self.parts = (1 - share, self._both_ways(kernel.G)), (share, self._both_ways(kernel.dual_G))
        self.vertex = xp.tensordot(OF_C_AND_M[spin], kernel.exchanged, 1)
        on_site = sum(weight * self._mean(forth * back) for weight, (forth, back) in self.parts)
        on_site = xp.where(self.free * self.free[:, None], on_site, np.eye(len(self.free)))
        self.inverse = np.linalg.inv(on_site) if xp is np else for_each_matrix(xp.linalg.inv, on_site)

    def _mean(self, values: Any) -> Any:
        return values.reshape(*values.shape[:3], -1).mean(axis=-1)

    def _plain(self, gap: Any) -> Any:
        return sum(weight * self._between(legs, gap) for weight, legs in self.parts)

    def _completed(self, gap: Any) -> Any:
        on_site = self.xp.einsum("nab,nbb->na", self.inverse * self.free, self._mean(self._plain(gap)))
        return gap - (on_site[:, None] * np.eye(len(self.free)))[(..., *[None] * len(self.mesh.shape))]

    def propagated(self, gap: Any) -> Any:
        return self._plain(self._completed(gap))

    def scattered(self, pairs: Any) -> Any:
        F = self.mesh.fourier(pairs, -1).reshape(*pairs.shape[:3], -1) / self.mesh.zone.representative.size
        return -self.xp.moveaxis((self.vertex @ self.xp.moveaxis(F, 0, -1)[..., None])[..., 0], -1, 0).reshape(
            pairs.shape
        )

    def on_the_box(self, gap: Any) -> Any:
        return middle(self._completed(gap).T, self.space.frequencies).T


def scattering(space: Space, spin: int, kernel: Kernel, share: Scalar) -> Scattering:
    """`share` is the λ, between 0 and 1, with which dual fermions propagate."""
    return (
        _ByBosons(space, spin, kernel)
        if isinstance(kernel, MatrixKernel)
        else _OfDualFermions(space, spin, kernel, share)
    )
