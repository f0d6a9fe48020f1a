"""A flat band with U = 0.5, Γ = 0.2, D = 10 and δμ = 0.1: the default box and box="auto" beside a much larger one.

The error is the largest relative one of Z, the density and the double occupancy.
"""

import argparse
import warnings

import bepjax as bj

from .common import header, row, timed

LARGEST_REFERENCE = {"trilex": 450, "sbe": 200, "mbe": 108}


def largest_error(solution: bj.Solution, reference: bj.Solution) -> float:
    names = "quasiparticle_weight", "density", "double_occupancy"
    return max(abs(float(getattr(solution, name) / getattr(reference, name)) - 1) for name in names)


def measure(scheme: str, beta: float) -> None:
    problem = bj.Problem(bj.AndersonImpurity.flat_band(0.5, 0.2, 10.0, 0.1, beta), scheme)
    default, seconds = timed(lambda: bj.solve(problem))
    settled = bj.solve(problem, start=default, box="auto")
    n = min(3 * settled.problem.box.n, LARGEST_REFERENCE[scheme])
    reference = bj.solve(bj.Problem(problem.model, scheme, box=bj.Box(n)), start=settled, tol=1e-11)
    first = problem.box.n, seconds, largest_error(default, reference), "yes" if default.warnings else "no"
    row(scheme, beta, n, *first, settled.problem.box.n, settled.box_error, largest_error(settled, reference))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("schemes", nargs="*", default=list(LARGEST_REFERENCE))
    parser.add_argument("--beta", nargs="*", type=float, default=[1.0, 20.0, 100.0])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("scheme", "β", "reference n", "default n", "s", "error", "warns", "auto n", "box_error", "error")
    for scheme in options.schemes:
        for beta in options.beta:
            measure(scheme, beta)


if __name__ == "__main__":
    main()
