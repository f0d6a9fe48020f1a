"""A search on the fewer unknowns of a reducible map. The residual of the full map decides convergence."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import Flag, Scalar, on_host, quick_when, while_loop
from ..flat import FlatMap
from ..loop import placeholder_result
from ..result import Result, Status
from ..traits import ReducedMap

_MARGIN = 0.7  # the two residuals differ by a factor of order one

_compiled = quick_when(lambda f, _: sum(leaf.size for leaf in f.leaves) < 2_000_000)


def lowered(f: FlatMap, x: Array) -> Array:
    smaller = cast(FlatMap, f.reduced)
    return smaller.to_vector(cast(ReducedMap, smaller.function).lowered(f.to_tree(x)))


@_compiled
def lifted(f: FlatMap, y: Array) -> Array:
    smaller = cast(FlatMap, f.reduced)
    return f.to_vector(cast(ReducedMap, smaller.function).lifted(smaller.to_tree(y)))


@_compiled
def _residual_and_lowered(f: FlatMap, x: Array) -> tuple[Array, Array]:
    """Return the residual's norm in natural units, and the reduced state. The two share most of their work."""
    scaled, units = f.in_natural_units()
    return scaled.residual_norm(x / units, (f(x) - x) / units), lowered(f, x)


def reduced_search(f: FlatMap, x: Array, tol: Scalar, max_steps: Scalar, search: Callable[..., Result]) -> Result:
    """Call `search(start, tol, max_steps)` on the reduced map until the full map's residual is within `tol`.

    Each further call tightens its tolerance by the factor by which the full residual missed `tol`.
    """
    host = on_host(f, x, tol, max_steps)
    xp = np if host else jnp

    def with_full_residual(so_far: Result, x: Array) -> tuple[Result, Array]:
        norm, y = _residual_and_lowered(f, x)
        own, code, steps, evaluations = map(xp.asarray, (norm, so_far.code, so_far.steps, so_far.evaluations))
        code = xp.where(code == Status.CONVERGED.value, Status.STEP_LIMIT.value, code)
        code = xp.select([own <= tol, ~xp.isfinite(own)], [Status.CONVERGED.value, Status.NON_FINITE.value], code)
        history = np.append(np.asarray(so_far.history)[:-1], own) if host else so_far.history
        return Result(x, *jax.device_put((code, own, steps, evaluations + 1, history))), y

    def search_further(carry: tuple[Result, Array, Scalar]) -> tuple[Result, Array, Scalar]:
        last, y, target = carry
        found = search(y, target, max_steps - xp.asarray(last.steps))
        found = dataclasses.replace(found, steps=xp.maximum(found.steps, 1))  # lifting alone moves the state too
        result = with_full_residual(last.then(found), lifted(f, found.state))[0]
        return result, found.state, _MARGIN * tol * xp.asarray(found.residual) / xp.maximum(result.residual, tol)

    def unfinished(carry: tuple[Result, Array, Scalar]) -> Flag:
        return (xp.asarray(carry[0].code) == Status.STEP_LIMIT.value) & (xp.asarray(carry[0].steps) < max_steps)

    nothing = placeholder_result(0)
    first, y = with_full_residual(dataclasses.replace(nothing, history=nothing.history[: 1 if host else None]), x)
    return while_loop(unfinished, search_further, (first, y, xp.asarray(_MARGIN * tol)), host)[0]
