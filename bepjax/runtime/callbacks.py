"""Functions that run in NumPy, for use under jit, vmap and grad."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from .compiling import rarely_run
from .errors import InputError
from .tracing import constant, is_traced
from .types import PyTree

_STEP = 1e-3  # of a central difference, in the parameter's unit. It leaves a relative error of about 1e-6

Numbers = dict[str, Any]  # arrays or None by name. "beta" is one of them
Entry = tuple[str, tuple[int, ...]]  # a name among Numbers, and an index into its array
Entries = tuple[Entry, ...]


def shape_of(*shape: int, dtype: DTypeLike = complex) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.dtype(dtype))


def call_on_host(function: Callable, like: PyTree, *arguments: PyTree) -> PyTree:
    """Call function(*arguments), which must not use JAX. Its results have the shapes and types of `like`."""

    def call(*arguments: PyTree) -> PyTree:
        results = function(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda kind, values: np.asarray(values, kind.dtype), like, results)

    if is_traced(arguments := constant(arguments)):
        return jax.pure_callback(call, like, *arguments, vmap_method="sequential")
    return call(*arguments)


def call_with_slopes(
    function: Callable, slopes: Callable, like: PyTree, numbers: Numbers, *constants: PyTree
) -> PyTree:
    """Call function(numbers, *constants) as `call_on_host` does, with first and second derivatives in `numbers`.

    slopes(entries, numbers, *constants) gives the first derivatives in these Entries, along a new first axis.
    Second derivatives are central differences of those. A third derivative raises an error.
    """

    def derivative(orders: tuple[Entries, ...]) -> Callable:
        """Return the derivative in each of `orders` in turn, as a function that JAX can differentiate once more."""
        if len(orders) > 2:
            raise InputError("an exactly diagonalised impurity, as in DMFT, has first and second derivatives only")
        on_host = functools.partial(slopes, orders[0]) if orders else function
        if len(orders) == 2:
            on_host = functools.partial(central_differences, on_host, orders[1])
        shapes = jax.tree.map(lambda x: shape_of(*map(len, orders[::-1]), *x.shape, dtype=x.dtype), like)
        call = eqx.filter_custom_jvp(lambda numbers, constants: call_on_host(on_host, shapes, numbers, *constants))

        @call.def_jvp
        def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
            changes = {name: change for name, change in tangents[0].items() if change is not None}
            entries = tuple((name, index) for name, change in changes.items() for index in np.ndindex(change.shape))
            if not entries:
                return call(*primals), jax.tree.map(lambda _: None, like)
            return call(*primals), contracted(derivative((*orders, entries))(*primals), list(changes.values()))

        return call

    return derivative(())(numbers, constant(constants))


def moved(numbers: Numbers, entry: Entry, step: float) -> tuple[Numbers, float]:
    """Return the numbers with one entry moved by this part of its unit, and the change in that entry."""
    name, index = entry
    beta, value = abs(numbers["beta"]), np.array(numbers[name])
    change = step * (beta / 4 if name == "beta" else abs(value * (1 - value)) / 4 if name == "density" else 1 / beta)
    value[index] += change
    return numbers | {name: value}, change


def central_differences(function: Callable, entries: Entries, numbers: Numbers, *constants: PyTree) -> PyTree:
    """Return the derivatives of a NumPy function in these entries, along a new first axis."""

    def slope(entry: Entry) -> PyTree:
        (up, change), (down, _) = (moved(numbers, entry, step) for step in (_STEP, -_STEP))
        return jax.tree.map(lambda a, b: (a - b) / (2 * change), function(up, *constants), function(down, *constants))

    return jax.tree.map(lambda *slopes: np.array(slopes), *map(slope, entries))


@rarely_run
def contracted(slopes: PyTree, changes: list[Array]) -> PyTree:
    """Σ slope · change, for slopes that are stacked along their first axis."""
    weights = jnp.concatenate([jnp.ravel(change) for change in changes])
    return jax.tree.map(lambda stacked: jnp.tensordot(weights, stacked, 1), slopes)


class ByValue:
    """Pytrees of arrays as the key of a cache."""

    def __init__(self, *arguments: PyTree) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        self.values = arguments
        arrays = (np.asarray(x) if isinstance(x, Array) else x for x in leaves)
        self.key = structure, *((x.shape, x.dtype, x.tobytes()) if isinstance(x, np.ndarray) else x for x in arrays)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self.key == other.key


def cached_by_value(count: int) -> Callable[[Callable], Callable]:
    """Cache like `functools.lru_cache`, for arguments that are pytrees of NumPy arrays."""

    def decorate(function: Callable) -> Callable:
        cached = functools.lru_cache(count)(lambda arguments: function(*arguments.values))
        return functools.wraps(function)(lambda *arguments: cached(ByValue(*arguments)))

    return decorate
