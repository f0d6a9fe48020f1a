"""The lattice as DMFT sees it: the local G of each site, for a Σ of each kind of site."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..matsubara.filling import find_dmu
from ..matsubara.indices import fermionic
from .exact import Site
from .fit import INDICES, Target

Sites = tuple[Site, ...]  # one for each kind

_DIGITS = 15
_SPACING = np.append(1, np.gradient(INDICES)[1:])  # how many frequencies each index stands for


class Band(NamedTuple):
    """H(k) over (k, a, b), without the levels, on a mesh that is fine enough for a part of INDICES."""

    serves: slice
    H: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Medium:
    """One of dmu and density is None. dmu is that of the first impurity, and a site's own is larger by its offset.

    Σ is an array over (kind, INDICES), with U/2 absorbed.
    """

    U: np.ndarray
    beta: float
    dmu: float | None
    density: float | None  # the mean over all sites
    bands: tuple[Band, ...]
    offsets: np.ndarray
    kinds: tuple[int, ...]  # of each site; −1 if it needs no impurity
    symmetriser: np.ndarray  # it averages over the sites that a symmetry exchanges, since k is irreducible

    @property
    def solved(self) -> list[int]:
        """The first site of each kind."""
        return [self.kinds.index(kind) for kind in range(max(self.kinds) + 1)]

    def _moment(self, power: int) -> np.ndarray:
        _, H, weights = self.bands[-1]
        return self.symmetriser @ np.einsum("k,kaa->a", weights, np.linalg.matrix_power(H, power)).real

    @cached_property
    def widths(self) -> np.ndarray:
        """The standard deviation of the energies on each site."""
        return np.sqrt(np.abs(self._moment(2) - self._moment(1) ** 2))

    @property
    def scale(self) -> float:
        return np.pi / self.beta + self.widths.max()

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the bands and their filling are particle-hole symmetric."""
        odd = [self._moment(power) / (self.widths.max() or 1) ** power for power in (1, 3, 5, 7)]
        return (self.dmu == 0 or self.density == 0.5) and bool(np.abs([*odd, self.offsets / self.scale]).max() < 1e-12)

    def sites_with(self, dmu: float, baths: Sequence[tuple[ArrayLike, ArrayLike]]) -> Sites:
        pairs = zip(self.solved, baths, strict=True)
        return tuple(Site.of(self.U[a], dmu + self.offsets[a], self.beta, *bath) for a, bath in pairs)

    def moved_here(self, sites: Sites) -> Sites:
        """Return the sites with this medium's U and β, and their own baths."""
        return self.sites_with(sites[0].dmu, [(each.levels, each.couplings) for each in sites])

    def _shifts(self, dmu: float, sigma: np.ndarray) -> np.ndarray:
        """δμ − Σ over (site, ν)."""
        return dmu + self.offsets[:, None] - np.pad(sigma, ((0, 1), (0, 0)))[[*self.kinds]]

    def local(self, dmu: float, sigma: np.ndarray) -> np.ndarray:
        """Return the diagonals of ⟨G⟩ and of ⟨HG⟩ over (site, ν), with G = (iν + δμ − H − Σ)⁻¹."""
        z, unit = (1j * fermionic(INDICES, self.beta) + self._shifts(dmu, sigma)).T, np.eye(len(self.kinds))
        found = np.empty((2, *z.T.shape), complex)
        for serves, H, weights in self.bands:
            inverse = z[serves, None, :, None] * unit - H
            G = 1 / inverse if len(unit) == 1 else np.linalg.inv(inverse)
            for values, factor in zip(found, (unit, H), strict=True):
                values[:, serves] = np.einsum("kab,nkba->an", weights[:, None, None] * factor, G)
        return self.symmetriser @ found

    def densities_at(self, dmu: float, sigma: np.ndarray) -> np.ndarray:
        """n = ½ + (1/β) Σ_ν G on each site. A pole with the same tail is taken out, and summed exactly."""
        level = self._moment(1) - self._shifts(dmu, sigma)[:, -1].real
        rest = self.local(dmu, sigma)[0] - 1 / (1j * fermionic(INDICES, self.beta) - level[:, None])
        return 0.5 - np.tanh(self.beta * level / 2) / 2 + 2 * rest.real @ _SPACING / self.beta

    def dmu_for(self, sigma: np.ndarray, guess: float) -> float:
        """Return the lattice's own δμ, or else the one that gives its density with this Σ."""
        if (density := self.density) is None or self.is_symmetric:
            return self.dmu or 0.0
        return float(find_dmu(lambda dmu: self.densities_at(dmu, sigma).mean() - density, guess, self.beta))

    def targets(self, dmu: float, sigma: np.ndarray) -> list[Target]:
        """Δ = iν + δμ − Σ − 1/⟨G⟩ = ⟨HG⟩ / ⟨G⟩ for each kind. The second form keeps its digits at high frequencies."""
        G, energy = self.local(dmu, sigma)[:, self.solved]
        return [Target(delta, self.beta, self.is_symmetric) for delta in energy / G]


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
