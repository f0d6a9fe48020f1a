"""Matsubara indices and channel algebra.

Frequencies are integers throughout: k stands for ν = (2k + 1)πT and m for ω = 2mπT.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len
from scipy.linalg import block_diag

from ..checks import require_choice

# An integer or an array of integers, from NumPy or JAX.
Index = Any

CHANNELS = ("c", "m", "s", "t")
BARE = np.array([-1.0, 1.0, -2.0])  # U_r / U for r = c, m, s
BUBBLE_OF = np.array([0, 0, 1, 1])  # ph or pp bubble, for r = c, m, s, t

# The weights with which a crossed channel's (c, m) or (s, t) vertices enter (c, m) or (s, t).
PH_FROM_PHX = np.array([[-0.5, -1.5], [-0.5, 0.5]])
PH_FROM_PP = np.array([[0.5, 1.5], [-0.5, 0.5]])
PP_FROM_PHX = np.array([[0.5, -1.5], [-0.5, -0.5]])
PP_FROM_PH = np.array([[0.5, -1.5], [0.5, 0.5]])


def channel_index(channel: str, *, triplet: bool = False) -> int:
    require_choice("channel", channel, CHANNELS if triplet else CHANNELS[:3])
    return CHANNELS.index(channel)


def axis(size: int) -> np.ndarray:
    """Indices of an axis that is symmetric about zero frequency: bosonic if size is odd, fermionic if even."""
    return np.arange(size) - size // 2


def fermionic(k: Index, beta: Any) -> Any:
    return (2 * k + 1) * np.pi / beta


def bosonic(m: Index, beta: Any) -> Any:
    return 2 * m * np.pi / beta


def centred(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Indices m (a column) and k of a box whose fermionic axis is centred on ν = −ω/2."""
    m = axis(shape[0])[:, None]
    return m, axis(shape[1])[None, :] - m // 2


def slot(m: Index, k: Index, shape: tuple[int, int]) -> tuple[Index, Index, Index]:
    """Row and column of (m, k) in a centred box, clipped to it, and whether the point takes part in the equations.

    For odd m the centre is itself a frequency, so symmetry leaves the last column out.
    """
    row, column = m + shape[0] // 2, k + m // 2 + shape[1] // 2
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1] - m % 2)
    return np.clip(row, 0, shape[0] - 1), np.clip(column, 0, shape[1] - 1), inside


def ph_to_phx(m: Index, k: Index, q: Index) -> tuple[Index, Index, Index]:
    """(ω, ν, ν′) ↦ (ν − ν′, ω + ν′, ν′)"""
    return k - q, m + q, q


def ph_to_pp(m: Index, k: Index, q: Index) -> tuple[Index, Index, Index]:
    """(ω, ν, ν′) ↦ (ω + ν + ν′, −ω − ν′, −ν′)"""
    return m + k + q + 1, -m - q - 1, -q - 1


def pp_to_phx(m: Index, k: Index, q: Index) -> tuple[Index, Index, Index]:
    """(ω, ν, ν′) ↦ (ω + ν + ν′, −ν, −ν′)"""
    return m + k + q + 1, -k - 1, -q - 1


def pp_to_ph(m: Index, k: Index, q: Index) -> tuple[Index, Index, Index]:
    """(ω, ν, ν′) ↦ (ν′ − ν, ω + ν, −ν′)"""
    return q - k, m + k, -q - 1


# In the order that `mix_crossed` takes them, each with the channels that it reads.
CROSSINGS = ((ph_to_phx, slice(0, 2)), (ph_to_pp, slice(2, 4)), (pp_to_phx, slice(0, 2)), (pp_to_ph, slice(0, 2)))


def mix(weights: np.ndarray, vertices: Array) -> Array:
    """Σ_j weights[i, j] vertices[j]. A missing second vertex is zero, as ∇_t is."""
    return jnp.stack([sum(w * v for w, v in zip(row, vertices, strict=False)) for row in weights])


def mix_crossed(crossed: list[Array]) -> Array:
    """What the crossed channels add to (c, m, s, t), from their vertices at the frequencies of CROSSINGS."""
    weights = block_diag(np.hstack([PH_FROM_PHX, PH_FROM_PP]), np.hstack([PP_FROM_PHX, PP_FROM_PH]))
    present = [2 * index + row for index, vertices in enumerate(crossed) for row in range(len(vertices))]
    return jnp.tensordot(weights[:, present], jnp.concatenate(crossed), 1)


def bare(U: Any, ndim: int = 0) -> Array:
    """U_r = (−U, U, −2U), with ndim trailing axes of length one."""
    return jnp.asarray(U) * BARE.reshape(3, *(1,) * ndim)


def by_channel(pair: Array, channels: int) -> Array:
    """(ph or pp, ω, ν) spread over the first `channels` of c, m, s and t. It compiles faster than a gather."""
    return jnp.where(BUBBLE_OF[:channels, None, None] == 1, pair[..., 1:, :, :], pair[..., :1, :, :])


def middle(array: Any, *sizes: int) -> Any:
    """The central part of the last axes."""
    margins = [(length - size) // 2 for length, size in zip(array.shape[-len(sizes) :], sizes, strict=True)]
    return array[(..., *(slice(margin, margin + size) for margin, size in zip(margins, sizes, strict=True)))]


def pad_to(array: Array, *sizes: int) -> Array:
    """Pad the last axes with zeros on both sides: the inverse of `middle`."""
    margins = [(size - length) // 2 for length, size in zip(array.shape[-len(sizes) :], sizes, strict=True)]
    return jnp.pad(array, [(0, 0)] * (array.ndim - len(sizes)) + [(margin, margin) for margin in margins])


def cut_or_padded(array: Array, sizes: tuple[int, ...]) -> Array:
    """The last axes at these sizes, about their centres."""
    return pad_to(middle(array, *np.minimum(sizes, array.shape[-len(sizes) :])), *sizes)


def convolution(first: Array, second: Array, size: int) -> Array:
    """Σ_a first(−a) second(a + b) for b on axis(size), by FFT. Both are zero beyond their symmetric axes."""
    lengths = first.shape[-1], second.shape[-1]
    padded = next_fast_len(max((sum(lengths) + size) // 2, *lengths), real=True)  # nothing wraps into the wanted part
    product = jnp.fft.ifft(jnp.fft.fft(first, padded) * jnp.fft.fft(second, padded))
    start = (sum(lengths) - 1 - size) // 2
    return product[..., start : start + size]


def shifted_slices(values: Array, rows: int, columns: int) -> Array:
    """values(ν + ω) for ω on axis(rows) and ν on axis(columns), by reshaping in place of a gather."""
    length, leading = rows + columns - 1, values.shape[:-1]
    repeated = jnp.tile(middle(values, length), rows + 1)
    return repeated[..., : rows * (length + 1)].reshape(*leading, rows, length + 1)[..., :columns]


def whole_axis(values: np.ndarray, position: int = 0, *, bosonic: bool = False) -> np.ndarray:
    """Add the negative frequencies of one axis, from X(−ω, −ν, …) = X(ω, ν, …)*. Later axes must be whole."""
    mirrored = np.flip(values, axis=tuple(range(position, values.ndim))).conj()
    return np.concatenate([np.delete(mirrored, -1, axis=position) if bosonic else mirrored, values], axis=position)
