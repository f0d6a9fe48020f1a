"""Flexible GMRES in the form A Z = C R, whose Krylov space can serve a second right-hand side.

Z holds the search directions, C an orthonormal basis of their images, and R is triangular. The residual is then b less
its projection on C. The cost follows the vectors in use, not the number allowed. With NumPy vectors it runs in Python.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime import Scalar, array_module, device, either, fori_loop, row, while_loop, with_row

Vector = Any  # of NumPy or of JAX
Linear = Callable[[Vector], Vector]

_STAGNATION = 0.9  # a residual that fell by less would give nearly the same direction again
_DEPENDENT = 1e-14


class Space(NamedTuple):
    """A Krylov space. Its vectors are the first `used` rows; the other rows hold stale, but finite, numbers."""

    directions: Vector
    images: Vector
    triangle: Vector  # Rᵀ, with Z scaled so that its diagonal is 1
    used: Any
    capacity: Any

    def emptied(self) -> "Space":
        return self._replace(used=0 * self.used)


class LinearSolution(NamedTuple):
    y: Vector
    residual: Any  # |b − A y| / |b|
    products: Any
    space: Space


def default_dimension(size: int, most: int = 1000) -> int:
    """Choose the size of the Krylov space: up to 1000 vectors, as restarts stall at strong coupling."""
    return int(max(min(max(3 * size // 4, 120), most, device().krylov_bytes // (32 * size)), 20))


def empty_space(like: Vector, dimension: int) -> Space:
    xp, size = array_module(like), len(like)
    capacity = min(dimension, size)
    block = _block_rows(size, capacity)
    rows = -(-capacity // block) * block
    directions, images, triangle = (xp.zeros((rows, columns), like.dtype) for columns in (size, size, rows))
    return Space(directions, images, triangle, xp.zeros((), int), capacity)


def gmres(
    apply: Linear, precondition: Linear, b: Vector, rtol: Scalar, space: Space, guess: Vector | None = None
) -> LinearSolution:
    """Enlarge `space` until it holds a y with |b − apply(y)| ≤ rtol |b|, or is full.

    Vectors already in `space` keep their stored images. A nonzero `guess` is the first direction that is added.
    """
    xp = array_module(b)
    largest = xp.abs(b).max()
    scale = xp.where(largest > 0, largest, 1)  # the squares of a tiny b would underflow
    norm_of_b = norm(b := b * (1 / scale))

    def add(carry: tuple) -> tuple:
        space, residual, weights, v, before, _ = carry
        z, j = precondition(v), space.used
        if guess is not None:
            z = either((j == first) & (guess != 0).any(), guess, z)
        rest, overlaps = _orthogonalise(space, apply(z))
        length = norm(rest)
        independent = length > _DEPENDENT * norm(overlaps)
        z, c, overlaps = (either(independent, part * (1 / length), xp.zeros_like(part)) for part in (z, rest, overlaps))
        weight = xp.vdot(c, residual)
        after = norm(residual := residual - weight * c)
        rows = with_row(space.directions, z, j), with_row(space.images, c, j), with_row(space.triangle, overlaps, j)
        v = either(after < _STAGNATION * before, residual * (1 / after), c)
        return Space(*rows, j + 1, space.capacity), residual, with_row(weights, weight, j), v, after, independent

    def unfinished(carry: tuple) -> Any:
        space, *_, remaining, independent = carry
        return independent & (space.used < space.capacity) & (remaining > rtol * norm_of_b)

    first, (residual, weights) = space.used, _orthogonalise(space, b)
    start = space, residual, weights, residual, norm(residual), True
    space, _, weights, _, remaining, _ = while_loop(unfinished, add, start, xp is np)
    relative = remaining / xp.where(norm_of_b > 0, norm_of_b, 1)
    return LinearSolution(scale * _back_substitute(space, weights), relative, space.used - first, space)


def restarted_gmres(apply: Linear, precondition: Linear, b: Vector, rtol: float, restarts: int) -> tuple[Vector, Any]:
    """Solve apply(y) = b, and return y and its true relative residual.

    Each cycle begins with the product of the last y, so a cycle that ends after one product has confirmed y. That
    way `apply` appears once in the program, which halves the time to compile it.
    """
    xp, space = array_module(b), empty_space(b, default_dimension(len(b)))

    def cycle(carry: tuple[LinearSolution, Any]) -> tuple[LinearSolution, Any]:
        last, done = carry
        empty = last.space.emptied()._replace(capacity=xp.where(done < restarts, space.capacity, 1))
        return gmres(apply, precondition, b, rtol, empty, last.y), done + 1

    unsolved = LinearSolution(xp.zeros_like(b), xp.ones(()), xp.full((), 2, int), space)
    solved, _ = while_loop(lambda carry: carry[0].products > 1, cycle, (unsolved, xp.zeros((), int)), xp is np)
    return solved.y, solved.residual


def norm(v: Vector) -> Any:
    return array_module(v).vdot(v, v).real ** 0.5


def _block_rows(size: int, rows: int) -> int:
    """Choose how many vectors one matrix product takes."""
    wanted = int(min(device().cached_entries / size, rows + 4))
    if wanted < 4:
        return 1
    return min(1 << (min(wanted, rows).bit_length() - 1), 64)


def _orthogonalise(space: Space, w: Vector) -> tuple[Vector, Vector]:
    """Return w − C C†w and C†w, by two matrix products for each block of C that is in use."""
    xp, (rows, size) = array_module(w), space.images.shape
    block = _block_rows(size, rows)

    def project(index: Any, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        w, overlaps = carry
        vectors = row(space.images.reshape(-1, block, size), index)
        if block == 1:  # XLA fuses these sums with the choice of the row, which a matrix product would copy
            overlap = (np.vdot(vectors, w) if xp is np else xp.sum(vectors.conj() * w))[None]
            return w - overlap * vectors.ravel(), with_row(overlaps, overlap, index)
        overlap = xp.where(index * block + xp.arange(block) < space.used, (vectors @ w.conj()).conj(), 0)
        return w - overlap @ vectors, with_row(overlaps, overlap, index)

    w, overlaps = fori_loop(-(-space.used // block), project, (w, xp.zeros((rows // block, block), w.dtype)))
    return w, overlaps.ravel()


def _back_substitute(space: Space, weights: Vector) -> Vector:
    """Return Z R⁻¹ weights."""

    def substitute(done: Any, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        y, weights = carry
        j = space.used - 1 - done
        weight = row(weights, j)
        return y + weight * row(space.directions, j), weights - weight * row(space.triangle, j)

    return fori_loop(space.used, substitute, (array_module(weights).zeros_like(space.directions[0]), weights))[0]
