"""The noise of F, and the frequency up to which F beats it.

A point of F lies at the geometric mean ν̄ of the frequencies of its four legs. Noise is what breaks time reversal, which
no solver builds into its estimator. It is level in F, or level in G₂ and then grows as ν̄⁴ in F.
"""

import numpy as np

from ...matsubara.axes import index_mesh, positive
from ...matsubara.channels import BARE
from ...matsubara.indices import Index
from .propagators import noise_sample
from .symmetrise import odd_in_time

_LOWEST = 22  # points: all whose legs are at ±πT, but for one pair at ±3πT
_LEAST_CUT = 1.8  # keeps those points
_SIGNAL = 0.5


def mean_frequency(m: Index, k: Index, q: Index) -> np.ndarray:
    """Return ν̄ in units of πT. The same formula holds for particle-hole and particle-particle frequencies."""
    return np.prod(np.broadcast_arrays(*(np.abs(2.0 * leg + 1) for leg in (k, q, k + m, q + m))), axis=0) ** 0.25


def mean_frequencies(F: np.ndarray) -> np.ndarray:
    return mean_frequency(*index_mesh(F))


def legs_of(F: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Return |G G G G| over F's box, relative to its largest value. Beyond its own axis G falls as 1/ν."""
    m, k, q = index_mesh(F)
    size, last = np.abs(positive(G)), len(G) - 1
    odd = np.broadcast_arrays(*(np.abs(2 * leg + 1) for leg in (k, q, k + m, q + m)))
    product = np.prod([size[np.minimum(each, last) // 2] * np.minimum(last / each, 1) for each in odd], axis=0)
    return product / product.max()


def noise_of_F(F: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Fit √(a + b / |G G G G|²), the standard deviation of white noise that breaks time reversal as much as F does."""
    from scipy.optimize import nnls  # slow to import

    order = np.argsort(mean_frequencies(F), axis=None, kind="stable")
    starts = np.r_[0, 256 * 2 ** np.arange(np.log2(len(order) / 384)).astype(int)]

    def in_shells(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.sum(np.abs(odd_in_time(values) * legs) ** 2, axis=0).ravel()[order], starts)

    legs, white = legs_of(F, G), noise_sample(np.ones(F.shape), np.random.default_rng(0))
    found = in_shells(F)
    if not found.max() > 1e-20 * np.sum(np.abs(F * legs) ** 2):
        return 0 * legs
    rows = np.column_stack([in_shells(white), in_shells(white / legs)]) / np.maximum(found, 1e-6 * found.max())[:, None]
    level_in_F, level_in_G2 = nnls(rows, np.ones(len(rows)))[0]
    return np.sqrt(level_in_F + level_in_G2 / legs**2)


def at_lowest(values: np.ndarray, F: np.ndarray) -> float:
    """Return the root mean square over the lowest frequencies of F's box."""
    lowest = np.argsort(mean_frequencies(F), axis=None, kind="stable")[:_LOWEST]
    return float(np.sqrt(np.mean(np.abs(values.reshape(-1, F[0].size)[:, lowest]) ** 2)))


def expected_lambda_U(F: np.ndarray, G: np.ndarray, U: float) -> np.ndarray:
    """Estimate |Λ^U| generously. It starts below |F − U_r|, and falls about as fast as |G G G G|."""
    return _SIGNAL * at_lowest(F - U * BARE[:2, None, None, None], F) * legs_of(F, G)


def trusted_up_to(F: np.ndarray, G: np.ndarray, U: float, noise: np.ndarray) -> float:
    """Find the ν̄/πT at which the noise overtakes Λ^U, or infinity if it does no harm anywhere in the box.

    The equations sum over F. In a sum of N points Λ^U grows as N, and the noise as √N.
    """
    order = np.argsort(frequencies := mean_frequencies(F), axis=None, kind="stable")
    signal = expected_lambda_U(F, G, U).ravel()[order] * np.sqrt(np.arange(len(order)) + _LOWEST)
    drowned = np.flatnonzero(noise.ravel()[order] > np.maximum(signal, 1e-3 * abs(U)))
    return max(float(frequencies.ravel()[order[drowned[0]]]), _LEAST_CUT) if len(drowned) else np.inf
