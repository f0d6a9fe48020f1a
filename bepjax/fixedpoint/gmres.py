"""GMRES whose cost follows the number of iterations made, not the number allowed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class _Arnoldi(NamedTuple):
    basis: Array
    hessenberg: Array  # transposed
    null_vector: Array  # u with uᵀ H = 0 and u₀ = 1: the relative residual is 1/|u|
    steps: Array


def gmres(
    apply: Callable[[Array], Array], b: Array, rtol: Array | float, dimension: int | None = None
) -> tuple[Array, Array]:
    """y with |b − apply(y)| ≤ rtol |b|, or the best in `dimension` steps, and the number of steps.

    The estimate of the residual can be too low, so the caller checks the true one.
    """
    dimension = min(dimension or default_dimension(len(b)), len(b))
    state, scale = _arnoldi(apply, b, rtol, dimension, dimension)
    return scale * _solution(state), state.steps


def restarted_gmres(apply: Callable[[Array], Array], b: Array, rtol: float, restarts: int) -> tuple[Array, Array]:
    """y, and its true relative residual. b must be of order 1.

    Each solve is followed by one Arnoldi step from y, whose two basis vectors give apply(y). So `apply` appears once in
    the program, which halves the time to compile it.
    """
    dimension, norm = min(default_dimension(len(b)), len(b)), jnp.linalg.norm(b)

    def half_cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, residual, count = carry
        solving = count % 2 == 0
        wanted = jnp.where(solving, jnp.minimum(0.5 * rtol * norm / jnp.linalg.norm(residual), 0.5), 0)
        state, scale = _arnoldi(
            apply, jnp.where(solving, residual, y), wanted, dimension, jnp.where(solving, dimension, 1)
        )
        image = scale * _combination(state, state.hessenberg[0], 2)
        improved = y + scale * _solution(state)
        return jnp.where(solving, improved, y), jnp.where(solving, residual, b - image), count + 1

    y, residual, _ = jax.lax.while_loop(
        lambda c: (jnp.linalg.norm(c[1]) > rtol * norm) & (c[2] < 2 * restarts),
        half_cycle,
        (jnp.zeros_like(b), b, jnp.zeros((), int)),
    )
    return y, jnp.linalg.norm(residual) / jnp.where(norm == 0, 1, norm)


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _arnoldi(apply: Callable, b: Array, rtol: Any, dimension: int, steps: Any) -> tuple[_Arnoldi, Array]:
    """Up to `steps` of at most `dimension`, and the norm of b."""
    rows = dimension + 1
    largest = jnp.max(jnp.abs(b))
    unit = b / jnp.where(largest > 0, largest, 1)  # the squares of a tiny b would underflow
    norm = jnp.linalg.norm(unit)

    def step(state: _Arnoldi) -> _Arnoldi:
        j = state.steps

        def project_out(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            w, h = carry
            vector = _row(state.basis, index)
            overlap = jnp.sum(vector.conj() * w)  # vdot would copy the vector first
            return w - overlap * vector, jax.lax.dynamic_update_index_in_dim(h, overlap, index, 0)

        w, h = jax.lax.fori_loop(0, j + 1, project_out, (apply(_row(state.basis, j)), jnp.zeros(rows, b.dtype)))
        length = jnp.linalg.norm(w)
        return _Arnoldi(
            state.basis.at[j + 1].set(w / jnp.where(length > 0, length, 1)),
            state.hessenberg.at[j].set(h.at[j + 1].set(length)),
            state.null_vector.at[j + 1].set(-(state.null_vector @ h) / length),
            j + 1,
        )

    def unfinished(state: _Arnoldi) -> Array:
        return (state.steps < steps) & (norm > 0) & (rtol * jnp.linalg.norm(state.null_vector) < 1)

    basis = jnp.zeros((rows, len(b)), b.dtype).at[0].set(unit / jnp.where(norm > 0, norm, 1))
    first = jnp.zeros(rows, b.dtype).at[0].set(1)
    state = _Arnoldi(basis, jnp.zeros((rows, rows), b.dtype), first, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, step, state), norm * largest


def _solution(state: _Arnoldi) -> Array:
    weights = _least_squares(state.hessenberg.T, jnp.zeros_like(state.null_vector).at[0].set(1), state.steps)
    return _combination(state, weights, state.steps)


def _combination(state: _Arnoldi, weights: Array, count: Any) -> Array:
    def add(index: Array, total: Array) -> Array:
        return total + _row(weights, index) * _row(state.basis, index)

    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(state.basis[0]))


def _column(rows: Array, index: Array) -> Array:
    """rows[..., index], by a mask.

    XLA's CPU backend (jax 0.10.2) can give a dynamic slice and a slice of it one function name, and then hangs.
    """
    return jnp.sum(jnp.where(jnp.arange(rows.shape[-1]) == index, rows, 0), axis=-1)


def _least_squares(hessenberg: Array, b: Array, count: Array) -> Array:
    """The y that minimises |b − H y| over the first `count` columns, by Givens rotations."""

    def rotate(j: Array, system: Array) -> Array:
        upper, lower = pair = jax.lax.dynamic_slice_in_dim(system, j, 2)
        pivots = _column(pair, j)
        cosine, sine = pivots / jnp.hypot(*jnp.abs(pivots))
        rotated = jnp.stack([cosine.conj() * upper + sine.conj() * lower, cosine * lower - sine * upper])
        return jax.lax.dynamic_update_slice_in_dim(system, rotated, j, 0)

    system = jax.lax.fori_loop(0, count, rotate, jnp.column_stack([hessenberg, b]))

    def substitute(done: Array, y: Array) -> Array:
        j = count - 1 - done
        row = system[j]
        return y.at[j].set(-(row @ y) / _column(row, j))

    # [H b] (y, −1) = 0
    return jax.lax.fori_loop(0, count, substitute, jnp.append(jnp.zeros_like(b), -1))[:-1]


def default_dimension(size: int, most: int | None = None) -> int:
    """Up to 1000 vectors, within 0.6 GB. Restarts stall at strong coupling."""
    return int(max(min(max(3 * size // 4, 120), most or 1000, 6e8 // (16 * size)), 30))
