"""Identities that an isolated site's physical solution obeys with an exact vertex, and its other solutions break."""

from typing import NamedTuple

import jax
import numpy as np

from ...equations.local.state import MBE, SBE, TRILEX
from ...matsubara.axes import Axis, Plane, lowest, middle
from ...matsubara.channels import BARE
from ...matsubara.indices import bosonic
from ...problems.problem import Problem
from ...problems.scheme import BosonExchange
from ..observables import Observables

# In SBE a violation is about as large as the error of the state. In the other schemes it can be a tenth of that.
_TOLERATED = {TRILEX: 3e-4, SBE: 1e-3, MBE: 3e-4}


class Identity(NamedTuple):
    """An identity, and by how much a state misses it, relative to the size of its terms."""

    name: str
    violation: float
    tolerated: float


def identities(problem: Problem, observables: Observables) -> list[Identity]:
    """Test the identities that apply to this problem. With a bath none does."""
    model, scheme = problem.model, problem.settings.scheme
    values = jax.tree.map(np.asarray, observables)
    if not isinstance(scheme, BosonExchange):
        return []
    if not model.has_box:
        return [Identity("Pauli's principle", _pauli_on_one_frequency(values), 1e-5)]
    U, beta = float(model.U), float(model.beta)
    grid = problem.settings.grid
    isolated = 1j * grid.sigma.nu(beta) + values["dmu"]  # 1/G₀ without a bath
    if "hedin" not in values or not np.allclose(1 / values["G"] + values["self_energy"], isolated, rtol=1e-9, atol=0):
        return []
    return [
        Identity("the Ward identities", _ward(values, U, beta, grid.M), _TOLERATED[scheme.iterated]),
        Identity("Pauli's principle", _pauli(values, beta), _TOLERATED[scheme.iterated]),
    ]


def _ward(values: dict[str, np.ndarray], U: float, beta: float, plane: Plane) -> float:
    """Charge and spin are conserved, and pairs are up to δμ. With L_r = λ_r(ω, ν) W_r(ω) / U_r that gives

    iω L_r = iω − Σ(ν + ω) + Σ(ν) for r = c, m, and (iω + 2δμ) L_s = iω + 2δμ − Σ(ν + ω) − Σ(−ν).
    """
    m, k = np.broadcast_arrays(*plane.indices)  # of ω and of ν
    sigma = values["self_energy"]
    L = values["hedin"] * (1 + U * BARE[:, None] * middle(values["susceptibility"], plane.bosons))[..., None]
    outgoing, incoming, opposite = (sigma.take(Axis.of(sigma).position(at), mode="clip") for at in (k + m, k, -k - 1))
    i_omega = 1j * bosonic(m, beta)
    energy = np.stack([i_omega, i_omega, i_omega + 2 * values["dmu"]])
    other = np.stack([incoming, incoming, -opposite])
    size = np.abs(energy) + np.abs(outgoing) + np.abs(other) + 1 / beta
    return float(np.max(np.abs(energy * (L - 1) + outgoing - other) / size * plane.in_use))


def _pauli(values: dict[str, np.ndarray], beta: float) -> float:
    """n↑² = n↑ gives χ_c + χ_m = 2β n (1 − n) at ω = 0, where an isolated site has all of their weight."""
    n = values["complex_density"]
    charge, magnetic, _ = lowest(values["susceptibility"])
    return abs(charge + magnetic - 2 * beta * n * (1 - n)) / max(abs(charge), abs(magnetic), 0.03 * beta)


def _pauli_on_one_frequency(values: dict[str, np.ndarray]) -> float:
    """In the zero-point model n↑² = 0, which gives χ_c + χ_m = −2n², χ_m = −2χ_s and δμ ⟨n↑n↓⟩ = n."""
    n = values["complex_density"]
    charge, magnetic, pair = lowest(values["susceptibility"])
    violations = charge + magnetic + 2 * n**2, magnetic + 2 * pair, values["double_occupancy"] - n / values["dmu"]
    return max(map(abs, violations)) / (abs(charge) + abs(magnetic))
