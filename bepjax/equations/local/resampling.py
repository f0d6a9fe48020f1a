"""Carry a state over to another box or scheme."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ...matsubara.axes import Axis, Plane, at_indices, cut_or_padded, middle, pad_to
from ...matsubara.channels import BUBBLE_OF
from ...matsubara.vertex_tails import extend_hedin, hedin_window, ward_tail
from ...runtime import rarely_run
from ..terms import crossed_exchange
from .map import LocalMap, inverted_bethe_salpeter
from .state import State


@rarely_run
def resampled(source: LocalMap, state: State, target: LocalMap, free: State) -> State:
    """Carry a state of `source` over to `target`. Fields that the source's scheme lacks are taken from `free`."""
    grid = target.grid
    hedin = free.hedin if free.hedin is None else _hedin(source, state, grid.hedin)
    moved = State(
        state.sigma_hartree, grid.sigma.resampled(state.sigma), grid.W.resampled(state.W_tilde), hedin, free.M
    )
    if free.M is None or state.M is None:
        return moved
    shape, used = free.M.shape[1:], grid.M.cube_in_use
    if source.vertex.lambda_U is None or target.vertex.lambda_U is None:
        return dataclasses.replace(moved, M=cut_or_padded(state.M, shape) * used)
    # With an exact vertex M has poles, and depends on the box that it is inverted on. Λ^U does neither.
    known = source.vertex.lambda_U
    lambda_U = known + pad_to(source.irreducible_vertices(state.M, source.extended(state))[0], *known.shape[1:])
    extended = target.extended(moved)
    T = cut_or_padded(lambda_U, shape) + crossed_exchange(extended.leg_hedin, extended.W, target.U, grid.crossings)
    return dataclasses.replace(moved, M=inverted_bethe_salpeter(T * used, target.M_box_bubble(extended)))


def _hedin(source: LocalMap, state: State, plane: Plane) -> Array:
    """Return λ on another plane, continued by the tails of the equations."""
    hedin, own = source.vertex.hedin if state.hedin is None else state.hedin, source.grid.hedin
    if hedin is None or source.grid.is_point:
        return jnp.ones((3, *plane.shape), complex) if hedin is None else hedin
    assert state.sigma_hartree is not None
    window = hedin_window(*Plane(Axis(max(plane.bosons.size, own.bosons.size)), plane.fermions).indices, own)
    beyond, ward = ~own.bosons.holds(window.m[:, 0]), jnp.ones((2, 0, plane.fermions.size))
    if beyond.any():
        m, k, level = window.m[beyond], window.k[beyond], source.dmu - state.sigma_hartree
        ward = ward_tail(lambda index: at_indices(state.sigma, index), m, k, source.beta, level)
    return middle(extend_hedin(hedin, window, ward[BUBBLE_OF[:3]]), *plane)
