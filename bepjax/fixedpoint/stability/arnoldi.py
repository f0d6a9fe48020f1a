"""The outer eigenvalues of J from products J v alone, by a block Arnoldi process that grows until it is past them.

The eigenvalues of a self-consistency map pile up at zero, so asking for a fixed number of them can fail.
Here every eigenvalue beyond a radius below 1 is converged instead, which includes all that are unstable.
"""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from ...runtime import AnyArray, ArrayT, Threads, available_memory, usable_cores
from .basis import new_basis, random_rows
from .dense import require_finite
from .modes import Eigenpair, leading

_FIRST_BLOCK = 2
_WIDEST_BLOCK = 16  # unless degeneracy needs more
_TRACED_BLOCK = 4
_LEAST_DEGREE = 12
_TOLERANCE = 1e-8  # on the residual of a Ritz pair
_LOOSE_TOLERANCE = 1e-5  # for |j| < 0.9, where an eigenvalue only steers the size of a step
_DEGENERATE = 1e-6  # eigenvalues closer than this may hide further copies
CLUSTER_AT_ZERO = 0.05

_thread_pools = cache(ThreadpoolController)


class Krylov(NamedTuple):
    """An orthonormal basis (its rows), J projected on it, and that projection's eigenvalues and eigenvectors."""

    basis: np.ndarray  # it stays on a GPU
    matrix: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray  # as columns
    converged: np.ndarray
    complete: bool

    def leading_eigenpairs(self) -> list[Eigenpair]:
        positions = np.flatnonzero(self.converged)[leading(self.eigenvalues[self.converged])]
        rows = linear_combination(self.vectors[:, positions].T, self.basis)
        return list(zip(self.eigenvalues[positions], rows, strict=True))


def linear_combination(weights: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """Return weights @ basis without a complex copy of a real basis. None stands for the identity."""
    if basis is None or np.iscomplexobj(basis):
        return weights if basis is None else np.asarray(weights @ basis)
    return np.asarray(np.ascontiguousarray(weights.real) @ basis + 1j * (np.ascontiguousarray(weights.imag) @ basis))


def _orthonormalise(block: ArrayT, basis: AnyArray, xp: ModuleType) -> tuple[ArrayT, Any, ArrayT]:
    """Return Q, C and R with block = Cᵀ basis + Rᵀ Q, by two rounds of block Gram-Schmidt."""
    overlap, triangle = 0, xp.eye(len(block))
    for _ in range(2):
        projection = (block.conj() @ basis.T).conj()
        q, r = xp.linalg.qr((block - projection @ basis).T)
        block, overlap, triangle = q.T, overlap + projection.T @ triangle, r @ triangle
    return block, overlap, triangle


def map_on_threads(function: Callable, arguments: Sequence) -> list:
    """Run one search for each argument on threads, so that one's products overlap with another's linear algebra.

    BLAS gets a share of the cores only: its idle threads spin, and would take them from the products.
    """
    blas, cores = _thread_pools().select(user_api="blas"), usable_cores()
    with blas.limit(limits=min([max(cores // 2, 1), *(pool["num_threads"] for pool in blas.info())])):
        if len(arguments) == 1:
            return [function(arguments[0])]
        threads = Threads(3)
        try:
            return list(threads.map(function, arguments))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a search


def outer_subspace(apply: Callable, size: int, dtype: DTypeLike, radius: float, max_dimension: int) -> Krylov:
    """Converge every eigenvalue with |j| > radius, and the rightmost stable one.

    A block of b vectors finds at most b copies of a degenerate eigenvalue. The block is doubled if it finds b,
    and also while the outer eigenvalues are many, because a wide block is orthogonalised much faster.
    """
    limit = min(max_dimension, int(0.25 * available_memory() / (size * np.dtype(dtype).itemsize)))
    krylov = _grow(apply, size, dtype, radius, min(limit, size)) if size > 2 * _FIRST_BLOCK * _LEAST_DEGREE else None
    if krylov is not None and (krylov.complete or size > limit):
        return krylov
    basis = np.eye(size, dtype=dtype)
    matrix = apply(basis).T
    values, vectors = np.linalg.eig(matrix)
    return Krylov(basis, matrix, values.astype(complex), vectors, np.ones(size, bool), True)


def _grow(apply: Callable, size: int, dtype: DTypeLike, radius: float, limit: int) -> Krylov:
    """Extend the Krylov basis until the wanted eigenvalues converge, or it has `limit` vectors.

    J basis[:filled] lies in the span of basis[:filled + width] throughout. Only J's projection goes to the host.
    """
    width, capacity = _FIRST_BLOCK, max(limit, 2 * _FIRST_BLOCK)
    basis, matrix = new_basis(capacity, size, dtype), np.zeros((capacity, capacity), dtype)
    xp = basis.xp
    block = xp.linalg.qr(basis.random(width).T)[0].T
    basis.put(0, block)
    filled, degree, target, last_count = 0, 0, _LEAST_DEGREE * width, None
    while True:
        columns = []
        while filled < target and filled + 2 * width <= capacity:
            image, filled, degree = apply(block), filled + width, degree + 1
            # A trace of noise keeps the basis independent when J maps the block into the existing span.
            image += 1e-15 * xp.maximum(xp.linalg.norm(image), 1) * basis.random(width)
            block, overlap, triangle = _orthonormalise(image, basis.first(filled), xp)
            basis.put(filled, block)
            columns.append((filled, overlap, triangle))
        for end, overlap, triangle in jax.device_get(columns):
            matrix[: end + width, end - width : end] = require_finite(np.concatenate([overlap[:end], triangle]))
        values, vectors = np.linalg.eig(matrix[:filled, :filled])
        errors = np.linalg.norm(matrix[filled : filled + width, :filled] @ vectors, axis=0)
        converged = errors < np.where(np.abs(values) < 0.9, _LOOSE_TOLERANCE, _TOLERANCE * np.abs(values))
        outer = values[converged & (np.abs(values) > 0.9)]
        copies = np.sum(np.abs(outer[:, None] - outer) < _DEGENERATE * np.abs(outer), axis=1).max(initial=0)
        count = (
            int(np.sum(np.abs(values) > radius))
            if copies < width and converged[_wanted(values, radius)].all()
            else None
        )
        complete = count is not None and (count == last_count or degree >= 2 * _LEAST_DEGREE)
        crowded = count is None and width < _WIDEST_BLOCK and np.sum(np.abs(values) > radius) > 0.6 * filled
        widen = copies >= width or (crowded and filled + 4 * width * _LEAST_DEGREE < capacity)
        if complete or filled + (4 if widen else 2) * width > capacity:
            rows: Any = basis.first(filled)[:filled]
            return Krylov(rows, matrix[:filled, :filled], values.astype(complex), vectors, converged, complete)
        last_count = count
        target = filled + (max(8 * width, filled // 4) if count is None else 3 * width)
        if widen:
            fresh = _orthonormalise(basis.random(width), basis.first(filled + width), xp)[0]
            basis.put(filled + width, fresh)
            block = xp.concatenate([block, fresh])
            width, degree, target = 2 * width, 0, filled + 2 * width * _LEAST_DEGREE


def _wanted(values: np.ndarray, radius: float) -> np.ndarray:
    """Mark the eigenvalues with |j| > radius, and the rightmost stable one unless it is in the cluster at zero."""
    wanted = np.abs(values) > radius
    stable = np.where(values.real < 1, values.real, -np.inf)
    wanted[stable.argmax()] |= stable.max() > CLUSTER_AT_ZERO
    return wanted


def fixed_subspace(apply: Callable, size: int, dtype: DTypeLike, dimension: int) -> tuple[Array, Array]:
    """Run a fixed number of Arnoldi steps, as jit needs. Return the basis, and projected J above its residual rows."""
    width = _TRACED_BLOCK
    steps = max(min(dimension, size - width) // width, 1)
    first = np.linalg.qr(random_rows(np.random.default_rng(0), width, size, dtype).T)[0].T

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, matrix = carry
        row, zero = index * width, 0 * index
        noise = 1e-14 * jax.random.normal(jax.random.key(index), (width, size), dtype) / np.sqrt(size)
        block = apply(jax.lax.dynamic_slice(basis, (row, zero), (width, size))) + noise
        vectors, overlap, triangle = _orthonormalise(block, basis, jnp)
        column = jax.lax.dynamic_update_slice(overlap, triangle, (row + width, zero))
        basis = jax.lax.dynamic_update_slice(basis, vectors, (row + width, zero))
        return basis, jax.lax.dynamic_update_slice(matrix, column, (zero, row))

    basis = jnp.zeros(((steps + 1) * width, size), dtype).at[:width].set(first)
    basis, matrix = jax.lax.fori_loop(0, steps, step, (basis, jnp.zeros((len(basis), steps * width), dtype)))
    return basis[:-width], matrix


def has_converged(matrix: np.ndarray) -> bool:
    """Return whether the possibly unstable Ritz values of `fixed_subspace` are accurate enough for 𝒫."""
    values, vectors = np.linalg.eig(matrix[: matrix.shape[1]])
    errors = np.linalg.norm(matrix[matrix.shape[1] :] @ vectors, axis=0)
    return bool(np.all((np.abs(values) < 0.9) | (errors < 1e-3 * np.abs(values))))
