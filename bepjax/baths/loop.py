"""The DMFT loop: the bath for which the impurity's G is the lattice's local G, as nearly as a few sites allow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fixedpoint.steps.anderson import History
from ..matsubara.filling import find_dmu
from ..matsubara.indices import fermionic
from ..runtime import InputError, one_blas_thread
from .exact import ExactSolution, Site, solution_of
from .fit import INDICES, Target

STARTS = ("metal", "insulator")
TOLERANCE, MAX_STEPS = 1e-9, 200

_HISTORY = 6
_DIGITS = 15
_FAR = 1e-2  # while the residual is larger, each fit also tries other starts
_SPACING = np.append(1, np.gradient(INDICES)[1:])  # how many frequencies each index stands for


class Medium(NamedTuple):
    """A lattice, of which DMFT needs only the density of states. One of dmu and density is None."""

    U: float
    beta: float
    dmu: float | None
    density: float | None
    energies: np.ndarray
    weights: np.ndarray

    @property
    def width(self) -> float:
        """The standard deviation of the energies."""
        return float(np.sqrt(self.weights @ (self.energies - self.weights @ self.energies) ** 2))

    @property
    def is_symmetric(self) -> bool:
        """Whether the band and its filling are particle-hole symmetric."""
        odd_moments = [self.weights @ (self.energies / (self.width or 1)) ** power for power in (1, 3, 5, 7)]
        return (self.dmu == 0 or self.density == 0.5) and bool(np.abs(odd_moments).max() < 1e-12)

    def local_G(self, dmu: float, sigma: np.ndarray) -> np.ndarray:
        """⟨1/(iν + δμ − ε − Σ)⟩ at INDICES."""
        z = 1j * fermionic(INDICES, self.beta) + dmu - sigma
        return 1 / (z[:, None] - self.energies) @ self.weights

    def density_at(self, dmu: float, sigma: np.ndarray) -> float:
        """n = ½ + (1/β) Σ_ν G. A pole with the same tail is taken out, and summed exactly."""
        level = sigma[-1].real + self.weights @ self.energies - dmu
        rest = self.local_G(dmu, sigma) - 1 / (1j * fermionic(INDICES, self.beta) - level)
        return float(0.5 - np.tanh(self.beta * level / 2) / 2 + 2 * _SPACING @ rest.real / self.beta)

    def dmu_for(self, sigma: np.ndarray, guess: float) -> float:
        """Return the lattice's own δμ, or else the one that gives its density with this Σ."""
        if (density := self.density) is None or self.is_symmetric:
            return self.dmu or 0.0
        return float(find_dmu(lambda dmu: self.density_at(dmu, sigma) - density, guess, self.beta))

    def target(self, dmu: float, sigma: np.ndarray) -> Target:
        """Δ = iν + δμ − Σ − 1/G = ⟨ε G_k⟩ / ⟨G_k⟩. The second form keeps its digits at high frequencies."""
        energy = self._replace(weights=self.weights * self.energies).local_G(dmu, sigma)
        return Target(energy / self.local_G(dmu, sigma), self.beta, self.is_symmetric)


def fewer_energies(energies: np.ndarray, weights: np.ndarray, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev points and weights that give the same sums of 1/(z − ε) for |Im z| ≥ πT, if they are fewer."""
    from scipy.fft import dct  # slow to import

    centre, half = (energies.max() + energies.min()) / 2, np.ptp(energies) / 2
    count = 16 + int(_DIGITS * np.log(10) / np.arcsinh(np.pi / (beta * half))) if half else len(energies)
    if count >= len(energies):
        return energies, weights
    x, moments = (energies - centre) / half, np.empty(count)
    current, following = weights, weights * x
    for order in range(count):
        moments[order], current, following = current.sum(), following, 2 * x * following - current
    return centre + half * np.cos(np.pi * (np.arange(count) + 0.5) / count), dct(moments, 3) / count


class LoopResult(NamedTuple):
    """residual: how much one more step would change Δ and δμ, relative to πT plus the width of the band.

    bath_error: max |G − G_local| / max |G|.
    """

    site: Site
    density: float  # the lattice's
    bath_error: float
    residual: float
    steps: int

    @property
    def converged(self) -> bool:
        return self.residual <= TOLERANCE


def require_reach(beta: float, energy: float) -> None:
    """Refuse a temperature so low that the frequencies of the loop end below the largest energy of the model."""
    if (reach := fermionic(INDICES[-1], beta)) < energy:
        raise InputError(
            f"beta = {beta:g} is too large for the built-in DMFT: its frequencies end at {reach:.3g}, and half the "
            f"bandwidth plus |U|/2 is {energy:.3g}. A few bath sites serve up to about beta = 50/t"
        )


def first_site(medium: Medium, sites: int, start: str | Site) -> Site:
    """Return the loop's first site, with the bath for Σ = 0, the half-filled atom's Σ, or another site's Σ."""
    dmu, sigma = medium.dmu or 0.0, np.zeros(len(INDICES), complex)
    if isinstance(start, Site):
        if len(start.levels) == sites:
            return start._replace(U=medium.U, beta=medium.beta, dmu=start.dmu if medium.dmu is None else dmu)
        dmu, sigma = start.dmu, self_energy(solution_of(start._replace(U=medium.U, beta=medium.beta)))
    elif start == "insulator":
        sigma = medium.U**2 / 4 / (1j * fermionic(INDICES, medium.beta) + dmu)
    dmu = medium.dmu_for(sigma, dmu)
    return Site.of(medium.U, dmu, medium.beta, *medium.target(dmu, sigma).searched(sites))


@one_blas_thread()
def iterate(
    medium: Medium, site: Site, max_steps: int = MAX_STEPS, on_step: Callable[[LoopResult], None] = lambda step: None
) -> LoopResult:
    """Iterate the fitted Δ and δμ. A site that is a solution already comes back unchanged."""
    scale, far = np.pi / medium.beta + medium.width, False

    def unknowns(site: Site) -> np.ndarray:
        return np.append(site.hybridisation(INDICES).view(float), site.dmu)

    def with_bath(site: Site, target: Target, dmu: float, search: bool = False) -> Site:
        poles = np.array(site.levels), np.array(site.couplings)
        poles = target.searched(len(site.levels), poles) if search else target.fitted(poles)
        return Site.of(site.U, dmu, site.beta, *poles)

    history, last = History.empty(_HISTORY, unknowns(site)), None
    for step in range(max_steps + 1):
        sigma, G = self_energy(solution_of(site)), solution_of(site).G(INDICES)
        dmu = site.dmu if in_the_gap(medium, site, sigma) else medium.dmu_for(sigma, site.dmu)
        target = medium.target(dmu, sigma)
        following = with_bath(site, target, dmu, far)
        change = unknowns(following) - unknowns(site)
        error = np.abs(medium.local_G(site.dmu, sigma) - G).max() / np.abs(G).max()
        density = medium.density or medium.density_at(dmu, sigma)
        result = LoopResult(site, density, float(error), float(np.abs(change).max() / scale), step)
        on_step(result)
        if not result.residual > TOLERANCE:
            break
        far = result.residual > _FAR
        x = unknowns(site)
        history, last = history if last is None else history.extended(x - last[0], change - last[1]), (x, change)
        x = x + _safeguarded_step(history.step(change, 1.0), change, x)
        site = with_bath(following, target._replace(delta=x[:-1].view(complex)), x[-1])
    return result


def self_energy(solution: ExactSolution) -> np.ndarray:
    """Σ = Σ_H + Σ̃ at INDICES."""
    return solution.sigma(INDICES) + solution.U * (solution.density - 0.5)


def in_the_gap(medium: Medium, site: Site, sigma: np.ndarray) -> bool:
    """Tell whether the site is a half-filled Mott insulator, for which any δμ in the gap will do."""
    return (
        medium.density == 0.5 and phase_of(site) == "insulator" and abs(medium.density_at(site.dmu, sigma) - 0.5) < 1e-4
    )


def _safeguarded_step(step: np.ndarray, change: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Limit the length of Anderson's step, and take the plain `change` in its place if it goes against that.

    Such a step aims at an unstable solution, such as the one between the metal and the insulator.
    """
    longest = max(np.abs(change).max(), 0.1 * np.abs(x).max())
    return step * min(1, longest / np.abs(step).max()) if step @ change > 0 else change


def phase_of(site: Site) -> str:
    """Return "metal" if |Im Σ| falls towards ν = 0, "insulator" if |Im G| does, and otherwise "incoherent"."""
    solution, lowest = solution_of(site), np.arange(2)
    sigma, G = np.abs(solution.sigma(lowest).imag), np.abs(solution.G(lowest).imag)
    return "metal" if sigma[0] <= sigma[1] else "insulator" if G[0] < G[1] else "incoherent"
