"""Levels and couplings whose Δ(iν) = Σ_l V_l² / (iν − ε_l) comes closest to a given one."""

from typing import NamedTuple

import numpy as np

from ..matsubara.indices import fermionic

# Every low Matsubara index, and then ever fewer. The same set serves every β, so that a fit is smooth in β.
INDICES = np.unique(np.r_[:128, np.geomspace(128, 4096, 32).round()]).astype(int)

_EVALUATIONS, _EVALUATIONS_OF_A_TRIAL = 600, 100
_BETTER = 0.9  # another start replaces the given one if it lowers the misfit by this factor

Poles = tuple[np.ndarray, np.ndarray]


class Target(NamedTuple):
    """Δ at the first entries of INDICES. If it is `symmetric` between particles and holes, so is the bath."""

    delta: np.ndarray
    beta: float
    symmetric: bool

    @property
    def nu(self) -> np.ndarray:
        return fermionic(INDICES[: len(self.delta)], self.beta)

    def fitted(self, start: Poles, evaluations: int = _EVALUATIONS) -> Poles:
        """Find the minimum of Σ_ν |Δ_bath − Δ|² / ν that lies nearest to the start."""
        from scipy.optimize import least_squares  # slow to import

        sites, scale = len(start[0]), np.pi / self.beta + self._coupling()
        z, delta, weight = 1j * self.nu[:, None] / scale, self.delta / scale, (self.nu / scale) ** -0.5
        free = _mirrored(sites) if self.symmetric else np.eye(2 * sites)

        def misfit(x: np.ndarray) -> np.ndarray:
            levels, couplings = np.split(free @ x, 2)
            return (weight * (np.sum(couplings**2 / (z - levels), axis=1) - delta)).view(float)

        def slopes(x: np.ndarray) -> np.ndarray:
            return hybridisation_slopes(self.nu / scale, *np.split(free @ x, 2)) @ free

        x = np.concatenate(_in_order(*start)) @ free / scale
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        x = least_squares(misfit, x, slopes, method="lm", x_scale=1.0, max_nfev=evaluations, **tight).x
        return _in_order(*np.split(scale * free @ x, 2))

    def searched(self, sites: int, start: Poles | None = None) -> Poles:
        """Return the best of several fits, whose starts have levels that are spread over several widths."""
        even, coupling = np.linspace(-1, 1, sites + 2)[1:-1], self._coupling()
        shifts = (0,) if self.symmetric else (0, -0.3, 0.3)
        spreads = [np.sinh(2 * even + shift) * width * coupling for width in (0.2, 0.7, 2) for shift in shifts]
        starts = [(levels, np.full(sites, coupling / np.sqrt(sites))) for levels in spreads]
        best = self.fitted(min((self.fitted(each, _EVALUATIONS_OF_A_TRIAL) for each in starts), key=self._misfit))
        kept = best if start is None else self.fitted(start)
        return best if self._misfit(best) < _BETTER * self._misfit(kept) else kept

    def _coupling(self) -> float:
        """Estimate V in Δ → V²/iν, from frequencies low enough for measured values to be accurate."""
        return float(np.sqrt(np.max(-(self.nu * self.delta.imag)[:32], initial=0)))

    def _misfit(self, poles: Poles) -> float:
        delta = np.sum(poles[1] ** 2 / (1j * self.nu[:, None] - poles[0]), axis=1)
        return float(np.linalg.norm((delta - self.delta) / np.sqrt(self.nu)))


def hybridisation_slopes(nu: np.ndarray, levels: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """Return ∂Δ/∂(ε, V) / √ν, with two rows for each ν: the real and the imaginary part."""
    ratio = couplings / (1j * nu[:, None] - levels)
    columns = np.hstack([ratio**2, 2 * ratio]) / np.sqrt(nu[:, None])
    return np.stack([columns.real, columns.imag], axis=1).reshape(2 * len(nu), -1)


def _in_order(levels: np.ndarray, couplings: np.ndarray) -> Poles:
    order = np.argsort(levels, kind="stable")
    return np.asarray(levels)[order], np.abs(couplings)[order]


def _mirrored(sites: int) -> np.ndarray:
    """Return orthonormal columns that span the levels ±ε with equal couplings."""
    eye = np.eye(sites)
    columns = np.block([[eye - eye[::-1], 0 * eye], [0 * eye, eye + eye[::-1]]])
    columns = columns[:, np.r_[: sites // 2, sites : sites + (sites + 1) // 2]]
    return columns / np.linalg.norm(columns, axis=0)
