"""The errors of the schemes beyond the repulsive square lattice, as `bj.accuracy` measures them on 6 × 6 cells.

python -m benchmarks.other_lattices takes about ten minutes on two cores. With the stored comparison on the square
lattice, it then shows how well z, and the difference between the two dual schemes, predict the dual ladder's error.
"""

import warnings

import numpy as np

import bepjax as bj

from . import accuracy, determinant_runs
from .common import header, row

SWEEPS = 400
POINTS = (
    bj.Lattice.honeycomb(4.0, 3.0),
    bj.Lattice.honeycomb(6.0, 2.0, dmu=-1.5),
    bj.Lattice.bilayer(6.0, 2.0, t_perp=1.5),
    bj.Lattice.triangular(4.0, 3.0, density=0.5),
    bj.Lattice.triangular(8.0, 2.0, density=0.5),
    bj.SquareLattice(-4.0, 2.0, density=0.35),
    bj.SquareLattice(-4.0, 4.0, density=0.35),
)


def measure() -> None:
    for lattice in POINTS:
        schemes = ["dual-ladder", *["dual-parquet"] * (not lattice.is_cell), "flex"]
        ranking = bj.accuracy(bj.Problem(lattice, schemes[0]), sweeps=SWEEPS, schemes=schemes)
        print(ranking.exact, ranking, f"z = {ranking[schemes[0]].solution.z}\n", sep="\n", flush=True)


def predictors() -> None:
    header("point", "|1 − z|", "ladder − parquet in Σ", "the ladder's error in Σ", "in χ")
    for point in determinant_runs.stored()["points"]:
        ladder, parquet = (accuracy.stored()[accuracy.name_of(point)][f"dual {x}"] for x in ("ladder", "parquet"))
        apart = np.nan if parquet is None else ladder["sigma_antinode"] / parquet["sigma_antinode"] - 1
        numbers = abs(1 - ladder["z"]), apart, *accuracy.errors_of(ladder, point)[:2]
        row(accuracy.name_of(point), *(f"{100 * each:.1f}%" for each in numbers))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.SolutionWarning)
    measure()
    predictors()
