import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main

from ..exact_diagonalisation import Impurity
from ..helpers import ZERO_POINT_CROSSING, atom_arrays


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in command and out else out, err

    return run


def test_solve_prints_one_json_object(run):
    status, result, _ = run("solve --model atom --scheme sbe --vertex exact --U 3 --dmu 1 --n 8 --json")
    assert (status, result["converged"], result["warnings"]) == (0, True, [])
    assert result["residual"] <= 1e-8
    assert result["evaluations"] > 1
    ed = Impurity(3.0, 1.0, 1.0)
    sigma, W_tilde, hedin = ed.sigma(1), ed.W(0) - 3 * np.array([-1, 1, -2]), ed.hedin(0, 1)[0]
    assert_allclose(result["sigma_hartree"], [ed.sigma_hartree(), 0], atol=1e-4)
    assert_allclose(result["sigma"], [sigma.real, sigma.imag], atol=1e-4)
    assert_allclose([result["W_tilde"][r][0] for r in "cms"], W_tilde.real, atol=1e-4)
    assert_allclose(result["hedin"]["c"], [hedin.real, hedin.imag], atol=1e-4)
    assert_allclose(result["density"], ed.mean(ed.n_up), atol=1e-4)
    assert_allclose(result["double_occupancy"], ed.mean(ed.n_up @ ed.n_down), atol=1e-4)


def test_not_converged_is_status_1(run):
    status, text, _ = run("solve --model zpm --U 8 --method damped --max-steps 3")
    assert status == 1
    assert "step limit" in text


def test_spectrum(run):
    """βU = 3.2 lies between the paper's two crossings."""
    status, result, _ = run("spectrum --U 3.2 --n 8 --json")
    assert (status, result["n_unstable"], result["p_threshold"]) == (0, 1, 1)
    assert result["eigenvalues"][0][0] > 1 > result["eigenvalues"][1][0]
    assert result["epsilon"] == pytest.approx(min(abs(1 - re) for re, _ in result["eigenvalues"]))


def test_sweep_and_its_saved_file(run, tmp_path):
    status, result, _ = run("sweep --model zpm --U -1:7:2 --out sweep.h5 --json")
    assert status == 0
    assert [(point["U"], point["n_unstable"]) for point in result["points"]] == [
        (-1, 0),
        (1, 0),
        (3, 0),
        (5, 0),
        (7, 1),
    ]
    assert result["events"] == [{"U": pytest.approx(ZERO_POINT_CROSSING, abs=0.01), "kind": "real_crossing"}]
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.h5"]
    assert len(bj.load("sweep.h5")) == 5


def test_out_never_overwrites_unless_asked(run):
    assert run("solve --model zpm --U 2 --out a.h5")[0] == 0
    status, _, message = run("solve --model zpm --U 3 --out a.h5")
    assert (status, bj.load("a.h5").problem.model.U) == (2, 2)
    assert "--overwrite" in message
    assert run("solve --model zpm --U 3 --start a.h5 --out a.h5 --overwrite")[0] == 0
    assert bj.load("a.h5").problem.model.U == 3


@pytest.mark.slow
def test_scan_on_processes(run, monkeypatch):
    """The first crossing is the pole at U = π². With workers, no spectrum is taken in this process."""
    monkeypatch.setattr(np.linalg, "eigvals", lambda *_: pytest.fail("a point was computed here"))
    status, result, _ = run("scan --model zpm --scheme mbe --U 2:12:10 --dmu 0:1:1 --workers 1 --json")
    assert (status, result["n_unstable"][0], result["n_unstable"][1][0]) == (0, [0, 0], 1)


def test_check_and_solve_a_file(run):
    np.savez("good.npz", **atom_arrays("F"))
    np.savez("bad.npz", **atom_arrays("F") | {"U": 1.3})
    assert run("check good.npz")[0] == 0
    status, result, _ = run("check bad.npz --json")
    assert status == 2
    assert "U is wrong" in result["causes"][0]
    assert run("solve --model bad.npz --U 1 --scheme trilex --json")[1]["converged"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve --U nan", "U must be finite"),
        ("solve --U -inf --json", "U must be finite"),
        ("solve --U 1 --beta -1", "beta must be positive"),
        ("solve --U 1 --n 2", "too small"),
        ("solve --U 1 --scheme dca", "invalid choice"),
        ("solve --U 1 --scheme gw", "does not apply to HubbardAtom"),
        ("solve --model absent.npz", "no such file"),
        ("solve", "needs --U"),
        ("solve --U 1 --out no/folder.h5", "folder"),
        ("sweep --U 0:1:-1", "STEP"),
        ("sweep --U 1", "range"),
        ("reproduce nothing", "unknown figure"),
        ("demo --out figure.doc", "image format"),
    ],
)
def test_bad_input_is_status_2(run, command, words):
    status, out, message = run(command)
    assert (status, out) == (2, "")
    assert words in message


def in_new_process(*arguments, **environment):
    command = [sys.executable, "-m", "bepjax", *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)


def test_32_bit_mode_shows_no_traceback():
    process = in_new_process("solve", "--U", "1", JAX_ENABLE_X64="0")
    assert process.returncode == 2
    assert "32-bit" in process.stderr
    assert "Traceback" not in process.stderr


@pytest.mark.slow
def test_a_second_process_reuses_compiled_code(tmp_path):
    settings = {"BEPJAX_CACHE_DIR": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # however fast the machine is
    first, second = (
        in_new_process("solve", "--model", "zpm", "--U", U, "--start", "free", **settings).stderr for U in "23"
    )
    assert "cache hit for 'jit__parts'" not in first
    assert "cache hit for 'jit__parts'" in second


@pytest.mark.slow
def test_demo(run, tmp_path):
    (tmp_path / "bepjax-demo.png").write_text("mine")
    status, text, _ = run("demo")
    exact, damped, stabilized = map(
        float, next(line for line in text.splitlines() if line.startswith("Im Σ")).split()[-3:]
    )
    assert (status, exact) == (0, round(Impurity(3.2, 0.0, 1.0).sigma(1).imag, 6))
    assert damped > 0
    assert stabilized == pytest.approx(exact, rel=0.005)
    assert text.count("warning: unphysical") == 1
    assert (tmp_path / "bepjax-demo.png").read_text() == "mine"
    assert (tmp_path / "bepjax-demo-2.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_reproduce_writes_an_image_with_its_data(run, tmp_path):
    assert run("reproduce zpm-eigenvalues")[0] == 0
    assert (tmp_path / "figures" / "zpm-eigenvalues-quick.png").stat().st_size > 10_000
    data = np.load("figures/zpm-eigenvalues-quick.npz")
    assert data["sbe_eigenvalue_U"][data["sbe_eigenvalues"].real > 1].min() == pytest.approx(
        ZERO_POINT_CROSSING, abs=0.13
    )
    assert "there already" in run("reproduce zpm-eigenvalues")[1]


LATTICE = "--model square --L 4,4 --U 2 --tp -0.2 --scheme trilex --n 8"


def test_out_saves_whatever_was_computed(run):
    _, printed, _ = run(f"solve {LATTICE} --density 0.3 --pairing --out one.h5 --json")
    assert (bj.load("one.h5").converged, bj.load("one.h5", "pairing").summary()) == (True, printed["pairing"])
    _, printed, _ = run(f"sweep {LATTICE} --density 0.3:0.5:0.1 --no-stability --pairing --out all.h5 --json")
    assert [point["density"] for point in printed["points"]] == pytest.approx([0.3, 0.4, 0.5])
    assert_allclose(bj.load("all.h5")[0].self_energy, bj.load("one.h5").self_energy, atol=1e-7)
    assert bj.load("all.h5", "pairing").points[2].summary() == printed["points"][2]["pairing"]
    assert run("spectrum --model zpm --U 7 --modes --out modes.h5")[0] == 0
    assert bj.load("modes.h5").modes[0].eigenvalue.real > 1
    np.savez("atom.npz", **atom_arrays("F"))
    assert (run("check atom.npz --out check.h5")[0], bj.load("check.h5").ok) == (0, True)
    assert "symmetry" in run("fluctuations one.h5 --symmetry=")[2]
    with pytest.raises(bj.InputError, match="no part 'pairing'"):
        bj.load("modes.h5", "pairing")
