"""Files in the layout of w2dynamics, filled with the exact atom. `test_w2dynamics_runs` tests the real program's."""

import contextlib

import h5py
import numpy as np
import pytest

import bepjax as bj
from bepjax.data.cleaning.clean import cleaned
from bepjax.data.readers.gathering import gather
from bepjax.matsubara.axes import Axis

from ..helpers import atom_arrays
from .archives import BETA, G2, U, bare_G0
from .test_files import read
from .test_triqs import assert_is_the_atom

K, Q, M = np.ix_(Axis(12).indices, Axis(12).indices, Axis(13).indices)
# The bosonic index of the particle-hole channel, for each form and convention.
TRANSFERS = {("", 0): M, ("", 1): -M, ("pp", 0): M - K - Q - 1}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.hdf5"


@contextlib.contextmanager
def output(path, **settings):
    usual = {"general.beta": BETA, "atoms.1.hamiltonian": "Density", "atoms.1.udd": U, "atoms.1.nd": 1}
    with h5py.File(path, "w") as file:
        file.attrs["outfile-version"] = 2, 2
        file.create_group(".config").attrs.update(usual | {k.replace("_", "."): v for k, v in settings.items()})
        yield file


def one_particle(file, place, shift=0.0, names=("giw", "g0iw")):
    for name, values in (("giw", atom_arrays()["G"]), ("g0iw", bare_G0())):
        if name in names:
            file[f"{place}/{name}/value"] = np.broadcast_to(1 / (1 / values + shift), (1, 2, len(values)))


def by_removal(file, place, name="g4iw", transfer=M, factor=1.0):
    same, opposite = factor * np.array(G2(transfer, K, Q)) / BETA
    file[f"{place}/{name}/value"] = np.array([[same, opposite], [opposite, same]])[None, :, None]


def by_worms(file, place, components=(1, 4, 7), name="g4iw-worm", transfer=M):
    same, opposite = np.array(G2(transfer, K, Q)) / BETA
    for component in components:
        file[f"{place}/{name}/{component:05}/value"] = (same, opposite, same - opposite)[
            min(component, 17 - component) // 3
        ]


@pytest.mark.parametrize(("channel", "convention"), TRANSFERS)
@pytest.mark.parametrize("worm", [False, True])
def test_each_form_of_G2(path, channel, convention, worm):
    transfer = TRANSFERS[channel, convention]
    with output(path, qmc_wormphconvention=convention * worm, qmc_zphconvention=convention * (not worm)) as file:
        one_particle(file, "dmft-001/ineq-001", shift=0.3)
        one_particle(file, "dmft-002/ineq-001")
        if worm:
            by_worms(file, "worm-001/ineq-001", name=f"g4iw{channel}-worm", transfer=transfer)
        else:
            by_removal(file, "dmft-002/ineq-001", f"g4iw-{channel}".strip("-"), transfer)
    plain = read(path)
    assert (plain.U, plain.beta) == (U, BETA)
    assert_is_the_atom(plain)


def test_statistics_are_averaged_and_an_unfinished_iteration_is_passed_over(path):
    with output(path) as file:
        one_particle(file, "dmft-009/ineq-001", shift=0.3)
        for number, factor in ((1, 0.9), (2, 1.1)):
            one_particle(file, f"stat-00{number}/ineq-001", names=("giw", "g0iw")[: 3 - number])
            by_removal(file, f"stat-00{number}/ineq-001", factor=factor)
        one_particle(file, "worm-001/ineq-001", shift=0.5, names=["g0iw"])
        file["dmft-last"] = h5py.SoftLink("/dmft-009")
    assert_is_the_atom(read(path))
    earlier = read(path, G=f"{path}:dmft-last", G2="none").arrays
    assert (1 / earlier["G0"] - 1 / atom_arrays()["G0"]) == pytest.approx(0.3)
    with pytest.raises(bj.InputError, match="no iteration 'dmft-003'"):
        read(path, G=f"{path}:dmft-003")


@pytest.mark.parametrize("components", [(1, 4), (16, 7), (13, 10), (1, 4, 7, 10, 13, 16)])
def test_two_files_and_any_two_components(path, tmp_path, components):
    with output(path) as file:
        one_particle(file, "dmft-001/ineq-001")
    with output(second := tmp_path / "vertex.hdf5") as file:
        one_particle(file, "worm-001/ineq-001", names=["g0iw"])
        by_worms(file, "worm-001/ineq-001", components)
    assert_is_the_atom(read(path, G2=second))
    assert_is_the_atom(read(second, G=path))
    with pytest.raises(bj.InputError, match="holds G2 and no G"):
        read(second)


def test_a_second_file_must_belong_to_the_same_impurity(path, tmp_path):
    with output(path) as file:
        one_particle(file, "dmft-001/ineq-001")
    with output(second := tmp_path / "vertex.hdf5") as file:
        one_particle(file, "worm-001/ineq-001", shift=0.3, names=["g0iw"])
        by_worms(file, "worm-001/ineq-001")
    assert "another bath than G" in gather(path, {"G2": second}, 1e9)["reading_log"].warnings[0]
    with h5py.File(second, "a") as file:
        file[".config"].attrs["atoms.1.udd"] = 2.0
    with pytest.raises(bj.InputError, match="belongs to U = 2"):
        read(path, G2=second)


def test_each_impurity_has_the_interaction_of_its_atom(path):
    with output(path, atoms_3_hamiltonian="Coulomb", atoms_3_f0=U, atoms_1_udd=7.0) as file:
        file["start/neq2at/value"] = [0, 2]
        one_particle(file, "dmft-001/ineq-001", shift=0.3)
        one_particle(file, "dmft-001/ineq-002")
    assert read(path).U == 7
    assert_is_the_atom(plain := read(path, impurity=2), ("G", "G0"))
    assert any("fit_bath" in note for note in plain.notes)


REFUSED = {
    "Nd = 3": {"atoms_1_nd": 3},
    "Uw is set, so the interaction is retarded": {"general_uw": 1},
    "Phonon is set": {"atoms_1_phonon": 1},
    "'U' is missing": {"atoms_1_hamiltonian": "ReadUmatrix"},
}


@pytest.mark.parametrize("words", REFUSED)
def test_other_physics_is_refused(path, words):
    with output(path, **REFUSED[words]) as file:
        one_particle(file, "dmft-001/ineq-001")
    with pytest.raises(bj.InputError, match=words):
        read(path)


def test_a_run_that_lacks_something_says_what(path):
    with output(path):
        pass
    with pytest.raises(bj.InputError, match="has not finished an iteration"):
        read(path)
    with output(path) as file:
        one_particle(file, "dmft-001/ineq-001")
        by_worms(file, "worm-001/ineq-001", (1, 16))
    with pytest.raises(bj.InputError, match="too few components"):
        read(path)


@pytest.mark.parametrize(("couplings", "expected"), [((3.0, 5.0), 5.0), ((3.0, 3.0, 5.0), 5.0), ((3.0, 3.0, 3.0), 3.0)])
def test_an_old_file_gives_each_impurity_its_own_U(path, couplings, expected):
    with output(path) as file:
        for atom, udd in enumerate(couplings, 1):
            own = {"udd": udd, "nd": 1, "hamiltonian": "Density"}
            file[".config"].attrs.update({f"atoms.{atom}.{name}": value for name, value in own.items()})
        for impurity in (1, 2):
            one_particle(file, f"dmft-001/ineq-00{impurity}")
    assert (3.0, expected) == (read(path).U, read(path, impurity=2).U)


def test_an_aborted_iteration_is_left_out(path):
    with output(path) as file:
        for number, factor in ((1, 0.9), (2, 1.1), (3, 1.7)):
            one_particle(file, f"stat-00{number}/ineq-001", shift=0.2 * (number == 3))
            by_removal(file, f"stat-00{number}/ineq-001", factor=factor)
        file.create_group("aborted")
    assert_is_the_atom(read(path))


def test_the_stated_error_counts_as_noise_even_if_it_breaks_no_symmetry(path):
    cuts = []
    for error in (np.nan, 1e-3):
        with output(path) as file:
            one_particle(file, "stat-001/ineq-001")
            by_removal(file, "stat-001/ineq-001")
            file["stat-001/ineq-001/g4iw/error"] = np.full(file["stat-001/ineq-001/g4iw/value"].shape, error)
        cuts.append(cleaned(read(path)).plain.cut)
    assert cuts[1] < 10 < cuts[0]


def test_phonons_in_edipack_are_refused(path):
    with output(path, general_solver="EDIPACK", edipack_nph=5) as file:
        file[".config"].attrs["edipack.g_ph"] = [0.3]
        one_particle(file, "dmft-001/ineq-001")
    with pytest.raises(bj.InputError, match="phonons"):
        read(path)


def test_a_file_that_this_process_holds_open_without_a_lock(path):
    with output(path) as file:
        one_particle(file, "dmft-001/ineq-001")
    with h5py.File(path, "r", locking=False):
        assert read(path).U == U
