"""A traced solve as one program, which under vmap takes as many members side by side as suit the device."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap

from ..runtime import Options, PyTree, T, compiler_options, device, in_chunks, is_traced
from ..runtime.callbacks import ByValue


def as_one_program(function: Callable[..., T], peak_bytes: float, *arguments: PyTree) -> T:
    """Return function(*arguments), for arguments without derivatives. One program serves all values of real arrays."""
    traced, known = eqx.partition(arguments, lambda leaf: is_traced(leaf) or eqx.is_inexact_array(leaf))
    program = _program(function, ByValue(known), device().solves_at_once(peak_bytes), compiler_options())
    # Batching sets this mesh, and JAX would trace the solve a second time if it had been unset before.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return program(traced)


@functools.lru_cache(8)
def _program(function: Callable, known: ByValue, at_once: int, options: Options) -> Callable:
    one = jax.jit(lambda traced: function(*eqx.combine(traced, *known.values)))
    whole = custom_vmap(one)

    @whole.def_vmap
    def _(size: int, is_batched: list, traced: PyTree) -> tuple[PyTree, PyTree]:
        batch, shared = eqx.partition(traced, is_batched[0])
        each = whole if at_once == 1 else one  # an outer vmap then finds this rule again
        results = in_chunks(lambda member: each(eqx.combine(member, shared)), batch, at_once)
        return results, jax.tree.map(lambda _: True, results)

    return jax.jit(whole, compiler_options=dict(options) or None)
