"""A lattice's results at the lowest frequencies and at a few momenta."""

from typing import Any, ClassVar

import jax
import numpy as np

from ...fixedpoint.compiling import rarely_run
from ...matsubara.frequencies import BARE
from ..local.observables import at_lowest_frequencies
from ..report import Observables, Report, pretty
from .observables import at_momentum, lattice_observables
from .state import LatticeState

_observables = rarely_run(lattice_observables)


class LatticeReport(Report):
    columns: ClassVar[dict[str, str]] = {
        "Σ̃(antinode, πT)": "sigma_antinode",
        "χ_m(π, π)": "chi_m_pi_pi",
        "⟨n↑n↓⟩": "double_occupancy",
    }

    def lowest_frequency_values(self, state: LatticeState, omega: int = 0) -> dict[str, Any]:
        return self._local_parts(_observables(self.equations, state), omega)

    def _local_parts(self, observables: Observables, omega: int) -> dict[str, Any]:
        values = jax.tree.map(np.asarray, observables)
        sigma = values["self_energy"].mean(axis=(0, 1)) - values["sigma_hartree"]
        W_tilde = (BARE[:, None] * complex(self.equations.U)) ** 2 * values["susceptibility"].mean(axis=(1, 2))
        hedin = values["local_hedin"][:, None, None]
        return at_lowest_frequencies(values["sigma_hartree"], sigma, W_tilde, hedin, values.get("local_M"), omega)

    def summary(self, state: LatticeState, observables: Observables) -> dict[str, Any]:
        """The local parts, Σ̃(πT) at the antinode (π, 0) and the node (π/2, π/2), and the static χ_m."""
        grid, half = self.equations.grid, self.equations.zone.L // 2
        sigma = np.asarray(observables["self_energy"])[..., grid.sigma // 2] - complex(observables["sigma_hartree"])
        chi = np.asarray(observables["susceptibility"])[1, ..., grid.W // 2].real
        peak = np.unravel_index(np.argmax(np.tril(chi[: half + 1, : half + 1])), (half + 1, half + 1))
        numbers = "density", "double_occupancy", "dmu", "energy", "correlation_length"
        return self._local_parts(observables, 0) | {
            **{name: observables[name].item() for name in numbers},
            "sigma_antinode": complex(sigma[half, 0]),
            "sigma_node": at_momentum(sigma, np.pi / 2, np.pi / 2),
            "chi_m_pi_pi": float(chi[half, half]),
            "chi_m_max": float(chi[peak]),
            "q_max": [float(np.pi * index / half) for index in peak],
        }

    def describe(self, summary: dict[str, Any]) -> list[str]:
        templates = (
            "Σ̃(πT): antinode {sigma_antinode}, node {sigma_node}, local {sigma}",
            "χ_m(π, π) = {chi_m_pi_pi}{elsewhere}, correlation length {correlation_length}",
            "n = {density}, δμ = {dmu}, Σ_H = {sigma_hartree}, ⟨n↑n↓⟩ = {double_occupancy}, energy {energy}",
        )
        numbers = {name: pretty(value) for name, value in summary.items() if not isinstance(value, dict | list)}
        where = ", ".join(f"{q / np.pi:.3g}π" for q in summary["q_max"])
        at_the_corner = summary["chi_m_max"] == summary["chi_m_pi_pi"]
        numbers["elsewhere"] = "" if at_the_corner else f", largest {numbers['chi_m_max']} at ({where})"
        return [template.format(**numbers) for template in templates]
