"""The node and the antinode of a square lattice: where the Fermi surface crosses the diagonal, and a line from X."""

import numpy as np

from ...models.lattices.base import LatticeModel

_GAMMA, _X, _M = (0.0, 0.0), (np.pi, 0.0), (np.pi, np.pi)
_LINES = {"node": [(_GAMMA, _M)], "antinode": [(_X, _M), (_X, _GAMMA)]}
_ON_THE_SURFACE = 1e-7  # relative to the largest energy, so that the half-filled X counts as a crossing


def node_and_antinode(lattice: LatticeModel, shift: np.ndarray) -> dict[str, np.ndarray]:
    """Return k·a of those of the two that exist. The Fermi surface is where ε_k + `shift` vanishes."""
    found: dict[str, np.ndarray] = {}
    for name, lines in _LINES.items() if lattice.geometry.is_square else ():
        for start, end in lines:
            k = lattice.geometry.reduced(np.linspace(start, end, 129))
            energy = lattice.dispersion_at(k) + lattice.zone.interpolated(shift, k).real
            energy[np.abs(energy) < _ON_THE_SURFACE * np.abs(energy).max()] = 0
            for i in np.flatnonzero(np.diff(np.sign(energy)))[:1]:
                found.setdefault(name, k[i] + (k[i + 1] - k[i]) * energy[i] / (energy[i] - energy[i + 1]))
    return found
