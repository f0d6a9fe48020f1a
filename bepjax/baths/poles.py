"""The poles of an exactly diagonalised impurity's correlators, on the real axis."""

import numpy as np

from .eigenstates import Eigenstates, source_of

_NEGLIGIBLE = 1e-13  # the weight of a pole
_POLES_AT_ONCE = 20_000


def transitions(states: Eigenstates, terms: dict[str, float], beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return E_j − E_i and p_i |⟨i|O|j⟩|² for O = Σ factor · word, where p is the Boltzmann weight."""
    found = []
    for sector, initial in states.energies.items():
        if (final := states.energies.get(source_of(next(iter(terms)), sector))) is not None:
            thermal = slice(int(np.sum(np.exp(-initial) > _NEGLIGIBLE)))
            matrix = sum(factor * states.matrix(word, sector, thermal) for word, factor in terms.items())
            weights = np.exp(-initial[thermal, None]) / states.Z * matrix**2
            found.append(np.stack([(final - initial[thermal, None]) / beta, weights])[:, weights > _NEGLIGIBLE])
    energies, weights = np.hstack(found)
    return energies, weights


def pole_sum(energies: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Σ weight / (z − energy)"""
    blocks = (slice(first, first + _POLES_AT_ONCE) for first in range(0, len(energies), _POLES_AT_ONCE))
    return sum((weights[each] @ (1 / (z - energies[each, None])) for each in blocks), np.zeros_like(z))
