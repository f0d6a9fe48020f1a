"""The DMFT loop: the baths for which each impurity's G is its site's local G, as nearly as a few sites allow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fixedpoint.steps.anderson import History
from ..matsubara.indices import fermionic
from ..runtime import InputError, one_blas_thread
from .exact import ExactSolution, Site, solution_of
from .fit import INDICES, Target
from .medium import Medium, Sites

STARTS = ("metal", "insulator")
TOLERANCE, MAX_STEPS = 1e-9, 200

_HISTORY = 6
_FAR = 1e-2  # while the residual is larger, each fit also tries other starts


class LoopResult(NamedTuple):
    """residual: how much one more step would change Δ and δμ, relative to πT plus the width of the band.

    bath_error: max |G − G_local| / max |G|, on the worst site.
    """

    sites: Sites
    densities: np.ndarray  # the lattice's, on each site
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


def first_sites(medium: Medium, count: int, start: str | Sites) -> Sites:
    """Return the loop's first sites, with `count` bath sites for Σ = 0, the half-filled atom's Σ, or other sites' Σ."""
    dmu, sigma = medium.dmu or 0.0, np.zeros((len(medium.solved), len(INDICES)), complex)
    if not isinstance(start, str):
        if all(len(each.levels) == count and any(each.couplings) for each in start):
            return medium.moved_here(start if medium.dmu is None else (start[0]._replace(dmu=dmu), *start[1:]))
        dmu, sigma = start[0].dmu, self_energies(medium.moved_here(start))
    elif start == "insulator":
        U, own_dmu = medium.U[medium.solved, None], dmu + medium.offsets[medium.solved, None]
        sigma = U**2 / 4 / (1j * fermionic(INDICES, medium.beta) + own_dmu)
    dmu = medium.dmu_for(sigma, dmu)
    return medium.sites_with(dmu, [target.searched(count) for target in medium.targets(dmu, sigma)])


@one_blas_thread()
def iterate(
    medium: Medium, sites: Sites, max_steps: int = MAX_STEPS, on_step: Callable[[LoopResult], None] = lambda step: None
) -> LoopResult:
    """Iterate the fitted Δ and δμ. Sites that are a solution already come back unchanged."""

    def unknowns(sites: Sites) -> np.ndarray:
        return np.append([each.hybridisation(INDICES).view(float) for each in sites], sites[0].dmu)

    def with_baths(sites: Sites, targets: list[Target], dmu: float, search: bool = False) -> Sites:
        starts = zip(targets, ((np.array(each.levels), np.array(each.couplings)) for each in sites), strict=True)
        baths = [target.searched(len(poles[0]), poles) if search else target.fitted(poles) for target, poles in starts]
        return medium.sites_with(dmu, baths)

    history, last, far = History.empty(_HISTORY, unknowns(sites)), None, False
    for step in range(max_steps + 1):
        sigma, G = self_energies(sites), np.array([solution_of(each).G(INDICES) for each in sites])
        dmu = sites[0].dmu if in_the_gap(medium, sites, sigma) else medium.dmu_for(sigma, sites[0].dmu)
        targets = medium.targets(dmu, sigma)
        following = with_baths(sites, targets, dmu, far)
        change = unknowns(following) - unknowns(sites)
        misses = np.abs(medium.local(sites[0].dmu, sigma)[0, medium.solved] - G).max(axis=1) / np.abs(G).max(axis=1)
        densities = medium.densities_at(dmu, sigma)
        densities += 0 if medium.density is None else medium.density - densities.mean()
        result = LoopResult(sites, densities, float(misses.max()), float(np.abs(change).max() / medium.scale), step)
        on_step(result)
        if not result.residual > TOLERANCE:
            break
        far = result.residual > _FAR
        x = unknowns(sites)
        history, last = history if last is None else history.extended(x - last[0], change - last[1]), (x, change)
        x = x + _safeguarded_step(history.step(change, 1.0), change, x)
        deltas = x[:-1].view(complex).reshape(len(sites), -1)
        sites = with_baths(following, [targets[0]._replace(delta=each) for each in deltas], x[-1])
    return result


def self_energy(solution: ExactSolution) -> np.ndarray:
    """Σ = Σ_H + Σ̃ at INDICES."""
    return solution.sigma(INDICES) + solution.U * (solution.density - 0.5)


def self_energies(sites: Sites) -> np.ndarray:
    return np.array([self_energy(solution_of(each)) for each in sites])


def in_the_gap(medium: Medium, sites: Sites, sigma: np.ndarray) -> bool:
    """Tell whether a whole number of electrons makes a Mott insulator, for which any δμ in the gap will do."""
    if medium.density is None or abs((electrons := 2 * len(medium.kinds) * medium.density) - round(electrons)) > 1e-12:
        return False
    is_mott = "insulator" in map(phase_of, sites)
    return is_mott and abs(medium.densities_at(sites[0].dmu, sigma).mean() - medium.density) < 1e-4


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


def phases_of(sites: Sites) -> str:
    """Name the phase, or that of each kind of site if they differ."""
    phases = [*map(phase_of, sites)]
    return phases[0] if len(set(phases)) == 1 else " and ".join(phases)
