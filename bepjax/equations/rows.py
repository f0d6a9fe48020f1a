"""Work on one bosonic frequency at a time, whose arrays then stay in the processor's cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..matsubara.axes import Axis, Plane
from ..runtime import PyTree, row_by_row


def channel_by_channel(function: Callable, *arguments: PyTree) -> PyTree:
    """Map a function over the first two axes, (r, ω), of its arguments."""
    leading = jax.tree.leaves(arguments)[0].shape[:2]
    results = row_by_row(lambda row: function(*row), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), arguments))
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), results)


def with_bubbles(
    function: Callable[[Array, PyTree], Array], G: Array, plane: Plane, rows: PyTree, back: Array | None = None
) -> Array:
    """Return function(bubble, row) for each ω of a plane. G is over (R, ν), and the bubble over (R, ph or pp, ν).

    Π_ph = −G(ν) G(ω + ν) and Π_pp = ½ G(−ν) G(ω + ν). A derivative forms them again, and keeps only G.
    `back` is the G(ν) of Π_ph, if it differs on the way back.
    """
    (m, k), legs = plane.indices, jnp.stack([-(G if back is None else back), G[:, ::-1] / 2], axis=1)

    @jax.checkpoint
    def at(row: tuple) -> Array:
        first, second = (
            jax.lax.dynamic_slice_in_dim(leg, start, plane.fermions.size, axis=2, allow_negative_indices=False)
            for leg, start in ((legs, row[0]), (G[:, None], row[1]))
        )
        return function(first * second, row[2])

    starts = (Axis.of(G).position(first[:, 0]).astype(np.int32) for first in (k, k + m))
    return row_by_row(at, (*starts, rows))
