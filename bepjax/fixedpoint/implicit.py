"""Derivatives of a fixed point by the implicit function theorem:  dx = (1 − J)⁻¹ ∂f/∂θ dθ."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import array_module, constant, device, on_host, one_blas_thread, quick_when, rarely_run, recomputed
from .flat import FlatMap
from .steps.gmres import restarted_gmres
from .steps.kernels import linearisation
from .steps.reduction import lifted, lowered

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
    in_python = on_host(f, df, x) and device().vectors is np
    return x, (_response if in_python else _compiled_response)(f, df, x, precondition, in_python)


def _response(f: FlatMap, df: FlatMap, x: Array, precondition: bool, in_python: bool) -> Array:
    """Return dx, which is NaN unless the linear system has converged."""
    if not jax.tree.leaves(df):
        return jnp.zeros_like(x)
    linear_response = _with_newtons_kernels if in_python else _by_a_traced_solve
    if precondition and f.reduced is not None:
        smaller, y = eqx.filter_jvp(lambda g: g.reduced, (f,), (df,)), _lowered(f, x)
        return _change_of_lifted(f, df, y, linear_response(*smaller, y, True))
    return linear_response(f, df, x, precondition)


_compiled_response = quick_when(lambda _, __, x, *___: len(x) < 100_000)(recomputed(_response))
_lowered = rarely_run(lowered)


@rarely_run
def _change_of_lifted(f: FlatMap, df: FlatMap, y: Array, dy: Array) -> Array:
    return eqx.filter_jvp(lifted, (f, y), (df, dy))[1]


@rarely_run
def _source(f: FlatMap, df: FlatMap, x: Array) -> Array:
    return eqx.filter_jvp(lambda g: g(x), (f,), (df,))[1]


def _with_newtons_kernels(f: FlatMap, df: FlatMap, x: Array, precondition: bool) -> Array:
    """Solve (1 − J) dx = df(x) in Python, in the map's natural units, with the code that the search has compiled."""
    scaled, units = f.in_natural_units()
    linear, source = linearisation(scaled, np.asarray(x) / units, precondition), np.asarray(_source(f, df, x))
    with one_blas_thread(), np.errstate(all="ignore"):
        dx = _linear_solve(lambda v: v - linear.jvp(v), source / units, linear.approximate_inverse)
    return jax.device_put(dx * units)


def _by_a_traced_solve(f: FlatMap, df: FlatMap, x: Array, precondition: bool) -> Array:
    """Solve the same system in a way that JAX can transpose and differentiate."""
    source, jvp = _source(f, df, x), jax.linearize(f, x)[1]
    frozen_f, frozen_x = constant((f, x))
    scaled, units = frozen_f.in_natural_units()
    inverse = (precondition and scaled.preconditioner(frozen_x / units)) or (lambda v: v)

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(inverse, v)(v)[0]

    solve, transpose_solve = (functools.partial(_linear_solve, precondition=p) for p in (inverse, transposed))
    dx = jax.lax.custom_linear_solve(lambda v: v - jvp(v * units) / units, source / units, solve, transpose_solve)
    return dx * units


def _linear_solve(operator: Callable[[Array], Array], b: Array, precondition: Callable[[Array], Array]) -> Array:
    """Solve by restarted GMRES. Return NaN if the true residual is too large."""
    y, residual = restarted_gmres(operator, precondition, b, _TARGET, _RESTARTS)
    return y * array_module(y).where(residual <= _ACCEPTED, 1.0, np.nan)
