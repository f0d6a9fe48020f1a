"""Matsubara indices. Frequencies are integers throughout: k stands for ν = (2k + 1)πT, and m for ω = 2mπT."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

from ..runtime import InputError, Scalar

Index: TypeAlias = Any  # an integer, or a NumPy array of integers
Frequencies: TypeAlias = Any  # a number or an array, from the library that the indices and β come from


def fermionic(k: Index, beta: Scalar | complex) -> Frequencies:
    """ν = (2k + 1)πT"""
    return (2 * k + 1) * np.pi / beta


def bosonic(m: Index, beta: Scalar | complex) -> Frequencies:
    """ω = 2mπT"""
    return 2 * m * np.pi / beta


def take(values: Array, position: np.ndarray) -> Array:
    """Return values[..., position] for positions that are known to be in range, which spares XLA its checks."""
    return values.at[..., position].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stacked(*points: tuple[Index, ...]) -> list[np.ndarray]:
    """Stack several sets of arguments on a new first axis. One call for them all compiles faster than one each."""
    arrays = np.broadcast_arrays(*(index for point in points for index in point))
    count = len(points[0])
    return [np.stack(arrays[i::count]).astype(np.int32) for i in range(count)]


def span(*indices: np.ndarray) -> np.ndarray:
    """Return every integer from the least to the greatest of the indices."""
    return np.arange(min(i.min() for i in indices), max(i.max() for i in indices) + 1, dtype=np.int32)


def aligned(*indices: Index) -> list[Index]:
    """Return the indices as integer arrays with the same number of axes, not yet broadcast against each other."""
    arrays = [np.asarray(index) for index in indices]
    if any(not np.issubdtype(array.dtype, np.integer) for array in arrays):
        raise InputError("frequencies are given as integer indices: k for ν = (2k + 1)πT, m for ω = 2mπT")
    ndim = max(array.ndim for array in arrays)
    return [array.reshape((1,) * (ndim - array.ndim) + array.shape) for array in arrays]
