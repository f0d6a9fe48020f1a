"""Derivatives where a search has failed. They are NaN, but a failed member of a vmap must not spoil the others."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import Flag, PyTree, T, is_traced, known, rarely_run


def differentiable_where(succeeded: Flag, function: Callable[[PyTree], T], inputs: PyTree) -> T:
    """Return function(inputs), with NaN for its derivatives where the search has not `succeeded`.

    In reverse mode only an output that is used gives NaN, so a failure that `where` has masked contributes zero.
    """
    traced, others = eqx.partition(inputs, _has_a_derivative)
    if known(succeeded) or not is_traced(traced):
        return function(inputs)
    outputs, constants = eqx.partition(function(eqx.combine(_cut(succeeded, traced), others)), _has_a_derivative)
    return eqx.combine(_cut_and_marked(succeeded, outputs, traced), constants)


def _has_a_derivative(leaf: object) -> bool:
    return is_traced(leaf) and eqx.is_inexact_array(leaf)


@rarely_run
def _cut(succeeded: Flag, tree: T) -> T:
    """Drop the derivatives of a failure. Unlike a factor of zero, `where` drops a NaN too."""
    return jax.tree.map(lambda leaf: jnp.where(succeeded, leaf, jax.lax.stop_gradient(leaf)), tree)


@rarely_run
def _cut_and_marked(succeeded: Flag, outputs: T, inputs: PyTree) -> T:
    """Drop the derivatives of a failure, and add a zero whose derivatives of each order are NaN there."""
    entries = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(inputs)])
    changes = jnp.where(jnp.isfinite(entries), entries - jax.lax.stop_gradient(entries), 0)
    # The weights are irrational, so that the changes of two inputs do not cancel.
    zero = jnp.expm1((changes.real + np.pi * changes.imag) @ np.sqrt(np.pi + np.arange(len(entries))))

    def nan_unless_zero(_: Callable, changes: T) -> T:
        return jax.tree.map(lambda x: x * jnp.where(succeeded | (x == 0), 0, np.nan), changes)

    def spread(leaf: Array) -> Array:
        return jnp.full(leaf.shape, zero).astype(leaf.dtype)

    # JAX takes a linear solve to be linear, and runs `nan_unless_zero` on both tangents and cotangents.
    marks = jax.lax.custom_linear_solve(lambda x: x, jax.tree.map(spread, outputs), nan_unless_zero, symmetric=True)
    return jax.tree.map(jnp.add, _cut(succeeded, outputs), marks)
