"""A few dozen functions that span 1/(y − s), for every energy y of a spectrum and every Matsubara frequency s.

Both are in units of T:  1/(y − s) = Σ_a of_frequencies(s)_a of_energies(y)_a.  The terms fall quickly with a.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg

# A small circle round zero frequency. It is symmetric under reflections, and stays off the real axis.
CIRCLE = 0.04 * np.exp(1j * np.pi * np.array([1, 3, 5, -1, -3, -5]) / 6)

_SAMPLES = 300
_ROUNDING = 1e-15


def real_poles(poles: np.ndarray, odd: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return Re 1/(y − pole), or Im where `odd`, over (pole, y), continued analytically to complex y."""
    distance, height = y - poles.real[:, None], poles.imag[:, None]
    return np.where(odd[:, None], height, distance) / (distance**2 + height**2)


class Basis:
    """A basis for y = direction (a + ib) with |a| ≤ reach and |b| ≤ height, found by a pivoted QR decomposition.

    Fermionic frequencies may be shifted by half a point of CIRCLE. Bosonic ones exclude zero.
    """

    def __init__(self, fermionic: bool, reach: float, height: float, direction: complex) -> None:
        line = np.pi * np.sinh(np.arcsinh(reach / np.pi) * np.cos(np.linspace(0, np.pi, _SAMPLES)))
        self.samples = direction * (np.add.outer([1j * height, -1j * height], line).ravel() if height else line)
        indices = np.unique(np.r_[:24, np.geomspace(24, 100 * reach, 60).round()])
        poles = 1j * np.pi * (2 * indices + 2 - fermionic)
        if fermionic:
            poles = np.r_[poles, np.add.outer(poles[:12], CIRCLE / 2).ravel()]
        poles, odd = np.tile(poles, 2), np.repeat([False, True], len(poles))
        columns = real_poles(poles, odd, self.samples).T * np.abs(poles)
        Q, R, order = scipy.linalg.qr(columns, mode="economic", pivoting=True)
        self._sizes = np.abs(R.diagonal() / R[0, 0])
        rank = self.rank(_ROUNDING)
        diagonal, self._poles, self._odd = R.diagonal()[:rank], poles[order[:rank]], odd[order[:rank]]
        self._to_basis = scipy.linalg.inv(R[:rank, :rank].T / diagonal) * np.abs(self._poles)
        self.projector = Q[:, :rank].conj() / diagonal

    def rank(self, accuracy: float) -> int:
        """Return how many functions give this relative accuracy."""
        return int(np.sum(self._sizes > max(accuracy, _ROUNDING)))

    def of_energies(self, y: np.ndarray, rank: int) -> np.ndarray:
        """Return the functions of the energy over (a, *y.shape). They are real for real y."""
        values = self._to_basis[:rank, :rank] @ real_poles(self._poles[:rank], self._odd[:rank], y.ravel())
        return values.reshape(rank, *y.shape)

    def of_frequencies(self, s: np.ndarray) -> np.ndarray:
        """Return the functions of the frequency over (s, a)."""
        return _of_frequencies(self, np.asarray(s, complex).tobytes())


@lru_cache(maxsize=256)  # each ordering of the operators, and each impurity, asks for the same frequencies
def _of_frequencies(basis: Basis, s: bytes) -> np.ndarray:
    return 1 / (basis.samples - np.frombuffer(s, complex)[:, None]) @ basis.projector


basis_of = lru_cache(maxsize=32)(Basis)
