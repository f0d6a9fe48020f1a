"""The time and memory of typical solves, for docs/performance.md.

Each row is a new process with no cache. The next solve is at U + 0.01, so it repeats DMFT but no tracing. It is left
out where the first takes over a minute. python -m benchmarks.planning [ROW ...] runs only the rows with these numbers.
"""

import sys
import warnings

import bepjax as bj

from .common import header, in_new_process, peak_gigabytes, row, timed

DOPED = {"tp": -0.2, "density": 0.425}
CASES = {
    "the atom, MBE, U = 4.5, n = 18": lambda: bj.Problem(bj.HubbardAtom(4.5), "mbe", "exact", bj.Box(18)),
    "dual ladder, U = 8, β = 2, L = 16": lambda: bj.Problem(bj.SquareLattice(8.0, 2.0, 16), "dual-ladder"),
    "dual ladder, U = 4, β = 6, L = 32, doped": lambda: bj.Problem(bj.SquareLattice(4, 6, 32, **DOPED), "dual-ladder"),
    "parquet approximation, U = 2, β = 5, L = 16": lambda: bj.Problem(bj.SquareLattice(2.0, 5.0, 16), "mbe"),
    "parquet DΓA, U = 4, β = 5, L = 16": lambda: bj.Problem(bj.SquareLattice(4.0, 5.0, 16), "mbe", "dmft"),
    "parquet DΓA, U = 2, β = 15, L = 64": lambda: bj.Problem(bj.SquareLattice(2.0, 15.0, 64), "mbe", "dmft"),
    "FLEX, bilayer, U = 4, β = 20, L = 32": lambda: bj.Problem(
        bj.Lattice.bilayer(4, 20, 32, t_perp=2, electrons=1.9), "flex"
    ),
}


def measure(name: str) -> tuple:
    warnings.simplefilter("ignore")
    problem = CASES[name]()
    solution, first = timed(lambda: bj.solve(problem))
    assert solution.converged
    peak = peak_gigabytes()
    following = timed(lambda: bj.solve(problem.replace(U=problem.model.U + 0.01)))[1] if first < 60 else ""
    return first, following, int(solution.evaluations), peak


if __name__ == "__main__":
    header("problem", "first solve s", "next solve s", "evaluations", "GB")
    for index in map(int, sys.argv[1:] or range(len(CASES))):
        row(name := [*CASES][index], *in_new_process(measure, name))
