import gc
import os
from importlib.metadata import version
from pathlib import Path

# Workers and subprocesses share compiled code, in a folder that is not the user's own cache.
os.environ.setdefault("BEPJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing is most of the tests' time. It is quicker without source locations, and with fewer collections of garbage.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 50, 100)

# Workers on cores of their own do not hold each other up.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    index, count = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[index::count] or os.sched_getaffinity(0))

import pytest  # noqa: E402


def pytest_configure(config):
    """Tests spend their time compiling, so XLA does not optimise. In the slow ones bepjax still may, as for a user."""
    lightly = "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
    lightly += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
    if os.environ.get("XLA_FLAGS", lightly) != lightly:  # a worker inherits these, and a user's own flags hold
        return
    os.environ["XLA_FLAGS"] = f"{lightly} --xla_backend_optimization_level=0"
    if config.getoption("markexpr") != "not slow":
        import jax

        jax.jit(abs)(1.0)  # XLA reads its flags once
        os.environ["XLA_FLAGS"] = lightly


@pytest.fixture
def real_data():
    """Other people's impurity data, which are not part of the project."""
    folder = Path(os.environ.get("BEPJAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "dmft_U4.npz").exists():
        pytest.skip("the DMFT and TRIQS sample files are absent; BEPJAX_TEST_DATA names their folder")
    return folder


def pytest_collection_modifyitems(items):
    """The notebooks take longest, so they go first, and no worker is left alone with them at the end."""
    items.sort(key=lambda item: "test_notebooks_run" not in item.name)
