"""First and later solves, here and at an earlier commit, in CPU time.

Each side is a new process with an empty cache. The later solves are at other values of U, so they repeat DMFT. "Second"
is the one after the first, and "compiled" is the median of the last three, by which any optimisation has ended.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import header, row

ROOT = Path(__file__).parents[1]
SOLVES = """
import json, time, warnings, jax, bepjax as bj
warnings.simplefilter("ignore")
problem, laps = {problem}, []
for step in range({count}):
    began = time.process_time()
    f = lambda U: bj.solve(problem.replace(U=U)).double_occupancy
    jax.block_until_ready({transformed}(float(problem.model.U) + 0.01 * step))
    laps.append(time.process_time() - began)
print(json.dumps(laps))
"""
DUAL = "bj.Problem(bj.SquareLattice(8.0, 2.0, 8), 'dual-ladder')"
CASES = {  # the problem, what is called, and how often
    "the atom's MBE": ("bj.Problem(bj.HubbardAtom(4.2), 'mbe', 'exact', bj.Box(16))", "f", 12),
    "parquet approximation": ("bj.Problem(bj.SquareLattice(2.0, 4.0, 12), 'mbe', 'perturbative')", "f", 40),
    "parquet DΓA": ("bj.Problem(bj.SquareLattice(4.0, 4.0, 16), 'mbe', 'dmft')", "f", 8),
    "dual ladder": (DUAL, "f", 5),
    "its gradient": (DUAL, "jax.value_and_grad(f)", 5),
}


def run(code: str, package: Path, cache: str) -> tuple[float, str]:
    environment = os.environ | {"PYTHONPATH": str(package), "BEPJAX_CACHE_DIR": cache}
    began = time.perf_counter()
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=package, env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - began, process.stdout.decode()


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    commit = parser.parse_args().commit
    with checked_out(commit) as folder:
        header("", *(f"{solve} s: {commit}, now, ratio" for solve in ("first", "second", "compiled")))
        for name, (problem, transformed, count) in CASES.items():
            code = SOLVES.format(problem=problem, transformed=transformed, count=count)
            laps = np.array([json.loads(run(code, package, "")[1]) for package in (folder, ROOT)])
            pairs = laps[:, 0], laps[:, 1], np.median(laps[:, -3:], axis=1)
            row(name, *(f"{then:.3g}, {now:.3g}, {now / then:.2f}" for then, now in pairs))


if __name__ == "__main__":
    main()
