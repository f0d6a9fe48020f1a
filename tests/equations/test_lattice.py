"""The square lattice, against the atom, against sums done directly, and against other people's values."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main

from ..helpers import SCHEMES, assert_identical, atom, atom_arrays

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
BOX = bj.Box(8)


def square(U, scheme="trilex", vertex=None, beta=1.0, L=4, **parameters):
    return bj.Problem(bj.SquareLattice(U, beta, L, **parameters), scheme, vertex, BOX)


def numerical(warnings):
    return [warning for warning in warnings if "poor approximation" not in warning]


@pytest.mark.parametrize("scheme", ["trilex", pytest.param("sbe", marks=slow), pytest.param("mbe", marks=slow)])
def test_without_hopping_it_is_the_atom(scheme):
    lattice = bj.solve(square(1.5, scheme, t=0.0, dmu=0.4))
    site = bj.solve(bj.Problem(bj.HubbardAtom(1.5, 0.4), scheme, "perturbative", BOX, self_energy="m"))
    assert (lattice.converged, numerical(lattice.warnings)) == (True, [])
    assert_allclose(lattice.self_energy[1, 2], site.self_energy, atol=1e-7)
    assert_allclose(lattice.susceptibility("s")[3, 0], site.susceptibility("s"), atol=1e-7)
    assert_allclose(lattice.double_occupancy, site.double_occupancy, atol=1e-6)
    for channel in "cmst":
        assert_allclose(lattice.full_vertex(channel)[2, 1], site.full_vertex(channel), atol=1e-6)
    assert set(site.summary()) < set(lattice.summary())


@slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_differences_from_an_impurity_agree_with_the_direct_equations(scheme):
    """An atom whose vertex is that of an atom with another δμ, once as a lattice and once on one site.

    The two cut their frequencies differently, so they agree up to the error of the box.
    """
    known = atom(2.0, 0.2, scheme, n=8)
    direct = bj.solve(
        bj.Problem(bj.HubbardAtom(2.0, 0.7), scheme, known.fixed_vertex, BOX, self_energy="m"), start="free"
    )
    lattice = bj.solve(square(2.0, scheme, known.model, t=0.0, dmu=0.7))
    assert abs(direct.self_energy[8] - known.model.sigma_hartree() - known.model.sigma(0)) > 0.1
    assert_allclose(lattice.self_energy[0, 0, 8], direct.self_energy[8], atol=1e-3)
    assert_allclose(lattice.susceptibility("m")[0, 0, 12], direct.susceptibility("m")[12], atol=1e-3)
    assert any("local G" in warning for warning in lattice.warnings)


def second_order(lattice, nu):
    """Σ(k)/U² = ⟨(f₁ (1 − f₂)(1 − f₃) + (1 − f₁) f₂ f₃) / (iν + ξ₁ − ξ₂ − ξ₃)⟩ with k₃ = k + k₁ − k₂."""
    x, y, L = np.cos(lattice.momenta)[:, None], np.cos(lattice.momenta), lattice.L
    xi = np.asarray(-2 * lattice.t * (x + y) - 4 * lattice.tp * x * y - lattice.dmu)
    a, b, c, d, e, f = np.ix_(*[np.arange(L)] * 6)
    xis = xi[c, d], xi[e, f], xi[(a + c - e) % L, (b + d - f) % L]
    f1, f2, f3 = (1 / (np.exp(float(lattice.beta) * energy) + 1) for energy in xis)
    terms = (f1 * (1 - f2) * (1 - f3) + (1 - f1) * f2 * f3) / (1j * nu + xis[0] - xis[1] - xis[2])
    return terms.mean(axis=(2, 3, 4, 5))


@pytest.mark.parametrize("scheme", ["trilex", "sbe", pytest.param("mbe", marks=slow)])
def test_second_order_against_a_direct_sum(scheme):
    problem = square(2e-3, scheme, tp=-0.2, dmu=0.3)
    solution = bj.solve(problem, tol=1e-13)
    sigma = solution.self_energy[..., 8] - solution.observable("sigma_hartree")
    assert_allclose(sigma / 4e-6, second_order(problem.model, np.pi), rtol=2e-3)


def test_the_full_vertex_in_second_order_against_lindhards_sum():
    """At ν′ = ν + 2πT only the direct channel depends on q: F_m(q) − ⟨F_m⟩ = U² (χ₀(q) − ⟨χ₀⟩)."""
    solution = bj.solve(square(1e-3, "sbe", tp=-0.2, dmu=0.3), tol=1e-13)
    F, chi = solution.full_vertex("m")[..., 5, 3, 4], lindhard(solution.problem.model)
    assert_allclose(F.mean(), 1e-3, rtol=1e-3)
    assert_allclose((F - F.mean()) / 1e-6, chi - chi.mean(), atol=1e-4)
    assert np.ptp(chi.real) > 0.03


def test_the_ladders_bubbles_against_a_direct_sum():
    """They first enter Σ at fourth order, so the tests of second order cannot see a wrong q in them."""
    problem = square(1e-9, "sbe", tp=-0.2, dmu=0.3)
    equations, state, x = problem.equations, problem.free_state(), np.cos(problem.model.momenta)
    found = np.moveaxis(equations.kernels(fields := equations.fields(state), fields.impurity.T)[0].bubble, 2, 0)[
        equations.zone.representative
    ]
    xi = -2 * (x[:, None] + x) + 0.8 * x[:, None] * x - 0.3
    a, b, c, d = np.ix_(*[np.arange(4)] * 4)
    omega, nu = (np.asarray(axis) for axis in problem.frequencies["hedin"])
    row, column = len(omega) // 2 + 2, nu.shape[1] // 2 - 1
    second = 1 / (1j * (nu[row, column] + omega[row]) - xi[(a + c) % 4, (b + d) % 4])
    for channel, factor, sign in ((1, -1, 1), (2, 0.5, -1)):
        direct = factor * (second / (sign * 1j * nu[row, column] - xi[c, d])).mean(axis=(2, 3))
        assert_allclose(found[..., channel, row, column], direct, atol=1e-8)


def lindhard(lattice):
    """χ(q, ω = 2πT) = ⟨(f(k) − f(k + q)) / (ξ(k + q) − ξ(k) + iω)⟩ at β = 1 and L = 4."""
    x = np.cos(lattice.momenta)
    xi = np.asarray(-2 * (x[:, None] + x) - 4 * lattice.tp * x[:, None] * x - lattice.dmu)
    a, b, c, d = np.ix_(*[np.arange(4)] * 4)
    here, there = xi[c, d], xi[(a + c) % 4, (b + d) % 4]
    return ((1 / (np.exp(here) + 1) - 1 / (np.exp(there) + 1)) / (there - here + 2j * np.pi)).mean(axis=(2, 3))


def test_the_susceptibility_at_each_momentum_against_lindhards_sum():
    """Doping and t′ leave no symmetry to hide a wrong q."""
    solution = bj.solve(square(1e-6, tp=-0.2, dmu=0.3))
    assert_allclose(solution.susceptibility("m")[..., 13], lindhard(solution.problem.model), atol=2e-5)


@pytest.mark.parametrize("scheme", ["trilex", pytest.param("mbe", marks=slow)])
def test_the_unit_of_energy_changes_nothing(scheme):
    runs = [bj.solve(square(2 * a, scheme, beta=1 / a, t=a, tp=-a / 4, density=0.42)) for a in (1, 1e-4, 1e4)]
    assert {(run.converged, int(run.evaluations), len(numerical(run.warnings))) for run in runs} == {
        (True, runs[0].evaluations.item(), 0)
    }
    assert_allclose([run.double_occupancy for run in runs], runs[0].double_occupancy, rtol=1e-9)


@slow
@pytest.mark.parametrize("a", [1, 1e-3, 1e-4])
def test_flex_in_any_unit(a):
    """The double occupancy is a regression value, which bepjax 0.2.0 (commit 66d0bb0) gave for a = 1."""
    lattice = bj.SquareLattice(3 * a, 4 / a, 8, a, -a / 4, density=0.42)
    solution = bj.solve(bj.Problem(lattice, "trilex", box=bj.Box(24), self_energy="flex"))
    assert (solution.converged, solution.evaluations < 100) == (True, True)
    assert solution.double_occupancy == pytest.approx(0.047949, abs=1e-6)


def test_free_electrons_and_their_density():
    solution = bj.solve(square(0.0, tp=-0.2, density=0.3))
    x, y = np.cos(solution.problem.model.momenta)[:, None], np.cos(solution.problem.model.momenta)
    energies = -2 * (x + y) + 0.8 * x * y
    occupations = 1 / (np.exp(energies - solution.dmu) + 1)
    found = solution.density, solution.double_occupancy, solution.energy
    assert_allclose(found, (occupations.mean(), 0.09, 2 * np.mean(energies * occupations)), atol=1e-6)
    assert_allclose(solution.density, 0.3, atol=1e-8)


@pytest.mark.parametrize(
    ("scheme", "vertex", "fixed", "names"),
    [
        ("trilex", None, {"dmu": 0.3}, ("U", "tp")),
        pytest.param("mbe", None, {"density": 0.4}, ("U", "tp", "beta", "density"), marks=slow),
        pytest.param("mbe", bj.HubbardAtom(2.0, 0.2), {"density": 0.52, "t": 0.3}, ("tp", "density"), marks=slow),
    ],
    ids=["gw", "parquet", "impurity"],
)
def test_derivatives_against_central_differences(scheme, vertex, fixed, names):
    problem = square(2.0, scheme, vertex, tp=-0.1, **fixed)
    solution = bj.solve(problem)

    def f(values):
        found = bj.solve(problem.replace(**dict(zip(names, values, strict=True))), start=solution, tol=1e-12)
        return found.double_occupancy + found.self_energy[2, 0, 8].imag + found.susceptibility("m")[2, 2, 12].real

    point = np.array([float(problem.model.value(name)) for name in names])
    expected = [(f(point + step) - f(point - step)) / 2e-4 for step in 1e-4 * np.eye(len(names))]
    assert_allclose(jax.grad(f)(point), expected, rtol=1e-5)


@pytest.mark.parametrize("method", [bj.Damped(), bj.Anderson(), bj.Stabilized()], ids=str)
def test_every_method_finds_the_same_solution(method):
    problem = square(2.0, tp=-0.1, dmu=0.3)
    solution = bj.solve(problem, method, start="free")
    assert solution.converged
    assert_allclose(solution.self_energy, bj.solve(problem).self_energy, atol=1e-6)


def test_sweep_in_beta_and_its_file(tmp_path):
    problem = square(2.0, tp=-0.1, dmu=0.3)
    sweep = bj.sweep(problem, beta=[1.0, 1.5], checkpoint=tmp_path / "sweep.h5")
    assert (sweep.complete, sweep.n_unstable) == (True, [0, 0])
    assert_allclose(sweep[-1].G, bj.solve(problem.replace(beta=1.5)).G, atol=1e-7)
    assert_identical(bj.load(tmp_path / "sweep.h5")[-1].observables, sweep[-1].observables)


@slow
def test_a_solution_starts_another_on_a_different_L_n_and_beta():
    other = bj.Problem(bj.SquareLattice(2.0, 1.5, 6, tp=-0.1, density=0.45), "trilex", box=bj.Box(14))
    started, alone = bj.solve(other, start=bj.solve(square(2.0, tp=-0.1, dmu=0.3))), bj.solve(other)
    assert started.evaluations < alone.evaluations
    assert_allclose(started.self_energy, alone.self_energy, atol=1e-7)


@slow
def test_jit_scan_and_fit():
    problem = square(2.0, tp=-0.1, dmu=0.3)
    expected = bj.solve(problem).double_occupancy
    assert_allclose(jax.jit(lambda U: bj.solve(problem.replace(U=U)).double_occupancy)(2.0), expected, atol=1e-8)
    assert bj.scan(problem, [1.0, 2.0], [0.0]).n_unstable.tolist() == [[0], [0]]
    assert_allclose(bj.fit(problem.replace(U=1.5), {"double_occupancy": expected}).parameters["U"], 2, atol=1e-6)


def test_an_impurity_as_vertex_comes_back_from_its_file(tmp_path):
    solution = bj.solve(square(2.0, "mbe", bj.HubbardAtom(2.0, 0.2), t=0.1, dmu=0.2))
    bj.save(solution, tmp_path / "result.h5")
    assert_identical(bj.load(tmp_path / "result.h5").observables, solution.observables)
    with pytest.raises(bj.InputError, match="no derivative"):
        jax.grad(lambda U: bj.solve(solution.problem.replace(U=U)).density)(2.0)


def test_a_state_that_is_wrong_at_one_momentum_warns():
    problem = square(2.0, tp=-0.1, dmu=0.3)
    state = bj.solve(problem).state
    for changes, words in (
        ({"sigma": state.sigma.at[3, 8].add(1j)}, "acausal"),
        ({"P": state.P.at[3, 1, 12].add(1.0)}, "χ_m = -"),
        ({"P": state.P.at[5, 1, 12].add(0.25)}, "correlation length"),
    ):
        wrong = bj.solve(problem, start=dataclasses.replace(state, **changes), max_steps=0)
        assert any(words in warning for warning in wrong.warnings), words


REFUSED = {
    "L must be even": lambda: bj.SquareLattice(1.0, L=7),
    "at least 4": lambda: bj.SquareLattice(1.0, L=2),
    "between 0 and 1": lambda: bj.SquareLattice(1.0, density=1.2),
    "not both": lambda: bj.SquareLattice(1.0, dmu=0.1, density=0.4),
    "the impurity has U = 3": lambda: square(2.0, vertex=bj.HubbardAtom(3.0)),
    "the impurity has beta = 2": lambda: square(2.0, vertex=bj.HubbardAtom(2.0, beta=2.0)),
    "no exact vertex": lambda: square(2.0, vertex="exact"),
    "with a known vertex": lambda: square(2.0, vertex=bj.ZeroPoint(2.0)),
    "on this lattice needs about": lambda: bj.solve(square(2.0, "mbe", L=4000)),
    "beta = 1e\\+06 has led to n = 2000000": lambda: bj.solve(bj.Problem(bj.SquareLattice(1.0, 1e6), "mbe")),
    "L='auto' needs a lattice": lambda: bj.solve(atom(1.0), L="auto"),
    "FLEX is GW": lambda: bj.Problem(bj.SquareLattice(1.0), "sbe", self_energy="flex"),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()


def test_plots_show_the_solution():
    solution = bj.solve(square(2.0, tp=-0.1, dmu=0.3))
    summary, (first, second, third) = solution.summary(), Figure().subplots(3)
    assert_allclose(bj.plot.zone(solution, ax=first).collections[0].get_array()[2, 2], summary["chi_m_pi_pi"])
    assert_allclose(
        bj.plot.path(solution, "sigma", second).lines[0].get_xydata()[2], (np.pi, summary["sigma_antinode"].imag)
    )
    node = bj.plot.node_and_antinode(solution, third).lines[0].get_xydata()[0]
    assert_allclose(node, (np.pi, solution.self_energy[1, 1, 8].imag))
    first.figure.draw_without_rendering()


def test_the_command(capsys, tmp_path):
    flags = ["solve", "--model", "square", "--L", "4", "--n", "8", "--scheme", "trilex", "--json"]
    assert main([*flags, *["--U", "2", "--tp", "-0.2", "--density", "0.3"]]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["density"], result["deviation"]) == (pytest.approx(0.3), None)
    assert {"dmu", "sigma_antinode", "sigma_node", "chi_m_pi_pi"} < set(result)
    np.savez(tmp_path / "atom.npz", **atom_arrays("F"))
    assert main([*flags, "--vertex", str(tmp_path / "atom.npz"), "--U", "3"]) == 2
    assert "the impurity has U = 1" in capsys.readouterr().err
    assert main(["solve", "--U", "1", "--tp", "0.1"]) == 2


@slow
def test_a_scan_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    problem, grid = square(1.0), ([1.0, 2.0], [0.3])
    options = {"processes": False, "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.Client(n_workers=1, **options) as client:
        scan = bj.scan(problem, *grid, executor=client)
    assert scan.errors == {}
    assert_allclose(scan.epsilon, bj.scan(problem, *grid).epsilon, rtol=1e-6)


@slow
def test_flex_against_the_tutorial_of_sparse_ir():
    """N. Witt's tutorial on FLEX, run to convergence. `on_sparse_ir(24)` of benchmarks/flex.py gives them too."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(4.0, 10.0, 24, density=0.425), "trilex", self_energy="flex"))
    values = solution.summary()
    found = (
        values["dmu"] - values["sigma_hartree"],
        jnp.max(solution.susceptibility("m").real),
        values["sigma_antinode"],
    )
    assert_allclose(found, (-0.671243, 4.14233, -0.276988 - 0.588195j), rtol=1e-3)


@slow
def test_parquet_approximation_against_hille():
    """Hille et al., Phys. Rev. Research 2, 033372, as read from its figures."""
    values = bj.solve(bj.Problem(bj.SquareLattice(2.0, 5.0, 16), "mbe")).summary()
    found = values["sigma_antinode"].imag, values["sigma_node"].imag, values["chi_m_pi_pi"]
    assert_allclose(found, (-0.1073, -0.0837, 1.64), rtol=0.02)


@slow
@pytest.mark.parametrize(("beta", "density", "expected"), [(2, 0.5, 0.1928), (4, 0.5, 0.1955), (4, 0.4375, 0.1410)])
def test_double_occupancy_against_leblanc(beta, density, expected):
    """Diagrammatic Monte Carlo at U = 2: LeBlanc et al., Phys. Rev. X 5, 041041."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(2.0, beta, 12, density=density), "mbe", box=BOX))
    assert solution.double_occupancy == pytest.approx(expected, abs=1.2e-3)


@pytest.mark.slow
def test_near_the_atomic_limit_parquet_dga_is_ten_times_closer_than_the_parquet_approximation():
    """The vertex is that of an atom with another δμ, so the lattice has to do work to reach the answer."""
    dga = bj.solve(square(4.0, "mbe", bj.HubbardAtom(4.0, 0.2), t=0.02, dmu=0.3))
    plain, right, given = (
        bj.solve(atom(4.0, 0.3, "mbe", "perturbative")),
        *(bj.HubbardAtom(4.0, dmu) for dmu in (0.3, 0.2)),
    )
    expected = right.sigma_hartree() + right.sigma(0)
    errors = [
        abs(sigma - expected)
        for sigma in (dga.self_energy[0, 0, 8], plain.self_energy[8], given.sigma_hartree() + given.sigma(0))
    ]
    assert errors[0] < 0.1 * errors[1]
    assert errors[0] < 0.5 * errors[2]


@slow
def test_parquet_dga_on_dmft_data(real_data):
    """At this weak coupling it is near the parquet approximation, but the impurity's vertex must show."""
    impurity, lattice = bj.load_impurity(real_data / "dmft_U2.npz", reconcile=False), bj.SquareLattice(2.0, 5.0, 16)
    dga, plain = (bj.solve(bj.Problem(lattice, "mbe", vertex)) for vertex in (impurity, "perturbative"))
    assert (dga.warnings, dga.evidence) == ([], ["an unbroken path from the impurity"])
    found, near = ([s.summary()["sigma_antinode"].imag, s.summary()["chi_m_pi_pi"]] for s in (dga, plain))
    assert_allclose(found, near, rtol=0.03)
    assert abs(found[0] / near[0] - 1) > 2e-3


@slow
def test_embedded_sbe_past_the_impuritys_instability(real_data):
    """Σ is a regression value, which bepjax 0.2.0 (commit 66d0bb0) gave."""
    problem = bj.Problem(
        bj.SquareLattice(4.0, 5.0, 8), "sbe", bj.load_impurity(real_data / "dmft_U4.npz", reconcile=False)
    )
    with pytest.warns(bj.SolutionWarning, match="correlation length"):
        solution = bj.solve(problem)
    assert solution.physical
    assert solution.summary()["sigma_antinode"].imag == pytest.approx(-0.570, rel=0.01)
    assert bj.spectrum(problem, solution.state).n_unstable == 0
