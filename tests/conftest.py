import os
import re
from importlib.metadata import version
from pathlib import Path

# Workers and subprocesses share compiled code, in a folder that is not the user's own cache.
os.environ.setdefault("BEPJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Workers on cores of their own do not hold each other up.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    index, count = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[index::count] or os.sched_getaffinity(0))

import pytest  # noqa: E402


def pytest_configure(config):
    """The default tests spend their time compiling, so XLA does not optimise for them. It does for the slow ones."""
    if config.getoption("markexpr") == "not slow" and "XLA_FLAGS" not in os.environ:
        older_generator = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + older_generator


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
    if "BEPJAX_TEST_ALL" not in os.environ:
        lines = (Path(__file__).parent / "on_request.txt").read_text(encoding="utf-8").splitlines()
        on_request = re.compile("|".join(line for line in lines if not line.startswith("#")))
        for item in (item for item in items if item.get_closest_marker("slow") and on_request.match(item.name)):
            item.add_marker(pytest.mark.skip(reason="BEPJAX_TEST_ALL is not set"))
