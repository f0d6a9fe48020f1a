"""How many points of a grid in U, β and n each scheme solves, on 8 × 8 sites with the vertex of DMFT.

python -m benchmarks.reach [--n N] [SCHEME ...] prints each point that is not solved, with its cause, and then the
counts. A point counts as solved if the solution is `physical`.
"""

import argparse
import itertools
import time
import warnings
from collections import Counter

import bepjax as bj

from .common import header, row

SCHEMES = "dual-ladder", "dual-parquet", "mbe", "sbe", "trilex"
GRID = list(itertools.product((1.0, 2.0, 4.0), (1.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0), (0.35, 0.4, 0.45, 0.5)))


def outcome_of(solution: bj.Solution) -> str:
    return "solved" if solution.physical else "unphysical" if solution.converged else "no solution"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("schemes", nargs="*", default=SCHEMES, metavar="SCHEME")
    parser.add_argument("--n", type=int, help="one box for all points, in place of the default boxes")
    options = parser.parse_args()
    box = None if options.n is None else bj.Box(options.n)
    warnings.simplefilter("ignore", bj.SolutionWarning)

    outcomes = {scheme: Counter[str]() for scheme in options.schemes}
    evaluations, seconds = {scheme: [] for scheme in options.schemes}, Counter[str]()
    header("scheme", "U", "β", "n", "evaluations", "cause")
    for (beta, U, density), scheme in itertools.product(GRID, options.schemes):
        began = time.perf_counter()
        solution = bj.solve(bj.Problem(bj.SquareLattice(U, beta, 8, density=density), scheme, "dmft", box))
        outcomes[scheme][outcome_of(solution)] += 1
        evaluations[scheme].append(int(solution.evaluations))
        seconds[scheme] += time.perf_counter() - began
        if not solution.physical:
            grave = next(warning for warning in solution.verdict.warnings if warning.is_grave)
            row(scheme, U, beta, density, evaluations[scheme][-1], grave)

    print()
    kinds = "solved", "unphysical", "no solution"
    header("scheme", *kinds, "median evaluations", "most evaluations", "seconds in all")
    for scheme, counts in outcomes.items():
        costs = sorted(evaluations[scheme])
        row(scheme, *(counts[kind] for kind in kinds), costs[len(costs) // 2], costs[-1], round(seconds[scheme]))


if __name__ == "__main__":
    main()
