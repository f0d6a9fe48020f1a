"""G(iν) from G(τ) and from Legendre coefficients."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import spherical_jn

from ...checks import InputError
from ...matsubara.frequencies import fermionic

_MOST_FREQUENCIES = 1024
_END_POINTS = 9


def from_tau(values: np.ndarray, beta: float, what: str) -> np.ndarray:
    """G(iν) = ∫ e^(iντ) G(τ) dτ for ν > 0, from equally spaced points that include 0 and β.

    The jumps of G, G′ and G″ at τ = 0 make the tail 1/iν + c₂/(iν)² + c₃/(iν)³. Polynomials with those jumps are
    transformed exactly, and the smooth rest by the trapezoidal rule.
    """
    steps = len(values) - 1
    if steps < 48:
        raise InputError(f"{what} has {len(values)} points in τ, which is too few for a Fourier transform")
    G, tau = values.real, np.linspace(0, beta, steps + 1)
    ends = [Polynomial.fit(tau[:_END_POINTS], part[:_END_POINTS], 4) for part in (G, G[::-1])]
    if abs((jump := G[:2].mean() + G[-2:].mean()) + 1) > 0.3:
        raise InputError(f"{what} has G(0) + G(β) = {jump:.3g} in place of −1, so it is not G = −⟨c c̄⟩")
    c2, c3 = ends[0].deriv()(0) - ends[1].deriv()(0), -ends[0].deriv(2)(0) - ends[1].deriv(2)(0)
    rest = G + 0.5 - c2 * (2 * tau - beta) / 4 - c3 * tau * (beta - tau) / 4
    rest[0] = (rest[0] - rest[-1]) / 2
    count = min(steps // 6, _MOST_FREQUENCIES)
    z = 1j * fermionic(np.arange(count), beta)
    return beta * np.fft.ifft(rest[:-1] * np.exp(1j * np.pi * tau[:-1] / beta))[:count] + 1 / z + c2 / z**2 + c3 / z**3


def from_legendre(coefficients: np.ndarray) -> np.ndarray:
    """G(iν_k) = Σ_l (−1)^k i^(l+1) √(2l + 1) j_l((2k + 1)π/2) G_l for ν > 0."""
    k, order = np.arange(_MOST_FREQUENCIES // 4)[:, None], np.arange(len(coefficients))
    kernel = (-1.0) ** k * 1j ** (order + 1) * np.sqrt(2 * order + 1) * spherical_jn(order, (2 * k + 1) * np.pi / 2)
    return kernel @ coefficients
