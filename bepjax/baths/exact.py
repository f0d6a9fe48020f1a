"""The exact self-energy, susceptibilities and vertices of an impurity with a few bath sites.

Frequencies are arrays of Matsubara indices: k for ν = (2k + 1)πT, and m for ω = 2mπT.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..matsubara.channels import BARE
from ..matsubara.filling import find_dmu
from ..matsubara.indices import Index, fermionic
from ..runtime import Scalar
from .correlators import FULL_ACCURACY, Correlators, Operators, distinct
from .eigenstates import Eigenstates

Number = Scalar | complex
_UP, _DOWN, _PAIR, _PAIR_ADJOINT = "Uu", "Dd", "du", "UD"
# The operators of each correlator
_G, _SIGMA, _F = ("u", "U"), ("u" + _DOWN, "U"), ("u", "d", "D", "U")
_CHI = (_UP, _UP), (_UP, _DOWN), (_PAIR, _PAIR_ADJOINT)
_HEDIN = ("u", "U", _UP), ("u", "U", _DOWN), ("u", "d", "DU")


class Site(NamedTuple):
    """An impurity and its bath, in plain numbers. U, δμ and β may be complex."""

    U: Any
    dmu: Any
    beta: Any
    levels: tuple[float, ...]
    couplings: tuple[float, ...]

    @classmethod
    def of(cls, U: Number, dmu: Number, beta: Number, levels: ArrayLike, couplings: ArrayLike) -> "Site":
        U, dmu, beta = (number if number.imag else number.real for number in map(complex, (U, dmu, beta)))
        return cls(U, dmu, beta, tuple(np.asarray(levels).tolist()), tuple(np.asarray(couplings).tolist()))

    def hybridisation(self, k: Index) -> np.ndarray:
        """Δ(iν) = Σ_l V_l² / (iν − ε_l)"""
        z = 1j * fermionic(np.asarray(k), self.beta)
        return np.sum(np.square(self.couplings) / (z[..., None] - self.levels), axis=-1)

    def G0_inverse(self, k: Index) -> np.ndarray:
        return 1j * fermionic(k, self.beta) + self.dmu - self.hybridisation(k)

    def eigenstates(self) -> Eigenstates:
        return Eigenstates(self.U, self.dmu, self.beta, np.array(self.levels), np.array(self.couplings))

    def dmu_at(self, density: complex) -> Number:
        """Find the δμ that gives this density. For complex parameters the search starts from the real parts."""
        from scipy.optimize import newton  # slow to import

        def excess(dmu: Number, site: Site, wanted: complex) -> complex:
            return site._replace(dmu=dmu).eigenstates().mean(_UP) - wanted

        real = self._replace(U=self.U.real, beta=self.beta.real)
        dmu = find_dmu(lambda dmu: excess(dmu, real, density.real), 0.0, real.beta)
        if real == self and not density.imag:
            return dmu
        second = dmu + 0.01j / real.beta
        return newton(excess, dmu + 0j, args=(self, density), x1=second, tol=1e-11 / real.beta, disp=False)


class ExactSolution:
    """The correlators of a site. Each sum over states is made once, on first use, and then serves any frequencies.

    With `truncated_like`, a site very near this one, the sums are rough, as `Correlators` describes.
    """

    def __init__(self, site: Site, truncated_like: Site | None = None, accuracy: float = FULL_ACCURACY) -> None:
        self.site, self.U, self.beta, self.truncated_like = site, site.U, site.beta, truncated_like
        self.accuracy = accuracy

    @cached_property
    def _states(self) -> Eigenstates:
        return _eigenstates(self.site)

    @cached_property
    def _correlators(self) -> Correlators:
        model = None if self.truncated_like is None else _eigenstates(self.truncated_like)
        return Correlators(self._states, self.beta / abs(self.beta), model, self.accuracy)

    def prepare_vertices(self, with_F: bool) -> None:
        """Make the sums for Σ̃, χ, λ and perhaps F in one pass over the states."""
        self._correlators.prepare(_G, _SIGMA, *_CHI, *_HEDIN, *[_F] * with_F)

    def _correlator(self, operators: Operators, *frequencies: Index) -> np.ndarray:
        return self.beta ** len(frequencies) * self._correlators(operators, *frequencies)

    @cached_property
    def density(self) -> complex:
        return self._states.mean(_UP)

    @cached_property
    def double_occupancy(self) -> complex:
        return self._states.mean(_UP + _DOWN)

    @property
    def log_Z(self) -> float:
        """ln Z, less that of the bath alone."""
        return self._states.log_Z - 2 * np.logaddexp(0, -self.beta.real * np.array(self.site.levels)).sum()

    def G(self, k: Index) -> np.ndarray:
        values, positions = distinct(np.ravel(k))
        return -self._correlator(_G, 2 * values + 1)[positions].reshape(np.shape(k))

    def sigma(self, k: Index) -> np.ndarray:
        """Σ̃ = −U ⟨(c↑ n↓) c̄↑⟩ / G − U n. Dyson's equation would lose digits at high frequencies."""
        self._correlators.prepare(_G, _SIGMA)
        return -self.U * (self._correlator(_SIGMA, 2 * k + 1) / self.G(k) + self.density)

    def susceptibility(self, m: Index) -> np.ndarray:
        """χ_c,m = ⟨n↑ n↑⟩ ± ⟨n↑ n↓⟩, connected, and χ_s = ½ ⟨(c↓c↑) (c̄↑c̄↓)⟩."""
        same, opposite, pair = (self._correlator(operators, 2 * m) for operators in _CHI)
        disconnected = 2 * self.beta * self.density**2 * (m == 0)
        return np.stack([same + opposite - disconnected, same - opposite, pair / 2])

    def hedin(self, m: Index, k: Index) -> np.ndarray:
        """Return λ_r, the connected correlator of two fermions with n↑ ± n↓ or the pair, over their G and W_r/U_r."""
        incoming, outgoing, G = 2 * k + 1, 2 * (k + m) + 1, self.G(k)
        same, opposite = (self._correlator(operators, outgoing, -incoming) for operators in _HEDIN[:2])
        disconnected = -2 * self.beta * self.density * G * (m == 0)
        pair = self._correlator(_HEDIN[2], -incoming, outgoing)
        legs = np.stack([(same + opposite - disconnected) / G, (same - opposite) / G, pair / self.G(-k - 1)])
        screening = 1 + self.U * BARE.reshape(3, *(1,) * np.ndim(m)) * self.susceptibility(m)
        return legs / self.G(k + m) / screening

    def F_up_down(self, k1: Index, k2: Index, k3: Index) -> np.ndarray:
        """⟨c↑(ν₁) c↓(ν₂) c̄↓(ν₃) c̄↑(ν₄)⟩, connected and divided by its four G."""
        G1, G2, G3, G4 = self.G(np.stack(np.broadcast_arrays(k1, k2, k3, k1 + k2 - k3)))
        full = self._correlator(_F, 2 * k1 + 1, 2 * k2 + 1, -2 * k3 - 1)
        return (full - self.beta * G1 * G2 * (k2 == k3)) / (G1 * G2 * G3 * G4)


_eigenstates = lru_cache(maxsize=4)(Site.eigenstates)
solution_of = lru_cache(maxsize=4)(ExactSolution)
