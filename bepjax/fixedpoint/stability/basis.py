"""Storage for the vectors of an Arnoldi process: in NumPy on a CPU, which compiles nothing, or on the device."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ...runtime import AnyArray, device

_PAGE = 256  # on a device the rows in use are rounded up to this, so that few shapes are compiled


class HostBasis:
    xp: ModuleType = np

    def __init__(self, capacity: int, size: int, dtype: DTypeLike) -> None:
        self._rows, self._rng = np.empty((capacity, size), dtype), np.random.default_rng(0)

    def random(self, count: int) -> AnyArray:
        return random_rows(self._rng, count, self._rows.shape[1], self._rows.dtype)

    def put(self, start: int, block: AnyArray) -> None:
        self._rows[start : start + len(block)] = block

    def first(self, count: int) -> AnyArray:
        """Return the first `count` rows, which must be all that are stored. Rows of zeros may follow."""
        return self._rows[:count]


class DeviceBasis(HostBasis):
    xp: ModuleType = jnp

    def __init__(self, capacity: int, size: int, dtype: DTypeLike) -> None:
        self._pages, self._key = jnp.zeros((capacity, size), dtype), jax.random.key(0)

    def random(self, count: int) -> Array:
        self._key, key = jax.random.split(self._key)
        size = self._pages.shape[1]
        return jax.random.normal(key, (count, size), self._pages.dtype) / np.sqrt(size)

    def put(self, start: int, block: AnyArray) -> None:
        self._pages = _with_rows(self._pages, block, start)

    def first(self, count: int) -> Array:
        return self._pages[: -(-count // _PAGE) * _PAGE]


def new_basis(capacity: int, size: int, dtype: DTypeLike) -> HostBasis:
    return (HostBasis if device().vectors is np else DeviceBasis)(capacity, size, dtype)


def random_rows(rng: np.random.Generator, rows: int, size: int, dtype: DTypeLike) -> np.ndarray:
    block = rng.standard_normal((rows, size))
    if np.issubdtype(dtype, np.complexfloating):
        block = block + 1j * rng.standard_normal((rows, size))
    return block / np.sqrt(size)


@functools.partial(jax.jit, donate_argnums=0)
def _with_rows(rows: Array, block: AnyArray, start: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(rows, block.astype(rows.dtype), start, 0)
