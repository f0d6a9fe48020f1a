"""Derivatives of a fixed point by the implicit function theorem:  dx = (1 − J)⁻¹ ∂f/∂θ dθ."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .compiling import quick_below, recomputed
from .flat import FlatMap
from .gmres import restarted_gmres
from .reduction import lifted, lowered
from .tracing import constant

_TARGET, _ACCEPTED = 1e-10, 1e-8  # relative residuals of the linear response
_RESTARTS = 6


@eqx.filter_custom_jvp
def with_derivative(f: FlatMap, x: Array, *, precondition: bool) -> Array:
    """Return the fixed point x of f, as a differentiable function of whatever f holds.

    The search that found x is never differentiated.
    """
    return x


@with_derivative.def_jvp
def _fixed_point_jvp(primals: tuple, tangents: tuple, *, precondition: bool) -> tuple[Array, Array]:
    f, df = primals[0], tangents[0]
    x = with_derivative(*primals, precondition=precondition)  # so that this rule can be differentiated in turn
    return x, _response(f, df, x, precondition)


@quick_below(15_000)  # it runs once for each derivative
@recomputed
def _response(f: FlatMap, df: FlatMap, x: Array, precondition: bool) -> Array:
    """Return dx, which is NaN unless the linear system has converged."""
    if not jax.tree.leaves(df):
        return jnp.zeros_like(x)
    if precondition and f.reduced is not None:
        smaller, y = eqx.filter_jvp(lambda g: g.reduced, (f,), (df,)), lowered(f, x)
        return eqx.filter_jvp(lifted, (f, y), (df, _linear_response(*smaller, y, True)))[1]
    return _linear_response(f, df, x, precondition)


def _linear_response(f: FlatMap, df: FlatMap, x: Array, precondition: bool) -> Array:
    """Solve (1 − J) dx = df(x), in the map's natural units."""
    _, source = eqx.filter_jvp(lambda g: g(x), (f,), (df,))
    _, jvp = jax.linearize(f, x)
    frozen_f, frozen_x = constant((f, x))
    scaled, units = frozen_f.in_natural_units()
    inverse = scaled.preconditioner(frozen_x / units) if precondition else lambda v: v

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(inverse, v)(v)[0]

    solve, transpose_solve = (functools.partial(_linear_solve, precondition=p) for p in (inverse, transposed))
    dx = jax.lax.custom_linear_solve(lambda v: v - jvp(v * units) / units, source / units, solve, transpose_solve)
    return dx * units


def _linear_solve(operator: Callable[[Array], Array], b: Array, precondition: Callable[[Array], Array]) -> Array:
    """Solve by restarted GMRES. Return NaN if the true residual is too large."""
    y, residual = restarted_gmres(operator, precondition, b, _TARGET, _RESTARTS)
    return y * jnp.where(residual <= _ACCEPTED, 1.0, jnp.nan)
