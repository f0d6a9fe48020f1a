"""Dual fermions on one site as whole functions. G, Σ and χ are the lattice's, and the vertices are the dual ones."""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import middle, pad_to
from ...matsubara.indices import Index
from ..terms import terms_at_a_momentum
from ..view import (
    HEDIN_AXES,
    VERTEX_AXES,
    Averages,
    DualView,
    Function,
    ImpurityView,
    SelfEnergyTerms,
    View,
    kinetic_energy,
    on_legs,
)
from .functions import Summed
from .layout import Layout
from .map import DualMap, DualState


def dual_view(equations: DualMap, state: DualState) -> View:
    """The Hedin vertex is λ = v / v(∞). Scaling the hoppings in ln Z gives the kinetic energy of the plain G."""
    grid, zone, impurity, summed = equations.grid, equations.zone, equations.impurity, Summed(equations, state)
    found, propagators = summed.plain() if equations.is_plain else summed.lawful(), summed.propagators
    dispersion, n, D = zone.dispersion(equations.hoppings), found.densities, found.double_occupancies

    def of_k(values: Array) -> Function:
        return Function.of(values[:, 0, 0], "k", "nu")

    def hedin(m: Index, k: Index) -> Array:
        m, k = np.broadcast_arrays(m, k)

        def in_the_box(layout: Layout) -> Array:
            at, v = layout.places(m, k), summed.dressed_hedin[layout][:, :, 0, :, 0].swapaxes(0, 1)
            return v[:, at.ladder, at.column] / v[:, at.ladder, -1] * at.in_the_box

        beyond = on_legs(impurity.leg_hedin[0], grid, m, k)
        return jnp.where(grid.hedin.slot(m, k)[2], summed.joined(in_the_box), beyond)

    def T(*frequencies: Index) -> Array:
        return summed.vertex(False, 4, *frequencies)[:, 0, 0].at[:, :3].add(-view.exchange(*frequencies))

    averages = None
    if found.log_Z is not None:
        kinetic = kinetic_energy(zone, dispersion, propagators.G[:, 0, 0], equations.beta)
        averages = Averages(cast(Array, n)[0], cast(Array, D)[0], kinetic, found.log_Z)
    view = View(
        U=equations.U[0],
        beta=equations.beta,
        dmu=equations.chemical_potential(state),
        grid=grid,
        G=of_k(found.G),
        sigma_hartree=found.sigma_hartree[0],
        sigma=of_k(found.sigma),
        susceptibility=Function.of(found.susceptibility[:, 0, 0], "q", "r", "omega"),
        zone=zone,
        dispersion=dispersion,
        hedin=Function(HEDIN_AXES, hedin),
        T=Function(VERTEX_AXES, T),
        impurity=ImpurityView.of(impurity.G[0], impurity.sigma_hartree[0], impurity.sigma[0], equations.dmu),
        dual=DualView(
            G=of_k(propagators.dual_G),
            Phi=Function(VERTEX_AXES, lambda *frequencies: summed.vertex(True, 4, *frequencies)[:, 0, 0]),
            leg=of_k(1 - impurity.G * propagators.sigma),
        ),
        excess_double_occupancy=None if n is None or D is None else (D - n**2)[0],
        averages=averages,
        z=None if found.z is None else found.z[0],
        self_energy_terms=functools.partial(_self_energy_terms, summed, found.added),
    )
    return view


def _self_energy_terms(summed: Summed, added: Array | float, k: Array) -> SelfEnergyTerms:
    """Split Σ = Σ₀ + L Σ̃ with L = 1 / (1 + g Σ̃). Σ₀ and the first order of Σ̃ are local. Triplet pairs count as s."""
    equations, propagators, sites_G = summed.equations, summed.propagators, summed.sites_G
    grid, zone, impurity, served = equations.grid, equations.zone, equations.impurity, equations.served

    def of_one_mesh(layout: Layout) -> Array:
        own = equations.summed(equations.ladders(summed.state, sites_G, layout), layout)[0]
        return pad_to(layout.mesh.interpolated(equations.by_frequencies(own, layout)), grid.hedin.bosons, served)

    bracket = cast(Array, sum(map(of_one_mesh, equations.layouts)))[:, 0, 0]
    G = served.shifted(propagators.dual_G[:, 0, 0], grid.hedin.bosons)
    channels = bracket[:, 0], bracket[:, 1], bracket[:, 2:].sum(axis=1)
    terms = jnp.stack([terms_at_a_momentum(each, G, zone, k, is_pair=r == 2) for r, each in enumerate(channels)])
    leg = middle(1 - impurity.G * propagators.sigma, grid.sigma)[jnp.asarray(zone.representative)[tuple(k)], 0, 0]
    local = (
        impurity.sigma_hartree + middle(impurity.sigma + added, grid.sigma) + leg * sum(equations.first_order(sites_G))
    )
    return SelfEnergyTerms(leg * grid.sigma.resampled(terms), jnp.ones(3, bool), local[0])
