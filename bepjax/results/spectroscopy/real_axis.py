"""Σ, A and S at real frequencies. Σ and χ are continued, so A is positive and integrates to 1 by construction."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, exprel

from ...baths.eigenstates import adjoint
from ...baths.exact import Site
from ...baths.poles import pole_sum, transitions
from ...brillouin.interpolation import causal
from ...matsubara.axes import Axis, positive
from ...matsubara.channels import CHANNELS, channel_index, in_the_channel
from ...matsubara.maximum_entropy import Poles, Prior, bosonic_poles, fermionic_poles, matrix_poles
from ...models.impurities.anderson import AndersonImpurity, DiscreteLevels
from ...models.impurities.atom import HubbardAtom
from ...models.impurities.base import Impurity
from ...models.lattices.base import LatticeModel
from ...models.lattices.cells import Cell
from ...runtime import InputError, one_blas_thread, real_values, require_choice, require_plain, require_positive
from ...warning import warn
from ..cells.bands import causal_matrices, dyson
from ..cells.observables import level_of
from ..judging.accuracy import error_of_the_self_energy
from ..momenta import checked_momenta
from ..solution import Solution, require_a_result

_REACH = 4  # the largest energy of a pole, in units of the model's own largest energy
_LARGEST_MISFIT = 0.02
_LEAST_SPREAD = 1e-3  # of the peak of A. It stands for the spacing of the poles


class _OnDemand(Mapping):
    """A structure factor for each channel, computed when it is first read."""

    def __init__(self, compute: Callable[[str], np.ndarray], channels: Sequence[str] = CHANNELS[:3]) -> None:
        self._compute, self._channels = functools.cache(compute), channels

    def __getitem__(self, channel: str) -> np.ndarray:
        return self._compute(channel)

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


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
    by_orbital: np.ndarray | None = None  # for a cell: A_aa, with the orbital as a last axis. Their sum is A

    @property
    def density_of_states(self) -> np.ndarray:
        """A, averaged over the mesh. It is per spin."""
        return self.spectral_function.reshape(-1, len(self.omega)).mean(axis=0)

    def structure_factor(self, channel: str) -> np.ndarray:
        """S_r(q, ω) = Im χ_r / (π (1 − exp −βω)) for r = "c", "m" or "s", broadened so as to keep detailed balance."""
        require_choice("channel", channel, [*self.structure_factors])
        return self.structure_factors[channel]

    def spectral_function_at(self, k: ArrayLike) -> np.ndarray:
        """A at any momenta, whose components are the last axis of `k`, from an interpolation of Σ that stays causal."""
        if self.lattice is None:
            raise InputError("an impurity has no momenta")
        k = checked_momenta(self.lattice, k)
        if isinstance(self.lattice, Cell):
            return self.by_orbital_at(k).sum(axis=-1)
        bare = self.omega + 1j * self.eta + self.dmu - self.lattice.dispersion_at(k)[..., None]
        return -(1 / (bare - causal(self.lattice.zone, self.self_energy, k))).imag / np.pi

    def by_orbital_at(self, k: ArrayLike) -> np.ndarray:
        """A_aa at any momenta, with the orbital as a last axis."""
        if not isinstance(lattice := self.lattice, Cell):
            return self.spectral_function_at(k)[..., None]
        k, on_mesh = (
            checked_momenta(lattice, k),
            self.self_energy.reshape(*lattice.shape, len(self.omega), *[lattice.orbitals] * 2),
        )
        G = dyson(lattice, self.omega + 1j * self.eta + self.dmu, causal_matrices(lattice.zone, on_mesh, k), k)
        return -np.einsum("...aa->...a", G).imag / np.pi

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
    `spectral_function_at(k)` and `spread`, which says how far A differs among equally good continuations. With several
    orbitals A and S are sums over them, and `by_orbital` and `by_orbital_at(k)` give the part of each in A.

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
        (_of_a_cell if model.is_cell else _continued)(solution, omega, float(eta))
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

    def structure_factor(channel: str) -> np.ndarray:
        return _structure_factor(channel, np.asarray(solution.susceptibility(channel))[points], z, prior)[on_mesh]

    arrays = (each[on_mesh] for each in (sigma, A, spread))
    warnings = solution.warnings + _poor_fit("Σ", poles)
    return RealAxis(omega, eta, dmu, *arrays, _OnDemand(structure_factor), poles.misfit, warnings, lattice)  # type: ignore[call-arg, arg-type]


@one_blas_thread()
def _of_a_cell(solution: Solution, omega: np.ndarray, eta: float) -> RealAxis:
    lattice, values, z = cast(Cell, solution.problem.model), solution.observables, omega + 1j * eta
    mesh, beta, level, on_mesh = lattice.mesh, float(lattice.beta), level_of(values), lattice.zone.representative
    error = max(error_of_the_self_energy(solution.problem, values), float(solution.residual))
    prior = Prior(beta, _REACH * (float(lattice.largest_energy()) + 1 / beta), error)
    sigma, static = (mesh.irreducible(np.asarray(values[name])) for name in ("self_energy", "sigma_hartree"))
    poles = matrix_poles(np.split(sigma, 2, axis=1)[1] - static[:, None], prior)
    kernel = poles.kernel(z)
    sigma = static[:, None] + np.moveaxis(poles.weights @ kernel, -1, 1)
    G = dyson(lattice, z + level, sigma, lattice.zone.k)
    A, squared = -np.einsum("kwaa->kw", G).imag / np.pi, (G @ G).transpose(0, 3, 2, 1)
    variance = np.mean([np.sum(squared * (change @ kernel), axis=(1, 2)).imag ** 2 for change in poles.changes], axis=0)
    spread = 2 * np.sqrt(variance) / np.pi + _LEAST_SPREAD * A.max(axis=-1, keepdims=True)

    def structure_factor(channel: str) -> np.ndarray:
        chi = mesh.irreducible(np.asarray(in_the_channel(values["susceptibility"], channel)))
        return _structure_factor(channel, np.einsum("kwaa->kw", chi), z, prior)[on_mesh]

    sigma, by_orbital = (
        mesh.on_mesh(sigma, mesh.orbitals),
        -np.einsum("...aa->...a", mesh.on_mesh(G, mesh.orbitals)).imag / np.pi,
    )
    arrays = sigma[..., 0, 0] if lattice.orbitals == 1 else sigma, A[on_mesh], spread[on_mesh]
    factors, warnings = (
        _OnDemand(structure_factor, CHANNELS[: len(values["susceptibility"])]),
        solution.warnings + _poor_fit("Σ", poles),
    )
    return RealAxis(omega, eta, level, *arrays, factors, poles.misfit, warnings, lattice, by_orbital)


@one_blas_thread()
def _structure_factor(channel: str, chi: np.ndarray, z: np.ndarray, prior: Prior) -> np.ndarray:
    found = bosonic_poles(positive(chi), prior)
    warn(_poor_fit(f"χ_{channel}", found))
    both_ways = found.weights * sum(1 / exprel(sign * prior.beta * found.energies) for sign in (1, -1)) / prior.beta
    return _one_way(both_ways @ found.kernel(z), z.real, prior.beta)


def _one_way(both_ways: np.ndarray, omega: np.ndarray, beta: float) -> np.ndarray:
    """Return S from the sum over the poles of S (1 + exp −βω), which is Im χ coth(βω/2) / π.

    Broadening that function, and not S, keeps detailed balance. Unlike Im χ, it keeps an elastic line and the weight.
    """
    return -both_ways.imag / np.pi * expit(beta * omega)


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
        forth = terms[channel_index(channel)]
        back = {adjoint(word): factor for word, factor in forth.items()}
        (up, absorbed), (down, emitted) = (transitions(states, each, site.beta) for each in (forth, back))
        return _one_way(pole_sum(np.r_[up, -down], np.r_[absorbed, emitted] / 2, z), omega, site.beta)

    A, warnings = -G.imag / np.pi, model.warnings()
    return RealAxis(omega, eta, site.dmu, sigma, A, 0 * A, _OnDemand(structure_factor), 0.0, warnings)
