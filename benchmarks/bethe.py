"""DMFT for the half-filled Bethe lattice of half width 1, by iterated perturbation theory, in plain NumPy and SciPy.

    1/G₀(iν) = iν − G(iν)/4,     Σ(τ) = U² G₀(τ)³,     1/G = 1/G₀ − Σ

The state is Im G on the positive frequencies. At the default U and β there is a metal, an insulator, and between them
the unstable branch of the Mott transition.
"""

import numpy as np
from scipy.fft import dst
from scipy.optimize import fsolve

U, BETA, SIZE = 2.6, 50.0, 512
NU = (2 * np.arange(SIZE) + 1) * np.pi / BETA


def dmft_step(G: np.ndarray) -> np.ndarray:
    """The sine transforms lead to the midpoints of (0, β/2) and back. Each leaves out the 1/iν tail."""
    G0 = -1 / (NU - G / 4)
    G0_tau = dst(G0 + 1 / NU, type=4) / BETA - 0.5
    sigma = U**2 * (BETA / (2 * SIZE) * dst(G0_tau**3 + 1 / 8, type=4) - 1 / (4 * NU))
    return -1 / (NU - G / 4 - sigma)


def iterated(G: np.ndarray, steps: int = 400) -> np.ndarray:
    for _ in range(steps):
        G = dmft_step(G)
    return G


def metal() -> np.ndarray:
    return iterated(2 * (NU - np.sqrt(NU**2 + 1)))


def insulator() -> np.ndarray:
    return iterated(-NU / (NU**2 + U**2 / 4))


def unstable() -> np.ndarray:
    """The judge. It lies on the border between the two basins, which bisection finds. MINPACK then converges it."""
    ends = low, high = insulator(), metal()
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if iterated(middle, 200)[0] > 1.1 * ends[0][0] else (low, middle)
    return fsolve(lambda G: dmft_step(G) - G, iterated(low, 20), xtol=1e-13)
