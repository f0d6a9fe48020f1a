"""A state of one site as whole functions."""

import functools

import jax.numpy as jnp
from jax import Array

from ...matsubara.axes import middle
from ...matsubara.channels import bare
from ..terms import crossed_exchange
from ..view import HEDIN_AXES, VERTEX_AXES, Function, View, on_legs, on_plane
from .map import Extended, LocalMap, self_energy
from .state import State

_WEAK = 0.1  # |βU| below which the divisions by U are done analytically


def site_view(equations: LocalMap, state: State) -> View:
    """χ_r = W̃_r / U_r², and ⟨n↑n↓⟩ − n² = (1/β) Σ_ν G Σ̃/U.

    Near U = 0 they come from χ_r = P_r / (1 − U_r P_r), and from the equation for Σ̃ with W_r/U in place of W_r.
    """
    grid, U, vertex, extended = equations.grid, equations.U, equations.vertex, equations.extended(state)
    weak = jnp.abs(equations.beta * U) < _WEAK
    divisor, P = jnp.where(weak, 1, U), extended.polarization
    chi = jnp.where(weak, P / (1 - bare(U, 1) * P), state.W_tilde / bare(divisor, 1) ** 2)
    W_over_U = bare(1.0, 1) * (1 + bare(U, 1) * grid.transfer.resampled(chi))
    sigma_over_U = grid.G.resampled(self_energy(extended, W_over_U, jnp.ones(()), equations))
    if (measured := vertex.outer_sigma) is not None:
        sigma_over_U = jnp.where(measured.mask & ~weak, measured.values / divisor, sigma_over_U)
    hedin = Function(HEDIN_AXES, functools.partial(on_legs, extended.leg_hedin, grid))
    return View(
        U=U,
        beta=equations.beta,
        dmu=equations.dmu,
        grid=grid,
        G=Function.of(extended.G[None], "k", "nu"),
        sigma_hartree=jnp.zeros((), complex) if state.sigma_hartree is None else state.sigma_hartree,
        sigma=Function.of(extended.sigma[None], "k", "nu"),
        susceptibility=Function.of(chi[None], "q", "r", "omega"),
        hedin=None if state.hedin is None and vertex.hedin is None else hedin,
        M=None if state.M is None else Function(VERTEX_AXES, functools.partial(on_plane, state.M[None], grid.M)),
        T=Function(VERTEX_AXES, lambda *at: on_plane(_T(equations, state, extended)[None], grid.M, *at)),
        excess_double_occupancy=grid.G.sum(sigma_over_U * extended.G, equations.beta),
    )


def _T(equations: LocalMap, state: State, extended: Extended) -> Array:
    """T_r = Λ^U_r + Σ_crossed (∇ − U) on M's box. TRILEX has no Λ^U, so its T is the crossed exchange alone."""
    if state.M is not None:
        return equations.irreducible_vertices(state.M, extended)[1]
    T = crossed_exchange(extended.leg_hedin, extended.W, equations.U, equations.grid.crossings)
    return T if equations.vertex.lambda_U is None else T + middle(equations.vertex.lambda_U, *T.shape[1:])
