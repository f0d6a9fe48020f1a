"""From the two-particle Green's function G₂ to the full vertex F."""

import numpy as np

from ...matsubara.axes import Axis, index_mesh
from ...runtime import InputError


def in_channels(by_spin: np.ndarray) -> np.ndarray:
    """X_c,m = X_↑↑ ± X_↑↓"""
    return np.stack([by_spin[0] + by_spin[1], by_spin[0] - by_spin[1]])


def from_abba(by_spin: np.ndarray) -> np.ndarray:
    """Change the block order from ABBA, whose second component is the spin flip ↑↑ − ↑↓, to (↑↑, ↑↓)."""
    return np.stack([by_spin[0], by_spin[0] - by_spin[1]])


def from_particle_particle(G2: np.ndarray) -> np.ndarray:
    """G₂(ω, ν, ν′) = G₂,pp(ω + ν + ν′, ν, ν′)"""
    reach = G2.shape[1] // 2
    half = max(min(min(G2.shape[2:]) // 2, (3 * reach + 7) // 8), 1)
    m, k, q = np.ix_(Axis(2 * max(reach - 2 * half + 1, 0) + 1).indices, *[Axis(2 * half).indices] * 2)
    nu, nu_prime = map(Axis, G2.shape[2:])
    return G2[:, np.clip(m + k + q + 1 + reach, 0, 2 * reach), nu.position(k), nu_prime.position(q)]


def legs_and_disconnected(shape: tuple[int, ...], G: np.ndarray, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the two terms of  G₂ = G G F G G + (2β δ_ω δ_rc G(ν) G(ν′) − β δ_νν′ G(ν) G(ν + ω)),  for r = c, m."""
    if len(G) < shape[2] + shape[1] - 1:
        raise InputError(f"G has {len(G)} frequencies, and G2 needs {shape[2] + shape[1] - 1} to be amputated")
    m, k = Axis(shape[1]).indices[:, None], Axis.of(G).position(Axis(shape[2]).indices)
    pair = G[k] * G[k + m]
    exchange = -beta * pair[:, :, None] * np.eye(len(k))
    direct = 2 * beta * (m == 0)[:, :, None] * np.outer(G[k], G[k])
    return pair[:, :, None] * pair[:, None, :], np.stack([direct + exchange, exchange])


def amputated(G2: np.ndarray, G: np.ndarray, beta: float) -> np.ndarray:
    legs, disconnected = legs_and_disconnected(G2.shape, G, beta)
    return (G2 - disconnected) / legs


def other_readings(G2: np.ndarray, G: np.ndarray, beta: float) -> dict[str, np.ndarray]:
    """Return G₂ in the channels (c, m), supposing that it was saved in each of the other forms that solvers use."""
    disconnected = legs_and_disconnected(G2.shape, G, beta)[1]
    return {
        "G2 has its blocks in the other order (ABBA and not AABB)": in_channels(from_abba(in_channels(G2) / 2)),
        "G2 is the connected part only": G2 + disconnected,
        "G2 is a susceptibility, without the term β δ_ω G G": G2 + (disconnected - disconnected[1]),
    }


def likeliest_reading(G2: np.ndarray, G: np.ndarray, beta: float, notes: list[str]) -> np.ndarray:
    """Choose the form of G₂. At ω = 0 or ν = ν′ a wrong disconnected part leaves G G, which outlasts G G F G G."""
    m, k, q = index_mesh(G2)
    disconnected, noise = legs_and_disconnected(G2.shape, G, beta)[1], np.std(G2 - G2.swapaxes(2, 3)) / 2

    def size(reading: np.ndarray) -> float:
        left = np.abs(reading - disconnected).mean(axis=0)[(m == 0) | (k == q)]
        return float(np.exp(np.log(left + noise + 1e-300).mean()))

    form, best = min(other_readings(G2, G, beta).items(), key=lambda item: size(item[1]))
    if 1.2 * size(best) > size(G2):
        return G2
    notes.append(f"{form}, as its disconnected part shows; that was undone")
    return best
