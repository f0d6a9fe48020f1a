"""Σ and χ between the points of a mesh. Each interpolation is a Fourier series, and so keeps the point group."""

import numpy as np

from .geometry import small_vectors
from .zone import Zone

_LARGEST_RISE = 4  # of χ between mesh points, over its largest value on them
_NOTICEABLE = 1e-3  # the relative rise for which a peak is taken to lie between mesh points


def causal(zone: Zone, sigma: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Interpolate Re Σ and ln |Im Σ|, so that Im Σ keeps its sign. The axes after the mesh are frequencies."""
    signs = np.sign(sigma.imag.sum(axis=tuple(range(len(zone.shape)))))
    logarithm = np.log(np.maximum(sigma.imag * signs, 1e-9 * np.abs(sigma).max() + 1e-300))
    found = zone.interpolated(sigma.real + 1j * logarithm, k)
    return found.real + 1j * signs * np.exp(found.imag)


def static_susceptibility(zone: Zone, chi: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Interpolate 1/χ, which is smooth at a sharp peak. A χ that nearly vanishes somewhere is interpolated itself."""
    if not chi.min() > 1e-4 * chi.max():
        return zone.interpolated(chi, k).real
    return 1 / np.maximum(zone.interpolated(1 / chi, k).real, 1 / (_LARGEST_RISE * chi.max()))


def peak_of(zone: Zone, chi: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the largest static χ and its momentum, by a search around the largest value on the mesh."""
    start = zone.k[np.argmax(chi[tuple(zone.momenta.points.T)])]
    q, steps = start, small_vectors(len(zone.shape), 1)[::-1] * np.pi / zone.shape * np.greater(zone.shape, 1)
    for halving in range(10):
        values = static_susceptibility(zone, chi, trials := q + steps / 2**halving)
        is_best = values >= values.max() - 1e-12 * abs(values.max())
        q = q if is_best[len(steps) // 2] else trials[np.argmax(is_best)]
    if not values.max() > chi.max() + _NOTICEABLE * abs(chi.max()):
        return float(chi.max()), start
    return float(values.max()), np.where(q > np.pi, 2 * np.pi - q, np.abs(q)) if zone.has_mirrors else q


def crossings(energy: np.ndarray) -> np.ndarray:
    """Return where a function on the whole mesh changes sign along the mesh's edges, with each k·a between −π and π."""
    found = []
    for axis, step in enumerate(np.eye(energy.ndim)):
        following = np.roll(energy, -1, axis)
        crosses = (energy < 0) != (following < 0)
        found.append(np.argwhere(crosses) + np.outer(energy[crosses] / (energy - following)[crosses], step))
    return (2 * np.pi * np.concatenate(found) / energy.shape + np.pi) % (2 * np.pi) - np.pi
