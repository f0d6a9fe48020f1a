"""What the package assumes of JAX's settings and of the machine."""

import collections
import copy
import gc
import os
import pickle
import platform
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import bepjax as bj
from bepjax.fixedpoint.steps import kernels
from bepjax.runtime import compiling, machine
from bepjax.runtime.settings import prune

posix = pytest.mark.skipif(sys.platform == "win32", reason="permissions are POSIX's")


def run(script, *arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "BEPJAX_CACHE_DIR"} | variables
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True, timeout=200).stdout


@posix
def test_the_users_settings_hold_and_the_cache_is_private(tmp_path):
    script = """
import os, sys, jax
os.umask(0o002)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import bepjax as bj
print(jax.config.jax_persistent_cache_min_compile_time_secs)

def compile_something(power):
    bj.Problem(bj.ZeroPoint(1.0), "trilex", "perturbative")
    jax.jit(lambda x: x**power)(2.0)

compile_something(3)
os.environ["BEPJAX_CACHE_DIR"] = sys.argv[1] + "/shared"
compile_something(4)
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/own")
compile_something(5)
"""
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared").chmod(0o775)
    assert float(run(script, tmp_path, XDG_CACHE_HOME=str(tmp_path))) == 0
    private = tmp_path / "bepjax", tmp_path / "shared" / f"user-{os.getuid()}"
    assert [folder.stat().st_mode & 0o777 for folder in (*private, tmp_path / "shared")] == [0o700, 0o700, 0o775]
    assert all(list(folder.glob("jit__lambda*-cache")) for folder in (*private, tmp_path / "own"))


@pytest.mark.slow
def test_a_truncated_entry_of_the_cache_is_replaced(tmp_path):
    script = """
import warnings, jax, bepjax
warnings.simplefilter("error")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: x**3)(2.0))
"""
    run(script, BEPJAX_CACHE_DIR=str(tmp_path))
    (entry,) = tmp_path.rglob("jit__lambda*-cache")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert float(run(script, BEPJAX_CACHE_DIR=str(tmp_path))) == 8
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.smoke
@pytest.mark.slow
def test_a_solve_and_its_derivative_as_users_compile_them():
    """The other tests switch XLA's optimisation off."""
    script = """
import jax, bepjax as bj
for function in (lambda U: bj.solve(bj.Problem(bj.HubbardAtom(U), "sbe", box=bj.Box(8))), bj.HubbardAtom):
    print(*jax.value_and_grad(lambda U: function(U).double_occupancy)(5.0))
for function in (lambda U: bj.solve(bj.Problem(bj.ZeroPoint(U), "mbe")), bj.ZeroPoint):
    print(*jax.jit(jax.value_and_grad(lambda U: function(U).double_occupancy.real))(12.0))
"""
    printed = run(script, XLA_FLAGS="", JAX_DISABLE_MOST_OPTIMIZATIONS="0", BEPJAX_CACHE_DIR="")
    atom, exact_atom, point, exact_point = np.loadtxt(printed.splitlines())
    np.testing.assert_allclose([atom, point], [exact_atom, exact_point], rtol=1e-3)


def test_the_cache_is_pruned_oldest_first(tmp_path):
    names = [f"jit_f-{str(age) * 64}-cache" for age in range(4)] + ["my-own-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {*names[:2], "my-own-cache"}


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "used", "cached"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", "inactive_file"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_the_memory_limit_of_a_batch_job_is_found(tmp_path, membership, folder, limit, used, cached):
    job = tmp_path / "sys/fs/cgroup" / folder
    files = {job / limit: "4000", job / used: "1500", job / "memory.stat": f"anon 1000\n{cached} 500\n"}
    files |= {job / "step" / limit: "max", tmp_path / "proc/self/cgroup": f"3:cpu:/other\n{membership}\n"}
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert list(machine.cgroup_room(tmp_path)) == [3000]


def test_the_host_and_the_device_each_have_their_own_memory(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 9e9, "bytes_in_use": 2e9}

    monkeypatch.setattr(machine, "jax_device", Device)
    monkeypatch.setattr(machine, "cgroup_room", lambda: [3e7])
    machine.require_memory(6e9, "a solve", "")
    for needed, on_the_host, free in ((8e9, False, "7 GB"), (4e8, True, "0.03 GB")):
        with pytest.raises(bj.MemoryLimitError, match=f"and {free} is available"):
            machine.require_memory(needed, "a solve", "", on_the_host)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heaps are glibc's")
def test_a_large_impurity_leaves_no_freed_memory_in_the_heaps():
    script = """
import numpy as np, psutil, bepjax as bj
impurity = bj.AndersonImpurity.discrete(2.0, [-2, -1, 0, 1, 2], [0.5] * 5, beta=50.0)
impurity.density
blocks = [np.ones(10_000) for _ in range(5000)][49::50]  # 400 MB, in holes between the blocks that stay
before = psutil.Process().memory_info().rss
impurity.F(0, 0, 0)
print(before - psutil.Process().memory_info().rss)
"""
    assert int(run(script, BEPJAX_CACHE_DIR="")) > 0  # the sum itself takes less than the holes


def test_the_guard_acts_at_the_solve_and_can_be_overridden(monkeypatch):
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "0.5")
    problem = bj.Problem(bj.HubbardAtom(1.0), "mbe", box=bj.Box(400))  # as on a login node
    for call in (bj.solve, bj.Problem.exact_state, bj.Problem.free_state):
        with pytest.raises(bj.MemoryLimitError, match="0.5 GB is available"):
            call(problem)
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "inf")
    problem.require_memory()
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "8G")
    with pytest.raises(bj.InputError, match="BEPJAX_MEMORY_GB must be"):
        problem.require_memory()


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, (3,)),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "50", "cpu,cpuacct/job/cpu.cfs_period_us": "100"},
            (1,),
        ),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100"}, ()),
    ],
)
def test_the_processor_quota_of_a_batch_job_is_found(tmp_path, membership, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": membership}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.cgroup_cores(tmp_path) == cores


def test_slurm_and_a_quota_set_the_number_of_workers(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "cgroup_cores", lambda: (6,))
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert machine.usable_cores() == 6
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    with machine.Threads(8) as threads:
        assert threads._max_workers == 4


@pytest.mark.smoke
def test_threads_and_solves_follow_the_default_device():
    script = """
import jax, bepjax as bj
from bepjax.runtime import machine
with jax.default_device(second := jax.devices()[1]), machine.Threads(1) as threads:
    assert threads.submit(machine.jax_device).result() == second
    solution = bj.solve(bj.Problem(bj.ZeroPoint(1.0)))
    assert solution.converged and solution.state.flatten().devices() == {second}
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=120)


def test_only_the_size_that_has_run_for_long_is_optimised(monkeypatch):
    asked = []
    monkeypatch.setattr(kernels, "compiler_options", lambda quick: asked.append(quick) or ())
    monkeypatch.setattr(kernels, "_entries_read", collections.Counter())
    monkeypatch.setattr(kernels, "_WORTH_OPTIMISING", 1)

    def begins_without_optimisation(size):
        asked.clear()
        assert bj.fixedpoint.solve(jax.numpy.cos, np.ones(size), bj.Newton()).converged
        return asked[0]

    assert [begins_without_optimisation(size) for size in (2, 2, 3)] == [True, False, True]


def test_one_unknown_compiler_option_does_not_cost_the_others(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(compiling, "_LIGHT", {"xla_no_such_option": True, "xla_backend_optimization_level": 1})
    assert compiling.compiler_options() == (("xla_backend_optimization_level", 1),)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_cores_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert machine.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_two_threads_can_solve_batches_of_matrices_at_once():
    script = """
import os, threading
if hasattr(os, "sched_setaffinity"):  # with two cores, two batches fill XLA's pool of threads
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(os.getppid()) | {0, 1})[:2])
import jax, numpy as np
from bepjax.equations.local.map import inverted_bethe_salpeter

T, solve = np.random.default_rng(0).normal(size=(76, 18, 18)) + 0j, jax.jit(inverted_bethe_salpeter)
solve(T, T[:, 0])
finished = []

def work():
    finished.append([np.asarray(solve(T, T[:, 0])).shape for _ in range(200)])

threads = [threading.Thread(target=work) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join(30)
print(len(threads) - len(finished), flush=True)
os._exit(0)
"""
    assert int(run(script)) == 0


@pytest.mark.parametrize(
    "copied",
    [lambda problem: problem.replace(U=2.0), copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))],
)
def test_a_problem_that_is_dropped_frees_its_vertex(copied):
    """A scan makes thousands, and sends as many to its workers."""
    problem = copied(bj.Problem(bj.HubbardAtom(1.0), "sbe", box=bj.Box(8)))
    parts = [weakref.ref(part) for part in (problem, problem.model, problem.fixed_vertex.lambda_U)]
    del problem
    gc.collect()
    assert [part() is None for part in parts] == [True] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.slow
def test_compiled_code_is_unloaded_before_the_limit_on_mappings_is_reached():
    if int(Path("/proc/sys/vm/max_map_count").read_text()) > 300_000:
        pytest.skip("the limit is too high to approach quickly")
    script = """
import mmap, time, jax
import bepjax as bj
from bepjax.runtime.machine import share_of_mappings

def mappings_after_a_check():
    time.sleep(2.1)
    bj.runtime.compiling.make_room_for_code()
    return open("/proc/self/maps").read().count("\\\\n")

bj.fixedpoint.solve(jax.numpy.cos, 1.0)
loaded = mappings_after_a_check()
others = []
while share_of_mappings() < 0.5:
    others += [mmap.mmap(-1, 4096) for _ in range(2000)]
print(loaded + len(others) - mappings_after_a_check(), bj.fixedpoint.solve(jax.numpy.cos, 1.0).converged)
"""
    freed, converged = run(script, BEPJAX_CACHE_DIR="").split()
    assert int(freed) > 50
    assert converged == "True"
