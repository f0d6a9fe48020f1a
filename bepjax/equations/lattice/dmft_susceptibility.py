"""DMFT's own susceptibility: the ladder of the impurity's vertex, with the impurity's Σ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import Zone
from ...matsubara.axes import middle, pad_to
from ...matsubara.channels import bare, by_channel
from ...runtime import for_each_matrix, in_batches, rarely_run
from ..terms import bubbles
from .equations import LatticeEquations
from .meshes import one_mesh


@rarely_run
def dmft_susceptibility(equations: LatticeEquations, at: Zone) -> Array:
    """χ_r = P / (1 − U_r P) over (r, the axes of q, ω), with P = P₀ + λ₀ δΠ (1 − T₀ δΠ)⁻¹ λ₀.

    The bubbles are summed on the mesh of the equations, and q runs over the mesh `at`.
    """
    zone, grid = equations.zone, equations.grid
    equations = equations.with_fields(meshes=one_mesh(zone))
    fields = equations.fields(jax.tree.map(jnp.asarray, equations.template()))
    impurity, (m, k) = fields.impurity, np.broadcast_arrays(*grid.hedin.indices)
    assert impurity.T is not None
    difference = zone.series(bubbles(fields.sites_G, m, k, grid), at) - bubbles(impurity.G, m, k, grid)
    T, hedin = impurity.T[:3], middle(impurity.bubble_hedin, *grid.hedin)

    def beyond_the_bubble(bubble: Array) -> Array:
        ladder = jnp.eye(grid.hedin.fermions.size) - T * bubble[..., None, :]
        dressed = for_each_matrix(jnp.linalg.solve, ladder, hedin[..., None])[..., 0]
        return jnp.sum(hedin * bubble * (dressed - 1), axis=-1)

    rest = in_batches(beyond_the_bubble, by_channel(difference * grid.hedin.in_use / equations.beta, 3))
    first = zone.series(zone.to_real_space(equations.polarization_from_bubbles(fields)), at)
    P = middle(impurity.P, grid.W) + first + pad_to(rest, grid.W)
    return jnp.moveaxis((P / (1 - bare(equations.U, 1) * P))[at.representative], -2, 0)
