import gc
import os
from importlib.metadata import version
from pathlib import Path

# Workers and subprocesses share compiled code, in a folder that is not the user's own cache.
os.environ.setdefault("BEPJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # they take longer than the tests' small programs run
# Tracing is most of the tests' time. It is quicker without source locations, and with fewer collections of garbage.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 50, 100)

# Workers keep the memory that they free, which saves page faults. The processes that they start measure their own.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.pop("GLIBC_TUNABLES", None)
else:
    tunables = {"hugetlb": 1, "mmap_threshold": 2**25, "trim_threshold": 2**30, "top_pad": 2**26}
    os.environ["GLIBC_TUNABLES"] = ":".join(f"glibc.malloc.{name}={value}" for name, value in tunables.items())

# Workers on cores of their own do not hold each other up.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    index, count = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[index::count] or os.sched_getaffinity(0))

import pytest  # noqa: E402


def pytest_configure(config):
    """In the slow tests bepjax may still ask for optimisation, as it does for a user. In the others it may not."""
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
    flags += " --xla_backend_optimization_level=0" * (config.getoption("markexpr") == "not slow")
    os.environ.setdefault("XLA_FLAGS", flags)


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
