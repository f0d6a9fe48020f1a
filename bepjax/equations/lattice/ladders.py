"""The equation for δM, solved. It is linear, and separate for each q, r and ω:

T₀ + δΓ + δM(q) = X(q) (T₀ + δΓ + source),    1/X(q) = 1 + screening − dressed Π(q).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...runtime import for_each_matrix
from ..rows import channel_by_channel
from .map import OwnChannel, momenta_first


def solved_M(own: OwnChannel) -> Array:
    """Return δM over (q, r, ω, ν, ν′)."""

    def M(each: OwnChannel) -> Array:
        return _resolvent(each.dressed, each.screening, each.bubble) @ (each.T + each.source) - each.T

    return momenta_first(channel_by_channel(M, own))


def solved_sums(own: OwnChannel, weights: np.ndarray) -> tuple[Array, Array]:
    """Return all that the other equations need of δM: ⟨δM⟩ over (r, ω, ν, ν′), and Π δM over (r, ω, q, ν′)."""

    def sums(each: OwnChannel) -> tuple[Array, Array]:
        mean, row = _sums(each.dressed, each.screening, each.bubble, weights)
        return mean @ (each.T + each.source) - each.T, row @ (each.T + each.source) - each.bubble @ each.T

    return channel_by_channel(sums, own)


def _resolvent(dressed: Array, screening: Array, bubble: Array) -> Array:
    """Return X over (q, ν, ν′)."""
    return for_each_matrix(jnp.linalg.inv, jnp.eye(len(dressed)) + screening - dressed * bubble[:, None])


@jax.custom_jvp
def _sums(dressed: Array, screening: Array, bubble: Array, weights: Array) -> tuple[Array, Array]:
    """Return ⟨X⟩ and Π X."""
    return _sums_of(_resolvent(dressed, screening, bubble), bubble, weights)


def _sums_of(X: Array, bubble: Array, weights: Array) -> tuple[Array, Array]:
    return jnp.tensordot(weights, X, 1), jnp.sum(bubble[..., None] * X, axis=1)


def _sums_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dX = X dB X, with dB = d(dressed Π − screening). Ordered so, each product serves every q at once."""
    (dressed, screening, bubble, weights), (d_dressed, d_screening, d_bubble, _) = primals, tangents
    X = _resolvent(dressed, screening, bubble)
    mean, row = _sums_of(X, bubble, weights)

    def times_dB(left: Array) -> Any:
        terms = (d_dressed, bubble), (dressed, d_bubble), (d_screening, -jnp.ones(()))
        return sum((left @ a) * b for a, b in terms if not any(isinstance(x, SymbolicZero) for x in (a, b)))

    d_mean = jnp.einsum("aqb,qbc->ac", times_dB(X.swapaxes(0, 1)) * weights[:, None], X)
    d_row = times_dB(row) + (0 if isinstance(d_bubble, SymbolicZero) else d_bubble)
    return (mean, row), (d_mean, jnp.sum(d_row[..., None] * X, axis=1))


_sums.defjvp(_sums_jvp, symbolic_zeros=True)
