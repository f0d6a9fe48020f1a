"""FLEX beside a plain solver on the compact basis of sparse-ir, which must be installed. U = 4, n = 0.425."""

import argparse
import warnings

import numpy as np
import sparse_ir
from scipy import fft, optimize

import bepjax as bj

from .common import header, in_new_process, row, timed

U, DENSITY, TOLERANCE = 4.0, 0.425, 1e-8


def on_sparse_ir(beta: float, L: int) -> tuple[float, float, complex]:
    """δμ − Σ_H, the largest χ_m and the antinodal Σ̃(πT), by damped iteration on the whole zone."""
    bases = sparse_ir.FiniteTempBasisSet(beta, 20.0, eps=1e-9)
    times, fermions, bosons = bases.smpl_tau_f, bases.smpl_wn_f, bases.smpl_wn_b
    parity = (-1.0) ** np.arange(bases.basis_f.size)[:, None, None]  # of each basis function under τ ↦ β − τ
    cosine = np.cos(2 * np.pi * np.arange(L) / L)
    free = 1j * np.pi / beta * bases.wn_f[:, None, None] + 2 * (cosine[:, None] + cosine)
    occupation = -bases.basis_f.u(beta)

    def excess(mu: float, sigma: np.ndarray) -> float:
        return occupation @ fermions.fit(np.mean(1 / (free + mu - sigma), axis=(1, 2))).real - DENSITY

    sigma = np.zeros(free.shape, complex)
    for _ in range(2000):
        mu = optimize.brentq(excess, -8, 8, args=(sigma,), xtol=1e-12)
        coefficients = fft.ifft2(fermions.fit(1 / (free + mu - sigma)))
        G = times.evaluate(coefficients)
        P = bosons.evaluate(bases.smpl_tau_b.fit(fft.fft2(G * times.evaluate(parity * coefficients))))
        coupling = min(U, (1 - 0.1 / beta) / np.abs(P).max())  # until Σ has grown, the full U lies beyond the pole
        magnetic = P / (1 - coupling * P)
        exchange = coupling**2 * (1.5 * magnetic + 0.5 * P / (1 + coupling * P) - P)
        product = fft.ifft2(bases.smpl_tau_b.evaluate(bosons.fit(exchange))) * G
        change = fermions.evaluate(times.fit(fft.fft2(product))) - sigma
        if coupling == U and np.abs(change).max() < TOLERANCE:
            return mu, magnetic.real.max(), sigma[bases.wn_f == 1][0, L // 2, 0]
        sigma += 0.2 * change
    raise RuntimeError("the solver on sparse-ir did not converge")


def with_bepjax(beta: float, L: int) -> tuple[float, float, complex]:
    problem = bj.Problem(bj.SquareLattice(U, beta, L, density=DENSITY), "trilex", self_energy="flex")
    solution = bj.solve(problem, tol=TOLERANCE)
    values = solution.summary()
    largest = float(solution.susceptibility("m").real.max())
    return values["dmu"] - values["sigma_hartree"].real, largest, values["sigma_antinode"]


def compared(beta: float, L: int) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    (_, first), (ours, second) = (timed(lambda: with_bepjax(beta, L)) for _ in range(2))
    theirs, reference = timed(lambda: on_sparse_ir(beta, L))
    return reference, first, second, reference / second, float(np.abs(np.divide(ours, theirs) - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("T", nargs="*", type=float, default=[0.1, 0.025])
    parser.add_argument("--L", type=int, default=64)
    options = parser.parse_args()
    header("T", "sparse-ir s", "bepjax, first s", "compiled s", "speed-up", "largest relative difference")
    for T in options.T:
        row(T, *in_new_process(compared, 1 / T, options.L))


if __name__ == "__main__":
    main()
