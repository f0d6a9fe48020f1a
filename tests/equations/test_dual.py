"""Dual fermions against perturbation theory, exact diagonalisation and Monte Carlo, and in each kind of study."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import accuracy, determinant_runs
from benchmarks.common import in_new_process, peak_gigabytes
from bepjax.cli import main

from ..cluster import Cluster
from ..helpers import perturbed, residual

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
both = pytest.mark.parametrize("scheme", ["dual-ladder", "dual-parquet"])


def chain_round_an_atom(t, scheme="dual-ladder", U=3.0, dmu=0.7):
    return bj.Problem(bj.Lattice.chain(U, 1.0, 4, t=t, dmu=dmu), scheme, bj.HubbardAtom(U, dmu), bj.Box(8))


def square(scheme, U=3.0, **filling):
    """Two bath sites are enough to compare one solve with another."""
    lattice = bj.SquareLattice(U, 1.5, 4, **filling)
    return bj.Problem(lattice, scheme, bj.dmft(lattice, 2), bj.Box(6))


def lowest(values):
    return np.asarray(values)[..., values.shape[-1] // 2]


@pytest.mark.parametrize("scheme", ["dual-ladder", pytest.param("dual-parquet", marks=slow)])
def test_without_hopping_it_is_the_atom_and_then_right_to_second_order_in_t(scheme):
    """The judge is the exact diagonalisation of four sites, whose hopping is 2 in its own units."""
    atom = bj.solve(chain_round_an_atom(0.0, scheme))
    weights = np.exp([0, 0.7 + 1.5, 0.7 + 1.5, 2 * 0.7])  # of the empty, singly and doubly occupied states
    exact = (weights[1] + weights[3]) / weights.sum(), weights[3] / weights.sum(), weights[1] / weights.sum()
    assert_allclose((atom.density, atom.double_occupancy, *lowest(atom.susceptibility("m"))[:1]), exact, atol=2e-5)

    def numbers(solution):
        return np.array([lowest(solution.self_energy)[1].imag, solution.density, solution.double_occupancy])

    def by_diagonalisation(t):
        exact = Cluster(-t * (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)), 3.0, 2.2, 1.0)
        sigma = np.pi - (1 / np.fft.fft(exact.G(0)[0])[1]).imag
        return np.array([sigma, exact.densities[0], exact.double_occupancies[0]])

    change = numbers(bj.solve(chain_round_an_atom(0.1, scheme), tol=1e-11)) - numbers(atom)
    assert_allclose(change, by_diagonalisation(0.1) - by_diagonalisation(1e-4), rtol=0.02)


def second_and_third_order(lattice, dmu):
    """Σ(k, πT)/U² and Σ(k, πT)/U³ from the bubbles of free fermions, which are known in closed form."""
    beta, L = float(lattice.beta), lattice.L
    xi, omega = np.asarray(lattice.dispersion) - dmu, 2j * np.pi / beta * np.arange(-400, 401)[:, None, None] + 1e-7

    def fermi(energy):
        return 1 / (1 + np.exp(beta * energy))

    second, third, nu = np.zeros((L, L), complex), np.zeros((L, L), complex), 1j * np.pi / beta
    for q in np.ndindex(L, L):
        ahead, paired = np.roll(xi, np.negative(q), (0, 1)), np.roll(xi, q, (0, 1)) + 1e-5
        particle_hole = np.mean((fermi(xi) - fermi(ahead + 1e-5)) / (ahead + 1e-5 - xi - omega + 1e-7), axis=(1, 2))
        pair = np.mean((1 - fermi(xi) - fermi(paired)) / (xi + paired - omega + 1e-7), axis=(1, 2))
        G_ahead, G_paired = 1 / (nu + omega - ahead), 1 / (omega - nu - paired)
        second += np.tensordot(particle_hole, G_ahead, 1) / beta
        third += (np.tensordot(particle_hole**2, G_ahead, 1) + np.tensordot(pair**2, G_paired, 1)) / beta
    return second / L**2, third / L**2


@slow
@both
def test_the_self_energy_is_right_to_second_order_in_U_and_in_the_parquet_to_third(scheme):
    """The parts of Σ(k) that are even and odd in U give the two orders. The mean over k is DMFT's, and is left out."""
    U, lattice = 0.2, bj.SquareLattice(0.2, 1.5, 8, tp=-0.2, density=0.35)
    problem = bj.Problem(lattice, scheme, box=bj.Box(8))
    plus, minus = (bj.solve(problem.replace(U=each), tol=1e-11) for each in (U, -U))
    even, odd = ((lowest(plus.self_energy) + sign * lowest(minus.self_energy)) / 2 for sign in (1, -1))
    second, third = second_and_third_order(lattice, float(plus.dmu + minus.dmu) / 2)

    def mismatch(found, expected):
        return (
            np.abs(found - found.mean() - expected + expected.mean()).max() / np.abs(expected - expected.mean()).max()
        )

    assert mismatch(even / U**2, second) < 0.01
    assert (mismatch(odd / U**3, third) < 0.03) == (scheme == "dual-parquet")  # the ladder lacks one family


@pytest.mark.parametrize("scheme", ["dual-ladder", pytest.param("dual-parquet", marks=slow)])
def test_the_jacobian_against_differences(scheme):
    equations = chain_round_an_atom(0.4, scheme).equations
    f, free = jax.jit(lambda x: equations.flat(x)), equations.free_state()
    x, v = (perturbed(free, 0.01, seed).flatten() for seed in (0, 1))
    assert_allclose(jax.jvp(f, (x,), (v,))[1], (f(x + 1e-4 * v) - f(x - 1e-4 * v)) / 2e-4, atol=1e-10)


@slow
@both
def test_attraction_is_the_image_of_repulsion(scheme):
    """At half filling, turning the ↓ electrons into holes changes the sign of U, and χ_m(π, π) into 2χ_s(0, 0)."""
    repulsive, attractive = (bj.solve(square(scheme, U)) for U in (4.0, -4.0))
    assert_allclose(attractive.self_energy, repulsive.self_energy, atol=1e-4)
    assert_allclose(attractive.double_occupancy, 0.5 - repulsive.double_occupancy, atol=1e-5)
    assert_allclose(2 * attractive.susceptibility("s")[0, 0], repulsive.susceptibility("m")[2, 2], atol=1e-4)


@slow
@both
def test_every_method_finds_the_solution_at_a_held_density(scheme):
    problem = square(scheme, tp=-0.2, density=0.45)
    newton = bj.solve(problem)
    assert (residual(problem, newton.state) < 1e-7, float(newton.density)) == (True, pytest.approx(0.45, abs=1e-7))
    for method in (bj.Damped(), bj.Anderson(), bj.Stabilized()):
        solution = bj.solve(problem, method)
        assert solution.evidence == ["an unbroken path from the impurity"]
        assert_allclose(solution.self_energy, newton.self_energy, atol=1e-6)
    assert bj.spectrum(problem, newton.state).n_unstable == 0


@slow
@both
def test_derivatives_and_sweeps_against_separate_solves(scheme):
    problem = square(scheme, tp=-0.2, density=0.45)

    def results(U):
        solution = bj.solve(problem.replace(U=U), tol=1e-11)
        return np.ones(2) * jax.numpy.stack([solution.double_occupancy, bj.pairing(solution)["B1g"].eigenvalue])

    below, above = results(2.99), results(3.01)
    assert_allclose(jax.jvp(results, (3.0,), (1.0,))[1], (above - below) / 0.02, rtol=1e-3)
    swept = bj.sweep(problem, U=[2.99, 3.01], stability=False)
    assert_allclose([each.double_occupancy for each in swept], [below[0], above[0]], atol=1e-7)


@slow
@both
def test_the_pairing_eigenvalue_is_the_parquet_approximations_at_weak_coupling(scheme):
    lattice = bj.SquareLattice(1.0, 1.5, 4, tp=-0.2, density=0.45)
    problems = square(scheme, 1.0, tp=-0.2, density=0.45), bj.Problem(lattice, "mbe", box=bj.Box(6))
    dual, parquet = (bj.pairing(bj.solve(each))["B1g"] for each in problems)
    assert dual.eigenvalue == pytest.approx(float(parquet.eigenvalue), rel=0.05)


def test_a_saved_solution_comes_back(tmp_path):
    solution = bj.solve(chain_round_an_atom(0.1))
    bj.save(solution, tmp_path / "dual.h5")
    loaded = bj.load(tmp_path / "dual.h5")
    assert (loaded.problem.scheme, loaded.evidence) == ("dual-ladder", ["an unbroken path from the impurity"])
    assert_allclose(loaded.state.flatten(), solution.state.flatten(), rtol=0)
    assert_allclose(loaded.self_energy, solution.self_energy, atol=1e-12)


def test_what_a_dual_scheme_cannot_take_is_refused():
    lattice = bj.SquareLattice(2.0, 1.0, 4)
    assert bj.Problem(lattice, "dual-ladder").vertex == "dmft"
    with pytest.raises(bj.InputError, match="its vertex must be 'dmft' or an impurity"):
        bj.Problem(lattice, "dual-ladder", "perturbative")
    with pytest.raises(bj.InputError, match="neither dyson nor self_energy"):
        bj.Problem(lattice, "dual-parquet", self_energy="flex")
    with pytest.raises(bj.InputError, match="does not apply to HubbardAtom"):
        bj.Problem(bj.HubbardAtom(2.0), "dual-ladder")
    with pytest.raises(bj.MemoryLimitError, match="beta = 2000 has led to n"):
        bj.solve(bj.Problem(lattice.replace(beta=2000.0), "dual-ladder"))


@slow
@pytest.mark.parametrize("label", ["dual ladder", "dual parquet"])
@pytest.mark.parametrize(("U", "dmu", "tolerances"), [(8, 0, (0.03, 0.13, 0.02)), (8, -2.6, (0.03, 0.03, 0.01))])
def test_the_mott_regime_against_monte_carlo(label, U, dmu, tolerances):
    """The reference is `python -m benchmarks.determinant_runs`. The stored benchmark must still be the code's."""
    (point,) = (p for p in determinant_runs.stored()["points"] if (p["U"], p["beta"], p["dmu"]) == (U, 2, dmu))
    values = accuracy.solved(label, point)
    assert np.all(np.abs(accuracy.errors_of(values, point)) < tolerances)
    assert values == pytest.approx(accuracy.stored()[accuracy.name_of(point)][label], rel=1e-3)


@slow
def test_the_command_refines_the_mesh_and_meets_leblanc(capsys):
    """⟨n↑n↓⟩ = 0.0823(4) and an energy of −0.493(3): LeBlanc et al., Phys. Rev. X 5, 041041."""
    flags = ["--model", "square", "--U", "6", "--beta", "2", "--scheme", "dual-ladder", "--vertex", "dmft"]
    assert main(["solve", *flags, "--L", "auto", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mesh_error"] < 0.01
    assert (found["double_occupancy"], found["energy"]) == pytest.approx((0.0823, -0.493), rel=0.015)


@slow
def test_the_cubic_lattice_meets_fuchs():
    """⟨n↑n↓⟩ = 0.0729 is from Fuchs et al., Phys. Rev. Lett. 106, 030401. DMFT alone is 10% above it."""
    solution = bj.solve(bj.Problem(bj.Lattice.cubic(8.0, 2.0, 8), "dual-ladder"))
    assert (solution.physical, float(solution.double_occupancy)) == (True, pytest.approx(0.0729, rel=0.025))


@slow
def test_a_measured_impurity_gives_what_the_built_in_dmft_gives(real_data):
    measured = bj.load_impurity(real_data / "dmft_U2.npz", reconcile=False)
    lattice = bj.SquareLattice(2.0, 5.0, 12)
    own, given = (bj.solve(bj.Problem(lattice, "dual-ladder", vertex)).summary() for vertex in ("dmft", measured))
    for name in ("sigma_antinode", "chi_m_pi_pi", "double_occupancy"):
        assert given[name] == pytest.approx(own[name], rel=0.01), name


def estimated_and_measured_gigabytes(scheme):
    problem = bj.Problem(bj.SquareLattice(1.0, 1.0, 48), scheme, bj.HubbardAtom(1.0), bj.Box(16))
    assert bj.solve(problem).converged
    return problem.peak_bytes / 1e9, peak_gigabytes()


@slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only the host's memory is measured")
@both
def test_the_memory_estimate_is_within_a_factor_of_two_of_the_measured_peak(scheme):
    estimated, measured = in_new_process(estimated_and_measured_gigabytes, scheme)
    print(f"estimated {estimated:.2f} GB, measured {measured:.2f} GB")
    assert measured / 2 < estimated < 2 * measured
