"""The block of MBE's Jacobian that holds nearly all of its large eigenvalues, and the inverse of 1 minus it."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...matsubara.axes import middle, pad_to
from ...runtime import Module, for_each_matrix
from .state import State

_ROWS = 3  # ω = 0 and its neighbours; more save no iterations
_SMALLEST_GAP = 0.05  # the block is only part of J, so its own near-singularities must not be inverted


class OwnChannelInverse(Module):
    """Solves X − ½ (Γ̃ Π X + X Π Γ̃) = R for each r and the lowest ω, in the eigenbasis of Γ̃ Π."""

    vectors: Array
    inverse_vectors: Array
    factors: Array

    def __call__(self, state: State) -> State:
        assert state.M is not None
        diagonal = self.inverse_vectors @ middle(state.M, *self.vectors.shape[1:]) @ self.inverse_vectors.mT
        change = self.vectors @ ((self.factors - 1) * diagonal) @ self.vectors.mT
        return eqx.tree_at(lambda s: s.M, state, state.M + pad_to(change, *state.M.shape[1:]))


def own_channel_inverse(gamma: Array, bubble: Array) -> OwnChannelInverse:
    """Build the inverse from Γ̃ = T − M and Π/β. By time reversal Π Γ̃ = (Γ̃ Π)ᵀ, so one eigenbasis serves both."""
    rows, size = min(_ROWS, gamma.shape[1]), gamma.shape[2]
    values, vectors = for_each_matrix(jnp.linalg.eig, middle(gamma * bubble[..., None, :], rows, size, size))
    gap = 1 - (values[..., :, None] + values[..., None, :]) / 2
    factors = jnp.exp(-1j * jnp.angle(gap)) / jnp.maximum(jnp.abs(gap), _SMALLEST_GAP)
    return OwnChannelInverse(vectors, for_each_matrix(jnp.linalg.inv, vectors), factors)
