"""Laws that every exact solution obeys: sum rules, inequalities, Maxwell's relation and causality."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.special import entr, expit, softmax

import bepjax as bj
from benchmarks import determinant_runs
from bepjax.matsubara.axes import lowest, positive

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def dual(U, beta, L=8, scheme="dual-ladder", **rest):
    return bj.Problem(bj.SquareLattice(U, beta, L, **rest), scheme)


def small_dual(U, beta, **rest):
    """Two bath sites are enough for a law, which must hold round any impurity."""
    lattice = bj.SquareLattice(U, beta, 4, **rest)
    return bj.Problem(lattice, "dual-ladder", bj.dmft(lattice, 2), bj.Box(8))


def moment(solution, channel="m"):
    """(1/β) Σ_ω ⟨χ⟩, where the sum beyond the box is that of a tail in 1/ω²."""
    chi = np.asarray(solution.susceptibility(channel)).real.mean(axis=(0, 1))
    last = len(chi) // 2
    return (chi.sum() + 2 * chi[-1] * last**2 / (last + 0.5)) / float(solution.problem.model.beta)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
def test_the_dual_ladder_at_random_points(seed):
    rng = np.random.default_rng(seed)
    U, beta, tp = rng.uniform(1, 9) * (-1 if seed % 3 == 2 else 1), rng.uniform(0.5, 1.5), rng.uniform(-0.3, 0.3)
    dmu, h = rng.uniform(-1, 1) * (1 + max(U, 0) / 3), 0.02
    problem = small_dual(U, beta, tp=tp, dmu=dmu)
    here = bj.solve(problem)
    more, fewer = (bj.solve(problem.replace(dmu=dmu + step)) for step in (h, -h))
    assert (here.physical, fewer.density < here.density < more.density) == (True, True)
    n, D = float(here.density), float(here.double_occupancy)
    if U > 0:
        assert moment(here) == pytest.approx(n - D, abs=3e-4)
    else:  # the moment is the pseudospin's
        assert moment(here, "c") + 4 * moment(here, "s") == pytest.approx(1 - n + 3 * D - 2 * n**2, abs=1e-3)

    # Maxwell's relation is ∂⟨n↑n↓⟩/∂μ = −∂N/∂U at fixed μ = δμ + U/2. Each side is of the order of 0.01 to 0.1.
    stronger, weaker = (bj.solve(problem.replace(U=U + step, dmu=dmu - step / 2)) for step in (h, -h))
    by_mu, by_U = more.double_occupancy - fewer.double_occupancy, 2 * (stronger.density - weaker.density)
    assert_allclose(by_mu / (2 * h), -by_U / (2 * h), rtol=0.01, atol=3e-4)

    held = bj.solve(small_dual(U, beta, tp=tp, density=n))
    assert float(held.dmu) == pytest.approx(dmu, abs=1e-5)
    assert_allclose(held.susceptibility("m"), here.susceptibility("m"), atol=1e-5)
    assert_allclose(held.self_energy, here.self_energy, atol=1e-4)


@pytest.mark.parametrize(
    ("L", "beta", "tp", "dmu"),
    [(4, 2.0, 0.0, -7.0), *(pytest.param(*case, marks=slow) for case in [(3, 1.3, 0.3, 0.4), (5, 3.0, -0.2, -1.1)])],
)
def test_without_interaction_it_is_exact_on_any_mesh(L, beta, tp, dmu):
    hoppings = {(1, 0): -1.0, (0, 1): -1.0, (1, 1): -tp, (1, -1): -tp}
    solution = bj.solve(bj.Problem(bj.Lattice(hoppings, 0.0, beta, L, dmu=dmu), "dual-ladder"))
    xi = np.asarray(solution.problem.model.dispersion) - dmu
    f, chi = expit(-beta * xi), np.asarray(solution.susceptibility("m"))
    for q in np.ndindex(L, L):
        shifted = np.roll(xi, q, (0, 1)) + 1e-7
        lindhard = np.mean((f - expit(-beta * shifted)) / (shifted - xi))
        assert lowest(chi)[q].real == pytest.approx(lindhard, rel=2e-3, abs=1e-6)
    assert np.abs(positive(chi[0, 0])[1:]).max() < 1e-6
    assert_allclose([solution.density, solution.double_occupancy], [f.mean(), f.mean() ** 2], atol=1e-6)
    assert_allclose(solution.entropy, 2 * np.mean(entr(f) + entr(1 - f)), atol=1e-4)


def test_without_hopping_the_thermodynamics_is_the_atoms():
    heat = bj.thermodynamics(small_dual(4.0, 2.0, t=0.0, dmu=1.0))
    p, N = softmax(2 * np.array([-1.0, 2, 2, 1])), np.array([0, 1, 1, 2])
    assert_allclose([heat.entropy, heat.compressibility], [entr(p).sum(), 2 * (p @ N**2 - (p @ N) ** 2)], atol=1e-4)


@slow
@pytest.mark.parametrize(("U", "beta", "tp", "dmu"), [(8, 2, 0, -2.6), (4, 4, -0.2, -1.2)])
def test_the_density_against_monte_carlo(U, beta, tp, dmu):
    """The reference is `python -m benchmarks.determinant_runs`. The density of the plain G is 0.005 too high."""
    (point,) = (p for p in determinant_runs.stored()["points"] if (p["U"], p["dmu"]) == (U, dmu))
    solution = bj.solve(dual(float(U), float(beta), tp=tp, dmu=dmu))
    assert float(solution.density) == pytest.approx(point["density"][0], abs=1e-3)
    numbers = solution.summary()
    assert abs(numbers["sum_rules"]["hartree"]) < 0.02
    assert complex(solution.observables["complex_density"]) == pytest.approx(numbers["density"], abs=1e-6)  # G's


@slow
def test_the_mott_insulator_is_compressible_and_its_moment_is_possible():
    assert 0.485 < bj.solve(dual(12.0, 4.0, dmu=-3.0)).density < 0.497
    assert float(bj.solve(dual(8.0, 2.0, density=0.499)).dmu) == pytest.approx(-0.11, abs=0.02)
    assert bj.thermodynamics(dual(8.0, 2.0, 4, density=0.5)).compressibility == pytest.approx(0.02, abs=0.004)
    cold = bj.thermodynamics(dual(8.0, 1 / 0.3))
    assert cold.compressibility == pytest.approx(0.006, abs=0.002)
    assert any("z = 0.7" in warning for warning in cold.warnings)
    assert 2 * moment(bj.solve(cold.problem)) == pytest.approx(0.91, abs=0.01)


@slow
def test_the_entropy_of_a_sweep_against_the_integral_of_the_energy():
    """S(β) = ln 4 + βE − ∫ E dβ. The exact energies at β = 1 and 2 are from Wang et al., Phys. Rev. B 105, L161103."""
    beta = np.linspace(0.25, 2, 8)
    heat = bj.thermodynamics(bj.sweep(dual(8.0, 1 / 0.3), beta=beta, stability=False))
    assert_allclose(heat.energy[[3, 7]], [-0.2376, -0.3789], atol=0.004)
    integral = simpson(np.append(2.0, heat.energy), dx=0.25)  # E = U/4 at β = 0
    assert heat.entropy[-1] == pytest.approx(np.log(4) + 2 * heat.energy[-1] - integral, abs=0.005)
    assert heat.entropy[1] == pytest.approx(1.0209, abs=5e-4)


@slow
def test_the_self_energy_is_causal_at_low_temperature():
    lattice = bj.SquareLattice(4.0, 20.0, 4, tp=-0.2, density=0.4)
    solution = bj.solve(bj.Problem(lattice, "dual-ladder", bj.dmft(lattice, 3)))
    assert positive(np.asarray(solution.self_energy).imag).max() <= 1e-12
    assert solution.physical


@slow
def test_few_particles_have_fewer_pairs_than_free_ones():
    problem = bj.Problem(bj.SquareLattice(2.0, 2.0, 4, tp=-0.2, density=1e-4), "mbe", "dmft", bj.Box(8))
    assert 0 < bj.solve(problem).double_occupancy < 1e-8


def test_equal_time_correlations_of_free_fermions(tmp_path):
    """By Wick's theorem, ⟨(n↑ − n↓)_R (n↑ − n↓)_0⟩/2 = n δ_R0 − |⟨c†_R c_0⟩|²."""
    lattice = bj.SquareLattice(0.0, 1.0, 4, tp=-0.2, density=0.3)
    solution = bj.solve(bj.Problem(lattice, "trilex", box=bj.Box(8)))
    one_body = np.fft.ifft2(expit(float(solution.dmu) - np.asarray(lattice.dispersion))).real
    expected = -(one_body**2)
    expected[0, 0] += 0.3
    assert_allclose(solution.correlation("m"), expected, atol=2e-4)
    assert_allclose(solution.structure_factor("c"), np.fft.fft2(expected).real, atol=5e-4)
    assert max(map(abs, solution.summary()["sum_rules"].values())) < 1e-3
    assert bj.plot.correlation(solution).collections


def test_a_moment_that_breaks_paulis_principle_is_not_physical():
    solution = bj.solve(bj.Problem(bj.SquareLattice(2.0, 1.0, 4, tp=-0.2, density=0.3), "trilex", box=bj.Box(8)))
    too_large = solution.observables["structure_factor"] * 1.3
    spoiled = solution.with_fields(observables=solution.observables | {"structure_factor": too_large})
    assert (solution.physical, spoiled.physical) == (True, False)
    assert any("Pauli" in warning for warning in spoiled.warnings)
