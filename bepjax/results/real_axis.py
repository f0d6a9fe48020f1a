"""Σ, A and S at real frequencies. Σ and χ are continued, so A is positive and integrates to 1 by construction."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from ..baths.exact import Site
from ..baths.poles import pole_sum, transitions
from ..baths.threads import one_blas_thread
from ..brillouin.interpolation import causal
from ..checks import InputError, real_values, require_choice, require_plain, require_positive
from ..matsubara.axes import Axis, positive
from ..matsubara.channels import CHANNELS, channel_index
from ..matsubara.maximum_entropy import Poles, Prior, bosonic_poles, fermionic_poles
from ..models.anderson import AndersonImpurity, DiscreteLevels
from ..models.atom import HubbardAtom
from ..models.impurity import Impurity
from ..models.lattices.base import LatticeModel
from ..warning import warn
from .accuracy import error_of_the_self_energy
from .momenta import checked_momenta
from .solution import Solution, require_a_result

_REACH = 4  # the largest energy of a pole, in units of the model's own largest energy
_LARGEST_MISFIT = 0.02
_LEAST_SPREAD = 1e-3  # of the peak of A. It stands for the spacing of the poles


class _OnDemand(Mapping):
    """A structure factor for each channel, computed when it is first read."""

    def __init__(self, compute: Callable[[str], np.ndarray]) -> None:
        self._compute = functools.cache(compute)

    def __getitem__(self, channel: str) -> np.ndarray:
        return self._compute(channel)

    def __iter__(self) -> Iterator[str]:
        return iter(CHANNELS[:3])

    def __len__(self) -> int:
        return 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RealAxis:
    """What `real_axis` returns. Arrays run over the mesh, if there is one, and then over `omega`."""

    omega: np.ndarray
    eta: float
    dmu: float
    self_energy: np.ndarray
    spectral_function: np.ndarray
    spread: np.ndarray
    structure_factors: Mapping[str, np.ndarray]
    misfit: float
    warnings: list[str]
    lattice: LatticeModel | None = None

    @property
    def density_of_states(self) -> np.ndarray:
        """A, averaged over the mesh. It is per spin."""
        return self.spectral_function.reshape(-1, len(self.omega)).mean(axis=0)

    def structure_factor(self, channel: str) -> np.ndarray:
        """S_r(q, ω) = Im χ_r / (π (1 − exp −βω)) for r = "c", "m" or "s", broadened by η."""
        require_choice("channel", channel, CHANNELS[:3])
        return self.structure_factors[channel]

    def spectral_function_at(self, k: ArrayLike) -> np.ndarray:
        """A at any momenta, whose components are the last axis of `k`, from an interpolation of Σ that stays causal."""
        if self.lattice is None:
            raise InputError("an impurity has no momenta")
        k = checked_momenta(self.lattice, k)
        bare = self.omega + 1j * self.eta + self.dmu - self.lattice.dispersion_at(k)[..., None]
        return -(1 / (bare - causal(self.lattice.zone, self.self_energy, k))).imag / np.pi

    def summary(self) -> dict[str, Any]:
        """Return plain values: the density of states, its weight within `omega`, and how far to trust it."""
        peaks = self.spectral_function.max(axis=-1)
        return {
            "omega": self.omega.tolist(),
            "eta": self.eta,
            "density_of_states": self.density_of_states.tolist(),
            "weight": float(np.trapezoid(self.density_of_states, self.omega)),
            "spread": float(np.mean(self.spread.max(axis=-1)) / np.mean(peaks)),
            "misfit": self.misfit,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        values, zero = self.summary(), np.abs(self.omega).argmin()
        fit = f"the spread reaches {values['spread']:.0%} of the peak of A, and Σ is fitted to {self.misfit:.0e}"
        extent = f"from ω = {self.omega[0]:g} to {self.omega[-1]:g}, which holds {values['weight']:.1%} of the weight"
        lines = [
            f"real axis with η = {self.eta:.3g}" + f" {extent}" * (len(self.omega) > 1),
            f"density of states {self.density_of_states[zero]:.4f} at ω = {self.omega[zero]:.3g}",
            fit if self.spread.any() else "the poles are exact",
        ]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def real_axis(solution: Solution | Impurity, omega: ArrayLike, eta: float | None = None) -> RealAxis:
    """Continue a `solution` to the real frequencies `omega`, which rise and count from μ. Values are at ω + iη.

    solution: a Solution; or a HubbardAtom or an impurity with a discrete bath, whose poles are exact.
    eta: the broadening; T/4 by default.

    Returns `self_energy`, `spectral_function` (A), `density_of_states`, `structure_factor(r)`,
    `spectral_function_at(k)` and `spread`, which says how far A differs among equally good continuations.

    >>> real = bj.real_axis(bj.HubbardAtom(U=4.0), np.linspace(0, 4, 5), eta=0.1)
    >>> print(real.omega[real.spectral_function.argmax()])
    2.0
    """
    require_plain("real_axis", solution, omega, eta)
    is_exact = isinstance(solution, HubbardAtom | AndersonImpurity) and solution.closed_form
    if not is_exact:
        require_a_result("real_axis", solution)
    model = solution.problem.model if isinstance(solution, Solution) else solution
    omega, eta = real_values("omega", omega), 0.25 / float(model.beta) if eta is None else eta
    require_positive("eta", eta)
    if (np.diff(omega) <= 0).any():
        raise InputError("the values of omega must rise")
    found = (
        _continued(solution, omega, float(eta))
        if isinstance(solution, Solution)
        else _exact(solution, omega, float(eta))
    )
    warn(found.warnings)
    return found


@one_blas_thread()
def _continued(solution: Solution, omega: np.ndarray, eta: float) -> RealAxis:
    model, z, dmu = solution.problem.model, omega + 1j * eta, float(solution.dmu)
    lattice = model if isinstance(model, LatticeModel) else None
    # Only the irreducible momenta are continued. One site counts as a mesh without axes.
    points, on_mesh = (
        ((None,), 0) if lattice is None else (tuple(lattice.zone.momenta.points.T), lattice.zone.representative)
    )
    prior, hartree = _prior(solution), float(solution.observables["sigma_hartree"].real)
    poles = fermionic_poles(positive(np.asarray(solution.self_energy))[points] - hartree, prior)
    kernel = poles.kernel(z)
    sigma, changes = hartree + poles.weights @ kernel, [(poles.changes, kernel)]
    if lattice is not None:
        bath = np.asarray(lattice.dispersion)[points][:, None]
    elif (levels := _discrete_bath(model)) is not None:
        bath = pole_sum(levels[0], levels[1] ** 2, z)
    else:
        delta = _hybridisation(solution, prior)
        kernel = delta.kernel(z)
        bath, changes = delta.weights @ kernel, [*changes, (delta.changes, kernel)]
    G = 1 / (z + dmu - bath - sigma)
    A = -G.imag / np.pi
    variance = sum((G**2 * (change @ kernel)).imag ** 2 / len(each) for each, kernel in changes for change in each)
    spread = 2 * np.sqrt(variance) / np.pi + _LEAST_SPREAD * A.max(axis=-1, keepdims=True)

    @one_blas_thread()
    def structure_factor(channel: str) -> np.ndarray:
        found = bosonic_poles(positive(np.asarray(solution.susceptibility(channel)))[points], prior)
        warn(_poor_fit(f"χ_{channel}", found))
        thermal = found.weights / (prior.beta * exprel(-prior.beta * found.energies))
        return (-(thermal @ found.kernel(z)).imag / np.pi)[on_mesh]

    arrays = (each[on_mesh] for each in (sigma, A, spread))
    warnings = solution.warnings + _poor_fit("Σ", poles)
    return RealAxis(omega, eta, dmu, *arrays, _OnDemand(structure_factor), poles.misfit, warnings, lattice)  # type: ignore[call-arg, arg-type]


def _poor_fit(name: str, poles: Poles) -> list[str]:
    if poles.misfit <= _LARGEST_MISFIT:
        return []
    return [f"{name} differs by {poles.misfit:.0%} from the nearest causal function, so its continuation is rough"]


def _prior(solution: Solution) -> Prior:
    model, beta = solution.problem.model, float(solution.problem.model.beta)
    if isinstance(model, LatticeModel):
        scale = model.geometry.half_bandwidth(model.amplitudes) + abs(float(model.U)) / 2 + abs(float(solution.dmu))
    else:
        scale = cast(Impurity, model).reduced_energy_scale() / beta + abs(float(solution.dmu - model.dmu))
    bath = _discrete_bath(model)
    scale += 0 if bath is None else np.abs(bath[0]).max(initial=0)
    error = max(error_of_the_self_energy(solution.problem, solution.observables), float(solution.residual))
    return Prior(beta, _REACH * (scale + 1 / beta), error, is_discrete=bath is not None)


def _discrete_bath(model: object) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the levels and couplings of a site whose bath has them."""
    if isinstance(model, HubbardAtom):
        return np.zeros(0), np.zeros(0)
    if isinstance(model, AndersonImpurity) and isinstance(model.hybridisation, DiscreteLevels):
        return np.asarray(model.hybridisation.levels), np.asarray(model.hybridisation.couplings)
    return None


def _hybridisation(solution: Solution, prior: Prior) -> Poles:
    """Continue Δ = iν + δμ − 1/G₀."""
    model = cast(Impurity, solution.problem.model)
    axis = Axis.of(solution.self_energy)
    delta = positive(1j * axis.nu(prior.beta) + float(model.dmu) - np.asarray(model.G0_inverse(axis.indices)))
    reach = max(prior.reach, axis.nu(prior.beta)[-1] / 2)
    return fermionic_poles(delta[None], prior._replace(reach=reach, error=0.0))


def _exact(model: Impurity, omega: np.ndarray, eta: float) -> RealAxis:
    """Sum the poles of G, and take Σ from Dyson's equation."""
    site = Site.of(model.U, model.dmu, model.beta, *cast(tuple, _discrete_bath(model)))
    states, z = site.eigenstates(), omega + 1j * eta
    (added, particles), (removed, holes) = (transitions(states, {word: 1.0}, site.beta) for word in "uU")
    G = pole_sum(np.r_[added, -removed], np.r_[particles, holes], z)
    sigma = z + site.dmu - pole_sum(np.array(site.levels), np.square(site.couplings), z) - 1 / G

    def structure_factor(channel: str) -> np.ndarray:
        """χ_c,m is half the correlator of n↑ ± n↓, less its mean, and χ_s half that of the pair."""
        terms = ({"Uu": 1.0, "Dd": 1.0, "": -2 * states.mean("Uu").real}, {"Uu": 1.0, "Dd": -1.0}, {"du": 1.0})
        return -pole_sum(*transitions(states, terms[channel_index(channel)], site.beta), z).imag / (2 * np.pi)

    A, warnings = -G.imag / np.pi, model.warnings()
    return RealAxis(omega, eta, site.dmu, sigma, A, 0 * A, _OnDemand(structure_factor), 0.0, warnings)
