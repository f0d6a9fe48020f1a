"""First and later solves, here and at an earlier commit, in CPU time.

Each side is a new process with an empty cache. The two take turns, one solve each, so that a change in the machine's
speed hits both alike. "First" is the median of three such pairs of processes. The later solves are at other values of
U, so they repeat DMFT. "Second" is the one after the first, and "compiled" is the median of the last five, by which any
optimisation has ended.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import header, row

ROOT = Path(__file__).parents[1]
SOLVES = """
import sys, time, warnings, jax, bepjax as bj
warnings.simplefilter("ignore")
problem = {problem}
print("ready", flush=True)
for step, _ in enumerate(sys.stdin):
    began = time.process_time()
    f = lambda U: bj.solve(problem.replace(U=U)).double_occupancy
    jax.block_until_ready({transformed}(float(problem.model.U) + 0.01 * step))
    print(time.process_time() - began, flush=True)
"""
DUAL = "bj.Problem(bj.SquareLattice(8.0, 2.0, 8), 'dual-ladder')"
CASES = {  # the problem, what is called, and how often
    "the atom's MBE": ("bj.Problem(bj.HubbardAtom(4.2), 'mbe', 'exact', bj.Box(16))", "f", 18),
    "parquet approximation": ("bj.Problem(bj.SquareLattice(2.0, 4.0, 12), 'mbe', 'perturbative')", "f", 40),
    "parquet DΓA": ("bj.Problem(bj.SquareLattice(4.0, 4.0, 16), 'mbe', 'dmft')", "f", 18),
    "dual ladder": (DUAL, "f", 7),
    "its gradient": (DUAL, "jax.value_and_grad(f)", 7),
}


def in_turns(code: str, packages: tuple[Path, ...], count: int) -> np.ndarray:
    """Return the seconds over (solve, package)."""

    def started(package: Path) -> subprocess.Popen:
        environment = os.environ | {"PYTHONPATH": str(package), "BEPJAX_CACHE_DIR": ""}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        process = subprocess.Popen([sys.executable, "-c", code], cwd=package, env=environment, **pipes)
        process.stdout.readline()
        return process

    def lap(process: subprocess.Popen) -> float:
        process.stdin.write(b"\n")
        return float(process.stdout.readline())

    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(started(package)) for package in packages]
        return np.array([[lap(process) for process in processes] for _ in range(count)])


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
            code = SOLVES.format(problem=problem, transformed=transformed)
            runs = [in_turns(code, (folder, ROOT), solves) for solves in (1, 1, count)]
            pairs = np.median([each[0] for each in runs], axis=0), runs[-1][1], np.median(runs[-1][-5:], axis=0)
            row(name, *(f"{then:.3g}, {now:.3g}, {now / then:.2f}" for then, now in pairs))


if __name__ == "__main__":
    main()
