"""What particular programs keep in their files. The layouts follow the source of each program."""

import errno
import sys
import types

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.matsubara.axes import Axis, middle

from ..helpers import atom_arrays
from .archives import BETA, G_tau, U, bare_G0
from .test_files import read
from .test_triqs import archive, assert_is_the_atom

NU = Axis(128).nu(BETA)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "archive.h5"


@pytest.mark.parametrize("name", ["S/inputs/D0t", "S/inputs/Jperpt", "S/D0_iw", "S/Jperp_iw", "S/K_tau"])
def test_a_retarded_interaction_is_refused_in_its_own_run_only(path, name):
    with archive(path, usual=False) as writer:
        for run, strength in (("static", 0.0), ("retarded", 0.1)):
            writer.one_particle(f"{run}/S/results/G_iw", atom_arrays()["G"])
            writer.one_particle(f"{run}/S/G0_iw", bare_G0())
            writer.gf(f"{run}/{name}", np.full((9, 1, 1), strength + 0j), "B")
    assert_is_the_atom(read(path, U=U, G=f"{path}:static/S/results/G_iw"), ("G", "G0"))
    with pytest.raises(bj.InputError, match=f"{name} is not zero, so the interaction is retarded"):
        read(path, U=U, G=f"{path}:retarded/S/results/G_iw")


def ctseg(writer, up, down):
    """One bath level at 0, with a coupling of 1."""
    writer.one_particle("S/inputs/Delta", np.full(1001, -0.5), axes="t")
    writer.interaction("S/solve_params/h_int", 2.0)
    writer.levels("S/solve_params/h_loc0", up, down)


def test_ctseg_has_its_chemical_potential_in_h_loc0(path):
    with archive(path, usual=False) as writer:
        ctseg(writer, -1.3, -1.3)
        writer.one_particle("S/G0_iw", 0 * bare_G0())
    assert_allclose(middle(read(path).arrays["G0"], 128), 1 / (1j * NU + 0.3 - 1 / (1j * NU)), atol=1e-9)


def test_a_field_is_refused_whether_the_hamiltonian_or_G0_shows_it(path):
    with archive(path, usual=False) as writer:
        ctseg(writer, -1.35, -1.25)
    with pytest.raises(bj.InputError, match="h_loc0 holds a magnetic field of 0.05"):
        read(path)
    with archive(path, usual=False) as writer:
        writer.one_particle("G_iw", atom_arrays()["G"])
        writer.one_particle("G0_iw", *(1 / (1 / bare_G0() + field) for field in (0.02, -0.02)))
    assert "G0_iw holds a magnetic field of 0.02" in bj.check(path, U=U).causes[0]


def test_baths_that_differ_by_the_noise_of_a_loop_are_no_field(path):
    with archive(path, usual=False) as writer:
        writer.one_particle("G_iw", atom_arrays()["G"])
        writer.one_particle("G0_iw", *(1 / (1 / bare_G0() - 0.02 / (1j * NU + level)) for level in (1, -1)))
    assert set(read(path, U=U).arrays) == {"G", "G0"}


def test_a_function_that_was_left_at_zero_is_passed_over(path):
    with archive(path, usual=False) as writer:
        writer.one_particle("S/G_iw", 0 * bare_G0())
        writer.one_particle("S/G_tau", G_tau(), axes="t")
        writer.one_particle("S/G0_iw", bare_G0())
    plain = read(path, U=U)
    assert_is_the_atom(plain, ("G", "G0"), atol=1e-6)
    assert "S/G_iw is all zero, and was not used" in plain.notes


def solid_dmft(writer, kinds=("kanamori",)):
    """The first impurity is the atom. The second has U = 3, and is free of any Σ."""
    for iteration in ("it_5", "last_iter"):
        for index, (G, G0) in enumerate([(atom_arrays()["G"], bare_G0()), (1 / (1j * NU), 1 / (1j * NU + 1.5))]):
            writer.one_particle(f"DMFT_results/{iteration}/Gimp_freq_{index}", G)
            writer.one_particle(f"DMFT_results/{iteration}/G0_freq_{index}", G0)
            writer.one_particle(f"DMFT_results/{iteration}/Delta_time_{index}", np.full(1001, -0.5), axes="t")
        writer.file[f"DMFT_results/{iteration}/chemical_potential"] = 7.0
    for name, values in (("U", (U, 3.0)), ("h_int_type", kinds)):
        writer.group(f"DMFT_input/general_params/{name}", "List").update({str(i): x for i, x in enumerate(values)})


def test_solid_dmft_gives_one_impurity_its_own_data(path, capsys):
    with archive(path, usual=False) as writer:
        solid_dmft(writer)
    first = read(path)
    assert_is_the_atom(first, ("G", "G0"))
    assert first.U == U
    assert any("holds the impurities 0, 1" in note for note in first.notes)
    for choice in ({"impurity": 1}, {"G": f"{path}:DMFT_results/it_5/Gimp_freq_1"}):
        second = read(path, **choice)
        assert second.U == 3
        assert_allclose(second.arrays["G0"], 1 / (1j * NU))
    with pytest.raises(bj.InputError, match="different impurities"):
        read(path, impurity=0, G=f"{path}:DMFT_results/it_5/Gimp_freq_1")
    assert main(["check", str(path), "--impurity", "2"]) != 0
    assert "there is no impurity 2" in "".join(capsys.readouterr())


def test_solid_dmft_has_lists_of_interactions_and_the_lattices_chemical_potential(path):
    with archive(path, usual=False) as writer:
        solid_dmft(writer, ("crpa", "dyn_density_density"))
    with pytest.raises(bj.InputError, match="interaction is retarded"):
        read(path, impurity=1)
    with pytest.raises(bj.InputError, match="'U' is missing"):
        read(path)
    with pytest.raises(bj.InputError, match="give either mu"):
        read(path, U=U, hybridisation=f"{path}:DMFT_results/it_5/Delta_time_0")
    with h5py.File(path, "a") as file:
        type(writer)(file).interaction("DMFT_input/h_int/0", U)
    assert read(path).U == U


def test_functions_with_one_number_in_their_names_stay_together(path):
    with archive(path, usual=False) as writer:
        for site, shift in ((1, 0), (2, 0.2)):
            writer.one_particle(f"G_iw_{site}", 1 / (1 / atom_arrays()["G"] + shift))
            writer.one_particle(f"G0_iw_{site}", 1 / (1 / bare_G0() + shift))
    assert_is_the_atom(read(path, U=U, G=f"{path}:G_iw_1"), ("G", "G0"))


def test_meshes_of_an_early_triqs_have_no_format(path):
    with archive(path, old=True) as writer:
        for name in ("G_iw/up", "G_iw/dn", "G0_iw/up", "G0_iw/dn"):
            writer.file[f"{name}/mesh"].attrs.clear()
    assert_is_the_atom(read(path, U=U), ("G", "G0"))


def test_the_three_forms_of_G_in_an_early_archive_agree(real_data):
    file, nu = real_data / "triqs/old_mesh.h5", Axis(512).nu(50.0)
    bath = {"U": 4.0, "dmu": 0.0, "hybridisation": -0.04j * np.arctan(1 / nu)}
    first, *others = (
        middle(read(file, G=f"{file}:{name}", **bath).arrays["G"], 8) for name in ("G_iw", "G_tau", "G_l")
    )
    assert_allclose(others, [first, first], atol=0.01)


def test_a_self_energy_in_text_is_named(tmp_path):
    parts = [f"{part}(Sigma_{{shell=0, spin={spin}, 0, 0}})" for spin in ("up", "down") for part in ("Re", "Im")]
    of_dcore = ["Local self energy at imaginary frequency", "[Column] Data", "[1] Frequency"]
    of_dcore += [f"[{number}] {part}" for number, part in enumerate(parts, start=2)]
    for header, spins in (("\n".join(of_dcore), 2), ("wn ReSigma ImSigma", 1)):
        np.savetxt(tmp_path / "sigma.dat", np.transpose([NU, *[0 * NU + 1, -1 / NU] * spins]), header=header)
        with pytest.raises(bj.InputError, match="holds the self-energy Σ.*G and the Weiss field G0 are needed"):
            read(tmp_path / "sigma.dat", U=2.0)


@pytest.mark.parametrize("number", [errno.ENOLCK, 524])
def test_a_file_system_without_locks(path, monkeypatch, number):
    with archive(path):
        pass

    class Unlockable(h5py.File):
        def __init__(self, name, *arguments, locking=None, **keywords):
            if locking is not False and not isinstance(name, h5py.h5f.FileID):
                raise OSError(number, f"Unable to synchronously open file (unable to lock file, errno = {number})")
            super().__init__(name, *arguments, locking=locking, **keywords)

    monkeypatch.setattr(h5py, "File", Unlockable)
    assert_is_the_atom(read(path, U=U), ("G", "G0"))


@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
@pytest.mark.parametrize("name", ["gf", "gfs"])
def test_to_triqs_finds_the_module_of_either_version(monkeypatch, tmp_path, name):
    """TRIQS 4 cannot be installed from conda-forge yet, so only the import is tested."""
    (package := tmp_path / "triqs").mkdir()
    (package / "__init__.py").touch()
    (package / f"{name}.py").write_text(f"raise RuntimeError('{name} was imported')")
    monkeypatch.setitem(sys.modules, "triqs", module := types.ModuleType("triqs"))
    module.__path__ = [str(package)]
    for other in ("gf", "gfs"):
        monkeypatch.delitem(sys.modules, f"triqs.{other}", raising=False)
    solution = bj.solve(bj.Problem(bj.SquareLattice(1.0, 1.0, 4), "trilex", box=bj.Box(8)))
    with pytest.raises(RuntimeError, match=f"^{name} was imported"):
        bj.to_triqs(solution)
