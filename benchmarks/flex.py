"""FLEX beside plain damped solvers on the compact basis of sparse-ir, which must be installed.

One band has U = 4 and n = 0.425. With --orbitals, three t₂g orbitals on a square lattice have U = 2.5, J = 0.4 and four
electrons, and no static Σ. The plain solvers use the whole zone, and adapt μ in every step.
"""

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
    problem = bj.Problem(bj.SquareLattice(U, beta, L, density=DENSITY), "flex")
    solution = bj.solve(problem, tol=TOLERANCE)
    values = solution.summary()
    largest = float(solution.susceptibility("m").real.max())
    return values["dmu"] - values["sigma_hartree"].real, largest, values["sigma_antinode"]


def three_orbitals(beta: float, L: int) -> bj.Lattice:
    mixed = np.array([[0, 0.1, 0], [0.1, 0, 0], [0, 0, 0]])
    table = {(0, 0): np.diag([0, 0, -0.1]), (1, 0): -np.diag([1, 0.1, 0.8]), (0, 1): -np.diag([0.1, 1, 0.8])}
    table |= {(1, sign): sign * mixed - np.diag([0, 0, 0.3]) for sign in (1, -1)}
    return bj.Lattice(table, 2.5, beta, L, atoms=[0] * 3, J=0.4, electrons=4, hartree_fock=False)


def orbitals_on_sparse_ir(beta: float, L: int) -> tuple[float, float, complex]:
    """μ, the largest χ_m and the mean local Σ(πT). Only H(k) comes from bepjax."""
    bases, eye = sparse_ir.FiniteTempBasisSet(beta, 20.0, eps=1e-9), np.eye(3)
    times, fermions, bosons = bases.smpl_tau_f, bases.smpl_wn_f, bases.smpl_wn_b
    parity = (-1.0) ** np.arange(bases.basis_f.size).reshape(-1, 1, 1, 1, 1)
    H = three_orbitals(beta, L).hamiltonian_at(2 * np.pi / L * np.moveaxis(np.indices((L, L)), 0, -1))
    free = 1j * np.pi / beta * bases.wn_f.reshape(-1, 1, 1, 1, 1) * eye - H
    v = sum(x * np.einsum(f"{pairs}->abcd", eye, eye) for x, pairs in ((1.7, "ac,bd"), (0.4, "ad,bc"), (0.4, "ab,cd")))
    magnetic = v.transpose(0, 3, 1, 2).reshape(9, 9)
    charge, occupation = 2 * v.transpose(0, 2, 1, 3).reshape(9, 9) - magnetic, -bases.basis_f.u(beta)

    sigma, mu = np.zeros(free.shape, complex), 1.0
    for _ in range(2000):
        G = np.linalg.inv(free + mu * eye - sigma)
        missing = 2 - occupation @ fermions.fit(np.einsum("nxyaa->n", G) / L**2).real
        coefficients = fermions.fit(G)
        forth = times.evaluate(fft.fft2(coefficients, axes=(1, 2))) / L**2
        back = times.evaluate(fft.ifft2(parity * coefficients, axes=(1, 2)))
        P = np.einsum("txycb,txyda->txyacbd", forth, back).reshape(-1, L, L, 9, 9)
        P = bosons.evaluate(bases.smpl_tau_b.fit(fft.ifft2(P, axes=(1, 2), norm="forward")))
        share = min(1, 0.99 / np.linalg.eigvals(P[bases.wn_b == 0] @ magnetic).real.max())
        U_m, U_c = share * magnetic, share * charge
        chi_m, chi_c = (np.linalg.solve(np.eye(9) - P @ U, P) for U in (U_m, -U_c))
        W = 1.5 * U_m @ (chi_m - P / 2) @ U_m + 0.5 * U_c @ (chi_c - P / 2) @ U_c
        W = fft.fft2(bases.smpl_tau_b.evaluate(bosons.fit(W)), axes=(1, 2)).reshape(-1, L, L, 3, 3, 3, 3)
        product = fft.ifft2(np.einsum("txyacde,txycd->txyae", W, forth), axes=(1, 2))
        change = fermions.evaluate(times.fit(product)) - sigma
        if share == 1 and max(np.abs(change).max(), abs(missing)) < TOLERANCE:
            largest = np.linalg.eigvalsh(chi_m[bases.wn_b == 0][..., ::4, ::4]).max()
            return mu, largest, np.einsum("nxyaa->", sigma[bases.wn_f == 1]) / (3 * L**2)
        sigma, mu = sigma + 0.5 * change, mu + missing
    raise RuntimeError("the solver on sparse-ir did not converge")


def orbitals_with_bepjax(beta: float, L: int) -> tuple[float, float, complex]:
    values = bj.solve(bj.Problem(three_orbitals(beta, L), "flex"), tol=TOLERANCE).summary()
    return values["mu"], values["chi_m_max"], values["sigma"]


def compared(beta: float, L: int, orbitals: bool) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    own, plain = (orbitals_with_bepjax, orbitals_on_sparse_ir) if orbitals else (with_bepjax, on_sparse_ir)
    (_, first), *_, (ours, second) = (timed(lambda: own(beta, L)) for _ in range(3))
    theirs, reference = timed(lambda: plain(beta, L))
    return reference, first, second, reference / second, float(np.abs(np.divide(ours, theirs) - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("T", nargs="*", type=float, default=[0.1, 0.025])
    parser.add_argument("--L", type=int)
    parser.add_argument("--orbitals", action="store_true")
    options = parser.parse_args()
    header("T", "sparse-ir s", "bepjax, first s", "compiled s", "speed-up", "largest relative difference")
    for T in options.T:
        row(T, *in_new_process(compared, 1 / T, options.L or (24 if options.orbitals else 64), options.orbitals))


if __name__ == "__main__":
    main()
