"""J = ∂f/∂x by automatic differentiation, as a matrix."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import InputError, device, require_memory
from ..flat import FlatMap


def dense_jacobian(f: Callable, x: Array, indices: np.ndarray | None = None, *, copies: float = 2) -> Array:
    """Return J, or its rows and columns `indices`. `copies` is how many such matrices the caller will hold."""
    indices = np.arange(len(x)) if indices is None else indices
    require_room_for_dense(len(indices), copies * x.dtype.itemsize)
    parts = f.jacobian_parts(x) if isinstance(f, FlatMap) else None
    return _in_column_blocks(f, x, indices) if parts is None else jax.device_put(parts.matrix(indices))


def require_room_for_dense(size: int, bytes_per_entry: float) -> None:
    """Refuse a matrix that will not fit on the device, which builds it, or on the host, which decomposes it."""
    remedy = "Use the matrix-free route (dense=False), Newton(), or a smaller box."
    for on_the_host in (False, True):
        require_memory(bytes_per_entry * size**2, f"a dense {size} × {size} Jacobian", remedy, on_the_host)


@eqx.filter_jit
def _in_column_blocks(f: Callable, x: Array, indices: Array | np.ndarray) -> Array:
    size = len(indices)
    width = min(8 * device().maps_at_once, size)
    _, linear = jax.linearize(f, x)

    def add_block(block: Array, matrix: Array) -> Array:
        first = jnp.minimum(block * width, size - width)  # the last block may overlap the one before
        columns = jax.lax.dynamic_slice(indices, (first,), (width,))
        differentiate = jax.jacfwd(
            lambda dx: linear(jnp.zeros_like(x).at[columns].set(dx))[indices], holomorphic=jnp.iscomplexobj(x)
        )
        return jax.lax.dynamic_update_slice(matrix, differentiate(jnp.zeros(width, x.dtype)), (0 * first, first))

    return jax.lax.fori_loop(0, -(-size // width), add_block, jnp.zeros((size, size), x.dtype))


def require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError("the Jacobian is not finite at this state")
    return values
