"""A state of dual fermions as whole functions. G, Σ and χ are the lattice's, and the vertices are the dual ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Plane, middle, pad_to
from ...matsubara.channels import BUBBLE_OF, bare
from ...matsubara.indices import Index
from ...matsubara.tails import BUBBLE_POWERS
from ...runtime import for_each_matrix
from ..lattice.map import less_the_impurity
from ..rows import row_by_row, with_bubbles
from ..terms import terms_at_a_momentum
from ..view import (
    HEDIN_AXES,
    VERTEX_AXES,
    DualView,
    Function,
    ImpurityView,
    SelfEnergyTerms,
    View,
    double_occupancy_of,
    on_legs,
)
from .ladders import denominator, resolvent
from .laws import with_a_lawful_self_energy, with_the_local_moment
from .layout import Layout, layouts_of
from .map import DualMap, DualState, Ladders
from .potential import averages_from_log_Z


def dual_view(equations: DualMap, state: DualState) -> View:
    """Return the plain view, changed so that it agrees with the best n and ⟨n↑n↓⟩ that the impurity allows."""
    view = _plain_view(equations, state)
    if equations.is_plain:
        return view
    if equations.thermodynamics is None:
        density = equations.estimated_density(state, view.G(view.grid.G)).real
        view = with_a_lawful_self_energy(view, density)
        return with_the_local_moment(view, density, double_occupancy_of(view, density).real)
    averages = averages_from_log_Z(equations, state)
    view = with_a_lawful_self_energy(dataclasses.replace(view, averages=averages), averages.density)
    return with_the_local_moment(view, averages.density, averages.double_occupancy)


def _plain_view(equations: DualMap, state: DualState) -> View:
    """With v = (1 − Γ Π̃)⁻¹ λ₀, χ = χ₀ + (W₀/U_r)² Σ_ν λ₀ Π̃ v + 2 Π(g, ⟨G̃⟩), and λ = v / v(∞)."""
    grid, zone, impurity = equations.grid, equations.zone, equations.impurity
    propagators = equations.propagators(state)
    sites_G = zone.to_real_space(propagators.dual_G)
    ladders = {layout: equations.ladders(state, sites_G, layout) for layout in layouts_of(grid, 4, equations.meshes)}
    v = {layout: row_by_row(_dressed_hedin, each).swapaxes(0, 1) for layout, each in ladders.items()}

    def over_all_ladders(function: Callable[[Layout], Array]) -> Array:
        """Join a function that runs over the q of each mesh, and is zero at the ω of the other."""
        return cast(Array, sum(layout.mesh.interpolated(function(layout)) for layout in ladders))

    enhancement = 1 / (1 - bare(equations.U, 1) * impurity.P)  # W₀/U_r

    def beyond_the_bubble(layout: Layout) -> Array:
        bubble, at = ladders[layout].bubble.swapaxes(0, 1), layout.ladder_at[:3]
        dressed = jnp.sum(ladders[layout].hedin * bubble * v[layout], axis=-1)[:, at]
        plain = 0 if equations.is_plain else bubble.sum(axis=-1)[:, at]
        return (middle(enhancement, grid.hedin.bosons) ** 2 * dressed - plain) * layout.mesh.holds(
            grid.hedin.bosons.indices
        )

    chi = impurity.P * enhancement + grid.transfer.resampled(over_all_ladders(beyond_the_bubble))
    if not equations.is_plain:
        chi += grid.transfer.resampled(_change_of_the_bubble(equations, sites_G), BUBBLE_POWERS)

    def hedin(m: Index, k: Index) -> Array:
        m, k = np.broadcast_arrays(m, k)

        def in_the_box(layout: Layout) -> Array:
            at = layout.places(m, k)
            return v[layout][:, at.ladder[:3], at.column] / v[layout][:, at.ladder[:3], -1] * at.in_the_box

        return jnp.where(
            grid.hedin.slot(m, k)[2], over_all_ladders(in_the_box), on_legs(impurity.leg_hedin, grid, m, k)
        )

    def vertex(of_a_ladder: Callable[[Ladders], Array], *frequencies: Index) -> Array:
        def looked_up(layout: Layout) -> Array:
            values = row_by_row(of_a_ladder, ladders[layout]).swapaxes(0, 1)
            return layout.vertex_at(values, impurity.leg_hedin, *frequencies)

        return over_all_ladders(looked_up)

    def T(*frequencies: Index) -> Array:
        return vertex(_full_vertex, *frequencies).at[:, :3].add(-view.exchange(*frequencies))

    view = View(
        U=equations.U,
        beta=equations.beta,
        dmu=equations.chemical_potential(state),
        grid=grid,
        G=Function.of(propagators.G, "k", "nu"),
        sigma_hartree=impurity.sigma_hartree + state.sigma_limit,
        sigma=Function.of(impurity.sigma + propagators.sigma - state.sigma_limit, "k", "nu"),
        susceptibility=Function.of(chi, "q", "r", "omega"),
        zone=zone,
        dispersion=zone.dispersion(equations.hoppings),
        hedin=Function(HEDIN_AXES, hedin),
        T=Function(VERTEX_AXES, T),
        impurity=ImpurityView.of(impurity.G, impurity.sigma_hartree, impurity.sigma, equations.dmu),
        dual=DualView(
            G=Function.of(propagators.dual_G, "k", "nu"),
            Phi=Function(VERTEX_AXES, functools.partial(vertex, lambda ladder: _full_vertex(ladder) - ladder.Gamma)),
            leg=Function.of(1 - impurity.G * propagators.sigma, "k", "nu"),
        ),
        self_energy_terms=lambda k: _self_energy_terms(equations, state, k),
    )
    return view


def _change_of_the_bubble(equations: DualMap, sites_G: Array) -> Array:
    """Return the bubble of g + G̃ less that of g, over (q, r, ω). Summed on long axes, it makes χ exact at U = 0."""
    grid, g = equations.grid, equations.impurity.G
    G = jnp.concatenate([g[None], sites_G.at[0].add(g)])
    sums = with_bubbles(jnp.matmul, G, Plane(grid.W, grid.bubble), grid.bubble_weights)
    return less_the_impurity(equations.zone, jnp.moveaxis(sums, 0, -1))[:, BUBBLE_OF[:3]] / equations.beta


def _self_energy_terms(equations: DualMap, state: DualState, k: Array) -> SelfEnergyTerms:
    """Split Σ = Σ₀ + L Σ̃ with L = 1 / (1 + g Σ̃). Σ₀ and the first order of Σ̃ are local. Triplet pairs count as s."""
    grid, zone, impurity, propagators = equations.grid, equations.zone, equations.impurity, equations.propagators(state)
    sites_G = zone.to_real_space(propagators.dual_G)

    def of_one_mesh(layout: Layout) -> Array:
        own = equations.summed(equations.ladders(state, sites_G, layout), layout)[0].swapaxes(0, 1)
        return pad_to(layout.mesh.interpolated(equations.by_frequencies(own, layout)), grid.hedin.bosons, served)

    served = equations.served
    bracket, G = (
        cast(Array, sum(map(of_one_mesh, equations.layouts))),
        served.shifted(propagators.dual_G, grid.hedin.bosons),
    )
    channels = bracket[:, 0], bracket[:, 1], bracket[:, 2:].sum(axis=1)
    terms = jnp.stack([terms_at_a_momentum(each, G, zone, k, is_pair=r == 2) for r, each in enumerate(channels)])
    leg = middle(1 - impurity.G * propagators.sigma, grid.sigma)[jnp.asarray(zone.representative)[tuple(k)]]
    local = impurity.sigma_hartree + middle(impurity.sigma, grid.sigma) + leg * sum(equations.first_order(sites_G[0]))
    return SelfEnergyTerms(leg * grid.sigma.resampled(terms), jnp.ones(3, bool), local)


def _full_vertex(ladder: Ladders) -> Array:
    return ladder.Gamma @ resolvent(ladder.Gamma, ladder.bubble)


def _dressed_hedin(ladder: Ladders) -> Array:
    """Return v over (q, ν). Γ is symmetric, so 1 − Γ Π̃ is the transpose of the ladder's denominator."""
    matrices = denominator(ladder.Gamma, ladder.bubble).swapaxes(1, 2)
    columns = jnp.broadcast_to(ladder.hedin[:, None], (*matrices.shape[:2], 1))
    return for_each_matrix(jnp.linalg.solve, matrices, columns)[..., 0]
