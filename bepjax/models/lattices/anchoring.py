"""What a lattice takes from its impurity."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import InputError, array_module
from ...equations.lattice.anchor import Anchor, anchor_of
from ...equations.local.map import inverted_bethe_salpeter
from ...equations.settings import Settings
from ...fixedpoint.compiling import rarely_run
from ...matsubara.axes import middle
from ...matsubara.box import Box
from ...matsubara.channels import bare
from ...matsubara.grid import grid_of
from ..reference import T_and_bubble
from ..solved import SolvedModel


@eqx.filter_custom_jvp
def the_impuritys(own: Array, given: Array) -> Array:
    """The impurity's U or β. Under jit no error can be raised if the lattice's differs, so the result is then NaN."""
    xp = array_module(own, given)
    return xp.where(xp.isclose(own, given, rtol=1e-6, atol=0), given, np.nan)


@the_impuritys.def_jvp
def _no_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if tangents[1] is None:
        raise InputError("the impurity's vertex belongs to one U and beta, so there is no derivative in these")
    return the_impuritys(*primals), tangents[1]


@rarely_run
def density_of(impurity: Any) -> Array:
    return impurity.density.real


@rarely_run
def measured_anchor(impurity: SolvedModel, scheme: str, box: Box) -> Anchor:
    """P₀ follows from the impurity's W, and T₀ = F₀ − ∇₀."""
    settings, grid = Settings("trilex", "exact", box, "inverse", "cm"), grid_of(box)
    equations, state = impurity.equations(settings), impurity.exact_state(settings)
    extended, U_r = equations.extended(state), bare(impurity.U, 1)
    P = jnp.where(U_r == 0, grid.transfer.resampled(extended.polarization), (extended.W - U_r) / (U_r * extended.W))
    anchor = anchor_of(equations, state, P)
    if scheme == "trilex":
        return anchor
    T, bubble = T_and_bubble(impurity, grid.hedin)
    used, inner = grid.M.cube_in_use, grid.M.cube_shape
    M = inverted_bethe_salpeter(middle(T, *inner) * used, middle(bubble, *grid.M)) if scheme == "mbe" else None
    return dataclasses.replace(anchor, T=T, M=M)
