"""The eigenstates of an impurity with a few bath sites, and the impurity's operators between them.

An operator is a word of the letters u and d, for c↑ and c↓, and U and D for their adjoints. So n↑ is "Uu".
A sector is (N↑, N↓). In a Fock state each spin has a bit for each site, and the impurity's is the lowest.
"""

import itertools
from functools import cache

import numpy as np
import scipy.linalg

from ..runtime import one_blas_thread

MOST_SITES = 6  # of the bath

Sector = tuple[int, int]


def adjoint(word: str) -> str:
    return word[::-1].swapcase()


def spin_flipped(word: str) -> str:
    return word.translate(str.maketrans("udUD", "duDU"))


def source_of(word: str, sector: Sector) -> Sector:
    """Return the sector that the operator `word` takes to `sector`."""
    return sector[0] + word.count("u") - word.count("U"), sector[1] + word.count("d") - word.count("D")


class Eigenstates:
    """The eigenstates of H = U n↑n↓ − (U/2 + δμ) n + Σ_lσ [ε_l n_lσ + V_l (c̄_σ b_lσ + b̄_lσ c_σ)].

    `energies` are β (E − E₀), rising in each sector. For complex parameters H is symmetric and not Hermitian.
    """

    @one_blas_thread()
    def __init__(self, U: complex, dmu: complex, beta: complex, levels: np.ndarray, couplings: np.ndarray) -> None:
        self.sites = len(levels) + 1
        on_site, counts = np.append(-U / 2 - dmu, levels), range(self.sites + 1)
        one_spin = [_one_spin(self.sites, count, on_site, couplings) for count in counts]
        energies, self.vectors = {}, {}
        for up, down in itertools.combinations_with_replacement(counts, 2):
            first, second = one_spin[up], one_spin[down]
            H = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
            H += U * np.diag(np.kron(*(_configurations(self.sites, count) & 1 for count in (up, down))))
            values, vectors = _diagonalised(H)
            energies[down, up] = energies[up, down] = beta * values
            self.vectors[down, up] = vectors.reshape(len(first), len(second), -1).swapaxes(0, 1).reshape(H.shape)
            self.vectors[up, down] = vectors
        lowest = min(values.real.min() for values in energies.values())
        self.energies = {sector: values - lowest for sector, values in energies.items()}
        self.Z = sum(np.exp(-values).sum() for values in self.energies.values())
        self.log_Z = np.log(self.Z) - lowest  # with the energies counted from the empty state

    def matrix(self, word: str, sector: Sector, states: slice = slice(None)) -> np.ndarray:
        """Return ⟨i|word|j⟩, for these states i of the sector and all j of the word's source."""
        rows, columns, signs = _in_fock_space(self.sites, word, sector)
        return (self.vectors[sector][rows, states].T * signs) @ self.vectors[source_of(word, sector)][columns]

    def mean(self, word: str) -> complex:
        """Return the thermal average of a product of occupation numbers."""
        total = 0
        for sector, values in self.energies.items():
            rows, _, signs = _in_fock_space(self.sites, word, sector)
            total += signs @ self.vectors[sector][rows] ** 2 @ np.exp(-values)
        return total / self.Z


def _diagonalised(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors V of a symmetric H, with VᵀV = 1 among degenerate states too."""
    if np.isrealobj(H):
        return np.linalg.eigh(H)
    values, vectors = np.linalg.eig(H)
    order = np.argsort(values.real)
    vectors = vectors[:, order] / np.sqrt(np.sum(vectors[:, order] ** 2, axis=0))
    return values[order], np.linalg.solve(scipy.linalg.sqrtm(vectors.T @ vectors), vectors.T).T


@cache
def _configurations(sites: int, count: int) -> np.ndarray:
    return np.flatnonzero(np.bitwise_count(np.arange(2**sites)) == count)


def _one_spin(sites: int, count: int, on_site: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """Return the one-particle terms of H, for `count` electrons of one spin."""
    states = _configurations(sites, count)
    occupied = states[:, None] >> np.arange(sites) & 1
    H = np.diag(occupied @ on_site)
    for site, coupling in enumerate(couplings, start=1):
        before = np.flatnonzero(occupied[:, site] > occupied[:, 0])
        after = np.searchsorted(states, states[before] - (1 << site) + 1)
        H[before, after] = H[after, before] = coupling * (-1) ** occupied[before, 1:site].sum(axis=1)
    return H


@cache
def _in_fock_space(sites: int, word: str, sector: Sector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and values of the word's entries. All creators of ↑ stand before those of ↓."""

    def fock_states(up: int, down: int) -> np.ndarray:
        return np.add.outer(_configurations(sites, up) << sites, _configurations(sites, down)).ravel()

    states = fock_states(*source_of(word, sector))
    signs = np.ones(len(states))
    for letter in reversed(word):
        bit = 1 << sites if letter in "uU" else 1
        signs *= (states & bit > 0) == letter.islower()
        if letter in "dD":
            signs *= (-1.0) ** np.bitwise_count(states >> sites)
        states = states ^ bit
    columns = np.flatnonzero(signs)
    return np.searchsorted(fock_states(*sector), states[columns]), columns, signs[columns]
