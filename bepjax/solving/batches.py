"""A vmap whose members are solved one after another, by the code that a single solve has compiled."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from ..runtime import PyTree, T, array_module, constant, is_traced, rarely_run


def member_by_member(function: Callable[..., T], *arguments: PyTree) -> T:
    """Return function(*arguments) under vmap outside jit, from one call for each member with its plain values.

    The arguments have no derivatives. The results must have the same shapes for all members.
    """
    if not is_traced(arguments := constant(arguments)):
        return function(*arguments)
    traced, shared = eqx.partition(arguments, is_traced)
    results: list[T] = []

    # Only a batching rule sees a batch whole. It keeps the results aside, and gives each member its position.
    position = custom_vmap(lambda _: np.zeros((), int))

    @position.def_vmap
    def _(size: int, is_batched: list, batch: PyTree) -> tuple[np.ndarray, bool]:
        for index in range(size):
            member = jax.tree.map(lambda x, batched, i=index: x[i] if batched else x, batch, is_batched[0])
            results.append(member_by_member(function, *eqx.combine(member, shared)))
        return np.arange(size), True

    own = position(traced)
    return _taken(jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *results), own)


@rarely_run
def _taken(stacked: T, index: Array) -> T:
    return jax.tree.map(lambda leaf: leaf[index], stacked)
