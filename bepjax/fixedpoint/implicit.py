"""Derivatives of a fixed point by the implicit function theorem:  dx = (1 − J)⁻¹ ∂f/∂θ dθ."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .compiling import quick_below, recomputed
from .flat import FlatMap
from .gmres import restarted_gmres
from .reduction import lifted, lowered
from .result import Result, Status

_TARGET, _ACCEPTED = 1e-10, 1e-8  # relative residuals of the linear response
_RESTARTS = 6


@eqx.filter_custom_jvp
def differentiable_search(
    inputs: tuple[FlatMap, Any], *, search: Callable[[FlatMap, Any], Result], precondition: bool
) -> Result:
    """search(f, extras), whose state depends on f alone. The search itself is never differentiated."""
    return search(*inputs)


@differentiable_search.def_jvp
def _search_jvp(
    primals: tuple, tangents: tuple, *, search: Callable[[FlatMap, Any], Result], precondition: bool
) -> tuple[Result, Result]:
    ((f, _),), ((df, _),) = primals, tangents
    result = differentiable_search(*primals, search=search, precondition=precondition)
    dx = _response(f, df, result.state, result.code, precondition)
    no_tangents: Any = jax.tree.map(lambda _: None, result)
    return result, eqx.tree_at(lambda r: r.state, no_tangents, dx, is_leaf=lambda leaf: leaf is None)


@quick_below(15_000)  # it runs once for each derivative
@recomputed
def _response(f: FlatMap, df: FlatMap, x: Array, code: Array, precondition: bool) -> Array:
    """NaN unless both the fixed point and the linear system have converged."""
    if not jax.tree.leaves(df):
        return jnp.zeros_like(x)
    if precondition and f.reduced is not None:
        smaller, y = eqx.filter_jvp(lambda g: g.reduced, (f,), (df,)), lowered(f, x)
        dx = eqx.filter_jvp(lifted, (f, y), (df, _linear_response(*smaller, y, True)))[1]
    else:
        dx = _linear_response(f, df, x, precondition)
    return dx * jnp.where(code == Status.CONVERGED.value, 1.0, jnp.nan)


def _linear_response(f: FlatMap, df: FlatMap, x: Array, precondition: bool) -> Array:
    """It is solved in natural units."""
    _, source = eqx.filter_jvp(lambda g: g(x), (f,), (df,))
    _, jvp = jax.linearize(f, x)
    frozen_f, frozen_x = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, (f, x))
    scaled, units = frozen_f.in_natural_units()
    inverse = scaled.preconditioner(frozen_x / units) if precondition else lambda v: v

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(inverse, v)(v)[0]

    solve, transpose_solve = (functools.partial(_linear_solve, precondition=p) for p in (inverse, transposed))
    dx = jax.lax.custom_linear_solve(lambda v: v - jvp(v * units) / units, source / units, solve, transpose_solve)
    return dx * units


def _linear_solve(operator: Callable[[Array], Array], b: Array, precondition: Callable[[Array], Array]) -> Array:
    """Restarted GMRES, judged by its true residual."""
    y, residual = restarted_gmres(operator, precondition, b, _TARGET, _RESTARTS)
    return y * jnp.where(residual <= _ACCEPTED, 1.0, jnp.nan)
