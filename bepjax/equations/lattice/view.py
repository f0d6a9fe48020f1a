"""A state of the lattice as whole functions: the impurity's values plus the lattice's differences."""

from typing import cast

from jax import Array

from ...matsubara.channels import bare
from ...matsubara.indices import Index
from ..terms import crossed_exchange
from ..view import HEDIN_AXES, VERTEX_AXES, Function, ImpurityView, View, on_legs, on_plane
from .map import Fields, LatticeMap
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
    )


def _T(equations: LatticeMap, state: LatticeState, fields: Fields, *frequencies: Index) -> Array:
    """T = T₀ + δΓ + δM(q). As on one site, TRILEX has only the crossed exchange ⟨λWλ⟩ − U."""
    grid, zone, impurity = equations.grid, equations.zone, fields.impurity
    if impurity.T is None:
        local = crossed_exchange(impurity.leg_hedin, zone.average(fields.W), equations.U, grid.crossings)
        return on_plane(local[None], grid.M, *frequencies)
    local = impurity.T + equations.crossed(fields, None if state.M is None else zone.average(state.M))
    T = on_plane(local[None], grid.hedin, *frequencies)
    return T if state.M is None else T + on_plane(state.M, grid.M, *frequencies)
