"""ln Z of dual fermions, and each site's density and double occupancy as its derivatives at fixed baths.

With β = 1 and X_r = Π̃_r Γ_r, per cell and for both spins,

    ln Z = ln Z₀ + 2 Σ_ν ⟨ln det(1 + (Δ − H) (g + g Σ̃ g)) + tr Σ̃ G̃⟩ − Σ_ν tr Σ̃₁ ⟨G̃⟩ − Φ,
    Φ = Σ_rω ⟨w_r (ln det(1 − X) + tr X + ½ tr X²) − ½ α₂ tr (Π̃ F₀)²⟩ + ½ w_r ⟨tr Π̃ δΓ Π̃ (F − Γ)⟩.

Z₀ is the impurities', less the baths'. Σ̃₁ is the first order of Σ̃. w is α for c and m, and −2α for pairs. The last
term belongs to the parquet alone. ln Z is stationary in Σ̃, G̃ and δΓ, so only the impurity changes in a derivative.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.bonds import as_diagonal, diagonal_of
from ...runtime import row_by_row
from ..cells.matrices import log_of_the_size
from ..lattice.impurity import ImpurityArrays
from .ladders import resolvent, rung
from .layout import Layout
from .map import SECOND_ORDER, DualMap, DualState, Ladders, Propagators
from .sites import NEIGHBOUR_STEP, NEIGHBOURS, ImpurityThermodynamics, times, unit_like


def from_log_Z(equations: DualMap, state: DualState, propagators: Propagators, sites_G: Array) -> tuple[Array, ...]:
    """Return ln Z, and over the sites n and ⟨n↑n↓⟩, from ∂ ln Z/∂δμ = 2βn and ∂ ln Z/∂U = β (n − ⟨n↑n↓⟩)."""
    own, beta = cast(ImpurityThermodynamics, equations.thermodynamics), equations.beta
    grid, zone, impurity, dual_sigma = equations.grid, equations.zone, equations.impurity, propagators.dual_sigma
    hopping = equations.dmft_inverse(state) - as_diagonal(1 / impurity.G)  # Δ − H

    def at(impurity: ImpurityArrays, U: Array) -> tuple[Array, list[Ladders]]:
        """Return the terms of ln Z that hold no ladder, and the ladders."""
        moved, g = equations.with_fields(impurity=impurity, U=U), impurity.G
        limit, rest = moved.first_order(sites_G)
        argument = unit_like(hopping) + times(hopping, as_diagonal(g) + g[:, None] * dual_sigma * g)
        lattice = log_of_the_size(jnp.moveaxis(argument, 3, 1))
        lattice += jnp.sum(dual_sigma * propagators.dual_G.swapaxes(1, 2), axis=(1, 2))
        first_order = (limit[:, None] + grid.G.resampled(rest)) * diagonal_of(sites_G[0])
        terms = 2 * zone.average(lattice) - first_order.sum(axis=0)
        return grid.G.sum(terms, 1.0), [moved.ladders(state, sites_G, layout) for layout in equations.layouts]

    # The sites that a symmetry exchanges move together, and one such orbit at a time.
    orbits = np.unique(equations.bonds.symmetriser > 0, axis=0)
    moves = [(orbit, index) for orbit in orbits for index in range(len(NEIGHBOURS))]

    def with_neighbours(centre: Array, *others: Array) -> Array:
        return jnp.stack([centre, *(jnp.where(orbit, others[index].T, centre.T).T for orbit, index in moves)])

    impurities = jax.tree.map(with_neighbours, impurity, *own.neighbours)
    steps_in_U = np.array([0 * orbits[0], *(orbit * NEIGHBOURS[index][1] for orbit, index in moves)])
    simple, ladders = jax.vmap(at)(impurities, equations.U + steps_in_U * NEIGHBOUR_STEP / beta)
    Phi = sum(_ladder_terms(equations, *pair) for pair in zip(ladders, equations.layouts, strict=True))
    found = (jnp.append(simple[0], _slopes(simple)) - Phi).real
    by_dmu, by_U = found[1:].reshape(-1, 2).T @ (orbits / orbits.sum(axis=1, keepdims=True))

    # The logarithm falls as 1/iν, which sums to β/2. Hoppings that fold back onto a site add to its level.
    levels = equations.levels + equations.bonds.local(equations.bonds.band(equations.hoppings)).real
    log_Z = found[0] + jnp.sum(own.log_Z + beta * (equations.chemical_potential(state).real - levels))
    return log_Z, own.density + by_dmu / 2, own.double_occupancy + by_dmu / 2 - by_U


def _slopes(values: Array) -> Array:
    """Return the derivatives in βδμ and βU of each orbit, from values at the impurities and their NEIGHBOURS."""
    return (values[1::2] - values[2::2]) / (2 * NEIGHBOUR_STEP)


def _ladder_terms(equations: DualMap, ladders: Ladders, layout: Layout) -> Array:
    """Return these ladders' part of Φ, and its derivatives δΦ = −Σ ⟨tr (w (Y − 1 − X) + α₂ Π̃ F₀) δX⟩."""
    r, weights = layout.channel, layout.mesh.zone.weights
    count = np.where((r < 2) & (layout.m > 0), 2, 1)  # in c and m a ladder stands for ω and −ω

    def trace(first: Array, second: Array) -> Array:
        return jnp.sum(first * second.mT, axis=(1, 2))

    def at(row: tuple[Ladders, Array, Array]) -> Array:
        each, w, second_order = row
        F0, Gamma, bubble = each.F0[0], each.Gamma[0], each.bubble[0]
        X, X0, Y = rung(Gamma, bubble), rung(F0, bubble), resolvent(Gamma, bubble)
        beyond = Y.reshape(X.shape) - (unit := jnp.eye(X.shape[-1])) - X
        value = log_of_the_size(unit - X) + jnp.trace(X, 0, 1, 2) + trace(X, X) / 2 + trace(X - X0, beyond) / 2
        value = w * value - second_order * trace(X0, X0) / 2

        kernel = ((w * beyond + second_order * X0).mT * weights[:, None, None]).reshape(Y.shape)
        by_bubble = jnp.sum(kernel * Gamma.swapaxes(0, 1), axis=4).swapaxes(2, 3)
        by_vertex = jnp.sum(kernel * bubble.swapaxes(2, 3)[..., None], axis=(0, 1)).swapaxes(0, 1)
        change = jnp.tensordot(_slopes(each.bubble), by_bubble, 4) + jnp.tensordot(_slopes(each.F0), by_vertex, 3)
        return jnp.append(weights @ value, -change)

    w = equations.channel_weights[r] * np.where(r < 2, 1, -2)
    return count @ row_by_row(at, (jax.tree.map(lambda x: x.swapaxes(0, 1), ladders), w, SECOND_ORDER[r]))
