"""Where the vectors of an Arnoldi process are kept: in NumPy on a CPU, which compiles nothing, or on the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PAGE = 256  # on a device the rows in use are rounded up to this, so that few shapes are compiled


class HostBasis:
    xp: Any = np

    def __init__(self, capacity: int, size: int, dtype: Any) -> None:
        self._rows, self._rng = np.empty((capacity, size), dtype), np.random.default_rng(0)

    def random(self, count: int) -> Any:
        return random_rows(self._rng, count, self._rows.shape[1], self._rows.dtype)

    def put(self, start: int, block: Any) -> None:
        self._rows[start : start + len(block)] = block

    def first(self, count: int) -> Any:
        """All that have been put, perhaps followed by rows of zeros."""
        return self._rows[:count]


class DeviceBasis(HostBasis):
    xp: Any = jnp

    def __init__(self, capacity: int, size: int, dtype: Any) -> None:
        self._pages, self._key = jnp.zeros((capacity, size), dtype), jax.random.key(0)

    def random(self, count: int) -> Array:
        self._key, key = jax.random.split(self._key)
        size = self._pages.shape[1]
        return jax.random.normal(key, (count, size), self._pages.dtype) / np.sqrt(size)

    def put(self, start: int, block: Array) -> None:
        self._pages = _with_rows(self._pages, block, start)

    def first(self, count: int) -> Array:
        return self._pages[: -(-count // _PAGE) * _PAGE]


def new_basis(capacity: int, size: int, dtype: Any) -> HostBasis:
    return (HostBasis if jax.default_backend() == "cpu" else DeviceBasis)(capacity, size, dtype)


def random_rows(rng: np.random.Generator, rows: int, size: int, dtype: Any) -> np.ndarray:
    block = rng.standard_normal((rows, size))
    if np.issubdtype(dtype, np.complexfloating):
        block = block + 1j * rng.standard_normal((rows, size))
    return block / np.sqrt(size)


@functools.partial(jax.jit, donate_argnums=0)
def _with_rows(rows: Array, block: Array, start: Any) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(rows, block.astype(rows.dtype), start, 0)
