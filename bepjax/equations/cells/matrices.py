"""Linear algebra on many small matrices, which are the last two axes. Derivatives take only products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...runtime import for_each_matrix

_LARGEST_BY_SUMS = 4  # rows; up to here a sum of products is several times quicker than a batch of matrix products
_SQUARINGS = 24  # they resolve a real part of 10⁻⁷


def product(first: Any, *others: Any) -> Any:
    for other in others:
        is_small = first.shape[-1] <= _LARGEST_BY_SUMS
        first = (
            sum(first[..., i : i + 1] * other[..., i : i + 1, :] for i in range(first.shape[-1]))
            if is_small
            else first @ other
        )
    return first


def trace(matrices: Array) -> Array:
    return jnp.einsum("...aa->...", matrices)


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else for_each_matrix(jnp.linalg.inv, matrices)


@inverse.defjvp
def _change_of_the_inverse(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    X = inverse(*primals)
    return X, -product(X, tangents[0], X)


@jax.custom_jvp
def screened(U: Array, bubble: Array) -> Array:
    """W = U (1 − χ⁰U)⁻¹"""
    return product(U, inverse(jnp.eye(U.shape[-1]) - product(bubble, U)))


def _change_of_screened(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """dW = W dχ⁰ W + (1 + Wχ⁰) dU (1 + χ⁰W)"""
    (_, bubble), (d_U, d_bubble), W = primals, tangents, screened(*primals)
    change, unit = jnp.zeros_like(W), jnp.eye(W.shape[-1])
    if not isinstance(d_bubble, SymbolicZero):
        change += product(W, d_bubble, W)
    if not isinstance(d_U, SymbolicZero):
        change += product(unit + product(W, bubble), d_U, unit + product(bubble, W))
    return W, change


screened.defjvp(_change_of_screened, symbolic_zeros=True)


def eigenvalues(matrices: Array) -> Array:
    return matrices[..., 0] if matrices.shape[-1] == 1 else for_each_matrix(jnp.linalg.eigvals, matrices)


def has_positive_spectrum(matrices: Array) -> Array:
    """Tell whether every eigenvalue of every matrix has a positive real part, without finding any.

    Just then the powers of Cayley's transform (X − 1)(X + 1)⁻¹ fall to zero.
    """
    if matrices.shape[-1] == 1:
        return jnp.all(matrices.real > 0)
    unit = jnp.eye(matrices.shape[-1])
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, X: product(X, X), unit - 2 * inverse(matrices + unit))
    return jnp.all(jnp.abs(power) < 1)


def trace_of_log(matrices: Array) -> Array:
    """tr ln X, if X + X† is positive. So are then the real parts of its pivots, and no phase can pass π."""
    pivot = matrices[..., :1, :1]
    rest = matrices[..., 1:, 1:] - matrices[..., 1:, :1] * matrices[..., :1, 1:] / pivot
    return jnp.log(pivot[..., 0, 0]) + (trace_of_log(rest) if rest.size else 0)


def log_of_the_size(matrices: Array) -> Array:
    """ln |det X|"""
    if matrices.shape[-1] == 1:
        return jnp.log(jnp.abs(matrices[..., 0, 0]))
    return for_each_matrix(jnp.linalg.slogdet, matrices)[1]
