"""A cell's main results as plain numbers, and as lines of text."""

from typing import Any

import jax
import numpy as np

from ...brillouin.zone import Zone, in_pi
from ...matsubara.channels import CHANNELS
from .observables import as_one_band, at_the_lowest

_NUMBERS = (
    "density",
    "electrons",
    "mu",
    "dmu",
    "double_occupancy",
    "energy",
    "free_energy",
    "entropy",
    "correlation_length",
)


def cell_numbers(zone: Zone, observables: dict) -> dict[str, Any]:
    """Return the totals, each orbital's local values at ν = πT, the peaks of χ, and z or the Stoner factors."""
    values, static = jax.tree.map(np.asarray, observables), as_one_band(observables)["susceptibility"][..., 0]
    dynamic = at_the_lowest(values["self_energy"]) - values["sigma_hartree"]
    sigmas = np.einsum("kaa->a", dynamic.reshape(-1, *dynamic.shape[-2:])) / zone.representative.size
    magnetic = static[1][tuple(zone.momenta.points.T)]
    found = {name: values[name].item() for name in _NUMBERS if name in values} | {
        "densities": values["densities"].tolist(),
        "double_occupancies": values["double_occupancies"].tolist(),
        "sigma": complex(sigmas.mean()),
        "sigmas": sigmas.tolist(),
        "chi_m_max": float(magnetic.max()),
        "q_max": zone.k[np.argmax(magnetic >= (1 - 1e-9) * magnetic.max())].tolist(),
        "chi_c_max": float(static[0].max()),
    }
    if "z" in values:
        return found | {"z": values["z"].tolist()}
    stoner = np.linalg.eigvals(np.nan_to_num(values["stoner_matrices"])).real.max(axis=(1, 2))
    return found | {"stoner": dict(zip(CHANNELS, stoner.tolist(), strict=False))}


def cell_lines(numbers: dict[str, Any], pretty: Any) -> list[str]:
    """Write the result of `cell_numbers`. `pretty` writes one number."""
    texts = {name: ", ".join(map(pretty, np.ravel(value))) for name, value in numbers.items() if name != "stoner"}
    lines = [
        "local Σ̃(πT) by orbital: {sigmas}",
        "n by orbital: {densities}; ⟨n↑n↓⟩: {double_occupancies}",
        "largest χ_m = {chi_m_max} at {where}, correlation length {correlation_length}",
        "z by site: {z}" if "z" in numbers else "Stoner factor {m:.4f}, and for the charge {c:.4f}",
        "{electrons} electrons at μ = {mu}, energy {energy}" + ", entropy {entropy}" * ("entropy" in numbers),
    ]
    return [line.format(**texts, **numbers.get("stoner", {}), where=in_pi(numbers["q_max"])) for line in lines]
