"""A cell's state as whole functions, and its thermodynamics.

FLEX follows from a functional Φ[G], so its grand potential needs no integration. Per cell, with Tr = (1/β) Σ ⟨tr …⟩,

    Ω = −2 Tr ln(−G⁻¹) − 2 Tr ΣG + Φ,
    Φ = Tr Σ_static G + Σ_r w_r Tr [ln(1 − χ⁰U_r) + χ⁰U_r] + ⅜ Tr (χ⁰U_m)² + ⅛ Tr (χ⁰U_l)².

RPA keeps only the first term of Φ, so its thermodynamics is that of Hartree and Fock.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Axis
from ...matsubara.indices import fermionic
from ..view import CellView, MatrixKernel
from .map import WEIGHTS, CellMap, CellState, along_first
from .matrices import log_of_the_size, product, trace, trace_of_log


def cell_view(equations: CellMap, state: CellState) -> CellView:
    mesh, beta, (fermions, bosons) = equations.mesh, equations.beta, equations.basis
    propagators, orbitals, at = equations.propagators(state), len(mesh.atoms), mesh.among_the_pairs
    G, static, mu = propagators.G, equations.static_self_energy(state), (equations.mu + state.mu_shift).real
    sigma = jnp.zeros_like(G) if state.sigma is None else state.sigma
    bubble, U = equations.bubble(propagators), equations.bare
    W = equations.screened(bubble)
    chi = bubble + product(bubble, W, bubble)
    density = equations.excess_density(G) + np.eye(orbitals) / 2
    n = jnp.diag(mesh.mean(density, mesh.orbitals)).real

    def mean(values: Array) -> Array:
        return (values @ mesh.zone.weights).real

    def over_fermions(values: Array) -> Array:
        return mean(fermions.sum_weights @ values) / beta

    # A real function of (q, ω) that is summed over q is even in ω.
    folded = (bosons.sum_weights.real * np.where(bosons.indices > 0, 2, 1))[bosons.indices >= 0] / beta
    interaction = mean(trace(product(static, density))) + (dynamic := over_fermions(trace(product(sigma, G))))
    z = 1j * fermionic(fermions.indices, beta)[:, None, None, None]
    logarithm = over_fermions(trace_of_log(equations.G_inverse(state) / z)) + orbitals * np.log(2) / beta
    potential = mean(trace(equations.band + static)) - orbitals * mu - 2 * logarithm - interaction - dynamic
    pairs = n**2
    if equations.is_flex:
        ladders = product(bubble, U)
        logarithms = WEIGHTS @ (log_of_the_size(jnp.eye(U.shape[-1]) - ladders) + trace(ladders)).swapaxes(0, 1)
        potential += mean(folded @ (logarithms + trace(product(bubble, equations.counted_twice(bubble))) / 2))
        # ⟨n↑n↓⟩ = ∂Φ/∂v_aaaa
        second_order = product(bubble, equations.coupling * (equations.exchange + equations.direct) / 2, bubble)
        slope = (chi[0] - 3 * chi[1]) / 2 + bubble + second_order
        pairs += jnp.diag(mesh.mean(along_first(folded, slope[..., at[:, None], at]), mesh.densities)).real

    def sigma_on(axis: Axis) -> Array:
        return along_first(fermions.to_box @ equations.grid.sigma.reading_at(axis.indices), sigma)

    def pairing() -> MatrixKernel:
        return MatrixKernel(G, equations.at_all_frequencies(W - U), (U[1, 0] - U[0, 0]) / 2, beta)

    between_densities = equations.at_all_frequencies(chi)[..., at[:, None], at].swapaxes(0, 1)
    return CellView(
        mesh=mesh,
        beta=beta,
        mu=mu,
        half_U=equations.half_filled[0] if equations.has_dmu else None,
        band=equations.band,
        static=static,
        sigma=sigma_on,
        G=along_first(fermions.to_box, G),
        susceptibility=along_first(bosons.to_box, between_densities).swapaxes(0, 1),
        equal_times=along_first(bosons.sum_weights, between_densities) / beta,
        densities=n,
        double_occupancies=pairs,
        energy=2 * mean(trace(product(equations.band, density))) + interaction,
        grand_potential=potential,
        others={"stoner_matrices": product(bubble[0], U[:, 0])},
        pairing=pairing,
    )
