"""Whether `physical` is right when nothing can consult the exact state: the atom's vertex is passed as plain data.

Each random point starts from the free state, from nearby and from a perturbed exact state, and the four methods take
turns. A result is right if its error is below 10⁻³, and wrong above 3·10⁻³.
"""

import argparse
import collections
import itertools
import time
import warnings
from collections.abc import Iterator

import numpy as np

import bepjax as bj

from . import arrival
from .common import error_of, header, row

RIGHT, WRONG = 1e-3, 3e-3
POINTS = {"trilex": 130, "sbe": 120, "mbe": 80, "zpm-trilex": 100, "zpm-sbe": 100, "zpm-mbe": 100}
METHODS = {bj.Newton(krylov=300): 10, bj.Stabilized(): 1500, bj.Anderson(): 500, bj.Damped(0.3): 1000}  # and steps
VERDICTS = (
    "right",
    "wrong, and said to be",
    "not converged",
    f"between {RIGHT:g} and {WRONG:g} off",
    "wrong, called physical",
    "right, called unphysical",
)


def solves(name: str, count: int, seed: int = 0) -> Iterator[tuple[bj.Solution, float]]:
    """Three starts at each point, for which the methods take turns. Also how far each result is from the answer."""
    rng, methods = np.random.default_rng(seed), itertools.cycle(METHODS)
    for known in arrival.problems(arrival.CASES[name], count, seed):
        hidden, exact = bj.Problem(known.model, known.scheme, known.fixed_vertex, known.box), known.exact_state()
        x = np.asarray(exact.flatten())
        noise = 10 ** rng.uniform(-3, -0.5) * (rng.standard_normal(x.size) + 1j * rng.standard_normal(x.size))
        for start, method in zip(("free", "nearby", exact.unflatten(x * (1 + noise))), methods, strict=False):
            solution = bj.solve(hidden, method, start=start, max_steps=METHODS[method])
            yield solution, error_of(known, solution.state)


def verdict(solution: bj.Solution, error: float) -> str:
    if not solution.converged or error > WRONG:
        return VERDICTS[4 if solution.physical else 1 if solution.converged else 2]
    return VERDICTS[3 if error > RIGHT else 0 if solution.physical else 5]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("schemes", nargs="*", default=list(POINTS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("scheme", "points", *VERDICTS, "s")
    for scheme in options.schemes:
        began, counts, missed = time.perf_counter(), collections.Counter(), []
        for solution, error in solves(scheme, POINTS[scheme], options.seed):
            counts[found := verdict(solution, error)] += 1
            if found in VERDICTS[3:]:
                missed.append(f"{solution.problem.model!r}, {error:.1e} off: {found}. {solution.warnings}")
        row(scheme, POINTS[scheme], *(counts[kind] for kind in VERDICTS), round(time.perf_counter() - began))
        print("\n".join(dict.fromkeys(missed)), flush=True)


if __name__ == "__main__":
    main()
