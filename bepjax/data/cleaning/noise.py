"""How noisy data are, judged by their tails and their broken symmetries, and tails that are free of that noise."""

import math

import numpy as np

from ...matsubara.frequencies import fermionic

_ORDER = 6  # of the differences in which a smooth tail vanishes
_HARMLESS = 1e-2  # noise at the last frequency, relative to the tail there
_KEPT = 1e-3  # values that are more accurate than this stay as they are
_POLES = 81


def positive_half(values: np.ndarray) -> np.ndarray:
    half = len(values) // 2
    return (values[half:] + values[half - 1 :: -1].conj()) / 2


def inverse_noise(G: np.ndarray) -> np.ndarray:
    """The standard deviation of 1/G at each ν > 0, from its roughness.

    It is constant if the solver measures Σ, and grows as |1/G|² if it measures G(τ).
    """
    inverse = 1 / positive_half(G)
    if len(inverse) < 16:
        return np.zeros(len(inverse))
    first = len(inverse) // 4
    rough = np.abs(np.diff(inverse[first:], _ORDER)) / math.sqrt(math.comb(2 * _ORDER, _ORDER) * math.log(2))
    size = np.abs(inverse[first + _ORDER // 2 : -_ORDER // 2])
    inner, outer = (np.median(part, axis=1) for part in np.array_split(np.stack([rough, size]) + 1e-300, 2, axis=1))
    growth = np.log(outer / inner)
    power = 0 if growth[0] < 0.6 * growth[1] else 2
    return np.median((rough / size**power)[len(rough) // 3 :]) * np.abs(inverse) ** power


def with_smooth_tail(G: np.ndarray, beta: float, G0: np.ndarray | None = None) -> tuple[np.ndarray, float | None]:
    """G with its noisy tail replaced by a causal fit to 1/G₀ − 1/G, and the frequency from which on it was.

    Clean data, and those that no causal function fits, come back as they are. Without G₀, iν takes its inverse's place.
    """
    nu, noise = fermionic(np.arange(len(G) // 2), beta), inverse_noise(G)
    reference = 1j * nu if G0 is None else 1 / positive_half(G0)
    sigma = reference - 1 / positive_half(G)
    tail = max(np.median(np.abs(sigma.imag[len(nu) // 2 :])), 1e-6 * nu[-1])
    fitted = _causal_fit(nu, sigma, noise) if noise[-1] > _HARMLESS * tail else None
    if fitted is None:
        return G, None
    accurate = np.flatnonzero((noise < _KEPT * np.abs(fitted.imag))[: len(nu) // 2])
    first = max(accurate.max(initial=0) + 1, len(nu) // 16)
    smooth = 1 / (reference - fitted)[first:]
    return np.concatenate([smooth[::-1].conj(), G[len(smooth) : -len(smooth)], smooth]), float(nu[first])


def _causal_fit(nu: np.ndarray, sigma: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
    """Σ = a + Σ_j w_j / (iν − ε_j) with w_j ≥ 0, by weighted least squares. The poles spread only as far as needed."""
    from scipy.optimize import nnls  # slow to import, and needed only here

    weights = 1 / np.hypot(noise, _KEPT / 10 * np.abs(sigma.imag).max() * nu[0] / nu)
    fits = []
    for width in np.geomspace(2 * nu[0], nu[-1] / 2, 8):
        poles = nu[0] * np.sinh(np.linspace(-1, 1, _POLES) * np.arcsinh(width / nu[0]))
        basis = np.column_stack([1 / (1j * nu[:, None] - poles), np.ones(len(nu)), -np.ones(len(nu))])
        rows = np.column_stack([basis, sigma]) * weights[:, None]
        rows = np.concatenate([rows.real, rows.imag])
        coefficients, distance = nnls(rows[:, :-1], rows[:, -1], maxiter=100 * _POLES)
        fits.append((distance**2, basis @ coefficients))
    least = min(chi_squared for chi_squared, _ in fits)
    if least > 9 * len(nu):
        return None
    return next(fit for chi_squared, fit in fits if chi_squared <= least * (1 + 2 / len(nu)))


def noise_of_G(G: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sample of the noise that G has."""
    deviation = inverse_noise(G) * np.abs(positive_half(G)) ** 2
    sample = deviation * (rng.standard_normal((len(deviation), 2)) @ [1, 1j]) / np.sqrt(2)
    return np.concatenate([sample[::-1].conj(), sample])


def noise_of_vertex(asymmetry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sample, from what symmetrising removes. Its size varies over the box as that of the noise does."""
    return np.abs(asymmetry) * (rng.standard_normal((*asymmetry.shape, 2)) @ [1, 1j])
