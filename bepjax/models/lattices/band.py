"""The band of the infinite lattice, over which DMFT sums."""

import dataclasses
import math

import numpy as np

from ...brillouin.geometry import Geometry
from ...brillouin.zone import zone_of
from ..host import Numbers

_DENSEST_L = {1: 4096, 2: 512, 3: 64}  # by dimension


@dataclasses.dataclass(frozen=True)
class Band:
    """The energies of the infinite lattice, and their weights."""

    geometry: Geometry

    def _amplitudes(self, numbers: Numbers) -> np.ndarray:
        return np.array([float(numbers[f"hopping {index}"]) for index in range(len(self.geometry.shells))])

    def mesh(self, numbers: Numbers, fineness: int) -> tuple[int, ...]:
        """Its sums differ from those of the infinite lattice by about exp(−1.5 fineness)."""
        lengths = np.array([np.abs(shell).sum(axis=0) for shell in self.geometry.shells])
        reach = float(numbers["beta"]) * (np.abs(self._amplitudes(numbers)) @ lengths).max() / 2
        dimension = self.geometry.dimension
        return (min(8 * math.ceil(fineness * (reach + 1) / 8), _DENSEST_L[dimension] * fineness // 16),) * dimension

    def __call__(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
        zone = zone_of(self.geometry, self.mesh(numbers, 16))
        return zone.dispersion(self._amplitudes(numbers)), zone.weights
