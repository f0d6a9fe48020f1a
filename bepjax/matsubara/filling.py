"""The search for the δμ that gives a density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import Flag, Scalar, on_host, while_loop

_BISECTIONS = 48
_LARGEST_STEP = 1e12  # in units of T
_DENSITY_TOLERANCE = 1e-12  # in a gap every δμ has the density, to rounding


def find_dmu(excess: Callable, guess: Scalar, beta: Scalar) -> Scalar:
    """Find the zero of `excess`, the density less its target, which rises with δμ but may be flat across a gap.

    Growing steps from the guess bracket the zero. Brent's method then closes in, or under jit a bisection.
    """
    host = on_host(guess, beta, first := excess(guess))
    xp = np if host else jnp
    step = -xp.sign(first) * (xp.abs(first) > _DENSITY_TOLERANCE) * 0.01 / beta

    def falls_short(carry: tuple[Scalar, Scalar]) -> Flag:
        return (excess(carry[0] + carry[1]) * carry[1] < 0) & (xp.abs(carry[1] * beta) < _LARGEST_STEP)

    near, step = while_loop(
        falls_short, lambda carry: (carry[0] + carry[1], 4 * carry[1]), (guess + 0 * step, step), host
    )
    if host:
        from scipy.optimize import brentq  # slow to import

        return brentq(excess, near, near + step, xtol=1e-14 / beta) if step else near

    def halve(index: Array, near: Array) -> Array:
        middle = near + step / 2.0**index
        return jnp.where(excess(middle) * step < 0, middle, near)

    return jax.lax.fori_loop(1, _BISECTIONS, halve, near)
