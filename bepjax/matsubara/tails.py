"""The fits of high-frequency tails by powers. They are linear in the data, and assume no particular impurity."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import zeta

POWERS = 1, 2, 3, 4  # of 1/frequency, in the tail of Σ̃ or W̃
BUBBLE_POWERS = 1, 2, 3, 4, 5, 6  # a bubble has no noise from a vertex, so it bears a closer fit


def _coordinates(size: int) -> np.ndarray:
    """Return the frequencies of an axis of this size, in units of πT."""
    return 2.0 * np.arange(size) - (size - 1)


@cache
def power_fit(size: int, target: int, powers: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return matrices that fit Σ_p a_p / x^p to the outer third of `size` points, and evaluate it up to `target`."""
    x, x_target = _coordinates(size), _coordinates(target)
    count = min(max(2, size // 6), size // 2)
    outer = np.r_[:count, size - count : size]
    margin = (target - size) // 2
    beyond = np.r_[x_target[:margin], x_target[target - margin :]]
    fit = np.zeros((len(powers), size))
    fit[:, outer] = np.linalg.pinv((x[-1] / x[outer, None]) ** np.array(powers))
    return fit, (x[-1] / beyond) ** np.array(powers)[:, None]


def constant_at_infinity(values: Array) -> Array:
    """Return a₀ of the fit Σ_p a_p / x^p, p = 0 … 3."""
    return jnp.sum(values * power_fit(len(values), len(values), (0, 1, 2, 3))[0][0])


def fitted_by_a_sum(size: int) -> int:
    """Return the number of frequencies at each end of an axis to which `sum_weights` fits the tail."""
    return max(3, size // 8)


@cache
def sum_weights(size: int) -> np.ndarray:
    """Return weights w on an axis of this size with Σ w h ≈ the sum of h over all frequencies.

    The even part of h is fitted by c₂/x² + c₄/x⁴ + c₆/x⁶ on the outer quarter, and that is summed to infinity
    with the Hurwitz zeta function. The odd part cancels.
    """
    weights = np.ones(size)
    if size == 1:
        return weights
    x, powers = _coordinates(size), np.array([2, 4, 6])
    count = fitted_by_a_sum(size)
    remainders = (x[-1] / 2) ** powers * zeta(powers, x[-1] / 2 + 1)
    extra = remainders @ np.linalg.pinv((x[-1] / x[-count:, None]) ** powers)
    weights[-count:] += extra
    weights[:count] += extra[::-1]
    return weights
