"""Code that runs both on the host and under jit, vmap and grad."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .device import device
from .types import AnyArray, Flag, PyTree, Scalar, T

_WORTH_TWO_PRODUCTS = 30_000  # entries; below this, compiling the second product takes more time than it saves


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a placeholder of jit, vmap or grad, whose value the host cannot read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(*trees: PyTree) -> bool:
    """Return whether computing with these trees gives values. Under jit it does not, even if they are constants."""
    return not is_traced(trees, jax.device_put(0))


def known(value: T) -> T | None:
    """Return the value, which grad leaves readable, or None under jit and vmap."""
    return value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value


def constant(tree: T) -> T:
    """Return the pytree without derivatives, and with its values readable wherever they are known."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if known(leaf) is None else known(leaf), tree)


def array_module(*trees: PyTree) -> ModuleType:
    """Return NumPy if the values are known, since JAX would compile each small operation, and otherwise jax.numpy."""
    return jnp if is_traced(trees) else np


def vector_module(*trees: PyTree) -> ModuleType:
    """Return the library for whole states. Unlike `array_module`, it leaves them on a GPU."""
    return jnp if is_traced(trees) else device().vectors


def namespace(*trees: PyTree) -> ModuleType:
    """Return the library of these arrays: jax.numpy if any is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def without_compiling(function: Callable) -> Callable:
    """Hand a small function NumPy arrays where all values are known. It must work with the `namespace` of either."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if is_traced(arguments):
            return function(*arguments)
        return function(*jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, arguments))

    return call


def times(vector: AnyArray, factors: Scalar) -> jax.Array:
    """Multiply into a JAX array. On a CPU known values are multiplied in NumPy, so that nothing is compiled."""
    return jax.device_put(vector_module(vector, factors).multiply(vector, factors))


def while_loop(condition: Callable[[T], Flag], body: Callable[[T], T], carry: T, host: bool) -> T:
    """Run `jax.lax.while_loop`, or on the `host` a Python loop, which compiles nothing and can report progress."""
    if not host:
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Scalar, body: Callable[[Any, T], T], carry: T) -> T:
    """Run `jax.lax.fori_loop` from zero, or a Python loop if the count is known."""
    if is_traced(count):
        return jax.lax.fori_loop(0, count, body, carry)
    return functools.reduce(lambda carry, index: body(index, carry), range(int(count)), carry)


def row(array: Any, index: Scalar) -> Any:
    """Return array[index]. Never slice it: XLA on a CPU (jax 0.10.2) can give both slices one name, and then hangs."""
    if not is_traced(array, index):
        return array[index]
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: Any, values: Scalar, index: Scalar) -> Any:
    """Set array[index]. A NumPy array is changed in place."""
    if is_traced(array, values, index):
        return jax.lax.dynamic_update_index_in_dim(array, values, index, 0, allow_negative_indices=False)
    array[index] = values
    return array


def either(condition: Flag, first: T, second: T) -> T:
    """Return the first pytree where the condition holds, and otherwise the second."""
    if not is_traced(condition):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def with_real_products(linear: Callable[[AnyArray], AnyArray], values: AnyArray) -> Any:
    """Apply a real linear function. A large complex array goes through it in two parts, which is twice as fast."""
    if not (is_traced(values) and jnp.iscomplexobj(values) and values.size > _WORTH_TWO_PRODUCTS):
        return linear(values)
    return jax.lax.complex(linear(values.real), linear(values.imag))


def scan(body: Callable, carry: T, values: AnyArray, host: bool) -> tuple[T, tuple]:
    """Run `jax.lax.scan`, or on the `host` a Python loop. The body's second result must be a tuple."""
    if not host:
        return jax.lax.scan(body, carry, values)
    rows = []
    for value in values:
        carry, row = body(carry, value)
        rows.append(row)
    return carry, tuple(zip(*rows, strict=True))
