"""What a scheme holds fixed."""

import jax.numpy as jnp
from jax import Array

from ...matsubara.grid import Grid
from ...runtime import InputError, Module, require_finite
from .state import Iterated, state_shapes


class Supplied(Module):
    """Input values that take the place of the tails where `mask` is set."""

    values: Array
    mask: Array


class FixedVertex(Module):
    """What a scheme does not iterate. With every field None it is the perturbative vertex.

    hedin: λ_r on its box (TRILEX).
    lambda_U: Λ^U_r over (r, ω, ν″, ν) with (ω, ν) on λ's box, r = c, m, s, t (in MBE, zero within M's box).
    lambda_tilde: Λ_r − U_r on M's box, r = c, m, s, t (MBE).
    outer_*: input values beyond the iterated boxes.
    """

    hedin: Array | None = None
    lambda_U: Array | None = None
    lambda_tilde: Array | None = None
    outer_sigma: Supplied | None = None
    outer_W: Supplied | None = None
    outer_bubble_hedin: Supplied | None = None
    outer_leg_hedin: Supplied | None = None


def require_fitting_vertex(vertex: FixedVertex, grid: Grid, iterated: Iterated) -> None:
    expected = {
        "hedin": (3, *grid.hedin.shape) if not iterated.hedin else None,
        "lambda_U": (4, *grid.vertex_sum.shape, grid.hedin.fermions.size) if iterated.hedin else None,
        "lambda_tilde": state_shapes(grid, iterated)["M"],
    }
    for name, shape in expected.items():
        value = getattr(vertex, name)
        if value is not None and jnp.shape(value) != shape:
            raise InputError(f"the fixed vertex's {name} has shape {jnp.shape(value)}; this problem takes {shape}")
    require_finite("the fixed vertex", vertex)
