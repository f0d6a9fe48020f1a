"""How λ and Λ^U continue beyond their boxes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .axes import Axis, Plane, middle
from .indices import Index, bosonic, take


def vertex_sum_weights(plane: Plane) -> np.ndarray:
    """Return weights on a plane for a sum over ν whose terms fall off as 1 / (ν (ν + ω))², matched at the edges."""
    weights = np.ones(plane.shape)
    for row, m in zip(weights, plane.bosons.indices, strict=True):
        edge = plane.fermions.size - 1 - m % 2
        beyond = edge + 2.0 * np.arange(1, 100 * plane.fermions.size)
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


def hedin_window(m: np.ndarray, k: np.ndarray, plane: Plane) -> HedinWindow:
    m, k = np.broadcast_arrays(m, k)
    m_box, k_box = middle(m, plane.bosons, m.shape[1]), middle(k, plane.bosons, m.shape[1])
    position, inside = plane.flat_position(m_box, k_box)
    x, edge = 2.0 * k_box + 1 + m_box, np.maximum(plane.fermions.size - 1.0 - m_box % 2, 1.0)
    even = np.where(inside, 0.0, (edge**2 - m_box**2) / np.where(inside, 1.0, x**2 - m_box**2))
    return HedinWindow(m, k, inside, position, even * (1 - x / edge) / 2, even * (1 + x / edge) / 2)


def extend_hedin(hedin: Array, window: HedinWindow, ward: Array) -> Array:
    """Continue λ from its box to a window.

    Beyond the box in ν:  λ̃ = (a + b (ν + ω/2)) / (ν (ν + ω)),  with a(ω) and b(ω) matched at the two edges.
    Beyond the box in ω:  `ward`, which holds the rows below the box and then those above it.
    """
    odd = Axis(hedin.shape[1]).indices % 2 == 1
    lower = hedin[:, :, 0] - 1
    upper = jnp.where(odd, hedin[:, :, max(hedin.shape[2] - 2, 0)], hedin[:, :, -1]) - 1
    tail = 1 + lower[..., None] * window.lower_edge + upper[..., None] * window.upper_edge
    rows = jnp.where(window.inside, take(hedin.reshape(len(hedin), -1), window.position), tail)
    below, above = jnp.split(ward, 2, axis=1)
    return jnp.concatenate([below, rows, above], axis=1)


def ward_tail(sigma: Callable[[Index], Array], m: Index, k: Index, beta: Array, level: Array) -> Array:
    """Return λ at large ω ≠ 0, ph and pp, from the Ward identities, which for any impurity are exact to order 1/ω:

    λ_c,m = 1 − (Σ̃(ν + ω) − Σ̃(ν)) / iω,    λ_s = 1 − (Σ̃(ν + ω) + Σ̃(−ν)) / (iω + 2 level),    level = δμ − Σ_H.
    """
    i_omega = 1j * bosonic(m, beta)
    values = sigma(np.stack(np.broadcast_arrays(k + m, k, -k - 1)))
    singlet = np.arange(2).reshape(2, *(1,) * (values.ndim - 1))
    return 1 - (values[0] + (2 * singlet - 1) * values[1:]) * (1 / (i_omega + 2 * singlet * level))
