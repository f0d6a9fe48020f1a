"""Physical quantities of a state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fixedpoint.compiling import rarely_run
from ...matsubara.axes import middle
from ...matsubara.channels import CHANNELS, bare
from ..report import Observables
from .map import LocalMap, crossed_exchange, self_energy
from .state import State


def local_observables(equations: LocalMap, state: State) -> Observables:
    """n = ½ + (1/β) Σ G,  ⟨n↑n↓⟩ = n² + (1/β) Σ G Σ̃/U,  χ_r = (W_r − U_r)/U_r²,  Z ≈ 1/(1 − Im Σ(πT)/πT).

    Near U = 0 the divisions are done on paper: χ_r = P_r / (1 − U_r P_r), and Σ̃/U from W_r/U.
    """
    grid, U, beta = equations.grid, equations.U, equations.beta
    extended = equations.extended(state)
    density = grid.G.sum(extended.G, beta) + (0 if grid.is_point else 0.5)
    weak = jnp.abs(beta * U) < 0.1
    divisor = jnp.where(weak, 1, U)
    P = extended.polarization
    chi = jnp.where(weak, P / (1 - bare(U, 1) * P), state.W_tilde / bare(divisor, 1) ** 2)
    W_over_U = bare(1.0, 1) * (1 + bare(U, 1) * grid.transfer.resampled(chi))
    sigma_over_U = grid.G.resampled(self_energy(extended, W_over_U, jnp.ones(()), equations))
    if (measured := equations.vertex.outer_sigma) is not None:
        sigma_over_U = jnp.where(measured.mask & ~weak, measured.values / divisor, sigma_over_U)
    double_occupancy = density**2 + grid.G.sum(sigma_over_U * extended.G, beta)
    first_frequency = equations.dmu.imag if grid.is_point else np.pi / beta.real
    return {
        "G": middle(extended.G, grid.sigma),
        "self_energy": state.sigma if state.sigma_hartree is None else state.sigma + state.sigma_hartree,
        "density": density if grid.is_point else density.real,
        "double_occupancy": double_occupancy if grid.is_point else double_occupancy.real,
        "quasiparticle_weight": 1 / (1 - state.sigma[grid.sigma.position()].imag / first_frequency),
        "susceptibility": chi,
        "dmu": equations.dmu if grid.is_point else equations.dmu.real,
        "complex_density": density,
    }


@rarely_run
def full_vertex(equations: LocalMap, state: State) -> Array:
    """F_r = T_r + λ_r W_r λ_r on M's box, r = c, m, s, t. TRILEX has no Λ^U, so its T is the crossed exchange alone."""
    grid, extended = equations.grid, equations.extended(state)
    if state.M is not None:
        T = equations.irreducible_vertices(state.M, extended)[1]
    else:
        T = crossed_exchange(extended, equations)
        if equations.vertex.lambda_U is not None:
            T += middle(equations.vertex.lambda_U, *T.shape[1:])
    m, k = grid.M.indices
    hedin = extended.leg_hedin[:3, grid.transfer.position(m), grid.legs.position(k)]
    own = hedin[..., :, None] * middle(extended.W, grid.M.bosons)[..., None, None] * hedin[..., None, :]
    return T.at[:3].add(own) * grid.M.cube_in_use


def at_lowest_frequencies(hartree: Any, sigma: Any, W_tilde: Any, hedin: Any, M: Any, omega: int) -> dict[str, Any]:
    def by_channel(array: Any, m: int = 0) -> dict[str, complex]:
        fermions = (size // 2 + m // 2 for size in array.shape[2:])
        values = np.asarray(array)[(slice(None), array.shape[1] // 2 + m, *fermions)]
        return {channel: complex(value) for channel, value in zip(CHANNELS, values, strict=False)}

    values = {
        "sigma_hartree": 0j if hartree is None else complex(hartree),
        "sigma": complex(np.asarray(sigma)[len(sigma) // 2]),
        "W_tilde": by_channel(W_tilde),
        "hedin": by_channel(np.ones((3, 1, 1)) if hedin is None else hedin),
    }
    return values if M is None else values | {"M": by_channel(M, omega)}
