"""Solves, the README's example and the map, here and at an earlier commit. Each run is a new process."""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import header, row

ROOT = Path(__file__).parents[1]
MAPS = """
import json, time, jax, numpy as np, bepjax as bj
times = {}
for scheme in ("trilex", "sbe", "mbe"):
    problem = bj.Problem(bj.HubbardAtom(4.5), scheme, "exact", bj.Box(18))
    state, apply, laps = problem.exact_state(), problem.map, []
    for _ in range(300):
        began = time.perf_counter()
        jax.block_until_ready(apply(state))
        laps.append(time.perf_counter() - began)
    times[f"{scheme} map at n = 18, ms"] = 1e3 * np.median(laps)
print(json.dumps(times))
"""
SOLVES = """
import json, time, bepjax as bj
laps = []
for _ in range(3):
    began = time.perf_counter()
    assert bj.solve({problem}).converged
    laps.append(time.perf_counter() - began)
print(json.dumps({{"{name}, first solve, s": laps[0], "{name}, compiled, s": min(laps[1:])}}))
"""
PROBLEMS = {
    "MBE at n = 18, U = 8.8": "bj.Problem(bj.HubbardAtom(8.8), 'mbe', 'exact', bj.Box(18))",
    "parquet approximation at L = 16": "bj.Problem(bj.SquareLattice(2.0, 5.0, 16), 'mbe', 'perturbative')",
}


def run(code: str, package: Path, cache: str) -> tuple[float, str]:
    environment = os.environ | {"PYTHONPATH": str(package), "BEPJAX_CACHE_DIR": cache}
    began = time.perf_counter()
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=package, env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - began, process.stdout.decode()


def example_times(package: Path, example: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = (run(example, package, cache)[0] for _ in range(2))
    return {"example, empty cache, s": empty, "example, filled cache, s": filled}


def reported(package: Path, code: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        return json.loads(run(code, package, cache)[1])


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--solves-only", action="store_true")
    options = parser.parse_args()
    with checked_out(options.commit) as folder:
        readme = (folder / "README.md").read_text(encoding="utf-8")
        example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
        tasks = [(reported, SOLVES.format(name=name, problem=problem)) for name, problem in PROBLEMS.items()]
        tasks += [] if options.solves_only else [(example_times, example), (reported, MAPS)]
        header("median", options.commit, "now", "ratio")
        for measure, code in tasks:
            runs = [[measure(package, code) for package in (folder, ROOT)] for _ in range(options.repeats)]
            for key in runs[0][0]:
                then, now = np.array([[side[key] for side in pair] for pair in runs]).T
                row(key, np.median(then), np.median(now), np.median(now / then))


if __name__ == "__main__":
    main()
