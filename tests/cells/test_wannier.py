"""Wannier90's files for several orbitals, and the files beside them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from .helpers import TWO_ORBITALS, quiet, two_orbitals

pytestmark = quiet
K = np.array([0.3, 1.1])
WIN = "num_wann = 2\nBegin Unit_Cell_Cart\nbohr\n 4 0 0\n 0 4 0 ! in plane\n 0 0 30\nEnd Unit_Cell_Cart\n"


def write_hr(folder, table):
    table = table | {tuple(-x for x in R): np.conj(H).T for R, H in table.items()}
    size = len(next(iter(table.values())))
    lines = ["a test", str(size), str(len(table)), " 1" * len(table)]
    for R, H in table.items():
        lines += [
            f"{R[0]} {R[1]} 0 {a + 1} {b + 1} {H[a, b].real:.6f} {H[a, b].imag:.6f}" for b, a in np.ndindex(size, size)
        ]
    (folder / "x_hr.dat").write_text("\n".join(lines))
    return folder / "x_hr.dat"


def test_all_orbitals_are_read_without_a_mean_field(tmp_path):
    lattice = bj.Lattice.from_wannier90(write_hr(tmp_path, TWO_ORBITALS), 1.0, atoms=[0, 0], electrons=2)
    assert (lattice.hartree_fock, len(lattice.zone.group)) == (False, 8)
    assert_allclose(lattice.hamiltonian_at(K), two_orbitals().hamiltonian_at(K), atol=1e-12)


def test_the_centres_give_the_atoms_and_bring_their_orbitals_into_one_cell(tmp_path):
    """The second orbital's centre lies in the next cell, so the file counts its hoppings from there."""
    shifted = {}
    for R, H in two_orbitals().hoppings.items():
        for a, b in np.ndindex(2, 2):
            shifted.setdefault((R[0] - b + a, R[1]), np.zeros((2, 2), complex))[a, b] = H[a, b]
    (tmp_path / "x.win").write_text(WIN)
    (tmp_path / "x_centres.xyz").write_text("4\n centres\nX 0.01 0 0\nX 2.117 0 0\nFe 0 0 0\nAs 1.06 1.06 1\n")
    lattice = bj.Lattice.from_wannier90(write_hr(tmp_path, shifted), 1.0, electrons=2)
    assert lattice.atoms == (0, 0)
    assert_allclose(lattice.vectors, 2.1167 * np.eye(2), atol=1e-4)
    assert_allclose(lattice.hamiltonian_at(K), two_orbitals().hamiltonian_at(K), atol=1e-12)
    (tmp_path / "x_centres.xyz").write_text("3\n on a bond\nX 0 0 0\nX 1.058 0 0\nFe 0 0 0\n")
    with pytest.raises(bj.InputError, match="must give the atom of each"):
        bj.Lattice.from_wannier90(tmp_path / "x_hr.dat", 1.0)


def test_spinors_are_never_taken_for_orbitals(tmp_path):
    rashba = {(1, 0): np.array([[-1, 0.2], [-0.2, -1]]), (0, 1): np.array([[-1, 0.2j], [0.2j, -1]])}
    for table, words in ((rashba, "Kramers pairs"), (rashba | {(0, 0): np.diag([1.0, -1])}, "hoppings are complex")):
        with pytest.raises(bj.InputError, match=words):
            bj.Lattice.from_wannier90(file := write_hr(tmp_path, table), 1.0, atoms=[0, 0])
    assert bj.Lattice.from_wannier90(file, 1.0, atoms=[0, 0], spinors=False).orbitals == 2
    (tmp_path / "x.win").write_text(WIN + "Spinors : .TRUE.\n")
    with pytest.raises(bj.InputError, match="holds spinor orbitals"):
        bj.Lattice.from_wannier90(file, 1.0, orbital=1)


def test_a_truncated_file_of_shifts_is_refused(tmp_path):
    (tmp_path / "x_wsvec.dat").write_text("## title\n1 0 0 1 1\n1\n0 0 0\n")
    with pytest.raises(bj.InputError, match="lacks some hoppings"):
        bj.Lattice.from_wannier90(write_hr(tmp_path, TWO_ORBITALS), 1.0, atoms=[0, 0])


def test_the_bands_of_silicon_between_the_mesh_points(real_data):
    """The files and these energies are those of TBmodels. Without the shifts the second band is at 2.9991."""
    lattice = bj.Lattice.from_wannier90(real_data / "wannier" / "silicon_hr.dat", 1.0, atoms=[0] * 4 + [1] * 4)
    assert_allclose(
        lattice.dispersion_at(2 * np.pi * np.array([0.1, 0.2, 0.3]))[:3], [-4.9333, 2.8846, 3.7859], atol=1e-4
    )
