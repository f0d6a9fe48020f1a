"""The linearised gap equation of a cell, for singlets and triplets, with on-site and inter-orbital parts:

    λ Δ_ab(k) = −(1/β) Σ ⟨Γ_(ac),(bd)(k − k′) F_cd(k′)⟩,    F(k) = G(k) Δ(k) Gᵀ(−k),    k = (k, ν).

Γ = D + V + 3/2 U_m χ_m U_m − ½ U_c χ_c U_c for singlets, and triplets have −½ in place of 3/2. Pauli's principle asks
for Δ_ab(k) = ±Δ_ba(−k), so a gap can have a part that is odd in ν. Modes that are mostly odd are left out.
"""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.cell_mesh import CellMesh
from ...brillouin.pair_sectors import PairSector, pair_sectors
from ...equations.base import Equations, Unknowns
from ...equations.view import CellView
from ...matsubara.axes import middle
from ...matsubara.compact import CompactBasis, compact_basis
from ...matsubara.grid import Grid
from ...runtime import InputError, PyTree, T, namespace, one_blas_thread, rarely_run, recomputed
from ...runtime.callbacks import call_on_host, shape_of
from .gap_equation import OF_C_AND_M

SPINS = "singlet", "triplet"
_TOLERANCE, _MOST_STEPS, _STEPS_BETWEEN_TESTS = 1e-7, 120, 4
_MINOR = 0.5  # of the leading eigenvalue; the search does not wait long for a mode below this
_FREQUENCIES = 32  # of a gap that is returned


class MatrixKernel(NamedTuple):
    """What the gap equation reads of a `CellView`."""

    G: Array
    exchanged: Array
    instantaneous: Array
    beta: Array


class Space(NamedTuple):
    mesh: CellMesh
    grid: Grid

    @property
    def basis(self) -> CompactBasis:
        return compact_basis(self.grid.sigma, self.grid.W, is_stored=True)

    @property
    def frequencies(self) -> int:
        return min(self.grid.sigma.size, _FREQUENCIES)

    def sectors(self, spin: int) -> list[PairSector]:
        """Return the sectors that have gaps which are even in ν. Their `symmetric` functions are then the even ones."""
        own = (PairSector(name, *pair[:: 1 - 2 * spin]) for name, *pair in pair_sectors(self.mesh))
        return [each for each in own if each.symmetric.shape[1]]


@rarely_run
def matrix_kernel_of(equations: Equations, state: Unknowns) -> MatrixKernel:
    view = cast(CellView, equations.view(state))
    return MatrixKernel(view.G, view.exchanged, view.instantaneous, view.beta)


class _Scattering:
    """The two steps of the kernel, in NumPy or in JAX, on arrays over (ν, a, b, the mesh…)."""

    def __init__(self, space: Space, spin: int, kernel: MatrixKernel) -> None:
        self.xp, self.mesh, (self.fermions, bosons) = namespace(kernel), space.mesh, space.basis
        xp, mesh = self.xp, space.mesh
        self.G = mesh.unfolded(kernel.G, mesh.orbitals)
        self.G_opposite = self.G[::-1][(..., *np.ix_(*(-np.arange(L) % L for L in mesh.shape)))]
        in_time = xp.tensordot(bosons.to_times, xp.tensordot(OF_C_AND_M[spin], kernel.exchanged, 1), (0, 0))
        # The instantaneous part is one more row, which meets F at τ = 0.
        self.vertex = mesh.to_sites(xp.concatenate([in_time, kernel.instantaneous[None]]) / kernel.beta, mesh.pairs)

    def propagated(self, gap: Any) -> Any:
        """Return F = G Δ Gᵀ over k."""
        return self.xp.einsum(
            "nac...,nbc...->nab...", self.xp.einsum("nac...,ncd...->nad...", self.G, gap), self.G_opposite
        )

    def scattered(self, pairs: Any) -> Any:
        """Return −Γ F over (τ, a, b, R), for F over k. The last row is the part that does not depend on ν."""
        xp, (first, second), orbitals = self.xp, np.transpose(self.mesh.pairs), len(self.mesh.atoms)
        reading = (
            np.column_stack([self.fermions.to_times, self.fermions.sum_weights]) / self.mesh.zone.representative.size
        )
        F = self.mesh.fourier(xp.tensordot(reading, pairs, (0, 0)), -1)
        weighted, summing = self.vertex * F[:, second[:, None], second], np.eye(orbitals)[first].T + 0j
        rows = summing @ weighted.reshape(len(F), len(first), -1)
        return -(summing @ rows.reshape(len(F) * orbitals, len(first), -1)).reshape(F.shape)

    def at(self, scattered: Any, reading: np.ndarray | None = None) -> Any:
        """Bring the result of `scattered` to the sampled ν, or by `reading` from those to others."""
        matrix = self.fermions.from_times if reading is None else self.fermions.from_times @ reading
        return self.xp.tensordot(matrix, scattered[:-1], (0, 0)) + scattered[-1]


class _Arnoldi:
    """The Krylov space of one sector. A vector holds the even and the odd part of Δ at ν > 0."""

    def __init__(self, sector: PairSector, count: int) -> None:
        self.bases, self.count = sector[1:], count
        self.even = self.bases[0].shape[1] * count
        start = np.repeat(np.random.default_rng(0).standard_normal(self.bases[0].shape[1]), count)
        self.vectors = np.zeros((_MOST_STEPS + 1, self.even + self.bases[1].shape[1] * count), complex)
        self.vectors[0, : self.even], self.steps = start / np.linalg.norm(start), 0
        self.matrix, self.is_exhausted = np.zeros((_MOST_STEPS + 1, _MOST_STEPS), complex), False
        self.eigenvalue, self.residual, self.bound, self.vector = -np.inf, np.inf, np.inf, self.vectors[0]

    def parts(self, vector: np.ndarray) -> np.ndarray:
        """Return the even and the odd part over ((a, b, R), ν > 0)."""
        return np.array(
            [
                basis @ part.reshape(-1, self.count)
                for basis, part in zip(self.bases, np.split(vector, [self.even]), strict=True)
            ]
        )

    def extend(self, image: np.ndarray) -> None:
        """Take this sector's share of an image of the newest vectors of all sectors."""
        new, known = (
            np.concatenate([(basis.T @ part).ravel() for basis, part in zip(self.bases, image, strict=True)]),
            self.vectors[: self.steps + 1],
        )
        for _ in range(2):
            self.matrix[: len(known), self.steps] += (overlaps := (known @ new.conj()).conj())
            new -= overlaps @ known
        length, self.steps = np.linalg.norm(new), self.steps + 1
        self.is_exhausted = length <= 1e-12 * np.abs(self.matrix).max()
        self.matrix[self.steps, self.steps - 1], self.vectors[self.steps] = length, new / (length or 1)

    def choose(self) -> None:
        """Take the largest Ritz value whose vector is mostly even in ν, and find a `bound` on those yet to converge."""
        values, vectors = np.linalg.eig(self.matrix[: self.steps, : self.steps])
        even, residuals = (
            self.vectors[: self.steps, : self.even],
            abs(self.matrix[self.steps, self.steps - 1] * vectors[-1]),
        )
        is_even = np.sum(vectors.conj() * (even.conj() @ even.T @ vectors), axis=0).real > 0.5
        self.bound = np.max((values.real + residuals)[is_even | (residuals > 1e-3 * abs(values))], initial=-np.inf)
        if is_even.any():
            best = np.argmax(np.where(is_even, values.real, -np.inf))
            self.eigenvalue, self.residual = values[best].real, residuals[best] + abs(values[best].imag)
            self.vector = vectors[:, best] @ self.vectors[: self.steps]


class Found(NamedTuple):
    """For each sector of one spin: λ and Δ. λ is NaN where the search has failed, and −∞ for a minor mode."""

    eigenvalues: Any
    sampled: Any  # over (sector, the sampled ν, a, b, the mesh…)
    gaps: Any  # over (sector, the mesh…, ν, a, b)


@one_blas_thread()
def _leading(space: Space, spin: int, kernel: MatrixKernel) -> Found:
    """Run Arnoldi's method in all sectors at once. The kernel keeps them apart, so one product serves all."""
    step, mesh = _Scattering(space, spin, jax.tree.map(np.nan_to_num, kernel)), space.mesh
    spaces = [_Arnoldi(each, len(kernel.G) // 2) for each in space.sectors(spin)]

    def over_k(parts: np.ndarray) -> np.ndarray:
        even, odd = parts.mT
        return mesh.fourier(np.concatenate([(even - odd)[::-1], even + odd]).reshape(step.G.shape), 1)

    searching = spaces
    for count in range(1, _MOST_STEPS + 1):
        if not searching:
            break
        gap = over_k(cast(np.ndarray, sum(each.parts(each.vectors[each.steps]) for each in searching)))
        negative, positive = np.split(step.at(step.scattered(step.propagated(gap))).reshape(len(gap), -1), 2)
        image = np.ascontiguousarray(np.stack([positive + negative[::-1], positive - negative[::-1]]).mT) / 2
        for each in searching:
            each.extend(image)
            if each.is_exhausted or not count % _STEPS_BETWEEN_TESTS:
                each.choose()
        scale = max(np.abs(each.matrix).max() for each in spaces)
        searching = [each for each in searching if not (each.is_exhausted or each.residual <= _TOLERANCE * scale)]
        leading = max([-np.inf, *(each.eigenvalue for each in spaces if each not in searching)])
        if count >= _MOST_STEPS // 3 and all(each.bound < _MINOR * leading for each in searching):
            break
    found, reading = [], middle(step.fermions.to_box, space.frequencies)
    for each in spaces:
        sampled = over_k(each.parts(each.vector))
        gap = np.moveaxis(
            mesh.fourier(step.at(step.scattered(step.propagated(sampled)), reading), 1), (0, 1, 2), (-3, -2, -1)
        )
        lowest = gap[..., space.frequencies // 2, :, :].ravel()
        largest = lowest[np.argmax(np.abs(lowest) >= (1 - 1e-6) * np.abs(lowest).max())]
        unknown = -np.inf if each.bound < leading else np.nan
        found.append((unknown if each in searching else each.eigenvalue, sampled, gap / (largest or 1)))
    return Found(*map(np.array, zip(*found, strict=True)))


@eqx.filter_custom_jvp
def leading_modes(kernel: MatrixKernel, *, space: Space, spin: int) -> Found:
    """Return the leading mode of each sector. Only the eigenvalues have a derivative, and only a first."""
    count, orbitals, shape = len(space.sectors(spin)), kernel.G.shape[-2:], space.mesh.shape
    like = Found(
        shape_of(count, dtype=float),
        shape_of(count, len(kernel.G), *orbitals, *shape),
        shape_of(count, *shape, space.frequencies, *orbitals),
    )
    return (
        call_on_host(functools.partial(_leading, space, spin), like, kernel)
        if count
        else jax.tree.map(lambda x: np.zeros(x.shape), like)
    )


@leading_modes.def_jvp
def _change_of_the_eigenvalues(primals: tuple, tangents: tuple, *, space: Space, spin: int) -> tuple[Found, Found]:
    found = leading_modes(*primals, space=space, spin=spin)
    sampled = without_a_derivative(found.sampled, primals)
    return found, Found(_changes(space, spin, primals[0], tangents[0], sampled), None, None)


@rarely_run
@recomputed
def _changes(space: Space, spin: int, kernel: MatrixKernel, change: MatrixKernel, gaps: Array) -> Array:
    """λ = ⟨F, −ΓF⟩ / ⟨F, Δ⟩ is stationary in Δ, with ⟨F, X⟩ = Σ tr F(k, −ν)† X(k, ν). So Δ may be held."""

    def quotients(kernel: MatrixKernel) -> Array:
        step = _Scattering(space, spin, kernel)

        def quotient(gap: Array) -> Array:
            pairs = step.propagated(gap)
            left = (pairs[::-1].conj().T * step.fermions.sum_weights).T
            return (jnp.sum(left * space.mesh.fourier(step.at(step.scattered(pairs)), 1)) / jnp.sum(left * gap)).real

        return jax.lax.map(jax.checkpoint(quotient), gaps)

    return eqx.filter_jvp(quotients, (kernel,), (change,))[1]


@eqx.filter_custom_jvp
def without_a_derivative(values: T, inputs: PyTree) -> T:
    """Return the values, which depend on the inputs, and refuse to differentiate them."""
    return values


@without_a_derivative.def_jvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "with several orbitals or V, pairing has only the first derivatives of its eigenvalues, and none of a gap"
    )
