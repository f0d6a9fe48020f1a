"""A search on the fewer unknowns of a reducible map. The residual of the map itself says whether it has converged."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .compiling import quick_when
from .flat import FlatMap
from .loop import unstarted
from .result import Result, Status
from .tracing import on_host, while_loop
from .traits import ReducedMap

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
def _examined(f: FlatMap, x: Array) -> tuple[Array, Array]:
    """The residual in natural units, and the reduced state. Most of the work serves both."""
    scaled, units = f.in_natural_units()
    return scaled.misfit(x / units, (f(x) - x) / units), lowered(f, x)


def reduced_search(f: FlatMap, x: Array, tol: Any, max_steps: Any, search: Callable[..., Result]) -> Result:
    """`search` takes a start, a tolerance and a limit on its steps.

    If the map's own residual is not yet within `tol`, it goes on to a tolerance that is as much smaller.
    """
    host = on_host(f, x, tol, max_steps)
    xp = np if host else jnp

    def judged(so_far: Result, x: Array) -> tuple[Result, Array]:
        misfit, y = _examined(f, x)
        own, code, steps, evaluations = map(xp.asarray, (misfit, so_far.code, so_far.steps, so_far.evaluations))
        code = xp.where(code == Status.CONVERGED.value, Status.STEP_LIMIT.value, code)
        code = xp.select([own <= tol, ~xp.isfinite(own)], [Status.CONVERGED.value, Status.NON_FINITE.value], code)
        history = np.append(np.asarray(so_far.history)[:-1], own) if host else so_far.history
        return Result(x, *jax.device_put((code, own, steps, evaluations + 1, history))), y

    def more(carry: tuple[Result, Array, Any]) -> tuple[Result, Array, Any]:
        last, y, target = carry
        found = search(y, target, max_steps - xp.asarray(last.steps))
        found = dataclasses.replace(found, steps=xp.maximum(found.steps, 1))  # lifting alone moves the state too
        result = judged(last.then(found), lifted(f, found.state))[0]
        return result, found.state, _MARGIN * tol * xp.asarray(found.residual) / xp.maximum(result.residual, tol)

    def unfinished(carry: tuple[Result, Array, Any]) -> Any:
        return (xp.asarray(carry[0].code) == Status.STEP_LIMIT.value) & (xp.asarray(carry[0].steps) < max_steps)

    nothing = unstarted(0)
    first, y = judged(dataclasses.replace(nothing, history=nothing.history[: 1 if host else None]), x)
    return while_loop(unfinished, more, (first, y, xp.asarray(_MARGIN * tol)), host)[0]
