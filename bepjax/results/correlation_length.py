"""The correlation length of a static χ on the mesh."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.zone import Zone

_FLAT = 1e-12  # a relative change of χ that is rounding


def correlation_length(chi: Array, zone: Zone) -> Array:
    """Return the largest ξ, among the directions, in χ(Q + q) = χ(Q) / (1 + 4ξ² sin²(|q|/2)) at the peak Q.

    A peak with a flat or split top has the ξ that gives its half width. Q may lie between mesh points.
    """
    steps, squares = zone.neighbours
    if not len(steps):
        return jnp.zeros(())
    counts = np.arange(1, max(zone.shape) // 2 + 1)
    angles = np.outer(np.arcsin(np.sqrt(squares) / 2), counts)
    s = 4 * np.sin(np.minimum(angles, np.pi / 2)) ** 2  # over (direction, distance)
    top = jnp.stack(jnp.unravel_index(jnp.argmax(chi), zone.shape))
    rays = ((top + sign * steps[:, None] * counts[:, None]) % np.array(zone.shape) for sign in (1, -1))
    ahead, behind = (chi.max() / chi[tuple(jnp.moveaxis(ray, -1, 0))] - 1 for ray in rays)

    # 1/χ is a parabola near Q. Its least value lies below that on the mesh by this part, from each axis.
    curvature = jnp.maximum((ahead + behind)[:, 0], _FLAT)
    lower = jnp.mean((ahead - behind)[:, 0] ** 2 / (8 * curvature)) * np.linalg.matrix_rank(steps)
    rise = (ahead + behind) / 2 / jnp.maximum(1 - lower, 0.25)

    # The rise is 4ξ² sin²(|q|/2), up to and at the distance where it is 1 and χ has halved.
    has_halved = jnp.cumsum(rise >= 1, axis=1)
    before, s_before = (jnp.pad(each[:, :-1], ((0, 0), (1, 0))) for each in (rise, s))
    crosses = (has_halved == 1) & (rise >= 1)
    at_half = s_before + (s - s_before) * (1 - before) / jnp.where(crosses, rise - before, 1)
    squared = jnp.max(jnp.where(crosses, 1 / jnp.where(crosses, at_half, 1), jnp.where(has_halved, 0, rise / s)))
    flat = squared < _FLAT
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, squared)))
