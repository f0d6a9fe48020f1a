import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.matsubara.axes import Axis
from bepjax.matsubara.maximum_entropy import Prior, fermionic_poles

from ..exact_diagonalisation import Impurity
from ..helpers import atom, small_lattice

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
BATH = [-0.5, 0.8], [0.6, 0.4]
WIDE = np.linspace(-60, 60, 2401)


def second_order(U, beta, energies, k):
    """The poles of Σ(k) in second order, as a histogram: U² (f₁ (1 − f₂)(1 − f₃) + the reverse) at ε₂ + ε₃ − ε₁."""
    L, edges = len(energies), np.linspace(-20, 20, 4001)
    difference = np.subtract.outer(*[np.arange(L)] * 2)
    e1, e2 = energies[:, :, None, None], energies
    e3 = energies[(difference[:, None, :, None] + k[0]) % L, (difference[None, :, None, :] + k[1]) % L]
    f1, f2, f3 = (1 / (1 + np.exp(beta * each)) for each in (e1, e2, e3))
    weights = f1 * (1 - f2) * (1 - f3) + (1 - f1) * f2 * f3
    return (edges[1:] + edges[:-1]) / 2, U**2 / L**4 * np.histogram(e2 + e3 - e1, edges, weights=weights)[0]


def test_against_second_order_summed_on_the_real_axis():
    energies = np.asarray(bj.SquareLattice(3.0, L=48, tp=-0.2).dispersion) + 0.8
    momenta = (0, 0), (24, 0), (24, 24), (11, 11)
    x, weights = map(np.array, zip(*(second_order(3.0, 5.0, energies, k) for k in momenta), strict=True))
    nu, z = (2 * np.arange(16) + 1) * np.pi / 5, np.linspace(-8, 8, 321) + 0.1j
    data = weights @ (1 / (1j * nu - x[0, :, None])) * (1 + 1e-3 * np.cos(3 * nu / nu[-1]))
    poles, bare = fermionic_poles(data, Prior(5.0, 26.0, 1e-3)), z - energies[tuple(np.transpose(momenta))][:, None]
    exact, found = (
        1 / (bare - sigma) for sigma in (weights @ (1 / (z - x[0, :, None])), poles.weights @ poles.kernel(z))
    )
    error = np.abs((found - exact).imag)[:, np.abs(z.real) < 3]
    assert (error.max(axis=1) < 0.07 * np.abs(exact.imag).max(axis=1)).all()
    spread = 2 * np.sqrt(np.mean((found**2 * (poles.changes @ poles.kernel(z))).imag ** 2, axis=0))
    assert np.mean(error <= spread[:, np.abs(z.real) < 3]) > 0.9
    assert spread.max() < 0.25 * np.abs(exact.imag).max()


def test_the_exact_poles_against_plain_diagonalisation():
    exact, omega = Impurity(2.0, 0.3, 2.0, *BATH), np.linspace(-4, 4, 41)
    real = bj.real_axis(bj.AndersonImpurity.discrete(2.0, *BATH, 0.3, 2.0), omega, 0.2)
    E, V = np.linalg.eigh(exact.H)

    def broadened(operator, sign):
        weights = np.exp(-2 * E)[:, None] * (V.T @ operator @ V) ** 2 / exact.Z
        return -np.sum(weights / (omega[:, None, None] + 0.2j - sign * (E - E[:, None])), axis=(1, 2)).imag / np.pi

    assert_allclose(real.spectral_function, broadened(exact.up, 1) + broadened(exact.up.T, -1), atol=1e-10)
    both_ways = sum(broadened(exact.n_up - exact.n_down, sign) for sign in (1, -1)) / 2
    assert_allclose(real.structure_factor("m"), both_ways / (1 + np.exp(-2 * omega)), atol=1e-10)


@pytest.mark.slow
def test_a_solved_impurity_against_its_poles():
    model, omega = bj.AndersonImpurity.discrete(2.0, *BATH, 0.3, 2.0), np.linspace(-3, 3, 121)
    solution = bj.solve(bj.Problem(model, "trilex", "exact", bj.Box(14)))
    for eta in (0.1, 0.5):
        found, exact = (bj.real_axis(each, omega, eta) for each in (solution, model))
        error = np.abs(found.spectral_function - exact.spectral_function)
        assert np.mean(error <= found.spread) > 0.9
    assert error.max() < 0.07 * exact.spectral_function.max()
    for channel in "cms":
        expected = exact.structure_factor(channel)
        assert_allclose(found.structure_factor(channel), expected, atol=0.12 * expected.max())


def test_a_lattice_keeps_the_sum_rules_and_returns_to_its_matsubara_values(tmp_path):
    solution = bj.solve(small_lattice())
    real = bj.real_axis(solution, WIDE, 0.05)
    A, S, chi = real.spectral_function, real.structure_factor("m"), np.asarray(solution.susceptibility("m"))
    assert min(A.min(), S.min(), -real.self_energy.imag.max()) > 0
    assert_allclose(np.trapezoid(A, WIDE), 1, atol=3e-3)
    assert_allclose(np.trapezoid(S, WIDE), Axis.of(chi).sum(chi, 1.0).real, rtol=0.01)
    assert_allclose(np.trapezoid(A / (1j * (np.pi - 0.05) - WIDE), WIDE), solution.G[..., 8], atol=1e-3)
    assert_allclose(real.spectral_function_at((np.pi, np.pi / 2)), A[2, 1], rtol=1e-6)
    assert real.spectral_function_at(np.random.default_rng(0).uniform(0, 6, (20, 2))).min() > 0
    bj.save(real, tmp_path / "real.h5")
    loaded = bj.load(tmp_path / "real.h5")
    assert (loaded.summary(), loaded.structure_factor("m").tolist()) == (real.summary(), S.tolist())


def test_the_structure_factor_obeys_detailed_balance():
    omega = np.linspace(-4, 4, 41)
    S = bj.real_axis(bj.solve(small_lattice()), omega).structure_factor("m")
    assert_allclose(S[..., ::-1], np.exp(-omega) * S, rtol=1e-6)


def test_a_continuous_bath_is_continued_too():
    """At U = 0 the flat band has G = 1 / (z − (Γ/π) ln((z + D)/(z − D)))."""
    problem = bj.Problem(bj.AndersonImpurity.flat_band(0.0, 0.5, 4.0, beta=2.0), "trilex", box=bj.Box(14))
    z = np.linspace(-2, 2, 41) + 0.1j
    exact = -(1 / (z - 0.5 / np.pi * np.log((z + 4) / (z - 4)))).imag / np.pi
    real = bj.real_axis(bj.solve(problem), z.real, 0.1)
    assert_allclose(real.spectral_function, exact, atol=0.07 * exact.max())
    assert np.mean(np.abs(real.spectral_function - exact) <= real.spread) > 0.9


@pytest.mark.slow
def test_noisy_monte_carlo_data_give_a_positive_spectrum(real_data):
    impurity = bj.load_impurity(real_data / "cthyb" / "solver_beta5.h5")
    real = bj.real_axis(bj.solve(bj.Problem(impurity, "trilex")), WIDE)
    assert real.spectral_function.min() > 0
    assert_allclose(real.summary()["weight"], 1, atol=0.01)
    assert real.misfit > 1e-3


def test_bad_input():
    with pytest.raises(bj.InputError, match="must rise"):
        bj.real_axis(bj.HubbardAtom(1.0), [1, 0])
    with pytest.raises(bj.InputError, match="eta"):
        bj.real_axis(bj.HubbardAtom(1.0), [0], -1)
    with pytest.raises(bj.InputError, match="takes one Solution"):
        bj.real_axis(atom(1.0), [0])
    with pytest.raises(bj.InputError, match="has converged"):
        bj.real_axis(bj.solve(small_lattice(), start="free", max_steps=0), [0])
