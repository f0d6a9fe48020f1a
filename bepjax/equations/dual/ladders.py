"""One dual ladder at every q. With Y(q) = (1 − Π̃(q) Γ)⁻¹ the full vertex is F(q) = Γ Y(q).

These are matrices over (site, ν). Γ and F₀ are diagonal in the sites, and are stored over (a, ν, ν′). The bubble is
diagonal in ν, is stored over (q, a, b, ν), and carries the 1/β of its sum.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...runtime import for_each_matrix


def rung(Gamma: Array, bubble: Array) -> Array:
    """Π̃ Γ over (q, (a, ν), (b, ν′))."""
    size = Gamma.shape[0] * Gamma.shape[1]
    return (bubble.swapaxes(2, 3)[..., None] * Gamma.swapaxes(0, 1)).reshape(-1, size, size)


def denominator(Gamma: Array, bubble: Array) -> Array:
    """1 − Π̃ Γ"""
    return jnp.eye((X := rung(Gamma, bubble)).shape[-1]) - X


def resolvent(Gamma: Array, bubble: Array) -> Array:
    """Y over (q, a, ν, b, ν′)."""
    return for_each_matrix(jnp.linalg.inv, denominator(Gamma, bubble)).reshape(-1, *Gamma.shape[:2] * 2)


@jax.custom_jvp
def ladder_sums(F0: Array, Gamma: Array, bubble: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return what the equations need of a ladder: F₀ Y at ν = ν′ over (q, a, b, ν), and with weights also ⟨Y⟩."""
    return _sums_of(resolvent(Gamma, bubble), F0, weights)


def _sums_of(Y: Array, F0: Array, weights: Array | None) -> tuple[Array, Array | None]:
    return jnp.sum(F0.mT[:, :, None] * Y, axis=2), None if weights is None else jnp.tensordot(weights, Y, 1)


def _ladder_sums_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """dY = Y dΠ̃ F + Y Π̃ dΓ Y. If only Π̃ changes, the part at ν = ν′ then needs no product of matrices."""
    (F0, Gamma, bubble, weights), (d_F0, d_Gamma, d_bubble, _) = primals, tangents
    own_Y = resolvent(Gamma, bubble)
    sums = _sums_of(own_Y, F0, weights)
    Y = jnp.moveaxis(own_Y, 0, 2)  # over (a, ν, q, b, ν′), so that one product of matrices serves every q

    def times_Y(vertex: Array) -> Array:
        return (vertex @ Y.reshape(*Y.shape[:2], -1)).reshape(Y.shape)

    def bubble_times(bubble: Array, right: Array) -> Array:
        factors = bubble.transpose(2, 1, 3, 0)[..., None, None]
        return jnp.asarray(sum(factor * row for factor, row in zip(factors, right, strict=True)))

    def diagonal(left: Array, right: Array) -> Array:
        return jnp.sum(left[:, :, :, None] * right.transpose(4, 2, 3, 0, 1), axis=(4, 5)).transpose(2, 0, 3, 1)

    def mean(right: Array) -> Array:
        return jnp.einsum("avqcu,cuqbw->avbw", Y * weights[:, None, None], right)

    F0_Y, F = times_Y(F0), times_Y(Gamma)
    d_diagonal, d_mean = jax.tree.map(jnp.zeros_like, sums)
    if not isinstance(d_F0, SymbolicZero):
        d_diagonal += _sums_of(own_Y, d_F0, None)[0]
    if not isinstance(d_bubble, SymbolicZero):
        right = bubble_times(d_bubble, F)
        if len(F0) == 1:  # in this order, a linear solve keeps one array and not two
            d_diagonal += jnp.sum(F0_Y[0, :, :, 0] * F[0, :, :, 0].T * d_bubble[:, 0, 0], axis=2).T[:, None, None]
        else:
            d_diagonal += diagonal(F0_Y, right)
        d_mean = None if d_mean is None else d_mean + mean(right)
    if not isinstance(d_Gamma, SymbolicZero):
        right = bubble_times(bubble, times_Y(d_Gamma))
        d_diagonal += diagonal(F0_Y, right)
        d_mean = None if d_mean is None else d_mean + mean(right)
    return sums, (d_diagonal, d_mean)


ladder_sums.defjvp(_ladder_sums_jvp, symbolic_zeros=True)
