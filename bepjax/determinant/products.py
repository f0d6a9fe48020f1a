"""Long products of propagators, and the Green's functions that follow from them, without loss of digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime import for_each_matrix


class Product(NamedTuple):
    """A product of many B as U diag(D) T: U is unitary, D holds the scales, and T is well conditioned."""

    U: Array
    D: Array
    T: Array

    @classmethod
    def unit(cls, like: Array) -> "Product":
        one = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
        return cls(one, jnp.ones(like.shape[:-1]), one)

    def after(self, B: Array) -> "Product":
        """Return B U D T. The largest columns go first, so that QR keeps the scales apart."""
        columns = B @ self.U * self.D[..., None, :]
        order = jnp.argsort(-jnp.abs(columns).max(axis=-2))
        Q, R = for_each_matrix(jnp.linalg.qr, jnp.take_along_axis(columns, order[..., None, :], -1))
        D = jnp.abs(jnp.diagonal(R, axis1=-2, axis2=-1))
        return Product(Q, D, R / D[..., None] @ jnp.take_along_axis(self.T, order[..., None], -2))

    def as_fraction(self, log_factor: Array) -> tuple[Array, Array]:
        """Return a and b of order one, with a⁻¹ b = U D T times a factor for each chain."""
        scales = (jnp.log(self.D) + log_factor[:, None])[..., None]
        return self.U.conj().mT * jnp.exp(-jnp.maximum(scales, 0)), self.T * jnp.exp(jnp.minimum(scales, 0))


def futures_of(segments: Array) -> Product:
    """Return B(β, τ)ᵀ at the start of each segment, from the transposed products of the segments."""
    return jax.lax.scan(lambda future, B: (future.after(B),) * 2, Product.unit(segments[0]), segments, reverse=True)[1]


class Split(NamedTuple):
    """A configuration cut at τ, with B(τ, 0) = a⁻¹ b and B(β, τ)ᵀ = c⁻¹ d. M is a cᵀ + b dᵀ."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def of(cls, past: Product, future: Product, mu: Array, tau: Array, beta: Array) -> "Split":
        return cls(*past.as_fraction(mu * tau), *future.as_fraction(mu * (beta - tau)))

    @property
    def M(self) -> Array:
        return self.a @ self.c.mT + self.b @ self.d.mT

    def greens_functions(self) -> tuple[Array, Array, Array]:
        """⟨c_i(τ) c†_j(τ)⟩ = cᵀ M⁻¹ a, ⟨c_i(τ) c†_j(0)⟩ = cᵀ M⁻¹ b, and ⟨c†_j(τ) c_i(0)⟩ = dᵀ M⁻¹ a."""
        inverse = for_each_matrix(jnp.linalg.inv, self.M)
        left = self.c.mT @ inverse
        return left @ self.a, left @ self.b, self.d.mT @ inverse @ self.a

    def phase(self) -> Array:
        """Return the phase of det(1 + B(β, 0)), if τ = 0."""
        return jnp.divide(*for_each_matrix(jnp.linalg.slogdet, jnp.stack([self.M, self.c]))[0])
