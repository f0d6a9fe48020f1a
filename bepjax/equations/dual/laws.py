"""The least changes to the plain Σ and χ of dual fermions with which they obey the exact laws.

None acts back on the solution, so ln Z stays stationary.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import lowest, middle, positive
from ..view import Function, ImpurityView, SelfEnergyTerms, View, equal_time_sum_rules, resolved_share

_SHIFTS = 5  # Newton steps for the constant in Σ
_NEGLIGIBLE = 1e-6  # of a density: below this, a response is lost in the error of a sum


def with_a_lawful_self_energy(view: View, density: Array) -> View:
    """Add x g(ν) + c to Σ, with the least x that makes it causal, and the c that gives G this density."""
    grid, g = view.grid, cast(ImpurityView, view.impurity).G(view.grid.G)[0]
    weight = _weight_for_causality(view)
    G_inverse = 1 / view.G(grid.G) - weight * g

    def improved(_: Array, shift: Array) -> Array:
        G = 1 / (G_inverse - shift)
        excess = (0.5 + grid.G.sum(view.local(G), view.beta) - density).real
        kappa = -grid.G.sum(view.local(G**2), view.beta).real
        return shift + _ratio(excess, kappa / view.beta) / view.beta

    shift = jax.lax.fori_loop(0, _SHIFTS, improved, jnp.zeros(()))

    def self_energy_terms(k: Array) -> SelfEnergyTerms:
        plain = cast(Callable, view.self_energy_terms)(k)
        return plain._replace(local=plain.local + shift + weight * middle(g, grid.sigma))

    return dataclasses.replace(
        view,
        G=Function.of(1 / (G_inverse - shift), "k", "nu"),
        sigma_hartree=view.sigma_hartree + shift,
        sigma=Function.of(view.sigma(grid.G) + weight * g, "k", "nu"),
        self_energy_terms=self_energy_terms,
    )


def _weight_for_causality(view: View) -> Array:
    """Return the least x with which Σ + x g has Im Σ ≤ 0 at ν > 0, and Im Σ(πT) ≤ Im Σ(3πT)/3, as a causal Σ must.

    The ladders raise only the non-local part of Σ. The local part that static fluctuations add is x g, and it is left
    out with the three-particle vertex. x cannot exceed their whole weight, T U² ⟨χ_c + 3χ_m + 4χ_s⟩/2.
    """

    def conditions(function: Function) -> Array:
        values = positive(function(view.grid.sigma).imag)
        return jnp.concatenate([values, values[:, :1] - values[:, 1:2] / 3], axis=1)

    needed = jnp.max(-conditions(view.sigma) / conditions(cast(ImpurityView, view.impurity).G))
    whole = view.U**2 * np.array([1, 3, 4]) @ view.local(view.susceptibility(0)).real / (2 * view.beta)
    return jnp.clip(needed, 0, whole)


def with_the_local_moment(view: View, density: Array, double_occupancy: Array) -> View:
    """Multiply the static χ_m by the z that gives Σ_ω ⟨χ_m⟩ = n − ⟨n↑n↓⟩.

    For an attraction the moment is the pseudospin's, whose components are χ_c and twice 2χ_s.
    """
    axis = view.grid.transfer
    chi, components = view.susceptibility(axis), jnp.where(view.U < 0, np.array([1, 0, 4]), np.array([0, 1, 0]))
    local = components @ view.local(chi).real
    missing = components @ equal_time_sum_rules(density, double_occupancy) - axis.sum(local, view.beta)
    change = _ratio(missing.real * resolved_share(missing.real), lowest(local) / view.beta)
    scaled = chi * (1 + change * (components > 0)[:, None] * (axis.indices == 0))
    return dataclasses.replace(view, susceptibility=Function.of(scaled, "q", "r", "omega"), z=1 + change)


def _ratio(change: Array, response: Array) -> Array:
    """Return change / response, which goes to zero where the response is negligible."""
    return change * response / (response**2 + _NEGLIGIBLE**2)
