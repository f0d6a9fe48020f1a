"""G(iν) from G(τ), from Legendre coefficients and from the discrete Lehmann representation."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import spherical_jn

from ...matsubara.indices import fermionic
from ...runtime import InputError

_MOST_FREQUENCIES = 1024
_END_POINTS = 9


def from_tau(values: np.ndarray, beta: float, what: str, is_propagator: bool = True) -> np.ndarray:
    """G(iν) = ∫ e^(iντ) G(τ) dτ for ν > 0, from equally spaced points that include 0 and β.

    The jumps of G, G′ and G″ at τ = 0 make the tail c₁/iν + c₂/(iν)² + c₃/(iν)³. Polynomials with those jumps are
    transformed exactly, and the smooth rest by the trapezoidal rule. A propagator has c₁ = 1.
    """
    steps = len(values) - 1
    if steps < 48:
        raise InputError(f"{what} has {len(values)} points in τ, which is too few for a Fourier transform")
    G, tau = values.real, np.linspace(0, beta, steps + 1)
    ends = [Polynomial.fit(tau[:_END_POINTS], part[:_END_POINTS], 4) for part in (G, G[::-1])]
    jump, noise = G[:2].mean() + G[-2:].mean(), max(np.std(np.diff(part[:_END_POINTS], 2)) for part in (G, G[::-1]))
    if is_propagator and abs(jump + 1) > 0.3 + 2 * noise:
        raise InputError(f"{what} has G(0) + G(β) = {jump:.3g} in place of −1, so it is not G = −⟨c c̄⟩")
    c2, c3 = ends[0].deriv()(0) - ends[1].deriv()(0), -ends[0].deriv(2)(0) - ends[1].deriv(2)(0)
    c1 = 1.0 if is_propagator else -G[0] - G[-1]
    rest = G + c1 / 2 - c2 * (2 * tau - beta) / 4 - c3 * tau * (beta - tau) / 4
    rest[0] = (rest[0] - rest[-1]) / 2
    count = min(steps // 6, _MOST_FREQUENCIES)
    z = 1j * fermionic(np.arange(count), beta)
    return beta * np.fft.ifft(rest[:-1] * np.exp(1j * np.pi * tau[:-1] / beta))[:count] + c1 / z + c2 / z**2 + c3 / z**3


def from_legendre(coefficients: np.ndarray) -> np.ndarray:
    """G(iν_k) = Σ_l (−1)^k i^(l+1) √(2l + 1) j_l((2k + 1)π/2) G_l for ν > 0."""
    k, order = np.arange(_MOST_FREQUENCIES // 4)[:, None], np.arange(len(coefficients))
    kernel = (-1.0) ** k * 1j ** (order + 1) * np.sqrt(2 * order + 1) * spherical_jn(order, (2 * k + 1) * np.pi / 2)
    return kernel @ coefficients


def from_dlr(values: np.ndarray, beta: float, poles: np.ndarray, nodes: np.ndarray | None) -> np.ndarray:
    """G(iν) = Σ_l c_l / (iν − ε_l) for ν > 0, where `poles` are βε_l.

    `values` are the c_l, or G at the Matsubara indices `nodes`, or G at τ/β = `nodes`, which wrap round if negative.
    """

    def at(k: np.ndarray) -> np.ndarray:
        return 1 / (1j * fermionic(k[:, None], beta) - poles / beta)

    if nodes is not None:
        in_time = -np.exp(-np.outer(nodes % 1, poles) - np.logaddexp(0, -poles))
        values = np.linalg.lstsq(at(nodes) if nodes.dtype.kind in "iu" else in_time, values, rcond=1e-15)[0]
    return at(np.arange(np.clip(2 * int(np.abs(poles).max()), 128, _MOST_FREQUENCIES))) @ values
