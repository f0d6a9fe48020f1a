"""All that is done differently on a CPU and on a GPU."""

import contextlib
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .types import PyTree

_LIVE_ARRAYS = 8  # of the size of its largest, that a row of a map and its derivative hold at once

# JAX's caches include this value in their keys, so code that was traced for one device never serves another.
IMITATED = jax.make_user_context(default_value=None)


class Device(NamedTuple):
    is_cpu: bool
    memory: float = math.inf  # bytes

    @property
    def vectors(self) -> ModuleType:
        """The library that holds states between compiled steps. On a GPU a whole search is one program."""
        return np if self.is_cpu else jnp

    @property
    def chunk_bytes(self) -> float:
        """What the rows of a map may take at once. A CPU takes one row, whose arrays then stay in its cache."""
        return 0 if self.is_cpu else self.memory / 16

    @property
    def krylov_bytes(self) -> float:
        return 6e8 if self.is_cpu else self.memory / 8

    @property
    def cached_entries(self) -> float:
        """The size of a block of a Krylov basis. On a CPU it should stay in the cache for a second product."""
        return 2**16 if self.is_cpu else math.inf

    @property
    def share_of_temporaries(self) -> float:
        """Of those that a long formula has on a CPU, where it is not optimised."""
        return 1.0 if self.is_cpu else 0.3

    @property
    def maps_at_once(self) -> int:
        return 1 if self.is_cpu else 16

    def solves_at_once(self, peak_bytes: float) -> int:
        """Return how many members of a batch run side by side. A CPU would only make the quick wait for the slow."""
        return 1 if self.is_cpu else max(int(self.memory / 2 / max(peak_bytes, 1)), 1)

    def operations_per_second(self, cores: int) -> float:
        """A rough speed of products of matrices."""
        return 2e10 * cores if self.is_cpu else 2e12


H100 = Device(is_cpu=False, memory=6.4e10)  # JAX takes three quarters of a card


def jax_device() -> Any:
    """Return the device that JAX computes on, which `jax.default_device` may have chosen."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device() -> Device:
    if IMITATED.value is not None:
        return IMITATED.value
    own = jax_device()
    return Device(True) if own.platform == "cpu" else Device(False, (own.memory_stats() or {}).get("bytes_limit", 8e9))


@contextlib.contextmanager
def as_on(imitated: Device) -> Iterator[None]:
    """Take this device's branches, whichever device runs them."""
    with IMITATED(imitated):
        yield


def keep_a_cpu_for_callbacks() -> None:
    """DMFT and the Schur decomposition are called from compiled code, and for that JAX needs its CPU device."""
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


def in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """Map a function over the first axis, with at most so many rows side by side."""
    if most >= len(jax.tree.leaves(rows)[0]) and not device().is_cpu:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=most if most > 1 else None)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Evaluate a whole map for each row."""
    return in_chunks(function, rows, device().maps_at_once)


def row_by_row(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Evaluate a part of a map for each row, such as one bosonic frequency."""
    if not (room := device().chunk_bytes):
        return in_chunks(function, rows, 1)
    traced = jax.make_jaxpr(function)(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows))
    return in_chunks(function, rows, int(room / (_LIVE_ARRAYS * _largest_array(traced.jaxpr))))


def _largest_array(jaxpr: Any) -> int:
    from jax.extend.core import subjaxprs

    made = (each.aval.size * each.aval.dtype.itemsize for step in jaxpr.eqns for each in step.outvars)
    return max([1, *made, *map(_largest_array, subjaxprs(jaxpr))])


def for_each_matrix(function: Callable, *batches: jax.Array) -> PyTree:
    """Apply a routine of `jax.numpy.linalg` to batches of matrices, on a CPU one matrix at a time.

    On a CPU a batch waits inside XLA's pool of threads for that same pool, so two batches at once can hang for ever.
    """
    if not device().is_cpu:
        return function(*batches)
    results = jax.lax.map(lambda each: function(*each), [x.reshape(-1, *x.shape[-2:]) for x in batches])
    return jax.tree.map(lambda x: x.reshape(*batches[0].shape[:-2], *x.shape[1:]), results)


def as_real(matrices: Any) -> Any:
    """Return the real matrices of twice the size that act as these do. CUDA's complex `eigh` can give NaN."""
    xp = np if isinstance(matrices, np.ndarray) else jnp
    return xp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def hermitian_eigenvalues(matrices: jax.Array) -> jax.Array:
    if device().is_cpu:
        return for_each_matrix(jnp.linalg.eigvalsh, matrices)
    return jnp.linalg.eigvalsh(as_real(matrices))[..., ::2]
