"""DMFT's own susceptibility in a cell, which is that of the dual ladders at Σ̃ = 0."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from ...brillouin.bonds import CellBonds
from ...matsubara.axes import middle
from ...runtime import rarely_run
from .equations import DualEquations
from .functions import Summed


@rarely_run
def dmft_susceptibility(equations: DualEquations) -> Array:
    """Return χ over (r, the mesh…, ω, a, b)."""
    chi = Summed(equations, jax.tree.map(jnp.asarray, equations.template())).susceptibility()
    mesh, matrices = cast(CellBonds, equations.bonds).mesh, jnp.moveaxis(middle(chi, equations.grid.W), (1, 2), (3, 4))
    return jnp.moveaxis(mesh.on_mesh(matrices, mesh.densities), -4, 0)
