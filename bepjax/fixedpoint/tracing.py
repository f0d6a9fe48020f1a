"""Code that runs both on the host and under jit, vmap and grad."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a placeholder of jit, vmap or grad, whose value the host cannot read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(*trees: Any) -> bool:
    """Whether computing with these gives values. Under jit it does not, even if they are constants."""
    return not is_traced(trees, jax.device_put(0))


def array_module(*trees: Any) -> Any:
    """NumPy where the values are known, since JAX would compile each small operation; otherwise jax.numpy."""
    return jnp if is_traced(trees) else np


def times(vector: Any, factors: Any) -> jax.Array:
    """Their product as a JAX array, for which the host compiles nothing."""
    return vector * factors if is_traced(vector, factors) else jax.device_put(np.asarray(vector) * factors)


def while_loop(condition: Callable, body: Callable, carry: Any, host: bool) -> Any:
    if not host:
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry
