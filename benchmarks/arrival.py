"""How often the physical solution is reached at random (U, δμ), and whether a wrong one ever passes in silence.

A result is right if it lies within 10⁻⁴ of the exact state, or of the physical solution on the same box. A solve is
only certain to warn at ten times that. A fifth as many points also start nearby and from the free state.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

import bepjax as bj

from .common import atom, error_of, header, row

WRONG = 1e-3
SAME = 1e-4  # a tenth of the deviation that always warns, so that a wrong result can pass in silence
VERDICTS = {
    "right": "right",
    "box": "right, but the box is too small",
    "rounding": "right, but stalled by rounding",
    "failed": "failed",
    "warned": "wrong, with a warning",
    "silent": "wrong, in silence",
}
OTHER_STARTS = ("nearby", "free")


class Case(NamedTuple):
    problem: Callable[[float, float], bj.Problem]
    largest_U: float
    largest_dmu: float
    points: int


def _zero_point(scheme: str) -> Case:
    return Case(lambda U, dmu: bj.Problem(bj.ZeroPoint(U, dmu), scheme), 40, 10, 1000)


CASES = {
    "trilex": Case(lambda U, dmu: atom(U, "trilex", 18, dmu), 24, 14, 1000),
    "sbe": Case(lambda U, dmu: atom(U, "sbe", 14, dmu), 16, 8, 1000),
    "mbe": Case(lambda U, dmu: atom(U, "mbe", 8, dmu), 11, 5, 200),
    **{f"zpm-{scheme}": _zero_point(scheme) for scheme in ("trilex", "sbe", "mbe")},
}


def problems(case: Case, count: int, seed: int = 0) -> Iterator[bj.Problem]:
    """U from −4 upwards. One point in five is at half filling, where the poles are densest."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        U, dmu, doped = rng.uniform(-4, case.largest_U), rng.uniform(0, case.largest_dmu), rng.uniform() > 0.2
        yield case.problem(U, dmu * doped)


@eqx.filter_jit  # a whole path is then one call, which saves the host's time between its steps
def _from_zero(problem: bj.Problem) -> bj.Solution:
    return bj.solve(problem, start="continuation")


def verdict(problem: bj.Problem, start: str, jit: bool = False) -> str:
    """One of VERDICTS."""
    solution = _from_zero(problem) if jit else bj.solve(problem, start=start, max_steps=8)
    error = error_of(problem, solution.state)
    if not solution.converged:
        return "rounding" if error < WRONG and solution.status == bj.Status.STALLED else "failed"
    if error < SAME:
        return "right"
    judge = bj.solve(problem, start="exact")  # this box's own physical solution
    if not judge.converged and error < WRONG:  # beside a crossing the box may have none
        return "right"
    if judge.converged and problem.equations.distance(solution.state, judge.state) < SAME:
        return "right" if error < WRONG else "box"
    return "warned" if solution.warnings else "silent"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--starts", nargs="+", default=["continuation", *OTHER_STARTS])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("case", "points", "start", *VERDICTS.values(), "s")
    for name in options.cases:
        case, missed = CASES[name], []
        for start in options.starts:
            began, found = time.perf_counter(), []
            for problem in problems(case, case.points if start == "continuation" else case.points // 5):
                found.append(verdict(problem, start, jit=start == "continuation"))
                if found[-1] == "silent" or (found[-1] != "right" and start == "continuation"):
                    missed.append(f"{problem.model!r} from {start}: {found[-1]}")
            counts = (found.count(kind) for kind in VERDICTS)
            row(name, len(found), start, *counts, round(time.perf_counter() - began))
        print("\n".join(missed), flush=True)


if __name__ == "__main__":
    main()
