import json
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bepjax as bj
from bepjax.cli import main
from bepjax.runtime.machine import Threads
from bepjax.studies.scans.workers import Workers

from ..helpers import ATOM_CROSSINGS, atom

ZERO_POINT = bj.Problem(bj.ZeroPoint(1), "mbe")


@pytest.mark.parametrize("problem", [ZERO_POINT, atom(1.0)], ids=["batched", "one by one"])
def test_scan_agrees_with_single_dense_spectra(problem):
    scan = bj.scan(problem, [2.0, 12.0], [0.0, 1.5])
    for (i, j), count in np.ndenumerate(scan.n_unstable):
        local = problem.replace(U=scan.U[i], dmu=scan.dmu[j])
        expected = bj.spectrum(local, local.exact_state(), dense=True)
        assert count == expected.n_unstable
        assert_allclose(
            (scan.p_threshold[i, j], scan.epsilon[i, j]), (expected.p_threshold, expected.epsilon), rtol=1e-3
        )
    assert scan.n_unstable.min() == 0 < scan.n_unstable.max()


@pytest.mark.parametrize(
    "problem", [bj.Problem(bj.ZeroPoint(1), "sbe", "perturbative"), atom(1.0, vertex="perturbative")]
)
@pytest.mark.slow
def test_a_failed_point_is_recorded(problem):
    scan = bj.scan(problem, [1.0, 20.0], 0.0)
    assert scan.n_unstable.tolist() == [[0], [-1]]
    assert np.isnan(scan.p_threshold[1, 0])
    assert "no solution" in scan.errors[1, 0]


class Counting(ThreadPoolExecutor):
    """Refuses work after `limit` tasks, as a broken pool does."""

    def __init__(self, limit=np.inf):
        super().__init__(1)
        self.limit, self.tasks = limit, 0

    def submit(self, *arguments):
        if self.tasks >= self.limit:
            raise RuntimeError("the pool is broken")
        self.tasks += 1
        return super().submit(*arguments)


GRID = np.linspace(0.5, 30, 100), np.linspace(0, 5, 80)  # four batches


def test_scan_resumes_and_retries_only_what_is_missing(tmp_path):
    with Counting(limit=3) as pool, pytest.warns(bj.SolutionWarning, match="lost"):
        partial = bj.scan(ZERO_POINT, *GRID, executor=pool, checkpoint=tmp_path / "scan.h5")
    assert 0 < len(partial.errors) < 2048
    assert bj.load(tmp_path / "scan.h5").errors == partial.errors
    with Counting() as pool:
        resumed = bj.scan(ZERO_POINT, *GRID, executor=pool, checkpoint=tmp_path / "scan.h5")
    assert (pool.tasks, resumed.errors) == (1, {})
    assert_array_equal(resumed.epsilon, bj.scan(ZERO_POINT, *GRID).epsilon)


@pytest.mark.slow
def test_dask_agrees_with_a_serial_run_and_survives_the_loss_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def die_once(function, *arguments):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return function(*arguments)

    class Unlucky:
        def submit(self, *arguments):
            return client.get_executor(pure=False).submit(die_once, *arguments)

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        cluster.get_client() as client,
    ):
        survived = bj.scan(ZERO_POINT, *GRID, executor=Unlucky())
        parallel = bj.scan(ZERO_POINT, *GRID, executor=client)
        serial = client.submit(bj.scan, ZERO_POINT, *GRID).result()  # a worker compiles and rounds as they do
    assert marker.exists()
    for scan in (survived, parallel):
        assert scan.errors == {}
        assert_array_equal(scan.n_unstable, serial.n_unstable)
        assert_allclose(scan.p_threshold, serial.p_threshold, rtol=1e-9)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(bj.InputError, match="fork"),
    ):
        bj.scan(ZERO_POINT, *GRID, executor=pool)


def test_workers_are_told_not_to_preallocate_the_gpu(monkeypatch):
    """A spawned process imports bepjax before it knows that it is a worker, and one of Dask may never know."""
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with Workers(1) as pool:
        assert pool.submit(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").result() == "false"


def test_the_boundary_of_a_refined_scan_against_a_sweep(tmp_path):
    """A sweep finds it along other lines and by other means. It must lie between a stable and an unstable point."""
    problem, grid = bj.Problem(bj.ZeroPoint(1), "sbe"), (np.linspace(1, 19, 4), np.linspace(0, 3, 4))
    scan = bj.scan(problem, *grid, refine=2, checkpoint=tmp_path / "scan.h5")
    (curve,) = scan.boundary
    assert sorted(curve[[0, -1], 1]) == [0, 3]
    for U, dmu in curve[np.isin(curve[:, 1], grid[1])]:
        assert bj.sweep(problem.replace(dmu=dmu), U=[U - 1, U + 1]).events[0].value == pytest.approx(U, abs=0.02)
    with Counting(limit=0) as pool:
        resumed = bj.scan(problem, *grid, refine=2, checkpoint=tmp_path / "scan.h5", executor=pool)
    assert resumed.added == scan.added
    assert_array_equal(bj.load(tmp_path / "scan.h5").boundary, resumed.boundary)


@pytest.mark.slow
def test_a_scan_over_U_and_beta_finds_the_boundary_at_one_beta_U(tmp_path):
    """The atom depends on βU alone. The crossing is that of the hand-derived Jacobian."""
    scan = bj.scan(atom(1.0), beta=[0.8, 1.2], U=[1.5, 4.0], refine=1, checkpoint=tmp_path / "scan.h5")
    assert (list(scan.axes), (scan.n_unstable > 0).tolist(), hasattr(scan, "dmu")) == (
        ["U", "beta"],
        [[False, False], [True, True]],
        False,
    )
    assert_allclose(scan.boundary[0].prod(axis=1), ATOM_CROSSINGS[0], atol=0.02)
    loaded = bj.load(tmp_path / "scan.h5")
    assert_array_equal(loaded.beta, [0.8, 1.2])
    ax = bj.plot.stability_map(loaded)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel()) == ((0.8, 1.2), (1.5, 4.0), r"$\beta$")


@pytest.mark.parametrize(
    "problem",
    [
        atom(1.0, scheme="trilex", vertex="perturbative"),
        bj.Problem(bj.SquareLattice(2.0, 1.0, 4), "trilex", box=bj.Box(8)),
    ],
    ids=["site", "lattice"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
def test_a_scan_over_beta_and_the_density_agrees_with_a_single_solve(problem):
    scan = bj.scan(problem, density=[0.3, 0.4], beta=[0.5, 1.0])
    model = problem.model.replace(beta=1.0)
    single = bj.Problem(
        model.with_fields(dmu=None) if hasattr(model, "L") else model,
        "trilex",
        "perturbative",
        problem.box,
        density=0.3,
    )
    assert (list(scan.axes), scan.errors) == (["beta", "density"], {})
    assert scan.epsilon[1, 0] == pytest.approx(bj.spectrum(single, bj.solve(single).state).epsilon, rel=1e-3)
    assert len(set(scan.epsilon.round(4).flat)) == 4


@pytest.mark.slow
def test_a_lattice_with_dmft_is_scanned_and_a_point_costs_no_more_than_the_budget(monkeypatch, capsys):
    flags = ["--model", "square", "--L", "4", "--n", "8", "--scheme", "dual-ladder", "--vertex", "dmft", "--json"]
    assert main(["scan", *flags, "--U", "2:6:4", "--beta", "0.5:1:0.5"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["beta"], found["n_unstable"]) == ([0.5, 1.0], [[0, 0], [0, 0]])
    problem = bj.Problem(bj.SquareLattice(6.0, 0.5, 4), "dual-ladder", box=bj.Box(8))
    solution = bj.solve(problem)
    assert found["epsilon"][1][0] == pytest.approx(bj.spectrum(solution.problem, solution.state).epsilon, rel=1e-3)
    monkeypatch.setattr("bepjax.studies.scans.points.MOST_EVALUATIONS", 2)
    assert "no solution was found in 2 evaluations" in bj.scan(problem, U=6.0, beta=0.5).errors[0, 0]


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"U": [1]}, "two independent parameters"),
        ({"dmu": [0], "density": [0.4]}, "two independent parameters"),
        ({"U": [1], "tp": [0.1]}, "unknown parameter 'tp'"),
        ({"U": [1], "beta": [1, 2]}, "has no beta"),
        ({"U": [1], "density": [0.4]}, "density of ZeroPoint cannot be held"),
    ],
)
def test_axes_that_cannot_be_scanned_are_refused(axes, words):
    with pytest.raises(bj.InputError, match=words):
        bj.scan(ZERO_POINT, **axes)


def test_threads_inherit_64_bits():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), ThreadPoolExecutor(1) as own:
            assert Threads(1).submit(lambda: jax.numpy.ones(1).dtype).result() == np.float64
            scans = [bj.scan(ZERO_POINT, *GRID, executor=executor) for executor in (None, own)]
    finally:
        jax.config.update("jax_enable_x64", True)
    for scan in scans:
        assert_allclose(scan.epsilon, bj.scan(ZERO_POINT, *GRID).epsilon, rtol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads by name")
def test_workers_and_xla_keep_to_a_jobs_cores():
    program = (
        "import os, pathlib; os.sched_setaffinity(0, range(os.cpu_count()))\n"
        "import jax, bepjax.studies.scans.workers as w; jax.numpy.ones(3)\n"
        "names = [each.read_text() for each in pathlib.Path('/proc/self/task').glob('*/comm')]\n"
        "print(sum('XLAEigen' in name for name in names), w.Workers(8)._max_workers)"
    )
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "1"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).split() == ["1", "1"]


@pytest.mark.slow
def test_a_scan_whose_dask_workers_have_all_gone_says_so_and_resumes(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("bepjax.studies.scans.executors._PATIENCE", 1.0)
    settings = {"processes": False, "n_workers": 1, "protocol": "inproc", "dashboard_address": None}
    with distributed.Client(**settings) as client:
        (worker,) = client.cluster.workers.values()
        worker.state.nthreads = 0  # so that it takes on no task
        threading.Timer(1.5, lambda: client.sync(worker.close)).start()
        with pytest.warns(bj.SolutionWarning, match="lost with their workers"):
            lost = bj.scan(ZERO_POINT, *GRID, executor=client, checkpoint=tmp_path / "scan.h5")
    assert "workers have gone" in lost.errors[0, 0]
    assert bj.scan(ZERO_POINT, *GRID, checkpoint=tmp_path / "scan.h5").errors == {}
