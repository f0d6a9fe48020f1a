"""What `monte_carlo` returns."""

import dataclasses
from typing import Any

import numpy as np

from ..determinant.cluster import Cluster
from ..determinant.estimates import Values, frequencies_of
from ..matsubara.axes import Axis, lowest
from ..matsubara.channels import CHANNELS, in_the_channel
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..runtime import InputError
from .cells.observables import as_one_band
from .summary import FERMI_POINTS

_WITHOUT_ORBITALS = "G", "self_energy", "susceptibility", "structure_factor", "correlation"


def observables_from(cluster: Cluster, estimates: Values) -> Values:
    """Add Σ by Dyson's equation, and the numbers of a summary. The shapes and conventions are those of a Solution."""
    lattice, n, mu, U = cluster.lattice, estimates["densities"], estimates["mu"], cluster.U
    has_dmu = not isinstance(lattice, Cell) or lattice.has_dmu
    absorbed = U[0] / 2 if len(U) == 1 and has_dmu else 0
    z = 1j * frequencies_of(cluster).nu(cluster.beta)[:, None, None] + mu - absorbed
    found = estimates | {
        "self_energy": z * np.eye(len(U)) - cluster.band[..., None, :, :] - np.linalg.inv(estimates["G"]),
        "sigma_hartree": np.diag(U * n - absorbed),
        "susceptibility": estimates["susceptibility"][..., None, :, :],
        "correlation": np.fft.fftn(
            estimates["structure_factor"], axes=range(1, len(cluster.shape) + 1), norm="forward"
        ).real,
        "density": n.mean(),
        "electrons": 2 * n.sum(),
        "double_occupancy": estimates["double_occupancies"].mean(),
    }
    found |= compared_numbers(lattice, found) | ({"dmu": mu - U[0] / 2} if has_dmu else {})
    return found | ({name: found[name][..., 0, 0] for name in _WITHOUT_ORBITALS} if len(U) == 1 else {})


def compared_numbers(lattice: LatticeModel, observables: Values) -> Values:
    """Return the local Σ̃(πT) and the largest static χ_r, and for a square lattice its special points.

    On the mesh, `sigma_of_k` is Σ̃(πT) of the mean site, and `chi_of_q` the largest eigenvalue of each χ_r.
    """
    values, hartree = as_one_band(observables), np.asarray(observables["sigma_hartree"])
    sigma = lowest(values["self_energy"]) - (
        np.einsum("...aa->...", hartree) / lattice.orbitals if hartree.ndim else hartree
    )
    chi = lowest(values["susceptibility"]).real
    numbers = {"sigma": sigma.mean()} | {f"chi_{r}_max": own.max() for r, own in zip(CHANNELS, chi, strict=False)}
    if lattice.geometry.is_square and not lattice.is_cell:
        numbers |= {name: lattice.zone.at_momentum(sigma, k) for name, k in FERMI_POINTS.items()}
        numbers["chi_m_pi_pi"] = lattice.zone.at_momentum(chi[1], (np.pi, np.pi)).real
    return numbers | {"sigma_of_k": sigma, "chi_of_q": chi}


def _observable(name: str) -> Any:
    return property(lambda self: self.observable(name))


@dataclasses.dataclass(repr=False, eq=False)
class MonteCarlo:
    """What `monte_carlo` returns. Its observables have the names, shapes and conventions of a Solution's.

    converged, message, warnings: whether there is an answer, and whether to trust it. Without one all values are NaN.
    density, densities, dmu, mu, double_occupancy, double_occupancies, energy, G, self_energy, susceptibility(r),
        structure_factor(r), correlation(r): the observables. χ is static, so its axis of ω has one entry.
    frequencies: those of the arrays, ν under "sigma" and ω under "W_tilde".
    error_bars: the standard error of each of those, and of each number in `summary()`, by name. An array that takes a
        channel has c, m and s as its first axis there.
    sign: the mean sign.
    seed, sweeps, chains: these three give the same numbers again.
    steps: the two values of Δτ from which the results are extrapolated.
    sweeps_per_second: of all chains together.

    >>> exact = bj.monte_carlo(bj.Lattice.chain(U=4.0, beta=1.0, L=4), sweeps=100)
    >>> print(f"{exact.double_occupancy:.2f}", exact.error_bars["double_occupancy"] < 0.002)
    0.11 True
    """

    lattice: LatticeModel
    observables: Values
    error_bars: Values
    sign: float
    seed: int
    sweeps: int
    chains: int
    steps: tuple[float, float]
    sweeps_per_second: float
    failure: str  # why there is no answer, or nothing
    doubts: list[str]

    density, densities, dmu, mu = map(_observable, ("density", "densities", "dmu", "mu"))
    double_occupancy, double_occupancies = map(_observable, ("double_occupancy", "double_occupancies"))
    energy, G, self_energy = map(_observable, ("energy", "G", "self_energy"))

    @property
    def converged(self) -> bool:
        return not self.failure

    physical = converged

    @property
    def message(self) -> str:
        return self.failure or f"{self.sweeps} sweeps of {self.chains} chains, with the mean sign {self.sign:.3g}"

    @property
    def warnings(self) -> list[str]:
        return [self.failure] * bool(self.failure) + self.doubts

    def observable(self, name: str) -> Any:
        if name not in self.observables:
            raise InputError(f"this Monte Carlo has no {name}; it has {', '.join(self.observables)}")
        return self.observables[name]

    @property
    def frequencies(self) -> dict[str, tuple[np.ndarray]]:
        axis = Axis.of(self.G, len(self.lattice.shape))
        return {"sigma": (np.asarray(axis.nu(float(self.lattice.beta))),), "W_tilde": (np.zeros(1),)}

    def susceptibility(self, channel: str) -> np.ndarray:
        return in_the_channel(self.observables["susceptibility"], channel)

    def structure_factor(self, channel: str) -> np.ndarray:
        return in_the_channel(self.observables["structure_factor"], channel)

    def correlation(self, channel: str) -> np.ndarray:
        return in_the_channel(self.observables["correlation"], channel)

    def summary(self) -> dict[str, Any]:
        """Plain numbers, with Σ̃ at πT and the static χ, and their `error_bars`."""
        names = [
            name
            for name in self.observables
            if name not in (*_WITHOUT_ORBITALS, "sigma_hartree", "sigma_of_k", "chi_of_q")
        ]
        numbers, errors = (
            {name: np.asarray(own[name]).tolist() for name in names} for own in (self.observables, self.error_bars)
        )
        run = "converged", "message", "warnings", "sign", "seed", "sweeps", "chains", "steps", "sweeps_per_second"
        return {name: getattr(self, name) for name in run} | numbers | {"error_bars": errors}

    def __repr__(self) -> str:
        def shown(**words: str) -> str:
            present = ((name, word) for name, word in words.items() if name in self.observables)
            return ", ".join(f"{word} = {with_error(self.observables[x], self.error_bars[x])}" for x, word in present)

        lines = [f"Monte Carlo of {self.lattice!r}"]
        if self.converged:
            lines += [
                f"{self.message}; extrapolated from Δτ = {self.steps[0]:.3g} and {self.steps[1]:.3g}",
                shown(sigma_antinode="antinodal Σ̃(πT)", sigma="local Σ̃(πT)"),
                shown(chi_m_max="largest χ_m", chi_c_max="χ_c", chi_s_max="χ_s"),
                shown(density="n", mu="μ", double_occupancy="⟨n↑n↓⟩", energy="energy"),
            ]
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])


def with_error(value: complex, error: float) -> str:
    """Write a number to the second digit of its error."""
    digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-6))), 0, 6))
    real, imag = (round(float(part), digits) + 0.0 for part in (value.real, value.imag))
    parts = f"{real:.{digits}f}" * bool(real or not imag) + f"{imag:+.{digits}f}i" * bool(imag)
    return parts + f" ± {error:.{digits}f}" * bool(round(float(error), digits))
