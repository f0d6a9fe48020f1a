"""The branches that bepjax takes on a GPU: lowered for CUDA, and run on the CPU beside the CPU's own branches."""

import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import devices, gpu
from bepjax.equations.cells.matrices import has_positive_spectrum
from bepjax.fixedpoint.loop import advance, first_carry
from bepjax.fixedpoint.steps.anderson import AndersonStepper
from bepjax.fixedpoint.steps.gmres import default_dimension, empty_space, gmres
from bepjax.fixedpoint.steps.newton import NewtonStepper
from bepjax.runtime import Threads, compiling, device, settings
from bepjax.runtime.device import H100, as_on
from bepjax.solving import solver
from bepjax.solving.solver import find_solution
from bepjax.studies.scans.executors import open_pool

from .equations.test_lattice import square
from .helpers import atom, perturbed

ROOT = Path(__file__).parents[1]
slow = pytest.mark.slow
pytestmark = [
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="these tests imitate a GPU on a CPU"),
    pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning"),
]


def lowered_for_cuda(function, x, imitated=H100):
    with as_on(imitated):
        text = jax.jit(function).trace(x).lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text
    assert not re.search("callback|lapack|_eig|geev", text)
    return text


def test_one_file_asks_which_device_there_is():
    asking = [
        path.name
        for path in (ROOT / "bepjax").rglob("*.py")
        if re.search(r"\.platform\b|default_backend", path.read_text("utf-8"))
    ]
    assert asking == ["device.py"]


def test_no_trace_passes_between_the_devices_and_threads_inherit_the_choice():
    function = jax.jit(lambda: device().is_cpu)
    before = function()
    with as_on(H100), Threads(1) as threads:
        during = function(), threads.submit(function).result()
    assert (before, *during, function()) == (True, False, False, True)


def test_a_gpu_gets_none_of_the_cpus_compiler_options(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    with as_on(H100):
        assert compiling.compiler_options() == ()
    assert compiling.compiler_options()


MAPS = {
    "GW": lambda: atom(3.0, 1.0, "trilex", "perturbative", n=48).equations,  # too large for tables
    "lattice": lambda: square(2.0, "mbe", tp=-0.2, density=0.4).equations,
    "dual": lambda: square(2.0, "dual-parquet", bj.HubbardAtom(2.0, 0.2), dmu=0.2).equations,
}


@pytest.mark.parametrize("name", ["GW", *(pytest.param(name, marks=slow) for name in ("lattice", "dual"))])
def test_a_jvp_has_a_loop_only_where_memory_requires_it_and_gives_the_cpus_numbers(name):
    equations = MAPS[name]()
    x, v = (perturbed(equations.free_state(), 0.01, seed).flatten() for seed in (0, 1))
    small = H100._replace(memory=2e6)

    def function(x):
        return jax.jvp(equations.flat, (x,), (v,))

    assert ["stablehlo.while" in lowered_for_cuda(function, x, each) for each in (H100, small)] == [False, True]
    with as_on(small):
        in_chunks = jax.jit(function)(x)
    assert_allclose(in_chunks, jax.jit(function)(x), rtol=0, atol=1e-12, equal_nan=False)


def test_searches_stay_on_the_device_and_take_no_complex_eigh():
    problem = atom(3.0, 1.0, "mbe", n=4)
    f, x, tol = problem.equations.flat, problem.exact_state().flatten(), np.asarray(1e-8)

    def loop(stepper):
        return lambda x: eqx.filter(advance(f, stepper, first_carry(stepper, x), tol, np.asarray(9)), eqx.is_array)

    _, anderson = (
        lowered_for_cuda(loop(each), x) for each in (NewtonStepper(None, True, True), AndersonStepper(tol, 4))
    )
    assert re.findall(r"syev.*: \((.*)\) ->", anderson) == ["tensor<8x8xf64>"]


def test_the_side_of_a_pole_is_found_without_eigenvalues():
    vectors = np.random.default_rng(0).normal(size=(5, 5))
    for least, expected in ((1e-5, True), (-1e-5, False)):
        matrix = vectors * np.array([least, least, 0.5 + 3j, 2, 300]) @ np.linalg.inv(vectors)
        assert has_positive_spectrum(jax.numpy.asarray(matrix)) == expected


def test_gmres_with_larger_blocks_gives_the_cpus_numbers():
    """The vectors are so long that a CPU takes 16 at a time, and pads its space to 80. A GPU takes 64."""
    diagonal, b = np.linspace(1, 60, 4096) + 1j, np.ones(4096, complex)
    function = jax.jit(lambda b: gmres(lambda v: diagonal * v, lambda v: v, b, 1e-9, empty_space(b, 80)))
    expected = function(b)
    with as_on(H100):
        found, longest = function(b), default_dimension(10**6)
    assert (len(expected.space.images), len(found.space.images), longest > 10 * default_dimension(10**6)) == (
        80,
        128,
        True,
    )
    assert found.products == expected.products > 64
    assert_allclose(found.y, expected.y, rtol=0, atol=1e-12)
    assert_allclose(found.y, b / diagonal, rtol=0, atol=1e-6)


def test_a_path_keeps_its_states_on_the_device():
    kinds = set()
    with as_on(H100):
        found = find_solution(
            bj.Problem(bj.ZeroPoint(3.0)),
            on_progress=lambda now: now.path and kinds.add(tuple(map(type, now.path[1:4]))),
        )
    assert found.converged
    assert (
        [[issubclass(each, np.ndarray | np.generic) for each in own] for own in kinds]
        == [[False, True, False]] * len(kinds)
        != []
    )


def test_a_batch_of_lattices_runs_side_by_side_as_far_as_memory_allows():
    problem = bj.Problem(bj.SquareLattice(1.0, 1.0, 4), "rpa", box=bj.Box(4))

    def widths(imitated):
        """Whether products of matrices have a first axis of 77, and of 7."""
        with as_on(imitated):
            program = jax.make_jaxpr(jax.vmap(lambda U: bj.solve(problem.replace(U=U)).density))(np.linspace(1, 2, 77))
            return [bool(re.search(rf"c128\[{width},[\d,]+\] = dot_general", str(program))) for width in (77, 7)]

    with as_on(H100):
        room_for_seven = H100._replace(memory=15 * problem.peak_bytes)
    assert (widths(H100), widths(room_for_seven)) == ([True, False], [False, True])


@pytest.mark.smoke
def test_one_program_serves_a_batch_at_any_values_of_the_other_parameters(monkeypatch):
    traces, search = [], solver._traced
    monkeypatch.setattr(solver, "_traced", lambda *arguments: traces.append(1) or search(*arguments))
    for dmu in (-0.5, -1.0):
        problem = bj.Problem(bj.SquareLattice(1.0, 1.0, 4, dmu=dmu), "rpa", box=bj.Box(4))
        batch = jax.vmap(lambda U, problem=problem: bj.solve(problem.replace(U=U)).density)(np.array([1.0, 1.5]))
        assert_allclose(batch[0], bj.solve(problem).density, rtol=1e-7)
    assert len(traces) == 1


def test_a_scan_starts_no_more_threads_than_fit_in_memory(monkeypatch):
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "3")
    monkeypatch.setattr("bepjax.runtime.machine.usable_cores", lambda: 16)
    for peak, count in ((2e9, 1), (1e9, 3)):
        with open_pool(None, peak) as pool:
            assert pool._max_workers == count


def test_the_tuning_for_a_gpu_is_pruned_with_the_cache(tmp_path):
    (tuned := tmp_path / "xla_gpu_per_fusion_autotune_cache_dir").mkdir()
    for path in (tuned / "0a.textproto", tmp_path / "notes.txt"):
        path.write_text("x" * 100)
    settings.prune(tmp_path, 50)
    assert [path.name for path in tmp_path.rglob("*.*")] == ["notes.txt"]


def test_callbacks_keep_a_cpu_when_only_cuda_is_asked_for():
    program = "import bepjax, jax; print(jax.config.jax_platforms)"
    found = subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | {"JAX_PLATFORMS": "cuda"}, cwd=ROOT
    )
    assert found.split() == [b"cuda,cpu"]


@slow
def test_the_gpus_command_passes_on_a_cpu_without_ase_and_optax(tmp_path):
    for name in ("ase", "optax"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    quickly = os.environ["XLA_FLAGS"] + " --xla_backend_optimization_level=0"
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHON": sys.executable, "XLA_FLAGS": quickly}
    command = [ROOT / ".ci" / "gpu", "--cpu", "--report", tmp_path / "report.md"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert (tmp_path / "report.md").read_text("utf-8").count("| ok |") == len(devices.CHECKS)


def test_the_gpus_command_goes_on_after_a_failure(tmp_path):
    assert gpu.main(["--only", "Damped", "Anderson", "--seconds", "0.01", "--report", str(tmp_path / "report.md")]) == 1
    report = (tmp_path / "report.md").read_text("utf-8")
    assert (report.count("| FAILED |"), "the time ran out" in report) == (2, True)
    one, other = ({"values": [np.array([1, 1 + change])]} for change in (0, 1e-7))
    assert [gpu.judged("Damped", one, each)[0] for each in (one, other, {"values": [np.full(2, np.nan)]})] == [
        True,
        False,
        False,
    ]
