"""The Hubbard atom and its exact solution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...matsubara.indices import Index, aligned, bosonic, fermionic, span, take
from ...runtime import array_module, parameter
from .solved import SolvedModel, particle_hole_F


class HubbardAtom(SolvedModel):
    """H = U n↑n↓ − μ (n↑ + n↓) with μ = U/2 + dmu, at the inverse temperature beta.

    It has the exact `G(k)`, `sigma(k)`, `W(m)`, `hedin(m, k)`, `F(m, k, k′)` and `lambda_U(m, k, k′)`, at integers or
    arrays of them with ν = (2k + 1)πT and ω = 2mπT, and the exact `density` and `double_occupancy`.

    >>> print(f"{bj.HubbardAtom(U=5.0).double_occupancy:.4f}")
    0.0379
    """

    closed_form = True

    def __init__(self, U: ArrayLike, dmu: ArrayLike = 0.0, beta: ArrayLike = 1.0) -> None:
        self.U = parameter("U", U)
        self.dmu = parameter("dmu", dmu)
        self.beta = parameter("beta", beta)

    @property
    def _probabilities(self) -> Array:
        """The probabilities of the states 0, ↑, ↓ and ↑↓."""
        exponents = self.beta * jnp.stack([-self.dmu, self.U / 2, self.U / 2, self.dmu])
        weights = jnp.exp(exponents - jax.lax.stop_gradient(exponents.real.max()))
        return weights / weights.sum()

    @property
    def density(self) -> Array:
        """n, per spin."""
        return self._probabilities[1] + self._probabilities[3]

    @property
    def _holes(self) -> Array:
        """1 − n, without cancellation."""
        return self._probabilities[0] + self._probabilities[1]

    @property
    def double_occupancy(self) -> Array:
        """⟨n↑n↓⟩"""
        return self._probabilities[3]

    def dmu_at(self, density: Array) -> Array:
        """Solve sinh βδμ = x (cosh βδμ + exp βU/2) with x = 2n − 1, which is a quadratic equation for exp βδμ."""
        xp = array_module(self, density)
        x, half = 2 * xp.asarray(density) - 1, self.beta * self.U / 2
        return (xp.arctanh(x) + xp.arcsinh(x * xp.exp(half) / xp.sqrt(1 - x**2))) / self.beta

    def G0_inverse(self, k: Index) -> Array:
        return 1j * fermionic(k, self.beta) + self.dmu

    def _coupling(self) -> float:
        return 0.0

    def _pole(self, k: Index) -> Array:
        """1 / (iν + μ − U (1 − n))"""
        return 1 / (self.G0_inverse(k) + self.sigma_hartree())

    def sigma(self, k: Index) -> Array:
        """Σ̃ = U² n (1 − n) / (iν + μ − U (1 − n))"""
        return self.U**2 * self.density * self._holes * self._pole(k)

    def susceptibility(self, m: Index) -> Array:
        """χ_r = W̃_r / U_r² for r = c, m, s."""
        empty, single, _, double = self._probabilities
        static = jnp.asarray(m) == 0
        charge = self.beta * (single * (empty + double) + 2 * empty * double) * static
        dynamic_pair = (double - empty) / (2j * bosonic(jnp.where(static, 1, m), self.beta) + 4 * self.dmu)
        static_pair = self.beta * (empty + double) * _tanh_over_argument(self.beta * self.dmu) / 4
        return jnp.stack([charge, self.beta * single * static, jnp.where(static, static_pair, dynamic_pair)])

    def W_tilde(self, m: Index) -> Array:
        charge, magnetic, pair = self.susceptibility(m)
        return self.U**2 * jnp.stack([charge, magnetic, 4 * pair])

    def hedin(self, m: Index, k: Index) -> Array:
        """Evaluate the paper's closed forms of λ_r, with W_r = U_r (1 + U_r χ_r) cancelled so that U = 0 is regular."""
        m, k = aligned(m, k)
        U, n, holes = self.U, self.density, self._holes
        chi_c, chi_m, chi_s = self.susceptibility(m)
        incoming, outgoing, opposite = self._pole(k), self._pole(k + m), self._pole(-k - 1)
        first, second = (holes - n) * incoming, n * holes * incoming * outgoing
        charge = (-chi_c * first + (1 + U * chi_c) * second) / (1 - U * chi_c)
        magnetic = (chi_m * first + (1 - U * chi_m) * second) / (1 + U * chi_m)
        singlet = -2 * chi_s * holes * (opposite + outgoing) - (1 + 2 * U * chi_s) * holes**2 * opposite * outgoing
        return 1 + U**2 * jnp.stack([charge, magnetic, singlet / (1 - 2 * U * chi_s)])

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        return particle_hole_F(self._F_up_down, m, k, q)

    def _F_up_down(self, k1: Index, k2: Index, k3: Index, k4: Index) -> Array:
        """⟨c↑(ν₁) c↓(ν₂) c̄↓(ν₃) c̄↑(ν₄)⟩, connected and divided by its four G."""
        U, n = self.U, self.density
        empty, single = self._probabilities[:2]
        transfers = k2 - k3, k3 - k1, k1 + k2 + 1
        fermions, bosons = span(k1, k2, k3, k4), span(*transfers)
        # x = 1/(iν + μ) and y = 1/(iν + μ − U). The barrier keeps these tables from being recomputed at every point.
        G0_inverse, (W_c, W_m, W_s) = self.G0_inverse(fermions), self.W_tilde(bosons)
        tables = jax.lax.optimization_barrier(
            [
                jnp.stack([1 / (G0_inverse + U / 2), 1 / (G0_inverse - U / 2), 1 / self.G(fermions)]),
                jnp.concatenate([W_c - W_m, W_m, W_s]),
            ]
        )
        (x1, x2, x3, x4), (y1, y2, y3, y4), G_inverse = take(tables[0], np.stack([k1, k2, k3, k4]) - fermions[0])
        W_crossed, W_direct, W_pair = take(
            tables[1], np.stack([m - bosons[0] + i * len(bosons) for i, m in enumerate(transfers)])
        )
        connected = (
            W_crossed / 2 * x1 * x2 * y3 * y4
            + (W_pair / 2 + U * (1 - 2 * n)) * y1 * y2 * y3 * y4
            + y1 * x3 * x4 * y4 * (U**3 * n * x1 * y3 - W_direct)
            - U * empty * (x1 * x2 * x3 * y4 + y1 * y2 * y3 * x4)
            - U * single * (x1 * y2 * y3 * y4 + y1 * x2 * x3 * x4)
            - U**3 * x1 * y1 * x4 * y4 * (empty * x2 * y2 + (1 - empty) * x3 * y3)
        )
        return connected * math.prod(G_inverse)


def _tanh_over_argument(x: Array) -> Array:
    """tanh(x)/x, with the right derivatives at x = 0."""
    small = jnp.abs(x) < 0.05
    series = jnp.polyval(
        np.array([-1382 / 155925, 62 / 2835, -17 / 315, 2 / 15, -1 / 3, 1]), jnp.where(small, x, 0) ** 2
    )
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.tanh(safe) / safe)
