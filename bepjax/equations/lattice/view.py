"""A state of the lattice as whole functions: the impurity's values plus the lattice's differences."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import middle, pad_to
from ...matsubara.channels import bare
from ...matsubara.indices import Index
from ..terms import channel_weights, crossed_exchange, terms_at_a_momentum
from ..view import HEDIN_AXES, VERTEX_AXES, Function, ImpurityView, SelfEnergyTerms, View, on_legs, on_plane
from .map import Fields, LatticeMap, on_sites
from .state import LatticeState


def lattice_view(equations: LatticeMap, state: LatticeState) -> View:
    grid, fields = equations.grid, equations.fields(state)
    impurity, impurity_dmu = fields.impurity, None if equations.given_impurity is None else equations.dmu

    def hedin(m: Index, k: Index) -> Array:
        local = on_legs(impurity.leg_hedin, grid, m, k)
        return local if state.hedin is None else local + on_plane(state.hedin, grid.hedin, m, k)

    def M(*frequencies: Index) -> Array:
        return on_plane(cast(Array, impurity.M) + cast(Array, state.M), grid.M, *frequencies)

    return View(
        U=equations.U,
        beta=equations.beta,
        dmu=equations.chemical_potential(state),
        grid=grid,
        G=Function.of(fields.G, "k", "nu"),
        sigma_hartree=impurity.sigma_hartree + state.sigma_hartree,
        sigma=Function.of(fields.sigma, "k", "nu"),
        susceptibility=Function.of(fields.P / (1 - bare(equations.U, 1) * fields.P), "q", "r", "omega"),
        zone=equations.zone,
        dispersion=equations.zone.dispersion(equations.hoppings),
        hedin=None if equations.is_gw else Function(HEDIN_AXES, hedin),
        M=None if state.M is None else Function(VERTEX_AXES, M),
        T=Function(VERTEX_AXES, lambda *frequencies: _T(equations, state, fields, *frequencies)),
        impurity=ImpurityView.of(impurity.G, impurity.sigma_hartree, impurity.sigma, impurity_dmu),
        self_energy_terms=lambda k: _self_energy_terms(equations, state, fields, k),
    )


def _self_energy_terms(equations: LatticeMap, state: LatticeState, fields: Fields, k: Array) -> SelfEnergyTerms:
    """Split the equation for Σ̃. What lies beyond W's box is spread evenly over q at the two outermost ω."""
    grid, zone, impurity, beta = equations.grid, equations.zone, fields.impurity, equations.beta
    weights = channel_weights(equations.self_energy, equations.U)
    shares = jnp.where(weights == 0, 1, weights / weights.sum())
    sites_G = grid.sigma.shifted(equations.G_on_sites(fields), grid.transfer)
    is_outside, own = ~grid.W.holds(grid.transfer.indices)[:, None], jnp.asarray(zone.representative)[tuple(k)]
    terms, outside, of_impurity = [], [], []
    for r, factor in enumerate((1, 1, -0.5)):  # with this factor one channel alone gives Σ̃
        bracket = factor * _exchanged(equations, fields, r) / beta
        inside = zone.to_momenta(middle(bracket[1:].swapaxes(1, 2), grid.W).swapaxes(1, 2))
        terms.append(terms_at_a_momentum(inside, grid.sigma.shifted(fields.G, grid.W), zone, k, is_pair=r == 2))
        direction = -1 if r == 2 else 1
        outside.append(zone.to_momenta(jnp.sum(bracket[1:] * sites_G[1:] * is_outside, axis=1))[own, ::direction])
        of_impurity.append(jnp.sum(bracket[0] * sites_G[0], axis=0)[::direction])
    tail = middle(impurity.sigma, grid.sigma) - (shares * (weights != 0)) @ jnp.stack(of_impurity)
    edges = np.isin(np.arange(grid.W.size), (0, grid.W.size - 1))[:, None] / (2 * zone.representative.size)
    whole = [shares[r] * (terms[r] + edges * (outside[r] + tail)) for r in range(3)]
    hartree = jnp.full(grid.sigma.size, impurity.sigma_hartree + state.sigma_hartree)
    return SelfEnergyTerms(jnp.stack(whole), weights != 0, hartree)


def _exchanged(equations: LatticeMap, fields: Fields, r: int) -> Array:
    """Return W_r λ_r − U_r over (site, ω, ν), as the map sums it. FLEX has 2 W̃_r − U² P in c and m."""
    plain = equations.plain_exchange(fields, r)
    if equations.self_energy == "flex" and r < 2:
        plain = 2 * plain - equations.second_order(fields)
    bracket = on_sites(equations.zone, plain[1:], plain[0])[..., None]
    for index, mesh in () if equations.is_gw else enumerate(equations.meshes):
        rest = equations.vertex_exchange(fields, index, r)
        rest = jnp.concatenate([rest[:1], mesh.on_all_sites(rest[1:])])
        bracket += pad_to(rest, equations.grid.transfer, equations.grid.sigma)
    return bracket


def _T(equations: LatticeMap, state: LatticeState, fields: Fields, *frequencies: Index) -> Array:
    """T = T₀ + δΓ + δM(q). As on one site, TRILEX has only the crossed exchange ⟨λWλ⟩ − U."""
    grid, zone, impurity = equations.grid, equations.zone, fields.impurity
    if impurity.T is None:
        local = crossed_exchange(impurity.leg_hedin, zone.average(fields.W), equations.U, grid.crossings)
        return on_plane(local[None], grid.M, *frequencies)
    local = impurity.T + equations.crossed(fields, equations.mean_M(state))
    T = on_plane(local[None], grid.hedin, *frequencies)
    return T if state.M is None else T + on_plane(state.M, grid.M, *frequencies)
