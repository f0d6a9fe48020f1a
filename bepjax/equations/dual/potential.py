"""ln Z of dual fermions, and the density and the double occupancy as its derivatives at a fixed bath.

With β = 1 and X_r = Π̃_r Γ_r, per site and for both spins,

    ln Z = ln Z₀ + 2 Σ_ν ⟨ln(1 + (Δ − ε) (g + g² Σ̃)) + Σ̃ G̃⟩ − Σ_ν Σ̃₁ ⟨G̃⟩ − Φ,
    Φ = Σ_rω ⟨w_r (ln det(1 − X) + tr X + ½ tr X²) − ½ α₂ tr (Π̃ F₀)²⟩ + ½ w_r ⟨tr Π̃ δΓ Π̃ (F − Γ)⟩.

Z₀ is the impurity's, less its bath's, and Σ̃₁ is the first order of Σ̃. w is α for c and m, and −2α for pairs. The last
term belongs to the parquet alone. ln Z is stationary in Σ̃, G̃ and δΓ, so only the impurity changes in a derivative.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import for_each_matrix
from ..lattice.impurity import ImpurityArrays
from ..rows import row_by_row
from ..view import Averages, kinetic_energy
from .ladders import denominator, resolvent
from .layout import Layout
from .map import NEIGHBOUR_STEP, NEIGHBOURS, SECOND_ORDER, DualMap, DualState, ImpurityThermodynamics, Ladders


def averages_from_log_Z(equations: DualMap, state: DualState) -> Averages:
    """∂ ln Z/∂δμ = 2βn and ∂ ln Z/∂U = β (n − ⟨n↑n↓⟩). Scaling the hoppings gives the kinetic energy of the plain G."""
    own, beta = cast(ImpurityThermodynamics, equations.thermodynamics), equations.beta
    grid, zone, impurity = equations.grid, equations.zone, equations.impurity
    propagators = equations.propagators(state)
    sites_G = zone.to_real_space(propagators.dual_G)
    dual_sigma = state.sigma_limit + grid.G.resampled(state.sigma)
    hopping = equations.G0_inverse(state) - impurity.sigma_hartree - impurity.sigma - 1 / impurity.G  # Δ − ε

    def at(impurity: ImpurityArrays, U: Array) -> tuple[Array, list[Ladders]]:
        """Return the terms of ln Z that hold no ladder, and the ladders."""
        moved = equations.with_fields(impurity=impurity, U=U)
        limit, rest = moved.first_order(sites_G[0])
        lattice = jnp.log1p(hopping * (impurity.G + impurity.G**2 * dual_sigma)) + dual_sigma * propagators.dual_G
        terms = 2 * zone.average(lattice) - (limit + grid.G.resampled(rest)) * sites_G[0]
        return grid.G.sum(terms, 1.0), [moved.ladders(state, sites_G, layout) for layout in equations.layouts]

    impurities = jax.tree.map(lambda *each: jnp.stack(each), impurity, *own.neighbours)
    steps_in_U = np.array([0, *(U for _, U in NEIGHBOURS)]) * NEIGHBOUR_STEP / beta
    simple, ladders = jax.vmap(at)(impurities, equations.U + steps_in_U)
    Phi = sum(_ladder_terms(equations, *pair) for pair in zip(ladders, equations.layouts, strict=True))
    log_Z, by_dmu, by_U = (jnp.append(simple[0], _slopes(simple)) - Phi).real

    # Where hoppings fold back onto the site, the logarithm falls as −⟨ε⟩/iν, and that sums to −β⟨ε⟩/2.
    energies = zone.dispersion(equations.hoppings)
    log_Z += own.log_Z - beta * zone.average(energies)
    density = own.density + by_dmu / 2
    double_occupancy = own.double_occupancy + by_dmu / 2 - by_U
    return Averages(density, double_occupancy, kinetic_energy(zone, energies, propagators.G, beta), log_Z)


def _slopes(values: Array) -> Array:
    """Return the derivatives in βδμ and βU, from values at the impurity and its NEIGHBOURS."""
    return (values[1::2] - values[2::2]) / (2 * NEIGHBOUR_STEP)


def _ladder_terms(equations: DualMap, ladders: Ladders, layout: Layout) -> Array:
    """Return these ladders' part of Φ, and its two derivatives δΦ = −Σ ⟨tr (w (Y − 1 − X) + α₂ Π̃ F₀) δX⟩."""
    r, weights = layout.channel, layout.mesh.zone.weights
    count = np.where((r < 2) & (layout.m > 0), 2, 1)  # in c and m a ladder stands for ω and −ω

    def trace(first: Array, second: Array) -> Array:
        return jnp.sum(first * second.swapaxes(1, 2), axis=(1, 2))

    def at(row: tuple[Ladders, Array, Array]) -> Array:
        each, w, second_order = row
        F0, Gamma, bubble = each.F0[0], each.Gamma[0], each.bubble[0]
        X, X0 = bubble[..., None] * Gamma, bubble[..., None] * F0
        beyond = resolvent(Gamma, bubble) - jnp.eye(len(Gamma)) - X
        logarithm = for_each_matrix(jnp.linalg.slogdet, denominator(Gamma, bubble))[1]
        value = logarithm + bubble @ jnp.diag(Gamma) + trace(X, X) / 2 + trace(X - X0, beyond) / 2
        value = w * value - second_order * trace(X0, X0) / 2

        kernel = (w * beyond + second_order * X0).swapaxes(1, 2) * weights[:, None, None]
        by_bubble = jnp.sum(_slopes(each.bubble) * jnp.sum(kernel * Gamma, axis=2), axis=(1, 2))
        by_vertex = jnp.sum(_slopes(each.F0) * jnp.sum(kernel * bubble[..., None], axis=0), axis=(1, 2))
        return jnp.append(weights @ value, -by_bubble - by_vertex)

    w = equations.channel_weights[r] * np.where(r < 2, 1, -2)
    return count @ row_by_row(at, (jax.tree.map(lambda x: x.swapaxes(0, 1), ladders), w, SECOND_ORDER[r]))
