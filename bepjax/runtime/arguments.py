"""Checks of arguments. A value that jit or vmap hides passes them, or is refused where it must be read."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .errors import InputError
from .tracing import constant, is_traced, on_host
from .types import T

_LARGEST = 1e50  # sixth powers of a parameter must not overflow


def require_x64() -> None:
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "JAX is in 32-bit mode, and these equations need 64 bits. Unset JAX_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True)."
        )


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def require_positive(name: str, value: object, *, below: float = np.inf) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        bound = "a positive, finite number" if below == np.inf else f"between 0 and {below:g}"
        raise InputError(f"{name} must be {bound}, not {value!r}")


def require_integer(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")


def require_plain(name: str, *values: object) -> None:
    """Refuse values that are traced, on behalf of a function whose results could have no derivatives."""
    if is_traced(values):
        raise InputError(f"{name} cannot run under jit, vmap or grad. `solve` and its observables can")


def only_plain(show: Callable[[Any], str]) -> Callable[[Any], str]:
    """Let a `__repr__` give only the name of its class, where the values are traced."""
    return lambda self: f"{type(self).__name__} (traced)" if is_traced(self) else show(self)


def readable(value: T, refusal: str) -> T:
    """Return a value without its derivatives, or raise the `refusal` under jit and vmap."""
    if is_traced(value := constant(value)):
        raise InputError(refusal)
    return value


def if_readable(function: Callable[[Any], T], value: object) -> T | None:
    """Call a function that reads a value, such as one that warns. Under jit and vmap, return None instead."""
    return None if is_traced(value := constant(value)) else function(value)


def parameter(name: str, value: Any, dtype: type = np.float64) -> Array:
    """Check a scalar parameter, and return it as a 64-bit array, so that a new value needs no new compilation."""
    require_x64()
    traced = is_traced(value)
    array: Any = jnp.asarray(value) if traced else np.asarray(value)
    if array.shape != () or array.dtype.kind not in ("iufc" if dtype == np.complex128 else "iuf"):
        raise InputError(f"{name} must be one real number, not {value!r}")
    if not traced and not np.isfinite(array):
        raise InputError(f"{name} must be finite, not {value}")
    if not traced and name == "beta" and array <= 0:
        raise InputError(f"beta must be positive, not {value}")
    if not traced and (abs(array) > _LARGEST or (name == "beta" and array < 1 / _LARGEST)):
        raise InputError(f"{name} = {value} is too extreme to compute with; use another unit of energy")
    if not traced and name == "density" and not 0 < array < 1:
        raise InputError(f"the density is per spin, so it must lie between 0 and 1, not {value}")
    # Under jit a constant stays a NumPy array, and so stays readable.
    return jax.device_put(array.astype(dtype)) if on_host(array) else array.astype(dtype)


def finite_vector(name: str, values: object, dtype: type) -> Array:
    try:
        vector = jnp.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, not {values!r}") from error
    if vector.ndim != 1:
        raise InputError(f"{name} must have one axis, and has shape {vector.shape}")
    require_finite(name, vector)
    return vector


def require_finite(name: str, values: object) -> None:
    if not is_traced(values) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise InputError(f"{name} holds NaN or infinity")


def real_values(name: str, values: ArrayLike) -> np.ndarray:
    require_plain(f"a calculation over a list of {name}", values)
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of finite, real numbers, not {values!r}")
    return array.astype(float)
