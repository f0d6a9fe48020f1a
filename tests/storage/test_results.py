import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bepjax as bj
from bepjax.solving.solver import find_solution
from bepjax.storage import resuming

from ..helpers import assert_identical, atom, atom_arrays

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def trilex(model, vertex=None):
    return bj.Problem(model, "trilex", vertex, bj.Box(14))


PROBLEMS = {
    "atom": lambda: atom(2.0, 0.3, "mbe"),
    "zero point": lambda: bj.Problem(bj.ZeroPoint(2.0, 1 + 2j), "sbe", dyson="recursive", self_energy="s"),
    "flat band": lambda: trilex(bj.AndersonImpurity.flat_band(1.0, 0.5, 3.0)),
    "levels": lambda: trilex(bj.AndersonImpurity.discrete(1.0, [0.5], [0.3])),
    "measured": lambda: bj.Problem(bj.impurity_from_arrays(**atom_arrays("F")), "trilex"),
    "custom vertex": lambda: trilex(bj.HubbardAtom(2.0), atom(2.0, 0, "trilex").fixed_vertex),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solution_comes_back_bit_for_bit(tmp_path, name):
    solution = bj.solve(PROBLEMS[name](), bj.Damped(0.7), start="free", tol=1e-3, max_steps=5)
    bj.save(solution, tmp_path / "result.h5")
    assert_identical(bj.load(tmp_path / "result.h5"), solution)
    with h5py.File(tmp_path / "result.h5") as file:
        assert (file.attrs["format_version"], file["method"].attrs["p"]) == (1, 0.7)
        assert_array_equal(file["state/sigma"], solution.state.sigma)
        assert file["axes/sigma/nu"].shape == solution.state.sigma.shape


def test_a_hybridisation_function_is_stored_as_its_values(tmp_path):
    solution = bj.solve(trilex(bj.AndersonImpurity(1.0, lambda z: 0.3 / (z - 1))))
    bj.save(solution, tmp_path / "result.h5")
    assert_identical(bj.load(tmp_path / "result.h5").problem.equations, solution.problem.equations)


def assert_same_sweep(first, second):
    for name in ("events", "skipped", "stop_reason", "n_unstable", "method", "tol", "resolution", "start", "parameter"):
        assert getattr(first, name) == getattr(second, name)
    for a, b in zip(first.points, second.points, strict=True):
        assert (a.value, a.physical, a.past_fold) == (b.value, b.physical, b.past_fold)
        assert_identical(a.result, b.result)
        assert_array_equal(a.spectrum.eigenvalues, b.spectrum.eigenvalues)


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path):
    checkpoint, U = tmp_path / "sweep.h5", np.linspace(0, 9, 150)
    script = "import sys, numpy as np, bepjax as bj; "
    script += "bj.sweep(bj.Problem(bj.ZeroPoint(0), 'sbe'), U=np.linspace(0, 9, 150), checkpoint=sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", script, checkpoint]) as process:
        while process.poll() is None and not (checkpoint.exists() and len(bj.load(checkpoint)) > 1):
            time.sleep(0.05)
        process.kill()
    assert 1 < len(bj.load(checkpoint)) < len(U)
    problem = bj.Problem(bj.ZeroPoint(0), "sbe")
    resumed, whole = bj.sweep(problem, U=U, checkpoint=checkpoint), bj.sweep(problem, U=U)
    assert len(whole.events) == 1
    assert_same_sweep(resumed, whole)
    assert_same_sweep(bj.load(checkpoint), whole)
    with pytest.raises(bj.InputError, match="these settings"):
        bj.sweep(problem, U=U, tol=1e-6, checkpoint=checkpoint)


@pytest.mark.parametrize(
    ("method", "start"), [(bj.Damped(0.02), "free"), (None, "continuation")], ids=["in a search", "on a path"]
)
def test_a_solve_resumes_after_ctrl_c(tmp_path, monkeypatch, method, start):
    problem, calls = bj.Problem(bj.ZeroPoint(3.0), "sbe"), []
    whole = bj.solve(problem, method, start=start)

    def interrupted(*arguments, on_progress, **keywords):
        def interrupt(progress):
            on_progress(progress)
            calls.append(progress.path)
            if len(calls) == 5:
                raise KeyboardInterrupt

        return find_solution(*arguments, on_progress=interrupt, **keywords)

    monkeypatch.setattr(resuming, "find_solution", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bj.solve(problem, method, start=start, checkpoint=tmp_path / "solve.h5")
    assert not bj.load(tmp_path / "solve.h5").converged
    resumed = bj.solve(problem, method, start=start, checkpoint=tmp_path / "solve.h5")
    assert_identical(resumed.state, whole.state)
    assert resumed.steps < whole.steps if method else calls[5].attempts == calls[4].attempts + 1
    assert bj.load(tmp_path / "solve.h5").converged


def test_saving_never_destroys_a_file(tmp_path, monkeypatch):
    solution, path = bj.load(FIXTURES / "solution_v1.h5"), tmp_path / "result.h5"
    path.write_text("precious")
    with pytest.raises(bj.InputError, match="exists"):
        bj.save(solution, path)
    with pytest.raises(bj.InputError, match="not a saved"):
        bj.solve(solution.problem, checkpoint=path.rename(tmp_path / "notes.txt"))
    (tmp_path / "notes.txt").rename(path)
    with monkeypatch.context() as patch:
        patch.setattr("bepjax.storage.results.write_tree", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bj.save(solution, path, overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.h5", "precious")]
    bj.save(solution, path, overwrite=True)
    assert bj.load(path).converged


@pytest.mark.parametrize("words", ["newer", "'sigma' is missing", "truncated"])
def test_a_damaged_result_gets_a_clear_error(tmp_path, words):
    path = Path(shutil.copyfile(FIXTURES / "solution_v1.h5", tmp_path / "result.h5"))
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 2 if words == "newer" else 1
        del file["state/sigma"]
    if words == "truncated":
        path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(bj.InputError, match=words):
        bj.load(path)


def test_overwriting_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "result.h5", tmp_path / "latest.h5"
    target.touch(0o600)
    link.symlink_to(target.name)
    bj.save(bj.load(FIXTURES / "solution_v1.h5"), link, overwrite=True)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, bj.load(target).converged) == (0o600, True)


def test_a_checkpoint_resumes_where_derived_data_round_differently(tmp_path):
    def run(factor):
        arrays = atom_arrays("F")
        model = bj.impurity_from_arrays(**arrays | {"W": factor * arrays["W"], "G0": factor * arrays["G0"]})
        problem = bj.Problem(model, "trilex")
        return bj.solve(problem, start=problem.exact_state(), checkpoint=tmp_path / "solve.h5")

    assert run(1).steps > 0
    assert [run(factor).steps for factor in (1 + 1e-13, 1 - 1e-13)] == [0, 0]
    with pytest.raises(bj.InputError, match="these settings"):
        run(1 + 1e-4)


def test_a_lattices_results_can_be_read_with_h5py_alone(tmp_path):
    lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    bj.save(solution := bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))), tmp_path / "lattice.h5")
    with h5py.File(tmp_path / "lattice.h5") as file:
        x, y = np.cos(file["axes/momenta/kx"][:])[:, None, None], np.cos(file["axes/momenta/ky"][:])[:, None]
        free = 1j * file["axes/sigma/nu"][:] + file["summary"].attrs["dmu"] + 2 * (x + y) - 0.8 * x * y
        np.testing.assert_allclose(1 / file["observables/G"][:], free - file["observables/self_energy"][:])
        assert file["observables/susceptibility"][1].real.max() == solution.summary()["chi_m_max"]
        assert file["summary/q_max"][:].tolist() == solution.summary()["q_max"]
