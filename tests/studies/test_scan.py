import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bepjax as bj
from bepjax.studies.workers import Workers

from ..helpers import atom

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
    with Counting() as pool:
        serial = bj.scan(ZERO_POINT, *GRID, executor=pool)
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
