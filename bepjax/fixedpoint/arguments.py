"""Checks of the arguments that the methods take."""

import numbers
from collections.abc import Collection

import jax
import numpy as np

from .errors import InputError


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
