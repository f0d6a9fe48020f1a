"""A lattice's results at the lowest frequencies and at a few momenta."""

from typing import Any

import jax
import numpy as np

from ...brillouin.zone import Zone
from ...fixedpoint.compiling import rarely_run
from ...matsubara.axes import lowest
from ...matsubara.channels import BARE
from ..local.observables import at_lowest_frequencies
from ..report import Observables, Report, pretty
from .observables import lattice_observables
from .state import LatticeState

FERMI_POINTS = {"sigma_antinode": (np.pi, 0.0), "sigma_node": (np.pi / 2, np.pi / 2)}

_observables = rarely_run(lattice_observables)


class LatticeReport(Report):
    @property
    def columns(self) -> dict[str, str]:  # type: ignore[override]
        if self.equations.zone.geometry.is_square:
            return {"Σ̃(antinode, πT)": "sigma_antinode", "χ_m(π, π)": "chi_m_pi_pi", "⟨n↑n↓⟩": "double_occupancy"}
        return {"local Σ̃(πT)": "sigma", "largest χ_m": "chi_m_max", "⟨n↑n↓⟩": "double_occupancy"}

    def lowest_frequency_values(self, state: LatticeState, omega: int = 0) -> dict[str, Any]:
        return self._local_parts(_observables(self.equations, state), omega)

    def _local_parts(self, observables: Observables, omega: int) -> dict[str, Any]:
        values = jax.tree.map(np.asarray, observables)
        sigma = over_the_zone(values["self_energy"]) - values["sigma_hartree"]
        chi = np.stack([over_the_zone(each) for each in values["susceptibility"]])
        W_tilde = (BARE[:, None] * complex(self.equations.U)) ** 2 * chi
        hedin = values["local_hedin"][:, None, None]
        return at_lowest_frequencies(values["sigma_hartree"], sigma, W_tilde, hedin, values.get("local_M"), omega)

    def summary(self, state: LatticeState, observables: Observables) -> dict[str, Any]:
        """The local parts and the largest static χ_m. On a square also Σ̃(πT) at node and antinode, and χ_m(π, π)."""
        grid, zone = self.equations.grid, self.equations.zone
        sigma = lowest(np.asarray(observables["self_energy"])) - complex(observables["sigma_hartree"])
        chi = np.asarray(observables["susceptibility"])[1, ..., grid.W.position()].real
        peak = np.argmax(chi[tuple(zone.momenta.points.T)])
        numbers = "density", "double_occupancy", "dmu", "energy", "correlation_length"
        values = self._local_parts(observables, 0) | {name: observables[name].item() for name in numbers}
        if zone.geometry.is_square:
            values |= {name: complex(at_momentum(zone, sigma, k)) for name, k in FERMI_POINTS.items()}
            values["chi_m_pi_pi"] = float(at_momentum(zone, chi, (np.pi, np.pi)).real)
        return values | {"chi_m_max": float(chi.max()), "q_max": zone.k[peak].tolist()}

    def describe(self, summary: dict[str, Any]) -> list[str]:
        numbers = {name: pretty(value) for name, value in summary.items() if not isinstance(value, dict | list)}
        peak = f"{numbers['chi_m_max']} at {in_pi(summary['q_max'])}"
        sigma, chi = "local Σ̃(πT) = {sigma}", f"largest χ_m = {peak}"
        if "chi_m_pi_pi" in summary:
            sigma = "Σ̃(πT): antinode {sigma_antinode}, node {sigma_node}, local {sigma}"
            chi = "χ_m(π, π) = {chi_m_pi_pi}" + f", largest {peak}" * (numbers["chi_m_max"] != numbers["chi_m_pi_pi"])
        rest = "n = {density}, δμ = {dmu}, Σ_H = {sigma_hartree}, ⟨n↑n↓⟩ = {double_occupancy}, energy {energy}"
        return [line.format(**numbers) for line in (sigma, chi + ", correlation length {correlation_length}", rest)]


def over_the_zone(values: np.ndarray) -> np.ndarray:
    """The mean over every axis but the last."""
    return values.reshape(-1, values.shape[-1]).mean(axis=0)


def at_momentum(zone: Zone, values: np.ndarray, k: tuple[float, ...]) -> np.ndarray:
    """At a momentum in space: the value on the mesh, or else its Fourier interpolation."""
    index = (reduced := zone.geometry.reduced(k)) * zone.shape / (2 * np.pi)
    if np.allclose(index, index.round()):
        return values[tuple(index.round().astype(int) % zone.shape)]
    return zone.interpolated(values, reduced)


def in_pi(momentum: Any) -> str:
    return "({})".format(", ".join(f"{q / np.pi:.3g}π" if q else "0" for q in momentum))
