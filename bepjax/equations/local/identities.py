"""Identities that the physical solution of an isolated site obeys, and its other solutions break.

Each function gives the largest violation, relative to the size of the terms.
"""

import numpy as np
from jax.typing import ArrayLike

from ...matsubara.axes import lowest, middle
from ...matsubara.channels import BARE
from ...matsubara.indices import bosonic
from ..report import Observables
from .map import LocalMap


def ward_violation(site: LocalMap, hedin: ArrayLike, observables: Observables) -> float:
    """From the conservation of charge, of spin, and up to δμ of pairs. With L_r = λ_r(ω, ν) W_r(ω) / U_r:

    iω L_r = iω − Σ(ν + ω) + Σ(ν) for r = c, m, and (iω + 2δμ) L_s = iω + 2δμ − Σ(ν + ω) − Σ(−ν), on M's box.
    """
    plane, sigma = site.grid.M, np.asarray(observables["self_energy"])
    m, k = np.broadcast_arrays(*plane.indices)
    chi = middle(np.asarray(observables["susceptibility"]), plane.bosons)
    L = middle(np.asarray(hedin), *plane) * (1 + complex(site.U) * BARE[:, None] * chi)[..., None]
    outgoing, incoming, opposite = (sigma.take(index + len(sigma) // 2, mode="clip") for index in (k + m, k, -k - 1))
    i_omega = 1j * bosonic(m, complex(site.beta))
    energy = np.stack([i_omega, i_omega, i_omega + 2 * complex(site.dmu)])
    other = np.stack([incoming, incoming, -opposite])
    size = np.abs(energy) + np.abs(outgoing) + np.abs(other) + 1 / abs(complex(site.beta))
    return float(np.max(np.abs(energy * (L - 1) + outgoing - other) / size * plane.in_use))


def pauli_violation(site: LocalMap, observables: Observables) -> float:
    """n↑² = n↑ gives χ_c + χ_m = 2β n (1 − n) at ω = 0, where an isolated site has all of their weight.

    On one frequency n↑² = 0, which gives χ_c + χ_m = −2n², χ_m = −2χ_s and δμ ⟨n↑n↓⟩ = n.
    """
    n = complex(observables["complex_density"])
    charge, magnetic, pair = lowest(np.asarray(observables["susceptibility"]))
    if site.grid.is_point:
        motion = complex(observables["double_occupancy"]) - n / complex(site.dmu)
        return max(map(abs, (charge + magnetic + 2 * n**2, magnetic + 2 * pair, motion))) / (
            abs(charge) + abs(magnetic)
        )
    beta = complex(site.beta)
    return abs(charge + magnetic - 2 * beta * n * (1 - n)) / max(abs(charge), abs(magnetic), 0.03 * abs(beta))
