"""A compact basis for functions of one frequency: the intermediate representation, with sparse sampling.

Shinaoka et al., Phys. Rev. B 96, 035147, and Li et al., Phys. Rev. B 101, 035144. Every function whose spectrum lies
within a cutoff is a sum of a few singular vectors of the kernel K(τ, x) = −exp(−τx) / (1 + exp(−x)). Their number grows
as the logarithm of the cutoff, and as many frequencies or times determine the function. Here β = 1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .axes import Axis
from .indices import bosonic, fermionic

_ACCURACY = 1e-10
_ENERGIES, _TIMES, _FREQUENCIES = 400, 200, 400  # the candidates from which the basis and its samples are chosen


class Sampling(NamedTuple):
    """The sampled frequencies of one statistics, and matrices that act on an array's last axis from the right.

    Like those of an Axis the frequencies are symmetric about zero, and so are the times about β/2.
    """

    indices: np.ndarray
    to_times: np.ndarray
    from_times: np.ndarray
    to_box: np.ndarray
    from_box: np.ndarray  # beyond the box it follows the fitted tail
    sum_weights: np.ndarray  # with which the sampled frequencies give the sum over all

    @property
    def through_box(self) -> np.ndarray:
        """The matrix that replaces the values beyond the box by the tail that is fitted to those within."""
        return self.to_box @ self.from_box


class CompactBasis(NamedTuple):
    fermions: Sampling
    bosons: Sampling


@lru_cache(maxsize=16)
def compact_basis(fermions: Axis, bosons: Axis, is_stored: bool = False) -> CompactBasis:
    """Return the basis for these axes of a box. Its cutoff is twice the largest fermionic frequency of the box.

    The best samples depend on rounding. Those of a state that `is_stored` follow a fixed rule, and are a third more.
    """
    cutoff = 2 * np.pi * fermions.size
    x = np.sinh(np.arcsinh(cutoff) * np.cos(np.linspace(0, np.pi, _ENERGIES)))
    early = np.sinh(np.arcsinh(cutoff) * np.linspace(0, 1, _TIMES, endpoint=False)) / (2 * cutoff)

    def kernel(times: np.ndarray) -> np.ndarray:
        return -np.exp(-np.outer(times, x) - np.logaddexp(0, -x))

    _, singular, vectors = np.linalg.svd(kernel(np.r_[early, 1 - early]), full_matrices=False)
    rank = int(np.sum(singular > _ACCURACY * singular[0]))
    spectra = vectors.T[:, : rank + 2] / singular[: rank + 2]  # every second function is even about β/2

    def chosen(functions: np.ndarray) -> np.ndarray:
        """Return the rows that best determine the even functions, of which there is one to spare."""
        even = functions[:, ::2]
        return np.sort(scipy.linalg.qr(even.T, mode="r", pivoting=True)[1][: even.shape[1]])

    times = early[chosen(kernel(early) @ spectra)]
    at_times = kernel(np.r_[times, 1 - times[::-1]]) @ spectra[:, :rank]
    candidates = np.unique(np.geomspace(1, 2 * cutoff, _FREQUENCIES).round().astype(int)) - 1

    def sampling(box: Axis) -> Sampling:
        is_fermionic = box.size % 2 == 0

        def at(indices: np.ndarray) -> np.ndarray:
            frequencies = (fermionic if is_fermionic else bosonic)(indices[:, None], 1.0)
            return (1 if is_fermionic else np.tanh(x / 2)) / (1j * frequencies - x) @ spectra

        def weights(indices: np.ndarray) -> np.ndarray:
            return np.sqrt(1 + np.abs(2 * indices + is_fermionic))

        positive = np.union1d(0, candidates[chosen(at(candidates) * weights(candidates)[:, None])])
        positive = _thinning_out(8 * box.size) if is_stored and is_fermionic else positive
        indices = np.union1d(positive, -positive - is_fermionic)
        sampled = at(indices)[:, :rank]
        fit = np.linalg.pinv(sampled * weights(indices)[:, None]) * weights(indices)
        to_times, from_times = (at_times @ fit).T, (sampled @ np.linalg.pinv(at_times)).T
        to_box = (at(box.indices)[:, :rank] @ fit).T
        summed = np.array([0.5, 0.5 - is_fermionic]) @ kernel(np.array([0.0, 1.0])) @ spectra[:, :rank] @ fit
        # These means keep X(−ν) = X(ν)* free of rounding errors.
        return Sampling(
            indices,
            (to_times + to_times[::-1].conj()) / 2,
            (from_times + from_times[:, ::-1].conj()) / 2,
            (to_box + to_box[::-1, ::-1].conj()) / 2,
            box.reading_at(indices),
            (summed + summed[::-1].conj()) / 2,
        )

    return CompactBasis(sampling(fermions), sampling(bosons))


def _thinning_out(largest: int) -> np.ndarray:
    """Return 0 … 9, and then indices that grow by a fifth up to `largest`. Saved files rest on this rule."""
    indices = [0]
    while indices[-1] < largest:
        indices.append(indices[-1] + max(indices[-1] // 5, 1))
    return np.array(indices)
