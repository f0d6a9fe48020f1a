"""All that is read off a cell's solution, its files, and the command."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main

from .helpers import TWO_ORBITALS, quiet, solved, two_orbitals

pytestmark = quiet
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def solution():
    return solved(two_orbitals())


def test_between_the_mesh_points(solution):
    at = solution.at([[np.pi / 2, np.pi], [0.3, 1.1]])
    assert_allclose(at.G[0], solution.G[1, 2], atol=1e-7)
    assert_allclose(at.susceptibility("m")[0], solution.susceptibility("m")[1, 2], atol=1e-9)
    assert np.linalg.eigvalsh(1j * (at.G[1, 8] - at.G[1, 8].conj().T)).min() > 0
    with pytest.raises(bj.InputError, match="only the channels"):
        solution.susceptibility("s")


def test_the_spectra_give_back_G_and_the_densities(solution):
    omega = np.linspace(-14, 14, 701)
    real = bj.real_axis(solution, omega, eta=0.02)
    assert real.by_orbital.min() >= 0
    assert_allclose(real.by_orbital.sum(axis=-1), real.spectral_function, atol=1e-10)
    assert_allclose(real.by_orbital_at([np.pi / 2, np.pi]), real.by_orbital[1, 2], atol=1e-8)
    G = np.trapezoid(real.by_orbital[1, 2].T / (1j * (np.pi / 2 - 0.02) - omega), omega)
    assert_allclose(G, np.diag(solution.G[1, 2, 8]), rtol=5e-3)
    assert_allclose(
        np.trapezoid(real.structure_factor("m")[1, 2], omega),
        np.trace(solution.structure_factor("m")[1, 2]).real,
        rtol=0.02,
    )


def test_the_fermi_surface_without_interaction_is_that_of_the_bands():
    solution = solved(lattice := two_orbitals(0.0, 0.0))
    surface = bj.fermi_surface(solution)
    levels, vectors = np.linalg.eigh(lattice.hamiltonian_at(surface.k))
    rows = np.arange(len(levels))
    assert set(surface.band) == {0, 1}
    assert_allclose(levels[rows, surface.band], solution.mu, atol=2e-3)
    assert_allclose(surface.orbital_weights, np.abs(vectors[rows, :, surface.band]) ** 2, atol=1e-9)


def test_a_gap_has_the_symmetry_of_its_name_and_obeys_pauli(solution):
    found, opposite = bj.pairing(solution), np.ix_(*[-np.arange(4)] * 2)
    for mode in found:
        exchanged = mode.gap[opposite][:, :, ::-1].swapaxes(-1, -2)
        assert_allclose(exchanged, mode.gap * (1 if mode.spin == "singlet" else -1), atol=1e-6)
    for name, sign in (("A1g", 1), ("B1g", -1)):  # the mirror x ↔ y also exchanges the orbitals
        assert_allclose(found[name].gap.swapaxes(0, 1)[..., ::-1, ::-1], sign * found[name].gap, atol=1e-6)


def test_every_result_is_saved_pickled_and_drawn(solution, tmp_path):
    pairing, surface, real = bj.pairing(solution), bj.fermi_surface(solution), bj.real_axis(solution, [-1.0, 0.0, 1.0])
    for index, result in enumerate([solution, pairing, surface, real]):
        bj.save(result, tmp_path / f"{index}.h5")
        assert repr(bj.load(tmp_path / f"{index}.h5")) == repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert_allclose(bj.load(tmp_path / "0.h5").self_energy, solution.self_energy, atol=1e-14)
    plots = {"zone path correlation": solution, "gap": pairing, "fermi_surface": surface}
    plots["fermi_surface density_of_states spectral_function structure_factor"] = real
    assert all(getattr(bj.plot, name)(result).has_data() for names, result in plots.items() for name in names.split())
    plt.close("all")


@slow
def test_sweeps_fits_spectra_thermodynamics_and_a_growing_mesh(solution):
    problem = solution.problem
    sweep = bj.sweep(problem, J=[0.3, 0.4])
    assert_allclose(sweep[-1].self_energy, solution.self_energy, atol=1e-7)
    assert bj.pairing(sweep).eigenvalues["B1g"][-1] == pytest.approx(bj.pairing(solution)["B1g"].eigenvalue)
    spectrum, exact = bj.spectrum(problem, solution.state), np.linalg.eigvals(bj.jacobian(problem, solution.state))
    assert spectrum.n_unstable == sweep.n_unstable[-1] == np.sum(exact.real > 1)
    assert all(bj.plot.mode(mode) is not None and repr(mode) for mode in spectrum.modes[:1])
    assert bj.fit(problem.replace(J=0.2), {"energy": solution.energy}, "J").parameters["J"] == pytest.approx(0.4)
    heat, (warm, cold) = bj.thermodynamics(solution), (solved(two_orbitals(beta=beta)).energy for beta in (1.99, 2.01))
    assert_allclose((heat.entropy, heat.specific_heat), (solution.entropy, 4 * (warm - cold) / 0.02), rtol=1e-3)
    less, more = (solved(two_orbitals(electrons=N)).mu for N in (1.59, 1.61))
    assert_allclose((heat.compressibility, heat.mismatch["entropy"]), (0.02 / (more - less), 0), atol=1e-4)
    grown = bj.solve(problem, L="auto")
    assert grown.mesh_error < 0.01 < solution.summary()["numerical_errors"]["mesh"]
    assert grown.evidence


def test_the_command_solves_a_named_lattice_and_resumes_from_its_file(tmp_path, capsys):
    flags = f"solve --model honeycomb --U 1.5 --beta 2 --L 3 --n 8 --scheme rpa --json --out {tmp_path}/a.h5"
    assert main([*flags.split(), "--electrons", "1.9", "--pairing"]) == 0
    found, saved = json.loads(capsys.readouterr().out), bj.load(tmp_path / "a.h5")
    assert found["densities"] == pytest.approx([0.475] * 2)
    assert found["pairing"][0]["eigenvalue"] == pytest.approx(bj.pairing(saved)[0].eigenvalue)
    assert bj.solve(saved.problem.replace(t=1.0), start=saved).steps == 0


ONE = np.eye(2)
REFUSED = {
    "not Hermitian": lambda: two_orbitals(hoppings=TWO_ORBITALS | {(0, 0): [[0, 1], [0, 0]]}),
    "is implied as its adjoint": lambda: two_orbitals(hoppings=TWO_ORBITALS | {(-1, 0): ONE}),
    "unequal sizes": lambda: two_orbitals(hoppings=TWO_ORBITALS | {(2, 0): np.eye(3)}),
    "square matrix": lambda: two_orbitals(hoppings={(1, 0): np.ones((2, 3))}),
    "must give the atom of each": lambda: bj.Lattice(TWO_ORBITALS, 1.0),
    "for each of the 2 orbital": lambda: bj.Lattice(TWO_ORBITALS, 1.0, atoms=[0]),
    "between 0 and 4 electrons": lambda: two_orbitals(electrons=4.5),
    "not both": lambda: two_orbitals(electrons=2, mu=0.0),
    "give the filling as electrons": lambda: bj.Problem(bj.Lattice(TWO_ORBITALS, 1.0, atoms=[0, 0]), "flex"),
    "U must be one number, or one for each": lambda: two_orbitals(U=[1, 2, 3]),
    "each atom has only one": lambda: bj.Lattice(TWO_ORBITALS, 1.0, atoms=[0, 1], J=0.1),
    "V acts between different atoms": lambda: two_orbitals(V={(0, 0): ONE}),
    "choose from flex, rpa": lambda: bj.Problem(two_orbitals(), "mbe"),
    "an interaction V between atoms": lambda: bj.Problem(bj.SquareLattice(1.0, V=0.1, mu=0.0), "gw"),
    "use the scheme 'flex'": lambda: bj.dmft(two_orbitals()),
    "over 25 pairs": lambda: bj.solve(
        bj.Problem(bj.Lattice({(1, 1, 1): np.eye(5)}, 1.0, L=100, atoms=[0] * 5, mu=0.0), "flex")
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()


def test_the_named_lattices_have_their_textbook_bands():
    corner, K = np.array([np.pi, np.pi]), np.array([4, 2]) * np.pi / 3
    assert_allclose(bj.Lattice.honeycomb(1.0).dispersion_at(np.array([0 * K, K])), [[-3, 3], [0, 0]], atol=1e-12)
    assert_allclose(bj.Lattice.kagome(1.0).dispersion[..., 2], 2)
    assert_allclose(bj.Lattice.lieb(1.0).dispersion[..., 1], 0, atol=1e-12)
    assert_allclose(bj.Lattice.bilayer(1.0, t_perp=0.5).dispersion_at(corner), [3.5, 4.5])
    # At M the d orbital mixes with the p combination at 4 t_pp, by √8 t_pd.
    mixed = np.linalg.eigvalsh([[3.6 - 8, 8**0.5 * 1.3], [8**0.5 * 1.3, 4 * 0.65]])
    assert_allclose(bj.Lattice.emery(8.0).dispersion_at(corner), sorted([*mixed, -4 * 0.65]))
    assert isinstance(bj.Lattice.lieb(1.0), bj.Lattice)
