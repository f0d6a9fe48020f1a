"""High-frequency tails. All are linear in the data and assume no particular impurity."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import zeta

from .frequencies import Index, axis, bosonic, middle, slot

_LARGEST_MATRIX = 20_000


def _coordinates(size: int) -> np.ndarray:
    """The frequencies of axis(size), in units of πT."""
    return 2.0 * np.arange(size) - (size - 1)


@cache
def _power_fit(size: int, target: int, powers: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    x, x_target = _coordinates(size), _coordinates(target)
    count = min(max(2, size // 6), size // 2)
    outer = np.r_[:count, size - count : size]
    margin = (target - size) // 2
    beyond = np.r_[x_target[:margin], x_target[target - margin :]]
    fit = np.zeros((len(powers), size))
    fit[:, outer] = np.linalg.pinv((x[-1] / x[outer, None]) ** np.array(powers))
    return fit, (x[-1] / beyond) ** np.array(powers)[:, None]


def extend(values: Any, target: int, powers: tuple[int, ...] = (1, 2, 3, 4), xp: Any = jnp) -> Any:
    """Continue the last axis to `target` points by Σ_p a_p / x^p, fitted to the outer third of its frequencies x."""
    size = values.shape[-1]
    if target <= size:
        return middle(values, target)
    fit, basis = _power_fit(size, target, powers)
    if size * target <= _LARGEST_MATRIX:  # one product, which needs no compiled code
        return xp.asarray(values) @ np.insert(fit.T @ basis, [(target - size) // 2], np.eye(size), axis=1)
    below, above = xp.split(xp.asarray(values) @ fit.T @ basis, 2, axis=-1)
    return xp.concatenate([below, values, above], axis=-1)


def constant_at_infinity(values: Array) -> Array:
    """a₀ of the fit Σ_p a_p / x^p, p = 0 … 3."""
    return jnp.sum(values * _power_fit(len(values), len(values), (0, 1, 2, 3))[0][0])


@cache
def sum_weights(size: int) -> np.ndarray:
    """Weights w on axis(size) with Σ w h ≈ the sum of h over all frequencies.

    The even part of h is fitted by c₂/x² + c₄/x⁴ + c₆/x⁶ on the outer quarter, and that is summed to infinity
    with the Hurwitz zeta function. The odd part cancels.
    """
    weights = np.ones(size)
    if size == 1:
        return weights
    x, powers = _coordinates(size), np.array([2, 4, 6])
    count = max(3, size // 8)
    remainders = (x[-1] / 2) ** powers * zeta(powers, x[-1] / 2 + 1)
    extra = remainders @ np.linalg.pinv((x[-1] / x[-count:, None]) ** powers)
    weights[-count:] += extra
    weights[:count] += extra[::-1]
    return weights


def unfitted(index: np.ndarray, size: int) -> np.ndarray:
    """Whether a point lies inside the part of axis(size) that `sum_weights` fits. That fit would amplify noise."""
    return np.abs(index) < size // 2 - max(3, size // 8)


def vertex_sum_weights(shape: tuple[int, int]) -> np.ndarray:
    """Weights on a centred box for a sum over ν whose terms fall off as 1 / (ν (ν + ω))², matched at the edges."""
    weights = np.ones(shape)
    for row, m in zip(weights, axis(shape[0]), strict=True):
        edge = shape[1] - 1 - m % 2
        beyond = edge + 2.0 * np.arange(1, 100 * shape[1])
        row[[0, edge]] += np.sum(((edge**2 - m**2) / (beyond**2 - m**2)) ** 2)
        row[edge + 1 :] = 0
    return weights


class HedinWindow(NamedTuple):
    """Tables that evaluate λ at the points (m, k), whose rows are a symmetric bosonic axis."""

    m: np.ndarray
    k: np.ndarray
    inside: np.ndarray  # these four cover the rows of λ's own box
    position: np.ndarray
    lower_edge: np.ndarray
    upper_edge: np.ndarray


def hedin_window(m: np.ndarray, k: np.ndarray, shape: tuple[int, int]) -> HedinWindow:
    m, k = np.broadcast_arrays(m, k)
    m_box, k_box = middle(m, shape[0], m.shape[1]), middle(k, shape[0], m.shape[1])
    row, column, inside = slot(m_box, k_box, shape)
    x, edge = 2.0 * k_box + 1 + m_box, np.maximum(shape[1] - 1.0 - m_box % 2, 1.0)
    even = np.where(inside, 0.0, (edge**2 - m_box**2) / np.where(inside, 1.0, x**2 - m_box**2))
    position = (row * shape[1] + column).astype(np.int32)
    return HedinWindow(m, k, inside, position, even * (1 - x / edge) / 2, even * (1 + x / edge) / 2)


def extend_hedin(hedin: Array, window: HedinWindow, ward: Array) -> Array:
    """λ on a window, from its values in the box.

    Beyond the box in ν:  λ̃ = (a + b (ν + ω/2)) / (ν (ν + ω)),  with a(ω) and b(ω) matched at the two edges.
    Beyond the box in ω:  `ward`, which holds the rows below the box and then those above it.
    """
    odd = axis(hedin.shape[1]) % 2 == 1
    lower = hedin[:, :, 0] - 1
    upper = jnp.where(odd, hedin[:, :, max(hedin.shape[2] - 2, 0)], hedin[:, :, -1]) - 1
    tail = 1 + lower[..., None] * window.lower_edge + upper[..., None] * window.upper_edge
    rows = jnp.where(window.inside, take(hedin.reshape(len(hedin), -1), window.position), tail)
    below, above = jnp.split(ward, 2, axis=1)
    return jnp.concatenate([below, rows, above], axis=1)


def ward_tail(sigma: Callable[[Index], Array], m: Index, k: Index, beta: Array, level: Array) -> Array:
    """λ at large ω ≠ 0, ph and pp, from the Ward identities. For any impurity they are exact to order 1/ω:

    λ_c,m = 1 − (Σ̃(ν + ω) − Σ̃(ν)) / iω,    λ_s = 1 − (Σ̃(ν + ω) + Σ̃(−ν)) / (iω + 2 level),    level = δμ − Σ_H.
    """
    i_omega = 1j * bosonic(m, beta)
    values = sigma(np.stack(np.broadcast_arrays(k + m, k, -k - 1)))
    singlet = np.arange(2).reshape(2, *(1,) * (values.ndim - 1))
    return 1 - (values[0] + (2 * singlet - 1) * values[1:]) * (1 / (i_omega + 2 * singlet * level))


def take(values: Array, position: np.ndarray) -> Array:
    """values[..., position], for positions known to be in range."""
    return values.at[..., position].get(mode="promise_in_bounds", wrap_negative_indices=False)


def continued(values: Any, index: Index, powers: tuple[int, ...] = (1, 2, 3, 4)) -> Array:
    """A function given on a symmetric axis, at any indices; beyond that axis, its fitted tail."""
    size = values.shape[-1]
    reach = int(np.max(np.abs(index), initial=0)) + 1
    target = max(size, 2 * reach + size % 2)
    return extend(values, target, powers)[..., np.asarray(index) + target // 2]
