"""Wannier90's files, in the fixed columns that it writes."""

import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from ..equations.test_other_lattices import BOX, SQUARE, band


def hr_file(orbitals=1, degeneracy=2):
    """The square's hoppings, with an on-site energy, and with a hybridisation of 0.05 between orbitals."""
    table = SQUARE | {(-a, -b): h for (a, b), h in SQUARE.items()} | {(0, 0): 3.0}
    lines = ["written today", f"{orbitals:12}", f"{len(table):12}", f"{degeneracy:5}" * len(table)]
    for (R, h), (a, b) in itertools.product(table.items(), np.ndindex(orbitals, orbitals)):
        value = degeneracy * (h * (a + 1) if a == b else 0.05)
        lines.append(f"{R[0]:5}{R[1]:5}{0:5}{a + 1:5}{b + 1:5}{value:12.6f}{0:12.6f}")
    return "\n".join(lines) + "\n"


ORDINARY = {
    "as written": lambda text: text.encode(),
    "CRLF, tabs and no last line end": lambda text: text.replace("    ", "\t").replace("\n", "\r\n").strip().encode(),
    "UTF-16 and blank lines": lambda text: text.replace("\n", "\n\n").encode("utf-16"),
    "an empty title": lambda text: text.replace("written today", "").encode(),
    "words after the counts, and too many weights": lambda text: re.sub(
        r"(?m)^( +\d+)\n( +\d+)\n", r"\1 orbitals\n\2 vectors\n1 1 1\n1 1", hr_file(degeneracy=1)
    ).encode(),
    "without its zeros": lambda text: re.sub(
        r"(?m)^ +\d+\n(    1)+$", "25\n" + " 1" * 25, hr_file(degeneracy=1)
    ).encode(),
    "symmetric only to rounding": lambda text: text.replace("-2.000000", "-2.000001", 1).encode(),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_a_wannier_file(tmp_path, name):
    (tmp_path / "x_hr.dat").write_bytes(ORDINARY[name](hr_file()))
    lattice = bj.Lattice.from_wannier90(tmp_path / "x_hr.dat", 1.0, L=(4, 4, 1))
    assert len(lattice.zone.group) == 8
    assert_allclose(lattice.dispersion, band(SQUARE, (4, 4)), atol=1e-6)


def test_one_of_several_orbitals_says_what_is_dropped(tmp_path):
    (tmp_path / "x_hr.dat").write_text(hr_file(orbitals=2))
    with pytest.warns(bj.SolutionWarning, match="hoppings of up to 0.05"):
        lattice = bj.Lattice.from_wannier90(tmp_path / "x_hr.dat", 1.0, L=4, orbital=2)
    assert_allclose(lattice.dispersion, 2 * band(SQUARE, (4, 4)), atol=1e-12)
    assert "taken alone" in bj.Problem(lattice, "trilex", box=BOX).warnings[0]


DAMAGED = {
    "with 2 orbitals, `atoms`": lambda: hr_file(orbitals=2),
    "truncated": lambda: hr_file().rsplit("\n", 3)[0],
    "line 13: expected R": lambda: hr_file()[:-14],
    "line 5: '\\*\\*\\*' is not": lambda: hr_file().replace("-2.000000", "***", 1),
    "as many whole degeneracies": lambda: hr_file().replace("    2    2", "    2", 1),
    "not Hermitian": lambda: hr_file().replace("-2.000000", "-1.000000", 1),
    "no _hr.dat file": lambda: "ν Re Im\n1 2 3\n",
}


@pytest.mark.parametrize("words", DAMAGED)
def test_a_bad_wannier_file_names_the_cause(tmp_path, words):
    (tmp_path / "x_hr.dat").write_text(DAMAGED[words]())
    with pytest.raises(bj.InputError, match=words):
        bj.Lattice.from_wannier90(tmp_path / "x_hr.dat", 1.0)


def hr_text(table, orbitals=1):
    lines = ["title", f"{orbitals:12}", f"{len(table):12}", *(f"{1:5}" for _ in table)]
    pairs = list(itertools.product(range(1, orbitals + 1), repeat=2))
    rows = ((*R, a, b, h * (a == b), 0) for R, h in table.items() for a, b in pairs)
    return "\n".join(lines + ["{:5}{:5}{:5}{:5}{:5}{:12.6f}{:12.6f}".format(*row) for row in rows])


def in_a_plane(scale=1.0):
    return {(s * a, s * b, 0): scale * h for (a, b), h in SQUARE.items() for s in (1, -1)}


def test_a_slab_with_a_trace_of_hopping_between_its_images_has_two_dimensions(tmp_path):
    (file := tmp_path / "x_hr.dat").write_text(hr_text(in_a_plane() | {(0, 0, 1): 2e-6, (0, 0, -1): 2e-6}))
    with pytest.warns(bj.SolutionWarning, match="along axis 3 are at most 2e-06"):
        lattice = bj.Lattice.from_wannier90(file, 1.0, L=4)
    assert_allclose(lattice.dispersion, band(SQUARE, (4, 4)), atol=1e-12)
    file.write_text(hr_text(in_a_plane() | {(0, 0, 1): 2e-3, (0, 0, -1): 2e-3}))
    assert bj.Lattice.from_wannier90(file, 1.0, L=4).shape == (4, 4, 4)


def test_columns_that_run_together(tmp_path):
    (file := tmp_path / "x_hr.dat").write_text(text := hr_text(in_a_plane(1198.917284)))
    assert "1-1198.917284" in text
    assert_allclose(bj.Lattice.from_wannier90(file, 1.0, L=4).dispersion, 1198.917284 * band(SQUARE, (4, 4)), atol=1e-5)


def test_a_tb_file_gives_its_vectors_too(tmp_path):
    table, cell = in_a_plane(), np.diag([3.9, 3.9, 20.0])
    lines = [" written on  1Jan2026 at 12:00:00", *(" ".join(map(str, row)) for row in cell), "2", str(len(table))]
    lines.append("    2" * len(table))
    for columns in (2, 6):  # the Hamiltonian, and then the position operator
        for R, h in table.items():
            lines += ["", "{:5}{:5}{:5}".format(*R)]
            for b, a in itertools.product((1, 2), repeat=2):
                lines.append(f"{a:5}{b:5}   {2 * a * h * (a == b):15.8E}" + f" {0:15.8E}" * (columns - 1))
    (file := tmp_path / "x_tb.dat").write_text("\n".join(lines))
    lattice = bj.Lattice.from_wannier90(file, 1.0, L=4, orbital=2)
    assert_allclose(lattice.dispersion, 2 * band(SQUARE, (4, 4)), atol=1e-12)
    assert_allclose(lattice.vectors, cell[:2, :2])
    file.write_text("\n".join(lines[:20]))
    with pytest.raises(bj.InputError, match="truncated"):
        bj.Lattice.from_wannier90(file, 1.0, orbital=2)


def test_many_vectors_and_orbitals_are_read_as_one_table(tmp_path, monkeypatch):
    """No line of the table is parsed by the loop, which is what would make a large file slow."""
    table = {R: -np.exp(-np.linalg.norm(R)) for R in itertools.product(range(-3, 4), repeat=3)}
    (file := tmp_path / "x_hr.dat").write_text(hr_text(table, orbitals=4))
    parsed = []
    monkeypatch.setattr(
        "bepjax.models.lattices.wannier.hamiltonian.as_float", lambda text: parsed.append(text) or float(text)
    )
    lattice = bj.Lattice.from_wannier90(file, 1.0, L=2, orbital=3)
    assert len(parsed) < 3 * len(table)
    assert lattice.dispersion[0, 0, 0] == pytest.approx(sum(table.values()) + 1, abs=1e-4)
    assert len(lattice.geometry.group) == 48


def test_a_file_without_its_zeros_is_told_from_a_truncated_one(tmp_path):
    lines = [line for line in hr_file(orbitals=2, degeneracy=1).splitlines() if "0.050000" not in line]
    (file := tmp_path / "x_hr.dat").write_text("\n".join(lines))
    assert_allclose(bj.Lattice.from_wannier90(file, 1.0, L=4, orbital=1).dispersion, band(SQUARE, (4, 4)), atol=1e-12)
    file.write_text("\n".join(lines[:-3]))
    with pytest.raises(bj.InputError, match="truncated"):
        bj.Lattice.from_wannier90(file, 1.0, L=4, orbital=1)


@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
def test_the_cells_of_real_materials(real_data):
    def read(name, orbital):
        return bj.Lattice.from_wannier90(real_data / "wannier" / name, 1.0, L=4, orbital=orbital)

    assert dict(read("sro_hr.dat", 3).path)["Z"] == (0.5, 0.5, -0.5)
    graphene = read("graphene_hr.dat", 1)
    assert (graphene.shape, len(graphene.zone.group), [name for name, _ in graphene.path]) == ((4, 4), 12, [*"ΓMKΓ"])


@pytest.mark.parametrize(
    ("vectors", "name", "in_space"),
    [
        ([(0, 1, 1), (1, 0, 1), (1, 1, 0)], "X", 0.5),  # face-centred cubic, with the edge 2
        ([(0, 1, 1), (1, 0, 1), (1, 1, 0)], "L", 3**0.5 / 4),
        ([(-1, 1, 1), (1, -1, 1), (1, 1, -1)], "P", 3**0.5 / 4),  # body-centred
        ([(-1, 1, 3), (1, -1, 3), (1, 1, -3)], "Z", 1 / 6),
        ([(1, 0, 0), (0, 2, 0), (0, 0, 3)], "S", 5**0.5 / 4),
        ([(1, 1), (1, -1)], "M", 0.5),  # a square that is turned
        ([(0, 1), (0.75**0.5, 0.5)], "K", 2 / 3),
    ],
)
def test_a_named_point_lies_at_its_distance_from_the_origin(vectors, name, in_space):
    """The distances are in units of 2π."""
    hoppings = {tuple(R): -1.0 for R in np.eye(len(vectors), dtype=int)}
    lattice = bj.Lattice(hoppings, 1.0, L=4, vectors=vectors)
    assert np.linalg.norm(np.linalg.solve(vectors, dict(lattice.path)[name])) == pytest.approx(in_space)
