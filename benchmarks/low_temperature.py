"""Lattices at low temperature: beside an earlier commit, the dual ladder at β = 40, and the growth with β and L.

Each solve runs in a new process with an empty cache, and includes DMFT.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import bepjax as bj  # noqa: F401, the problems are evaluated

from .against_release import ROOT, checked_out
from .common import header, row

SOLVE = """
import json, time, warnings, numpy as np, bepjax as bj
warnings.simplefilter("ignore")
began = time.perf_counter()
solution = bj.solve({problem})
seconds = time.perf_counter() - began
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
sigma, chi = np.asarray(solution.self_energy), np.asarray(solution.susceptibility("m"))
np.savez({file!r}, sigma=sigma[..., sigma.shape[-1] // 2 :], chi=chi[..., chi.shape[-1] // 2].real)
print(json.dumps([seconds, peak, bool(solution.converged), str(solution)]))
"""
BESIDE_A_RELEASE = {
    "U = 2, β = 15, L = 64": "bj.Problem(bj.SquareLattice(2.0, 15.0, 64), 'mbe', 'dmft')",
    "U = 4, β = 20, L = 24": "bj.Problem(bj.SquareLattice(4.0, 20.0, 24, tp=-0.2, density=0.428), 'mbe', 'dmft')",
}
DOPED = "bj.Problem(bj.SquareLattice(4.0, {beta}, {L}, tp=-0.2, density=0.425), {scheme})"
SCHEMES = {"FLEX": "'trilex', self_energy='flex'", "parquet DΓA": "'mbe', 'dmft'", "dual ladder": "'dual-ladder'"}
GROWTH = {
    "FLEX": [(4, 64), (40, 64), (10, 12), (10, 128)],
    "parquet DΓA": [(2, 24), (6, 24), (20, 24), (6, 12), (6, 128)],
    "dual ladder": [(4, 64), (12, 64), (6, 12), (6, 128)],
}


def solved(problem: str, package: Path = ROOT) -> tuple[float, float, str, dict[str, np.ndarray]]:
    """Return the seconds, the gigabytes, the summary, and Σ at ν > 0 with the static χ_m."""
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "result.npz")
        command = [sys.executable, "-c", SOLVE.format(problem=problem, file=file)]
        environment = os.environ | {"PYTHONPATH": str(package), "BEPJAX_CACHE_DIR": ""}
        seconds, peak, converged, summary = json.loads(subprocess.check_output(command, cwd=package, env=environment))
        if not converged:
            raise RuntimeError(summary)
        return seconds, peak, summary, dict(np.load(file))


def beside(commit: str) -> None:
    changes = "antinodal Im Σ(πT) %", "Σ(πT), any k %", "Σ, any k and ν %", "χ_m, any q %"
    header("parquet DΓA", f"{commit} s", "GB", "now s", "GB", "ratio", *changes)
    with checked_out(commit) as folder:
        for name, problem in BESIDE_A_RELEASE.items():
            (*before, _, old), (*after, _, new) = (solved(problem, package) for package in (folder, ROOT))
            change, size, antinode = np.abs(new["sigma"] - old["sigma"]), -old["sigma"].imag, len(old["chi"]) // 2
            errors = (
                abs(new["sigma"][antinode, 0, 0].imag / old["sigma"][antinode, 0, 0].imag - 1),
                change[..., 0].max() / size[..., 0].max(),
                change.max() / size.max(),
                np.abs(new["chi"] / old["chi"] - 1).max(),
            )
            row(name, *before, *after, after[0] / before[0], *(100 * float(error) for error in errors))


def measure(name: str, beta: float, L: int) -> str:
    problem = DOPED.format(beta=float(beta), L=L, scheme=SCHEMES[name])
    seconds, peak, summary, _ = solved(problem)
    row(name, beta, L, seconds, peak, eval(problem).peak_bytes / 1e9)
    return summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["release", "dual", "growth"])
    parser.add_argument("--commit", default="66d0bb0")
    options = parser.parse_args()
    if options.part == "release":
        beside(options.commit)
        return
    header("scheme", "β", "L", "s", "GB", "estimated GB")
    if options.part == "dual":
        print("\n" + measure("dual ladder", 40, 64))
        return
    for name, sizes in GROWTH.items():
        for beta, L in sizes:
            measure(name, beta, L)


if __name__ == "__main__":
    main()
