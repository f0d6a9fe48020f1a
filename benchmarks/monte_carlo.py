"""Parquet DΓA at L = 8 from the short runs of `cthyb_runs`, against the same from their noise-free impurities.

python -m benchmarks.monte_carlo FOLDER. It needs no TRIQS.
"""

import sys
import warnings
from pathlib import Path

import bepjax as bj

from .common import header, row, timed
from .cthyb_runs import RUNS

_KEYS = "sigma_antinode", "chi_m_max", "density"


def compared(path: Path, right: dict, tp: float, **given: float) -> list:
    """For each key the error and its error bar: relative for Im Σ and χ, and absolute for the density."""
    impurity, seconds = timed(lambda: bj.load_impurity(path, **given))
    found = bj.solve(bj.Problem(bj.SquareLattice(impurity.U, impurity.beta, 8, tp=tp), "mbe", impurity)).summary()
    cells, good = [], bj.check(path, schemes=(), **given).ok
    for key, limit in zip(_KEYS, (0.05, 0.12, 0.003), strict=True):
        value, target = (each[key].imag if "sigma" in key else each[key] for each in (found, right))
        scale = 1 if key == "density" else abs(target)
        error, bar = abs(value - target) / scale, found["error_bars"][key] / scale
        cells.append(f"{error:.4f} ({bar:.4f})" if key == "density" else f"{error:.1%} ({bar:.1%})")
        good &= error <= min(limit, bar + 1e-6)
    return [*cells, seconds, "yes" if good else "no"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.SolutionWarning)
    header("run", "U, β, t′, n", "saved as", "Σ", "χ", "n", "loading, s", "passes, is within limits and error bars")
    for run in RUNS:
        right = bj.solve(bj.Problem(run.lattice(), "mbe", "dmft")).summary()
        row(run.seed, run.point, run.form, *compared(run.path(Path(sys.argv[1])), right, run.point[2]))
