"""The Hubbard model on a periodic cluster of the square lattice, and its exact diagonalisation.

H = Σ_k ε_k n_kσ + U Σ_i (n↑ − ½)(n↓ − ½) − δμ Σ n, with ε_k = −2 (cos kx + cos ky) − 4 t′ cos kx cos ky.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

STARS = {"sigma_antinode": (-1.0, 1.0), "sigma_node": (0.0, 0.0)}  # the sorted cos kx and cos ky


class Cluster(NamedTuple):
    """N sites and the N momenta that the boundary allows, each over (N, 2). (π, π) must be among them."""

    sites: np.ndarray
    momenta: np.ndarray


def square(L: int) -> Cluster:
    sites = np.array(list(itertools.product(range(L), repeat=2)))
    return Cluster(sites, 2 * np.pi / L * sites)


def ring(N: int) -> Cluster:
    """Sites with equal x + y modulo N are one site, so the momenta lie on the zone's diagonal."""
    return Cluster(np.outer(np.arange(N), [1, 0]), 2 * np.pi / N * np.outer(np.arange(N), [1, 1]))


class Hubbard(NamedTuple):
    cluster: Cluster
    U: float
    beta: float
    tp: float = 0.0
    dmu: float = 0.0

    @property
    def energies(self) -> np.ndarray:
        """ξ_k = ε_k − δμ."""
        x, y = np.cos(self.cluster.momenta).T
        return -2 * (x + y) - 4 * self.tp * x * y - self.dmu

    @property
    def staggering(self) -> np.ndarray:
        """e^{iq·r} at q = (π, π)."""
        return (-1.0) ** self.cluster.sites.sum(axis=1)

    @property
    def bonds(self) -> np.ndarray:
        """The weights over (site, site) of a mean over nearest neighbours."""
        return self.in_real_space(np.cos(self.cluster.momenta).mean(axis=1)) / len(self.cluster.sites)

    @property
    def stars(self) -> dict[str, np.ndarray]:
        """For the antinode and the node, if the cluster has them: a mask of their images under the point group."""
        cosines = np.sort(np.cos(self.cluster.momenta), axis=1)
        masks = {name: np.isclose(cosines, star).all(axis=1) for name, star in STARS.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def in_real_space(self, f: np.ndarray) -> np.ndarray:
        """f_ij = (1/N) Σ_k e^{ik·(i − j)} f_k, for an f that is even in k."""
        waves = np.exp(1j * self.cluster.sites @ self.cluster.momenta.T)
        return ((waves * f) @ waves.conj().T).real / len(waves)


def annihilators(modes: int) -> np.ndarray:
    """Jordan and Wigner's matrices, over (mode, state, state)."""
    parity, lower, one = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2)
    return np.array([functools.reduce(np.kron, [parity] * i + [lower] + [one] * (modes - i - 1)) for i in range(modes)])


def diagonalised(model: Hubbard) -> dict[str, float]:
    """What the Monte Carlo measures, from Lehmann sums in the whole Fock space. That limits it to four sites.

    G(k, iν) = (1/Z) Σ_ab |⟨a|c_k|b⟩|² (e^{−βE_a} + e^{−βE_b}) / (iν + E_a − E_b), and with M = Σ_i e^{iq·i} m_i,
    χ_m = (1/2NZ) Σ_ab |⟨a|M|b⟩|² (e^{−βE_a} − e^{−βE_b}) / (E_b − E_a).
    """
    N, beta = len(model.cluster.sites), model.beta
    c = annihilators(2 * N).reshape(2, N, 4**N, 4**N)
    up, down = (c**2).sum(axis=2)  # the diagonals of n_iσ
    hopping = np.einsum("ij,siab,sjac->bc", model.in_real_space(model.energies), c, c, optimize=True)
    E, states = np.linalg.eigh(hopping + np.diag(model.U * ((up - 0.5) * (down - 0.5)).sum(axis=0)))
    p = np.exp(-beta * (E - E[0]))
    p /= p.sum()
    gaps, occupation = E[:, None] - E, states**2 @ p

    M = states.T * (model.staggering @ (up - down)) @ states
    found = {
        "density": (up + down).mean(axis=0) @ occupation / 2,
        "double_occupancy": (up * down).mean(axis=0) @ occupation,
        "neighbours": np.einsum("ij,ia,ja,a", model.bonds, up - down, up - down, occupation) / 2,
        "kinetic_energy": np.sum(states * (hopping @ states) * p) / N + model.dmu * (up + down).mean(0) @ occupation,
        "chi_m": np.sum(M**2 * beta * np.maximum(p[:, None], p) * exprel(-beta * np.abs(gaps))) / (2 * N),
    }
    nu = np.pi / beta
    for name, star in model.stars.items():
        wave = np.exp(-1j * model.cluster.sites @ model.cluster.momenta[star][0]) / np.sqrt(N)
        c_k = states.T @ np.tensordot(wave, c[0], 1) @ states
        G = np.sum(np.abs(c_k) ** 2 * (p[:, None] + p) / (1j * nu + gaps))
        found[name] = nu - (1 / G).imag
    return {name: float(value) for name, value in found.items()}
