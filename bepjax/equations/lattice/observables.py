"""What is read off a lattice solution, on the whole mesh."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import Zone
from ...checks import array_module
from ...matsubara.axes import lowest, middle
from ...matsubara.channels import bare
from ..report import Observables
from .map import LatticeMap
from .state import LatticeState

_WEAK = 1e-4  # |βU| below which Σ̃/U is lost in rounding, and second order is exact enough


def lattice_observables(equations: LatticeMap, state: LatticeState) -> Observables:
    """⟨n↑n↓⟩ = n² + Σ_ν ⟨G Σ̃⟩/U, the energy per site 2 Σ_ν ⟨ε G⟩ + U ⟨n↑n↓⟩, and χ_r = P_r / (1 − U_r P_r)."""
    zone, grid, U, beta = equations.zone, equations.grid, equations.U, equations.beta
    fields, whole = equations.fields(state), equations.zone.representative
    anchor, G = fields.anchor, fields.G
    density = 0.5 + grid.G.sum(zone.average(G), beta)
    weak = jnp.abs(beta * U) < _WEAK
    correlation = grid.G.sum(zone.average(G * fields.sigma), beta) / jnp.where(weak, 1, U)
    second_order = -U * grid.transfer.sum(zone.average(fields.P[:, 1] ** 2), beta)
    double_occupancy = (density**2 + jnp.where(weak, second_order, correlation)).real
    kinetic = 2 * grid.G.sum(zone.average(zone.dispersion(equations.hoppings)[:, None] * G), beta).real
    chi = jnp.moveaxis(middle(fields.P / (1 - bare(U, 1) * fields.P), grid.W)[whole], -2, 0)
    hartree, sigma = anchor.sigma_hartree + state.sigma_hartree, middle(fields.sigma, grid.sigma)[whole]
    return {
        "G": middle(G, grid.sigma)[whole],
        "self_energy": hartree + sigma,
        "sigma_hartree": hartree,
        "susceptibility": chi,
        "density": density.real,
        "complex_density": density,
        "dmu": equations.chemical_potential(state).real,
        "double_occupancy": double_occupancy,
        "energy": kinetic + U * double_occupancy,
        "quasiparticle_weight": 1 / (1 - lowest(sigma).imag * beta / np.pi),
        "correlation_length": correlation_length(strongest(lowest(chi).real, U)[1], zone),
        "impurity_G": middle(anchor.G, grid.sigma),
        "impurity_self_energy": anchor.sigma_hartree + middle(anchor.sigma, grid.sigma),
        "local_hedin": anchor.leg_hedin[:, grid.transfer.position(), grid.legs.position()]
        + (
            0
            if state.hedin is None
            else zone.average(state.hedin[:, :, grid.hedin.bosons.position(), grid.hedin.fermions.position()])
        ),
    } | ({} if anchor.M is None else {"local_M": anchor.M + zone.average(state.M)})


def strongest(static: Any, U: Any) -> tuple[Any, Any]:
    """The channel whose W comes nearest to its pole, and its χ: m, or for an attraction c or s."""
    xp = array_module(static, U)
    channel = xp.where(xp.real(U) >= 0, 1, xp.where(static[0].max() > (2 + 1e-6) * static[2].max(), 0, 2))
    return channel, static[channel]


def correlation_length(chi: Array, zone: Zone) -> Array:
    """ξ in χ(Q + q) = χ(Q) / (1 + 4ξ² sin²(|q|/2)), from the neighbours of the peak Q of a static χ."""
    steps, squares = zone.neighbours
    around = (jnp.stack(jnp.unravel_index(jnp.argmax(chi), zone.shape)) + steps) % np.array(zone.shape)
    squared = jnp.sum((chi.max() / chi[tuple(around.T)] - 1) / squares) / max(len(steps), 1)
    flat = squared < 1e-12
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, squared)))
