"""Code that runs both on the host and under jit, vmap and grad."""

from collections.abc import Callable, Sequence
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


def either(condition: Any, first: Any, second: Any) -> Any:
    """One of two pytrees."""
    if not is_traced(condition):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def for_each_matrix(function: Callable, *batches: jax.Array) -> Any:
    """A routine of `jax.numpy.linalg` on batches of matrices, which a CPU takes one by one.

    There a batch waits inside XLA's pool of threads for that same pool, so two batches at once can hang for ever.
    """
    leading = batches[0].shape[:-2]

    def one_by_one(*batches: jax.Array) -> Any:
        results = jax.lax.map(lambda each: function(*each), [x.reshape(-1, *x.shape[-2:]) for x in batches])
        return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), results)

    return one_by_one(*batches) if jax.default_backend() == "cpu" else function(*batches)


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    return jax.lax.switch(index, branches) if is_traced(index) else branches[int(index)]()


def scan(body: Callable, carry: Any, values: Any, host: bool) -> tuple[Any, Any]:
    """`jax.lax.scan` for a body whose second result is a tuple, each part of which becomes a sequence."""
    if not host:
        return jax.lax.scan(body, carry, values)
    rows = []
    for value in values:
        carry, row = body(carry, value)
        rows.append(row)
    return carry, tuple(zip(*rows, strict=True))
