"""Archives in the forms that TRIQS solvers save."""

import contextlib

import h5py
import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.matsubara.axes import Axis, middle

from ..helpers import atom_arrays
from .archives import BETA, G2, G2_ph, G_tau, Writer, bare_G0
from .test_files import read

slow = pytest.mark.slow


@pytest.fixture
def path(tmp_path):
    return tmp_path / "archive.h5"


@contextlib.contextmanager
def archive(path, old=False, usual=True):
    with h5py.File(path, "w") as file:
        writer = Writer(file, old)
        if usual:
            writer.one_particle("G_iw", atom_arrays()["G"])
            writer.one_particle("G0_iw", bare_G0())
        yield writer


def assert_is_the_atom(plain, keys=("G", "G0", "F"), atol=1e-8):
    assert set(plain.arrays) == set(keys)
    for key in keys:
        found, expected = plain.arrays[key], atom_arrays()[key]
        sizes = np.minimum(found.shape, expected.shape)
        assert_allclose(middle(found, *sizes), middle(expected, *sizes), atol=atol)


@pytest.mark.parametrize("old", [True, False])
def test_a_whole_solver_with_G_in_imaginary_time(path, old):
    with archive(path, old, usual=False) as writer:
        writer.one_particle("S/G0_iw", bare_G0())
        for name, values in (("Delta_tau", 0 * G_tau() - 1), ("set/G_tau", G_tau()), ("set/G_tau_accum", -G_tau())):
            writer.one_particle(f"S/{name}", values, axes="t")
        same, opposite = G2_ph()
        writer.two_particle("S/set/G2_iw_ph_nfft", same, same - opposite)
        writer.file["S/solve_parameters/measure_G2_block_order"] = 1
        writer.interaction("S/solve_parameters/h_int")
    plain = read(path)
    assert (plain.U, plain.beta) == (1, 2)
    assert_is_the_atom(plain, atol=1e-6)


def test_G_from_legendre_coefficients_and_G0_from_sigma(path):
    fit = legendre.legfit(np.linspace(-1, 1, 1001), G_tau(), 19)
    with archive(path, usual=False) as writer:
        writer.one_particle("G_l", BETA * fit / np.sqrt(2 * np.arange(20) + 1), axes="l")
        writer.one_particle("Sigma_iw", 1 / bare_G0() - 1 / atom_arrays()["G"])
    assert_is_the_atom(read(path, U=1), ("G", "G0"))


def other_forms():
    m, k, q = np.ix_(Axis(13).indices, Axis(12).indices, Axis(12).indices)
    (same, opposite), (first, second, third) = G2_ph(), np.ix_(*[Axis(14).indices] * 3)
    direct = BETA * (m == 0) * atom_arrays()["G"][k + 64] * atom_arrays()["G"][q + 64]
    return {
        "G2_iw": (*G2(second - first, first, third - second + first), "FFF"),
        "G2_iw_pp": (*G2(m - k - q - 1, k, q), "BFF"),
        "G2_unrecorded_order": (same, same - opposite, "BFF"),
        "chi_ph": (same - direct, opposite - direct, "BFF"),
    }


@pytest.mark.parametrize("name", ["G2_iw", "G2_iw_pp", "G2_unrecorded_order", "chi_ph"])
def test_G2_in_another_form(path, name):
    with archive(path) as writer:
        writer.two_particle(name, *other_forms()[name])
    plain = read(path, U=1)
    assert_is_the_atom(plain)
    assert any("changed" in note or "undone" in note for note in plain.notes)


@pytest.mark.parametrize("bosons", [13, 1])
def test_spin_as_a_matrix_index(path, bosons):
    (same, opposite), unit = (part[..., None, None, None, None] for part in G2_ph(bosons)), np.eye(2)
    direct, crossed = np.einsum("ab,cd->abcd", unit, unit), np.einsum("ad,cb->abcd", unit, unit)
    with archive(path, usual=False) as writer:
        writer.gf("p/G_iw", atom_arrays()["G"][:, None, None] * unit, "F")
        writer.gf("p/G2_iw_ph", opposite * direct + (same - opposite) * crossed, "BFF")
    if bosons > 1:
        assert_is_the_atom(read(path, U=1), ("G", "F"))
    else:
        with pytest.raises(bj.InputError, match="ω = 0 alone"):
            read(path, U=1)


def test_the_last_iteration_is_taken_unless_another_is_named(path):
    with archive(path, usual=False) as writer:
        for name, shift in (("it2", 0.01), ("it10", 0), ("it9", 0.02)):
            writer.one_particle(f"{name}/G_iw", 1 / (1 / atom_arrays()["G"] + shift))
            writer.one_particle(f"{name}/G0_iw", 1 / (1 / bare_G0() + shift))
    assert_is_the_atom(last := read(path, U=1), ("G", "G0"))
    assert "from it10/G_iw, and not from it9/G_iw, it2/G_iw" in last.notes[0]
    for named in ({"G": f"{path}:it2/G_iw"}, {"G": f"{path}:it2/G_iw", "G0": f"{path}:it2/G0_iw"}):
        assert_allclose(1 / read(path, U=1, **named).arrays["G0"], 1 / atom_arrays()["G0"] + 0.01)
    with pytest.raises(bj.InputError, match="no object 'absent'.*it9/G_iw"):
        read(path, U=1, G=f"{path}:absent")


def test_propagators_are_found_by_their_tails(path):
    with archive(path, usual=False) as writer:
        for name, values in (("a", atom_arrays()["G"]), ("b", atom_arrays()["G0"]), ("c", 5 * bare_G0())):
            writer.one_particle(name, values)
    assert_is_the_atom(read(path, U=1), ("G", "G0"))


def test_a_vertex_given_beside_an_archive_keeps_its_basis(path):
    with archive(path):
        pass
    assert_is_the_atom(read(path, U=1, F=atom_arrays()["F"]))


def test_an_unused_two_particle_object_is_named(path):
    with archive(path) as writer:
        writer.two_particle("G2_tau", *G2_ph(), axes="ttt")
    model = bj.load_impurity(path, U=1)
    assert "not used: G2_tau" in bj.Problem(model, "trilex").warnings[0]
    assert bj.Problem(bj.load_impurity(path, U=1, G2="none"), "trilex").warnings == []


def test_a_magnetic_field_and_a_second_orbital(path):
    with archive(path, usual=False) as writer:
        writer.one_particle("G_iw", *(1 / (1 / atom_arrays()["G"] + field) for field in (0.1, -0.1)))
        writer.one_particle("G0_iw", bare_G0())
        writer.one_particle("two", bare_G0(), orbitals=2)
    assert not bj.check(path, U=1).ok
    with pytest.warns(bj.SolutionWarning, match="polarisation"):
        bj.solve(bj.Problem(bj.load_impurity(path, U=1), "trilex", box=bj.Box(14)))
    with pytest.raises(bj.InputError, match="must have one orbital"):
        read(path, U=1, G=f"{path}:two")


@pytest.mark.parametrize("name", ["made_g2_abba", "made_g2_nfft", "made_solver_with_g2", "pp_ABBA"])
def test_the_same_vertex_from_each_of_other_peoples_files(real_data, name):
    pomerol, given = real_data / "anderson_g2_triqs.h5", {"U": 2, "G": real_data / "anderson_g.txt"}
    found = (
        read(pomerol, G2=f"{pomerol}:G2_iw_inu_inup_{name}", **given)
        if name == "pp_ABBA"
        else read(real_data / f"triqs/{name}.h5", U=2)
    )
    assert_allclose(
        found.arrays["F"], middle(read(pomerol, **given).arrays["F"], *found.arrays["F"].shape[1:]), atol=1e-4
    )


def test_a_saved_cthyb_solver(real_data):
    """La2CuO4/results/cthyb.h5 of TRIQS's benchmarks. G(πT) from its G(τ) is compared with the G saved beside it."""
    path = real_data / "triqs/cthyb_solver.h5"
    model = bj.load_impurity(path, G=f"{path}:Solver_Info/solver/container_set/G_tau")
    assert (model.U, model.quality.warnings) == (3.6, ())
    with h5py.File(path) as file:
        assert model.data["G"][250] == pytest.approx(complex(*file["G/up/data"][250, 0, 0]), abs=2e-4)


@pytest.mark.parametrize(("name", "words"), [("magnetic_field", "polarisation"), ("spin_as_index", "ω = 0 alone")])
def test_other_peoples_files_that_cannot_be_trusted(real_data, name, words):
    assert words in bj.check(real_data / f"triqs/{name}.h5").causes[0]


@slow
def test_a_solve_on_noisy_ctint_data_says_how_far_it_is_from_them(real_data):
    """The measured Im Σ̃(πT) = −0.012 is a regression value, which bepjax 0.2.0 (commit 66d0bb0) read from the file."""
    with pytest.warns(bj.SolutionWarning):
        limitation, *_, distance, unsupported = bj.solve(
            bj.Problem(bj.load_impurity(real_data / "triqs/ctint_noisy_g2.h5", U=1))
        ).warnings
    assert "(5, 6, 6), is small" in limitation
    assert "-0.012" in distance
    assert "nothing shows" in unsupported
