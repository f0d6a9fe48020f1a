"""Exact diagonalisation of a small Hubbard cluster, H = Σ h_ij c†_i c_j + Σ U_i n_i↑ n_i↓ − μN. It uses no bepjax."""

from functools import reduce

import numpy as np


class Cluster:
    def __init__(self, h, U, mu, beta):
        N, self.beta = len(h), beta
        lower, parity = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
        c = [reduce(np.kron, [parity] * i + [lower] + [np.eye(2)] * (2 * N - i - 1)) for i in range(2 * N)]
        c = np.reshape(c, (2, N, 4**N, 4**N))
        n = c.mT @ c
        H = sum(h[i, j] * (c[:, i].mT @ c[:, j]).sum(axis=0) for i, j in np.ndindex(N, N))
        H = H + np.tensordot(U * np.ones(N), n[0] * n[1], 1)
        self.levels, vectors = np.linalg.eigh(H - mu * n.sum(axis=(0, 1)))
        self.log_Z = np.logaddexp.reduce(-beta * self.levels)
        self.weights = np.exp(-beta * self.levels - self.log_Z)
        self.c, self.n, H = (vectors.conj().T @ each @ vectors for each in (c, n, H))
        self.energy, self.densities = self.mean(H), self.mean(self.n[0])
        self.double_occupancies = self.mean(self.n[0] @ self.n[1])
        self.entropy = self.log_Z + beta * self.weights @ self.levels

    def mean(self, operators):
        return np.einsum("...mm,m->...", operators, self.weights).real

    def G(self, k):
        gaps = 1j * np.pi * (2 * k + 1) / self.beta + self.levels[:, None] - self.levels
        return np.tensordot(
            self.c[0] * (self.weights[:, None] + self.weights) / gaps, self.c[0].conj(), ((1, 2), (1, 2))
        )

    def _operators(self, channel):
        if channel == "s":
            return self.c[1] @ self.c[0]
        operators = self.n[0] + (1 if channel == "c" else -1) * self.n[1]
        return operators - self.mean(operators)[:, None, None] * np.eye(len(self.levels))

    def susceptibility(self, channel, m=0):
        """½ ∫ dτ exp(iωτ) ⟨O_i(τ) O†_j⟩"""
        gaps, operators = self.levels - self.levels[:, None] - 2j * np.pi * m / self.beta, self._operators(channel)
        is_zero, w = np.abs(gaps) < 1e-9, self.weights
        kernel = np.where(is_zero, self.beta * w, (w[:, None] - w) / np.where(is_zero, 1, gaps))
        return np.tensordot(operators * kernel, operators.conj(), ((1, 2), (1, 2))) / 2

    def correlation(self, channel):
        operators = self._operators(channel)
        return np.tensordot(operators * self.weights[:, None], operators.conj(), ((1, 2), (1, 2))).real / 2
