"""Functions that run in NumPy, for use under jit, vmap and grad."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import DTypeLike

from ..checks import array_module, constant, is_traced
from ..fixedpoint.types import PyTree, Scalar

_STEP = 1e-3  # of a central difference, in the parameter's unit. It leaves a relative error of about 1e-6

Numbers = dict[str, Any]  # arrays or None by name. "beta" is one of them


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


def call_with_differences(function: Callable, like: PyTree, numbers: Numbers, *constants: PyTree) -> PyTree:
    """Call a function as `call_on_host` does, with derivatives in `numbers` by central differences.

    The results are smooth where two levels meet, although eigenvectors are not. Autodiff would divide by the gap.
    """
    return _call_with_differences(numbers, constant(constants), function=function, like=like)


@eqx.filter_custom_jvp
def _call_with_differences(numbers: Numbers, constants: tuple, *, function: Callable, like: PyTree) -> PyTree:
    return call_on_host(function, like, numbers, *constants)


@_call_with_differences.def_jvp
def _jvp(primals: tuple, tangents: tuple, *, function: Callable, like: PyTree) -> tuple[PyTree, PyTree]:
    numbers, constants = primals
    at = functools.partial(_call_with_differences, constants=constants, function=function, like=like)
    slopes, changes = [], []
    for name, change in tangents[0].items():
        for index in np.ndindex(np.shape(change)) if change is not None else ():
            xp, direction = array_module(numbers), np.zeros(np.shape(change))
            direction[index], step = 1, _STEP * _unit(name, constant(numbers))
            up, down = (at(numbers | {name: xp.asarray(numbers[name]) + h * direction}) for h in (step, -step))
            slopes.append(jax.tree.map(lambda a, b, step=step: (a - b) / (2 * step), up, down))
            changes.append(change[index])
    return at(numbers), linear_combination(slopes, changes) if slopes else jax.tree.map(lambda _: None, like)


def _unit(name: str, numbers: Numbers) -> Scalar:
    xp = array_module(numbers)
    beta, value = (xp.abs(xp.asarray(numbers[each])) for each in ("beta", name))
    return beta / 4 if name == "beta" else value * (1 - value) / 4 if name == "density" else 1 / beta


@jax.jit
def linear_combination(slopes: list[PyTree], changes: list[Scalar]) -> PyTree:
    """Σ slope · change, for slopes that are pytrees."""
    return jax.tree.map(lambda *parts: sum(part * change for part, change in zip(parts, changes, strict=True)), *slopes)


class _CacheKey:
    def __init__(self, *arguments: PyTree) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        self.values = arguments
        self.key = structure, *((x.shape, x.dtype, x.tobytes()) if isinstance(x, np.ndarray) else x for x in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CacheKey) and self.key == other.key


def cached_by_value(count: int) -> Callable[[Callable], Callable]:
    """Cache like `functools.lru_cache`, for arguments that are pytrees of NumPy arrays."""

    def decorate(function: Callable) -> Callable:
        cached = functools.lru_cache(count)(lambda arguments: function(*arguments.values))
        return functools.wraps(function)(lambda *arguments: cached(_CacheKey(*arguments)))

    return decorate
