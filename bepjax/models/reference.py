"""A solved model's values on a grid: its exact state, and the vertex that a scheme holds fixed."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equations.local.map import inverted_bethe_salpeter, sum_over_channels
from ..equations.local.state import Iterated, State
from ..equations.local.vertex import FixedVertex, Supplied
from ..fixedpoint.compiling import rarely_run
from ..matsubara.axes import Plane, middle, pad_to
from ..matsubara.channels import BUBBLE_OF
from ..matsubara.grid import Grid
from ..matsubara.indices import Index
from ..matsubara.vertex_tails import HedinWindow
from .host import linear_combination

if TYPE_CHECKING:
    from .solved import SolvedModel


@rarely_run
def exact_state(model: "SolvedModel", grid: Grid, iterated: Iterated) -> State:
    hartree = None if grid.is_point else model.sigma_hartree().astype(complex)
    hedin = model.hedin(*grid.hedin.indices) if iterated.hedin else None
    M = _exact_M(model, grid) if iterated.M else None
    return State(hartree, model.sigma(grid.sigma.indices), model.W_tilde(grid.W.indices), hedin, M)


def T_and_bubble(model: "SolvedModel", plane: Plane) -> tuple[Array, Array]:
    """T_r = F_r − ∇_r and Π_r / β on a centred box, r = c, m, s, t."""
    m, k = plane.indices
    hedin = model.hedin(m, k)
    exchange = hedin[..., :, None] * model.W(m)[..., None] * hedin[..., None, :]
    T = model.F(*plane.cube).at[:3].add(-exchange)
    bubble = jnp.stack([-model.G(k), model.G(-k - 1) / 2]) * model.G(k + m)
    return T * plane.cube_in_use, (bubble * plane.in_use / model.beta)[BUBBLE_OF]


def _exact_M(model: "SolvedModel", grid: Grid) -> Array:
    return inverted_bethe_salpeter(*T_and_bubble(model, grid.M))


@rarely_run
def exact_vertex(model: "SolvedModel", grid: Grid, iterated: Iterated) -> FixedVertex:
    """Return the vertex that a scheme holds fixed. In MBE it is Λ^U beyond M's box, and Λ̃ = Λ^U − Σ_r M_r within."""
    outer = model.beyond_the_boxes(grid, iterated)
    if not iterated.hedin:
        return FixedVertex(hedin=model.hedin(*grid.hedin.indices), **outer)
    m, summed, _ = grid.vertex_sum.cube
    lambda_U = model.lambda_U(m, summed, grid.hedin.cube[2])
    if not iterated.M:
        return FixedVertex(lambda_U=lambda_U, **outer)
    used = grid.M.cube_in_use
    lambda_tilde = (middle(lambda_U, *used.shape) - sum_over_channels(_exact_M(model, grid), grid)) * used
    beyond_M = lambda_U * ~pad_to(jnp.asarray(used), *lambda_U.shape[1:])
    return FixedVertex(lambda_U=beyond_M, lambda_tilde=lambda_tilde, **outer)


@eqx.filter_custom_jvp
def closed_form_vertex(model: "SolvedModel", grid: Grid, iterated: Iterated) -> FixedVertex:
    """Return `exact_vertex`, with a forward derivative for each parameter, since its transpose is slow to compile."""
    return exact_vertex(model, grid, iterated)


@closed_form_vertex.def_jvp
def _vertex_jvp(primals: tuple, tangents: tuple) -> tuple[FixedVertex, FixedVertex]:
    steps = {name: getattr(tangents[0], name) for name in primals[0].parameters}
    steps = {name: step for name, step in steps.items() if step is not None}
    slopes = [_slope(*primals, name) for name in steps]
    return closed_form_vertex(*primals), linear_combination(slopes, list(steps.values()))


@rarely_run
def _slope(model: "SolvedModel", grid: Grid, iterated: Iterated, name: str) -> FixedVertex:
    def vertex(value: Array) -> FixedVertex:
        moved = eqx.tree_at(lambda m: getattr(m, name), model, value)
        return eqx.filter(exact_vertex(moved, grid, iterated), eqx.is_inexact_array)

    return jax.jvp(vertex, (getattr(model, name),), (jnp.ones((), complex),))[1]


def supplied_hedin(
    model: "SolvedModel", grid: Grid, iterated: Iterated, usable: Callable[[Index, Index], Index] = lambda m, k: True
) -> dict[str, Supplied]:
    """Return the model's λ on both windows of the equations, wherever it is `usable` and is not iterated."""

    def on(window: HedinWindow, mirrored: bool) -> Supplied:
        values = model.hedin(window.m, window.k)
        mask = np.ones(values.shape, bool) & usable(window.m, window.k)
        if iterated.hedin:
            mask &= ~grid.hedin.slot(window.m, window.k)[2]
        if mirrored:  # λ(−ω, ν + ω) = λ(ω, ν) in the channels c and m
            values, mask = jnp.concatenate([values, values[:2]]), np.concatenate([mask, mask[:2]])
        return Supplied(values, jnp.asarray(mask))

    return {"outer_bubble_hedin": on(grid.bubble_window, False), "outer_leg_hedin": on(grid.leg_window, True)}
