"""The leading modes of a cell's linearised gap equation, for singlets and triplets, with parts between the orbitals.

Pauli's principle asks for Δ_ab(k, ν) = ±Δ_ba(−k, −ν), so a gap can have a part that is odd in ν. Modes that are mostly
odd are left out.
"""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.pair_sectors import PairSector
from ...equations.base import Equations, Unknowns
from ...equations.view import CellView, MatrixKernel
from ...runtime import InputError, PyTree, T, one_blas_thread, rarely_run, recomputed
from ...runtime.callbacks import call_on_host, shape_of
from .scattering import Kernel, Scattering, Space, scattering

SPINS = "singlet", "triplet"
_TOLERANCE, _MOST_STEPS, _STEPS_BETWEEN_TESTS = 1e-7, 120, 4
_MINOR = 0.5  # of the leading eigenvalue; the search does not wait long for a mode below this


@rarely_run
def matrix_kernel_of(equations: Equations, state: Unknowns) -> Kernel:
    return cast(CellView, equations.view(state)).pairing()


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
def _leading(space: Space, spin: int, kernel: Kernel) -> Found:
    """Solve each sector. The kernel of dual fermions depends on λ, which is therefore searched for."""
    from scipy.optimize import brentq  # slow to import

    kernel, sectors = jax.tree.map(np.nan_to_num, kernel), space.sectors(spin)

    def consistent(sector: PairSector, at_zero: Found) -> Found:
        @functools.cache
        def at(share: float) -> Found:
            return _in_sectors(scattering(space, spin, kernel, share), [sector])[0] if share else at_zero

        if isinstance(kernel, MatrixKernel) or not at_zero.eigenvalues > 0:
            return at_zero
        if not at(1.0).eigenvalues < 1:
            return at(1.0)
        return at(brentq(lambda share: np.fmax(at(share).eigenvalues, 0) - share, 0.0, 1.0, xtol=_TOLERANCE / 10))

    found = map(consistent, sectors, _in_sectors(scattering(space, spin, kernel, 0.0), sectors))
    return Found(*map(np.array, zip(*found, strict=True)))


def _in_sectors(step: Scattering, sectors: list[PairSector]) -> list[Found]:
    """Run Arnoldi's method in all sectors at once. The kernel keeps them apart, so one product serves all."""
    mesh, shape = step.mesh, (len(step.weights), *[len(step.mesh.atoms)] * 2, *step.mesh.shape)
    spaces = [_Arnoldi(each, shape[0] // 2) for each in sectors]

    def over_k(parts: np.ndarray) -> np.ndarray:
        even, odd = parts.mT
        return mesh.fourier(np.concatenate([(even - odd)[::-1], even + odd]).reshape(shape), 1)

    searching = spaces
    for count in range(1, _MOST_STEPS + 1):
        if not searching:
            break
        gap = over_k(cast(np.ndarray, sum(each.parts(each.vectors[each.steps]) for each in searching)))
        negative, positive = np.split(step.scattered(step.propagated(gap)).reshape(len(gap), -1), 2)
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
    found = []
    for each in spaces:
        sampled = over_k(each.parts(each.vector))
        gap = np.moveaxis(step.on_the_box(sampled), (0, 1, 2), (-3, -2, -1))
        lowest = gap[..., step.space.frequencies // 2, :, :].ravel()
        largest = lowest[np.argmax(np.abs(lowest) >= (1 - 1e-6) * np.abs(lowest).max())]
        unknown = -np.inf if each.bound < leading else np.nan
        found.append(Found(unknown if each in searching else each.eigenvalue, sampled, gap / (largest or 1)))
    return found


@eqx.filter_custom_jvp
def leading_modes(kernel: Kernel, *, space: Space, spin: int) -> Found:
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
    held = without_a_derivative(found[:2], primals)
    return found, Found(_changes(space, spin, primals[0], tangents[0], *held), None, None)


@rarely_run
@recomputed
def _changes(space: Space, spin: int, kernel: Kernel, change: Kernel, eigenvalues: Array, gaps: Array) -> Array:
    """λ = ⟨F, −ΓF⟩ / ⟨F, Δ⟩ is stationary in Δ, with ⟨F, X⟩ = Σ tr F(k, −ν)† X(k, ν). So Δ may be held."""

    def quotients(kernel: Kernel, assumed: Array) -> Array:
        def quotient(row: tuple[Array, Array]) -> Array:
            gap, step = row[0], scattering(space, spin, kernel, jnp.clip(row[1], 0, 1))
            pairs = step.propagated(gap)
            left = (pairs[::-1].conj().T * step.weights).T
            return (jnp.sum(left * space.mesh.fourier(step.scattered(pairs), 1)) / jnp.sum(left * gap)).real

        return jax.lax.map(jax.checkpoint(quotient), (gaps, assumed))

    direct = eqx.filter_jvp(lambda kernel: quotients(kernel, eigenvalues), (kernel,), (change,))[1]
    if isinstance(kernel, MatrixKernel):
        return direct
    return direct / (1 - jax.jvp(functools.partial(quotients, kernel), (eigenvalues,), (jnp.ones_like(direct),))[1])


@eqx.filter_custom_jvp
def without_a_derivative(values: T, inputs: PyTree) -> T:
    """Return the values, which depend on the inputs, and refuse to differentiate them."""
    return values


@without_a_derivative.def_jvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("in a cell, pairing has only the first derivatives of its eigenvalues, and none of a gap")
