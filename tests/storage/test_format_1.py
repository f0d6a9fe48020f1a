"""Files that earlier releases wrote: 0.2.0 those of lattices and DMFT, and 0.1.0 the rest. They never change."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bepjax as bj

from ..exact_diagonalisation import Impurity
from ..helpers import ZERO_POINT_CROSSING, residual

FIXTURES = Path(__file__).parent / "fixtures"


def entries(path):
    """Every dataset and attribute, by its path."""
    with h5py.File(path) as file:
        nodes = [file]
        file.visititems(lambda _, node: nodes.append(node))
        datasets = {node.name: node[()] for node in nodes if isinstance(node, h5py.Dataset)}
        return datasets | {f"{node.name}@{key}": value for node in nodes for key, value in node.attrs.items()}


@pytest.mark.parametrize(
    "name", ["solution", "sweep", "scan", "flat_band", "levels", "function", "measured", "custom", "dmft"]
)
def test_a_file_opens_whole(name, tmp_path):
    """Saved again, it holds all that it held."""
    bj.save(bj.load(FIXTURES / f"{name}_v1.h5"), tmp_path / "again.h5")
    old, new = entries(FIXTURES / f"{name}_v1.h5"), entries(tmp_path / "again.h5")
    for key in set(old) - {"/@written_by", "/@format_version"}:
        assert_array_equal(new[key], old[key], err_msg=key)


def test_the_results_mean_what_they_meant():
    solution, sweep, scan = (bj.load(FIXTURES / f"{kind}_v1.h5") for kind in ("solution", "sweep", "scan"))
    assert (solution.converged, solution.problem.scheme, solution.problem.box.n) == (True, "mbe", 4)
    assert residual(solution.problem, solution.state) < 1e-8
    assert_allclose(solution.summary()["sigma"], Impurity(3.0, 1.0, 1.0).sigma(1), atol=1e-4)
    assert sweep.events == [(pytest.approx(ZERO_POINT_CROSSING, abs=0.01), "real_crossing")]
    assert_allclose(sweep[-1].self_energy, 7 / (1j * np.pi))  # Σ = U / δμ
    assert scan.n_unstable.tolist() == [[0], [-1]]
    assert list(scan.errors) == [(1, 0)]
    for name in ("flat_band", "levels", "function", "measured", "custom"):
        solution = bj.load(FIXTURES / f"{name}_v1.h5")
        assert residual(solution.problem, solution.state) < 1e-8


def zero_point(U, scheme="sbe"):
    return bj.Problem(bj.ZeroPoint(U), scheme)


CALLS = {
    "path": lambda file: bj.solve(zero_point(3.0), start="continuation", checkpoint=file),
    "state": lambda file: bj.solve(zero_point(12.0, "mbe"), bj.Stabilized(), checkpoint=file),
    "finished": lambda file: bj.solve(zero_point(3.0), checkpoint=file),
    "sweep": lambda file: bj.sweep(zero_point(3.0), U=[1.0, 3.0, 5.0, 7.0, 9.0], checkpoint=file)[-1],
}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_resumes_from_a_checkpoint(name, tmp_path):
    solution = CALLS[name](shutil.copyfile(FIXTURES / f"checkpoint_{name}_v1.h5", tmp_path / "checkpoint.h5"))
    assert solution.converged
    assert_allclose(solution.self_energy, solution.problem.model.U / (1j * np.pi), atol=1e-6)


@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
@pytest.mark.parametrize("name", ["lattice_dmft", "lattice_impurity", "dual_dmu", "dual_density", "dual_atom"])
def test_a_lattice_opens_whole(name, tmp_path):
    """The bath and the observables are derived anew, so they may differ by rounding."""
    solution = bj.load(FIXTURES / f"{name}_v1.h5")
    assert name.startswith("dual") or residual(solution.problem, solution.state) < 1e-7
    bj.save(solution, tmp_path / "again.h5")
    old, new = entries(FIXTURES / f"{name}_v1.h5"), entries(tmp_path / "again.h5")
    for key in (key for key in old if not re.match("/@written_by|/summary/(warnings|approximation_error)", key)):
        if np.asarray(old[key]).dtype.kind in "fc":
            assert_allclose(new[key], old[key], atol=1e-7, err_msg=key)
        else:
            assert_array_equal(new[key], old[key], err_msg=key)


def test_a_lattice_around_dmft_resumes_from_its_checkpoint(tmp_path):
    lattice = bj.SquareLattice(2.0, 1.0, 4, tp=-0.1, dmu=0.3)
    problem = bj.Problem(lattice, "trilex", bj.dmft(lattice, 2), bj.Box(8))
    file = shutil.copyfile(FIXTURES / "checkpoint_lattice_v1.h5", tmp_path / "checkpoint.h5")
    assert not bj.load(file).converged
    finished = bj.load(FIXTURES / "lattice_dmft_v1.h5")
    assert_allclose(bj.solve(problem, checkpoint=file).self_energy, finished.self_energy, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
def test_a_sweep_of_plain_dual_fermions_keeps_its_numbers_and_is_not_resumed(tmp_path):
    """Its impurity and lattice had two δμ, so a new run must not mix its points with its own."""
    file = shutil.copyfile(FIXTURES / "checkpoint_dual_sweep_v1.h5", tmp_path / "checkpoint.h5")
    old, single = bj.load(file), bj.load(FIXTURES / "dual_density_v1.h5")
    assert_allclose(old[-1].self_energy, single.self_energy, atol=1e-6)
    lattice = bj.SquareLattice(6.0, 1.5, 4, tp=-0.2, density=0.43)
    problem = bj.Problem(lattice, "dual-ladder", bj.dmft(lattice, 2), bj.Box(6))
    new = bj.sweep(problem, U=[5.0, 6.0], stability=False, checkpoint=file)
    assert_allclose(new[-1].self_energy, bj.solve(problem).self_energy, atol=1e-5)
    assert_allclose(bj.solve(single.problem, start=single).self_energy, new[-1].self_energy, atol=1e-5)
    assert abs(new[-1].dmu - old[-1].dmu) > 0.01
