"""Flexible GMRES in the form A Z = C R, whose Krylov space can serve a second right-hand side.

Z holds the search directions, C an orthonormal basis of their images, and R is triangular. The residual is then b less
its projection on C. The space stays on the device, and the cost follows the vectors in use, not the number allowed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .machine import on_a_cpu
from .types import Scalar

Linear = Callable[[Array], Array]

_STAGNATION = 0.9  # a residual that fell by less would give nearly the same direction again
_DEPENDENT = 1e-14
_CACHED_ENTRIES = 2**16  # of a block of the basis, on a CPU


class Space(NamedTuple):
    """A Krylov space. Its vectors are the first `used` rows; the other rows hold stale, but finite, numbers."""

    directions: Array
    images: Array
    triangle: Array  # Rᵀ, with Z scaled so that its diagonal is 1
    used: Array
    capacity: Array | int

    def emptied(self) -> "Space":
        return self._replace(used=jnp.zeros((), int))


class LinearSolution(NamedTuple):
    y: Array
    residual: Array  # |b − A y| / |b|
    products: Array
    space: Space


def default_dimension(size: int, most: int | None = None) -> int:
    """Choose the size of the Krylov space: up to 1000 vectors within 0.6 GB, as restarts stall at strong coupling."""
    return int(max(min(max(3 * size // 4, 120), most or 1000, 6e8 // (32 * size)), 20))


def empty_space(size: int, dtype: DTypeLike, dimension: int) -> Space:
    capacity = min(dimension, size)
    block = _block_rows(size, capacity)
    rows = -(-capacity // block) * block
    directions, images, triangle = (jnp.zeros((rows, columns), dtype) for columns in (size, size, rows))
    return Space(directions, images, triangle, jnp.zeros((), int), capacity)


def gmres(
    apply: Linear, precondition: Linear, b: Array, rtol: Scalar, space: Space, guess: Array | None = None
) -> LinearSolution:
    """Enlarge `space` until it holds a y with |b − apply(y)| ≤ rtol |b|, or is full.

    Vectors already in `space` keep their stored images. A nonzero `guess` is the first direction that is added.
    """
    largest = jnp.max(jnp.abs(b))
    scale = jnp.where(largest > 0, largest, 1)  # the squares of a tiny b would underflow
    norm_of_b = jnp.linalg.norm(b / scale)

    def add(carry: tuple) -> tuple:
        space, residual, weights, v, _ = carry
        z, j = precondition(v), space.used
        if guess is not None:
            z = jnp.where((j == first) & jnp.any(guess != 0), guess, z)
        image = apply(z)
        rest, overlaps = _orthogonalise(space, image)
        length, before = jnp.linalg.norm(rest), jnp.linalg.norm(residual)
        independent = length > _DEPENDENT * jnp.linalg.norm(image)
        z, c, overlaps = (jnp.where(independent, part * (1 / length), 0) for part in (z, rest, overlaps))
        weight = jnp.sum(c.conj() * residual)
        residual -= weight * c
        after = jnp.linalg.norm(residual)
        rows = _with_row(space.directions, z, j), _with_row(space.images, c, j), _with_row(space.triangle, overlaps, j)
        v = jnp.where(after < _STAGNATION * before, residual * (1 / after), c)
        return Space(*rows, j + 1, space.capacity), residual, _with_row(weights, weight, j), v, independent

    def unfinished(carry: tuple) -> Array:
        space, residual, *_, independent = carry
        return independent & (space.used < space.capacity) & (jnp.linalg.norm(residual) > rtol * norm_of_b)

    first, (residual, weights) = space.used, _orthogonalise(space, b / scale)
    space, residual, weights, *_ = jax.lax.while_loop(unfinished, add, (space, residual, weights, residual, True))
    relative = jnp.linalg.norm(residual) / jnp.where(norm_of_b > 0, norm_of_b, 1)
    return LinearSolution(scale * _back_substitute(space, weights), relative, space.used - first, space)


def restarted_gmres(apply: Linear, precondition: Linear, b: Array, rtol: float, restarts: int) -> tuple[Array, Array]:
    """Solve apply(y) = b, and return y and its true relative residual.

    Each cycle begins with the product of the last y, so a cycle that ends after one product has confirmed y. That
    way `apply` appears once in the program, which halves the time to compile it.
    """
    space = empty_space(len(b), b.dtype, default_dimension(len(b)))
    capacity = space.capacity

    def cycle(carry: tuple[LinearSolution, Array]) -> tuple[LinearSolution, Array]:
        last, done = carry
        space = last.space.emptied()._replace(capacity=jnp.where(done < restarts, capacity, 1))
        return gmres(apply, precondition, b, rtol, space, last.y), done + 1

    unsolved = LinearSolution(jnp.zeros_like(b), jnp.ones(()), jnp.full((), 2, int), space)
    solved, _ = jax.lax.while_loop(lambda carry: carry[0].products > 1, cycle, (unsolved, jnp.zeros((), int)))
    return solved.y, solved.residual


def _block_rows(size: int, rows: int) -> int:
    """Choose how many vectors one matrix product takes. On a CPU they should stay in cache for the second product."""
    wanted = _CACHED_ENTRIES // size if on_a_cpu() else rows
    if wanted < 4:
        return 1
    return min(1 << (min(wanted, rows).bit_length() - 1), 64)


def _orthogonalise(space: Space, w: Array) -> tuple[Array, Array]:
    """Return w − C C†w and C†w, by two matrix products for each block of C that is in use."""
    rows, size = space.images.shape
    block = _block_rows(size, rows)

    def project(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, overlaps = carry
        vectors = _row(space.images.reshape(-1, block, size), index)
        if block == 1:  # XLA fuses these sums with the choice of the row, which a matrix product would copy
            overlap = jnp.sum(vectors.conj() * w, axis=1)
            return w - overlap * vectors.ravel(), _with_row(overlaps, overlap, index)
        overlap = jnp.where(index * block + jnp.arange(block) < space.used, (vectors @ w.conj()).conj(), 0)
        return w - overlap @ vectors, _with_row(overlaps, overlap, index)

    w, overlaps = jax.lax.fori_loop(
        0, -(-space.used // block), project, (w, jnp.zeros((rows // block, block), w.dtype))
    )
    return w, overlaps.ravel()


def _back_substitute(space: Space, weights: Array) -> Array:
    """Return Z R⁻¹ weights."""

    def substitute(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, weights = carry
        j = space.used - 1 - done
        weight = _row(weights, j)
        return y + weight * _row(space.directions, j), weights - weight * _row(space.triangle, j)

    return jax.lax.fori_loop(0, space.used, substitute, (jnp.zeros_like(space.directions[0]), weights))[0]


def _row(array: Array, index: Array) -> Array:
    """Return array[index]. Never slice it: XLA on a CPU (jax 0.10.2) can give both slices one name, and then hangs."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, row: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
