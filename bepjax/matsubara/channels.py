"""The channels c, m, s and t, and the crossing relations that lead from one to another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from ..runtime import InputError, Scalar, require_choice
from .indices import Index

CHANNELS = ("c", "m", "s", "t")
CHANNEL_NAMES = "charge", "magnetic", "pairing", "triplet"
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
    """Sum what the crossed channels add to (c, m, s, t), given their vertices at the frequencies of CROSSINGS."""
    weights = block_diag(np.hstack([PH_FROM_PHX, PH_FROM_PP]), np.hstack([PP_FROM_PHX, PP_FROM_PH]))
    present = [2 * index + row for index, vertices in enumerate(crossed) for row in range(len(vertices))]
    return jnp.tensordot(weights[:, present], jnp.concatenate(crossed), 1)


def bare(U: Scalar, ndim: int = 0) -> Array:
    """U_r = (−U, U, −2U), with ndim trailing axes of length one."""
    return jnp.asarray(U) * BARE.reshape(3, *(1,) * ndim)


def by_channel(pair: Array, channels: int) -> Array:
    """Spread an array over (ph or pp, ω, ν) over the first `channels` of c, m, s and t."""
    return jnp.where(BUBBLE_OF[:channels, None, None] == 1, pair[..., 1:, :, :], pair[..., :1, :, :])


def in_the_channel(values: Any, channel: str) -> Any:
    """Return the values of one channel, which is their first axis."""
    if (index := channel_index(channel)) >= len(values):
        raise InputError("RPA and FLEX for a cell compute only the channels 'c' and 'm'; see bj.pairing for pairs")
    return values[index]
