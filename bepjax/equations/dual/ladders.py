"""One dual ladder at every q. With Y(q) = (1 − Π̃(q) Γ)⁻¹ the full vertex is F(q) = Γ Y(q).

Γ and F₀ are matrices in ν. The bubble is diagonal, over (q, ν), and carries the 1/β of its sum.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...runtime import for_each_matrix


def denominator(Gamma: Array, bubble: Array) -> Array:
    """1 − Π̃ Γ over (q, ν, ν′)."""
    return jnp.eye(len(Gamma)) - bubble[..., None] * Gamma


def resolvent(Gamma: Array, bubble: Array) -> Array:
    """Y over (q, ν, ν′)."""
    return for_each_matrix(jnp.linalg.inv, denominator(Gamma, bubble))


@jax.custom_jvp
def ladder_sums(F0: Array, Gamma: Array, bubble: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return what the equations need of a ladder: the diagonal of F₀ Y over (q, ν), and with weights also ⟨Y⟩."""
    return _sums_of(resolvent(Gamma, bubble), F0, weights)


def _sums_of(Y: Array, F0: Array, weights: Array | None) -> tuple[Array, Array | None]:
    return jnp.sum(F0.T * Y, axis=1), None if weights is None else jnp.tensordot(weights, Y, 1)


def _ladder_sums_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """dY = Y dΠ̃ F + Y Π̃ dΓ Y. If only Π̃ changes, the diagonal then needs no product of matrices."""
    (F0, Gamma, bubble, weights), (d_F0, d_Gamma, d_bubble, _) = primals, tangents
    Y = resolvent(Gamma, bubble)
    sums = _sums_of(Y, F0, weights)
    Y = Y.swapaxes(0, 1)  # over (ν, q, ν′), so that one product of matrices serves every q
    F0_Y, F = jnp.tensordot(F0, Y, 1), jnp.tensordot(Gamma, Y, 1)

    def diagonal(left: Array, right: Array) -> Array:
        return jnp.sum(left * right.T, axis=2).T

    def mean(left: Array, right: Array) -> Array:
        return jnp.einsum("aqb,bqc->ac", left * weights[:, None], right)

    d_diagonal, d_mean = jnp.zeros_like(sums[0]), None if weights is None else jnp.zeros_like(Gamma)
    if not isinstance(d_F0, SymbolicZero):
        d_diagonal += diagonal(d_F0[:, None], Y)
    if not isinstance(d_bubble, SymbolicZero):
        d_diagonal += jnp.sum(F0_Y * F.T * d_bubble, axis=2).T
        d_mean = None if d_mean is None else d_mean + mean(Y * d_bubble, F)
    if not isinstance(d_Gamma, SymbolicZero):
        right = bubble.T[..., None] * jnp.tensordot(d_Gamma, Y, 1)
        d_diagonal += diagonal(F0_Y, right)
        d_mean = None if d_mean is None else d_mean + mean(Y, right)
    return sums, (d_diagonal, d_mean)


ladder_sums.defjvp(_ladder_sums_jvp, symbolic_zeros=True)
