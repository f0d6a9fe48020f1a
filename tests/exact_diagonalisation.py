"""Correlators of an impurity with a few bath levels, from its Hamiltonian alone. It uses nothing from bepjax."""

import functools
import itertools

import numpy as np
from scipy.linalg import expm


class Impurity:
    def __init__(self, U, dmu, beta, levels=(), couplings=()):
        modes = 2 + 2 * len(levels)
        lower, parity = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
        c = [functools.reduce(np.kron, [parity] * i + [lower] + [np.eye(2)] * (modes - i - 1)) for i in range(modes)]
        self.U, self.beta, self.up, self.down = U, beta, c[0], c[1]
        self.dmu, self.levels, self.couplings = dmu, np.array(levels), np.array(couplings)
        self.n_up, self.n_down = c[0].T @ c[0], c[1].T @ c[1]
        H = U * self.n_up @ self.n_down - (U / 2 + dmu) * (self.n_up + self.n_down)
        for site, (level, coupling) in enumerate(zip(levels, couplings, strict=True), start=1):
            for spin in (0, 1):
                bath = c[2 * site + spin]
                H = H + level * bath.T @ bath + coupling * (bath.T @ c[spin] + c[spin].T @ bath)
        self.H = H - np.linalg.eigvalsh(H)[0] * np.eye(len(H))
        self.Z = np.trace(expm(-beta * self.H))

    def mean(self, operator):
        return np.trace(expm(-self.beta * self.H) @ operator) / self.Z

    def correlator(self, operators, frequencies, fermions=True):
        """∫ exp(i Σ w τ) ⟨T A(τ₁) B(τ₂) … Z(0)⟩, with w in units of πT.

        The integral over one ordering of the times is a corner of the exponential of a block-bidiagonal matrix.
        """
        *moving, last = operators
        size, count, total = len(self.H), len(moving), 0
        for order in itertools.permutations(range(count)):
            shifts = np.cumsum([0, *(frequencies[i] for i in order)]) * np.pi / self.beta
            generator = np.kron(np.diag(1j * shifts), np.eye(size)) - np.kron(np.eye(count + 1), self.H)
            for position, i in enumerate(order):
                generator[position * size : (position + 1) * size, (position + 1) * size : (position + 2) * size] = (
                    moving[i]
                )
            sign = np.linalg.det(np.eye(count)[list(order)]) if fermions else 1
            total += sign * np.trace(expm(self.beta * generator)[:size, -size:] @ last)
        return total / self.Z

    def G(self, nu):
        return -self.correlator([self.up, self.up.T], [nu])

    def sigma_hartree(self):
        return self.U * (self.mean(self.n_up) - 0.5)

    def sigma(self, nu):
        """Σ̃, which is Σ without its Hartree part."""
        z = 1j * np.pi * nu / self.beta
        return z + self.dmu - np.sum(self.couplings**2 / (z - self.levels)) - 1 / self.G(nu) - self.sigma_hartree()

    def screening(self, omega):
        """W_r / U_r = 1 + U_r χ_r"""
        pair, chi = self.down @ self.up, []
        for density in (self.n_up + self.n_down, self.n_up - self.n_down):
            chi.append(
                self.correlator([density, density], [omega]) - self.beta * (omega == 0) * self.mean(density) ** 2
            )
        chi.append(self.correlator([pair, pair.T], [omega]))
        return 1 + self.U * np.array([-1, 1, -2]) * np.array(chi) / 2

    def W(self, omega):
        return self.U * np.array([-1, 1, -2]) * self.screening(omega)

    def hedin(self, omega, nu):
        legs = []
        for density in (self.n_up + self.n_down, self.n_up - self.n_down):
            full = self.correlator([self.up, self.up.T, density], [nu + omega, -nu])
            legs.append((full + self.beta * (omega == 0) * self.G(nu) * self.mean(density)) / self.G(nu))
        legs.append(self.correlator([self.up, self.down, self.down.T @ self.up.T], [-nu, nu + omega]) / self.G(-nu))
        return np.array(legs) / self.G(nu + omega) / self.screening(omega)

    def _amputated(self, out1, out2, in1, in2):
        """F↑↓↑↓ and F↑↓↓↑, with the frequencies in the paper's order (1′, 2′, 1, 2)."""
        legs = np.prod([self.G(nu) for nu in (out1, out2, in1, in2)])
        free = self.beta * self.G(in1) * self.G(in2)
        direct = self.correlator([self.up, self.down, self.down.T, self.up.T], [in1, in2, -out2]) - free * (in1 == out1)
        crossed = self.correlator([self.up, self.down, self.up.T, self.down.T], [in1, in2, -out2]) + free * (
            in1 == out2
        )
        return direct / legs, crossed / legs

    def F(self, omega, nu, nu2):
        ph_direct, ph_crossed = self._amputated(nu2 + omega, nu, nu2, nu + omega)
        pp_direct, pp_crossed = self._amputated(-nu, nu + omega, -nu2, nu2 + omega)
        return np.array([2 * ph_direct + ph_crossed, ph_crossed, pp_direct - pp_crossed, pp_direct + pp_crossed])
