"""The package's errors and argument checks, including those that `fixedpoint` defines for its own use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .fixedpoint.arguments import require_choice, require_integer, require_positive, require_x64
from .fixedpoint.errors import InputError, MemoryLimitError
from .fixedpoint.machine import require_memory
from .fixedpoint.tracing import array_module, constant, is_traced, known, on_host

__all__ = [
    "InputError",
    "MemoryLimitError",
    "array_module",
    "constant",
    "finite_vector",
    "is_traced",
    "known",
    "on_host",
    "parameter",
    "real_values",
    "require_choice",
    "require_integer",
    "require_memory",
    "require_plain",
    "require_positive",
    "require_x64",
]


_LARGEST = 1e50  # sixth powers of a parameter must not overflow


def require_plain(name: str, *values: object) -> None:
    """Refuse values that are traced, on behalf of a function whose results could have no derivatives."""
    if is_traced(values):
        raise InputError(f"{name} cannot run under jit, vmap or grad. `solve` and its observables can")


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
    if not is_traced(vector) and not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinity")
    return vector


def real_values(name: str, values: ArrayLike) -> np.ndarray:
    require_plain(f"a calculation over a list of {name}", values)
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of finite, real numbers, not {values!r}")
    return array.astype(float)
