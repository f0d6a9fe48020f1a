"""DMFT and the dual ladder for a cell with several sites."""

import json
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main

from ..cluster import Cluster
from .helpers import quiet, two_orbitals

pytestmark = quiet
slow = pytest.mark.slow


def dual(lattice, baths=2, n=6, vertex=None):
    return bj.Problem(lattice, "dual-ladder", vertex or bj.dmft(lattice, baths), bj.Box(n))


def solved(*arguments, **options):
    solution = bj.solve(dual(*arguments, **options))
    assert solution.converged
    return solution


def doubled(U, beta, L, tp=0.0, **filling):
    """The square lattice, with two neighbours along x in a cell."""
    both, forth = np.array([[0, 1], [1, 0]]), np.array([[0, 0], [1, 0]])
    table = {(0, 0): -both, (1, 0): -forth, (0, 1): -np.eye(2) - tp * both, (1, 1): -tp * forth, (1, -1): -tp * forth}
    return bj.Lattice(table, U, beta, (L // 2, L), atoms=[0, 1], **filling)


def emery(L=4, **options):
    return bj.Lattice.emery(6.0, 1.0, L, **(options or {"mu": 2.0}))


def lowest(matrices):
    return np.asarray(matrices)[..., matrices.shape[-3] // 2, :, :]


@pytest.fixture(scope="module")
def honeycomb():
    return solved(bj.Lattice.honeycomb(4.0, 1.0, 3, dmu=-1.0))


@pytest.mark.parametrize(("U", "filling"), [(5.0, {"dmu": -1.0}), pytest.param(-3.0, {"density": 0.4}, marks=slow)])
def test_a_doubled_cell_gives_the_results_of_the_plain_one(U, filling):
    plain, cell = solved(bj.SquareLattice(U, 1.0, 4, tp=-0.2, **filling)), solved(doubled(U, 1.0, 4, -0.2, **filling))
    for name in ("density", "double_occupancy", "dmu", "z"):
        assert_allclose(getattr(cell, name), getattr(plain, name), atol=1e-6)
    assert_allclose([cell.energy / 2, cell.entropy / 2], [plain.energy, plain.entropy], atol=1e-6)
    # At q = 0 the cell's even and odd combinations are the plain momenta (0, 0) and (π, 0).
    for sign, kx in ((1, 0), (-1, 2)):
        sigma = cell.self_energy[0, ..., 0, 0] + sign * cell.self_energy[0, ..., 0, 1]
        assert_allclose(sigma - U / 2, plain.self_energy[kx], atol=1e-5)
        for r in "cms":
            chi, S = cell.susceptibility(r)[0], cell.structure_factor(r)[0]
            assert_allclose(chi[..., 0, 0] + sign * chi[..., 0, 1], plain.susceptibility(r)[kx], atol=1e-6)
            assert_allclose(S[..., 0, 0] + sign * S[..., 0, 1], plain.structure_factor(r)[kx], atol=1e-6)
    for spin in ("singlet", "triplet"):
        assert_allclose(bj.pairing(cell)[spin].eigenvalue, bj.pairing(plain)[spin].eigenvalue, atol=1e-5)


@slow
def test_layers_that_are_not_coupled_are_square_lattices():
    plain = bj.solve(bj.Problem(bj.SquareLattice(6.0, 2.0, 4, dmu=-1.0), "dual-ladder"))
    layers = bj.solve(bj.Problem(bj.Lattice.bilayer(6.0, 2.0, 4, t_perp=0.0, dmu=-1.0), "dual-ladder"))
    assert_allclose(layers.self_energy, (plain.self_energy + 3)[..., None, None] * np.eye(2), atol=1e-5)
    assert_allclose(layers.susceptibility("m"), plain.susceptibility("m")[..., None, None] * np.eye(2), atol=1e-5)
    assert_allclose([layers.double_occupancy, layers.entropy / 2], [plain.double_occupancy, plain.entropy], atol=1e-6)


@slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_molecule_with_a_flux_is_exact_to_second_order(sign):
    """Its three sites differ, one has U = 0, and time reversal is broken."""
    h = np.array([[0.3, -1, -0.6j], [-1, -0.2, -0.8], [0.6j, -0.8, 0.5]])
    errors = []
    for U in sign * np.outer([0.4, 0.2], [1.0, 0.7, 0.0]):
        found = solved(bj.Lattice({(0,): h}, U, 1.5, 1, atoms=range(3), mu=0.1), n=10)
        exact = Cluster(h, U, 0.1, 1.5)
        pairs = [(lowest(found.G[0]), exact.G(0)), (found.densities, exact.densities), (found.entropy, exact.entropy)]
        pairs += [(U * found.double_occupancies, U * exact.double_occupancies), (found.energy, exact.energy)]
        for r in "cms":  # χ is exact to first order
            pairs += [
                (
                    U[0] * found.susceptibility(r)[0, found.susceptibility(r).shape[1] // 2 + 1],
                    U[0] * exact.susceptibility(r, 1),
                )
            ]
        errors.append([np.abs(own - true).max() for own, true in pairs])
        assert not found.self_energy[..., 2, :].any()
    assert max(errors[0]) < 3e-4
    assert np.all(np.array(errors[1]) < np.array(errors[0]) / 6 + 2e-6)


@slow
def test_no_interaction_and_no_hopping_are_exact():
    free = solved(lattice := bj.Lattice.lieb(0.0, 2.0, 3, mu=0.4), n=10)
    levels = np.asarray(lattice.dispersion) - 0.4
    filled = 1 / (1 + np.exp(2 * levels))
    assert_allclose(free.self_energy, 0, atol=1e-5)
    assert_allclose([free.density, free.energy], [filled.mean(), 6 * np.mean(filled * (levels + 0.4))], atol=1e-5)
    assert_allclose(free.double_occupancies, free.densities**2, atol=1e-5)
    rpa = bj.solve(bj.Problem(lattice, "rpa", box=bj.Box(10)))
    assert_allclose(free.susceptibility("m"), rpa.susceptibility("m"), atol=2e-5)

    atoms = solved(bj.Lattice.lieb(5.0, 2.0, 3, t=0.0, dmu=-2.0), n=10)
    exact = Cluster(np.zeros((1, 1)), 5.0, 0.5, 2.0)
    assert_allclose(lowest(atoms.G), np.broadcast_to(exact.G(0) * np.eye(3), (3, 3, 3, 3)), atol=1e-6)
    assert_allclose([atoms.double_occupancy, atoms.entropy / 3], [*exact.double_occupancies, exact.entropy], atol=1e-6)


def test_each_kind_of_site_is_solved_once():
    lattices = bj.Lattice.kagome(3.0), bj.Lattice.lieb(3.0), emery(), bj.Lattice.emery(6.0, U_p=2.0, mu=3.0)
    assert [bj.dmft(each, 1).kinds for each in lattices] == [(0, 0, 0), (0, 1, 1), (0, -1, -1), (0, 1, 1)]
    # No symmetry exchanges these two chains, but their local G is the same.
    chains = bj.Lattice({(1, 0): np.diag([-1, 0]), (0, 2): np.diag([0, 1])}, 3.0, atoms=[0, 1])
    assert bj.dmft(chains, 1).kinds == (0, 0)


def test_dmft_of_a_cell_is_self_consistent():
    local = bj.dmft(lattice := emery(electrons=4.9), 3)
    k = np.moveaxis(np.meshgrid(*[2 * np.pi * np.arange(40) / 40] * 2), 0, -1)
    G = np.linalg.inv((1j * np.pi + local.mu) * np.eye(3) - lattice.hamiltonian_at(k) - lowest(local.self_energy))
    assert_allclose(lowest(local.G), G.mean(axis=(0, 1)), atol=1e-5)
    assert_allclose(local.impurity.G(0), G.mean(axis=(0, 1))[0, 0], rtol=1e-3)
    assert_allclose([2 * local.densities.sum(), local.densities[0]], [4.9, local.impurity.density.real], atol=2e-4)


@slow
def test_dmfts_susceptibility_and_derivatives_are_those_of_the_plain_cell():
    plain, cell = bj.dmft(bj.SquareLattice(4.0, 1.0, 4, dmu=-1.0), 2), bj.dmft(doubled(4.0, 1.0, 4, dmu=-1.0), 2)
    assert_allclose(cell.susceptibility("m")[0, :, :, 0].sum(axis=-1), plain.susceptibility("m")[0], atol=2e-4)

    def on_the_corner(t):
        return bj.dmft(bj.Lattice.lieb(4.0, t=t, density=0.4), 2).double_occupancies[0]

    assert_allclose(jax.grad(on_the_corner)(1.0), (on_the_corner(1.001) - on_the_corner(0.999)) / 0.002, rtol=1e-3)


@slow
def test_against_monte_carlo_on_the_doped_honeycomb():
    """The exact values are those of `python -m benchmarks.other_lattices`."""
    found = bj.solve(bj.Problem(bj.Lattice.honeycomb(6.0, 2.0, 6, dmu=-1.5), "dual-ladder")).summary()
    assert found["density"] == pytest.approx(0.4400, abs=0.001)
    assert_allclose(
        [found["double_occupancy"], found["sigma"].imag, found["chi_m_max"]], [0.0475, -1.234, 0.99], rtol=0.04
    )


@slow
def test_the_emery_lattice_obeys_the_laws_on_each_site():
    problem = dual(emery(electrons=4.9), n=8)
    solution = bj.solve(problem)
    assert (solution.physical, float(solution.observable("electrons"))) == (True, pytest.approx(4.9, abs=1e-7))
    moments = np.diag(solution.correlation("m")[0, 0])
    assert_allclose(moments, solution.densities - solution.double_occupancies, atol=1e-5)

    def at(delta):
        found = bj.solve(problem.replace(delta=delta))
        return found.free_energy, bj.pairing(found)["B1g"].eigenvalue, found.densities[0]

    slopes, (up, down) = jax.jacfwd(at)(3.6), (np.array(at(3.6 + step)) for step in (0.01, -0.01))
    assert_allclose(slopes, (up - down) / 0.02, rtol=5e-3)
    assert_allclose(slopes[0], 2 * solution.densities[0], rtol=1e-3)


def test_given_impurities_give_the_same_state(honeycomb):
    local = bj.dmft(lattice := honeycomb.problem.model, 2)
    given = solved(lattice, vertex=[local.impurity])
    assert_allclose(given.state.sigma, honeycomb.state.sigma, atol=1e-7)
    assert given.summary()["density_from"] == "G and the Hartree term"
    assert_allclose(given.densities, honeycomb.densities, atol=1e-3)
    assert not any("impurity's G" in each for each in given.warnings)
    foreign = solved(lattice.replace(t=1.5), vertex=local.impurity)
    assert any("impurity's G differs" in each for each in foreign.warnings)


@slow
def test_measured_impurities_for_each_kind_of_site(tmp_path):
    local = bj.dmft(lattice := bj.Lattice.lieb(3.0, 1.0, 2, density=0.4), 2)
    m, k = np.arange(-12, 13), np.arange(-24, 24)
    wide = np.arange(-400, 400)
    data = [
        bj.impurity_from_arrays(
            U=3.0, beta=1.0, G=each.G(wide), G0=1 / each.G0_inverse(wide), F=each.F(*np.ix_(m, k, k))[:2]
        )
        for each in local.impurities
    ]
    measured, exact = solved(lattice, vertex=data), solved(lattice, vertex=[*local.impurities, local.impurities[1]])
    assert_allclose(measured.self_energy, exact.self_energy, atol=2e-3)
    assert_allclose(measured.double_occupancies, exact.double_occupancies, atol=2e-4)
    bj.save(measured, tmp_path / "lieb.h5")
    assert_allclose(bj.load(tmp_path / "lieb.h5").self_energy, measured.self_energy, atol=1e-12)
    assert any("order of the impurities" in each for each in solved(lattice, vertex=data[::-1]).warnings)


def test_results_are_read_saved_and_plotted_as_for_one_site(honeycomb, tmp_path):
    bj.save(honeycomb, tmp_path / "cell.h5", local=(local := bj.dmft(honeycomb.problem.model, 2)))
    for copy in (bj.load(tmp_path / "cell.h5"), pickle.loads(pickle.dumps(honeycomb))):
        assert_allclose(copy.self_energy, honeycomb.self_energy, atol=1e-9)
        assert "z by site" in repr(copy)
    assert repr(bj.load(tmp_path / "cell.h5", "local")) == repr(local)
    assert_allclose(honeycomb.at([2 * np.pi / 3, 0]).G, honeycomb.G[1, 0], atol=1e-9)
    real = bj.real_axis(honeycomb, omega := np.linspace(-16, 16, 401))
    assert_allclose(np.trapezoid(real.by_orbital[0, 0].T, omega), 1, atol=0.03)
    assert bj.plot.spectral_function(real).has_data()
    plt.close("all")


@slow
def test_sweeps_thermodynamics_and_transformations(honeycomb):
    problem = honeycomb.problem
    swept = bj.sweep(problem, U=[4.0, 4.5])
    assert_allclose(swept[0].double_occupancy, honeycomb.double_occupancy, atol=1e-8)
    compiled = jax.jit(lambda U: bj.solve(problem.replace(U=U)).double_occupancy)
    assert_allclose(compiled(4.5), swept[1].double_occupancy, atol=1e-7)
    step = [float(bj.solve(problem.replace(dmu=-1 + each)).density) for each in (0.01, -0.01)]
    assert_allclose(bj.thermodynamics(honeycomb).compressibility, 4 * (step[0] - step[1]) / 0.02, rtol=1e-3)
    assert "Σ peaks at k" in repr(bj.spectrum(problem, honeycomb.state).modes[0])


@slow
def test_the_command(tmp_path, capsys):
    common = "--model lieb --U 3 --L 2 --density 0.4 --json"
    assert main(f"dmft {common} --baths 2 --out {tmp_path / 'local.h5'}".split()) == 0
    assert json.loads(capsys.readouterr().out)["kinds"] == [0, 1, 1]
    found = []
    for vertex in ("dmft --baths 2", tmp_path / "local.h5"):
        assert main(f"solve {common} --n 6 --pairing --vertex {vertex}".split()) == 0
        found.append(json.loads(capsys.readouterr().out))
    assert_allclose(found[0]["densities"], found[1]["densities"], atol=1e-3)
    assert (len(found[0]["z"]), found[0]["pairing"][0]["eigenvalue"] > 0) == (3, True)


def atom(U=3.0):
    return bj.HubbardAtom(U)


REFUSED = {
    "several orbitals on one atom; choose from flex": lambda: bj.Problem(two_orbitals(), "dual-ladder"),
    "V between atoms; choose from flex": lambda: bj.Problem(bj.Lattice.honeycomb(3.0, V=1.0, mu=0.0), "dual-ladder"),
    "V between atoms; for this lattice use the scheme 'flex'": lambda: bj.dmft(bj.Lattice.kagome(3.0, V=1.0, mu=0.0)),
    "choose from dual-ladder, flex": lambda: bj.Problem(bj.Lattice.lieb(3.0), "dual-parquet"),
    "double counting": lambda: bj.dmft(bj.Lattice.lieb(3.0, hartree_fock=False, mu=0.0)),
    r"each kind are \[0\]; \[1, 2\]": lambda: bj.Problem(bj.Lattice.lieb(3.0), "dual-ladder", atom()),
    "U = 3 on the site 1": lambda: bj.Problem(bj.Lattice.lieb(3.0), "dual-ladder", [atom(), atom(2.0)]),
    "a symmetry exchanges": lambda: bj.Problem(bj.Lattice.honeycomb(3.0), "dual-ladder", [atom(), atom()]),
    "give electrons or mu": lambda: bj.Problem(bj.Lattice.emery(3.0), "dual-ladder", atom()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(bj.InputError, match=message):
        REFUSED[message]()


def test_two_layers_written_as_a_mesh_are_pointed_to_the_cell():
    lattice = bj.Lattice.cubic(2.0, 1.0, (8, 8, 2))
    assert "Lattice.bilayer" in bj.dmft(lattice, 1).warnings[0]
    warnings = bj.solve(bj.Problem(lattice, "rpa")).warnings
    assert ("Lattice.bilayer" in warnings[0], any("larger L" in each for each in warnings)) == (True, False)


@slow
def test_the_box_has_an_error_as_for_one_site():
    plain, cell = (
        solved(bj.SquareLattice(5.0, 1.0, 4, tp=-0.2, dmu=-1.0), n=8),
        solved(doubled(5.0, 1.0, 4, -0.2, dmu=-1.0), n=8),
    )
    assert_allclose(*(each.summary()["numerical_errors"]["box"] for each in (cell, plain)), rtol=0.05)


@slow
def test_dmfts_neel_temperature_is_that_of_the_plain_cell():
    makers = bj.SquareLattice, doubled
    plain, cell = (bj.ordering([bj.dmft(make(4.0, beta, 4), 2) for beta in (2.0, 3.0, 5.0)]) for make in makers)
    assert cell.T_c == pytest.approx(plain.T_c, rel=0.02)
