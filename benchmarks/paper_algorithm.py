"""Time to solution against the paper's algorithm: NumPy map, analytic reduced Jacobian, dense Schur form."""

import argparse

import numpy as np

import bepjax as bj
from bepjax.fixedpoint.stability.schur import Recipe, stabilizer

from .analytic_jacobian import analytic_jacobian
from .common import atom, error_of, header, in_new_process, row, timed
from .numpy_map import NumpyMap

U, TOLERANCE = 4.5, 1e-8


def paper_solve(problem: bj.Problem) -> tuple[bj.State, int]:
    """Uniform mixing with c = 0.5 on the reduced entries, and damping by the same p on the rest."""
    f, kept, exact = NumpyMap(problem), problem.equations.reduced_entries(), problem.exact_state()
    matrix = analytic_jacobian(f, np.asarray(exact.flatten()), kept)
    p, columns, rows, _ = stabilizer(matrix, Recipe(c=0.5, uniform=True, commuting=True, rotate=False, radius=0))
    x = np.array(problem.replace(U=U - 0.01).exact_state().flatten())
    for step in range(30_000):
        residual = f(x) - x
        if np.abs(residual).max() <= TOLERANCE:
            return exact.unflatten(x), step
        x += p * residual
        x[kept] += columns @ (rows @ residual[kept])
    raise RuntimeError("the paper's algorithm did not converge")


METHODS = {
    "the paper's algorithm": None,
    "the same, in bepjax": bj.Stabilized(mixing="uniform", reduced=True, dense=True),
    "Stabilized()": bj.Stabilized(),
    "Newton()": bj.Newton(),
}


def measure(n: int, name: str) -> tuple[int, float, float, float]:
    """The steps, the error, and the seconds of a first and a second solve, each from the exact state at U − 0.01."""

    def solve() -> tuple[bj.State, int]:
        if METHODS[name] is None:
            return paper_solve(atom(U, "mbe", n))
        solution = bj.solve(atom(U, "mbe", n), METHODS[name], start="nearby", tol=TOLERANCE)
        return solution.state, int(solution.steps)

    (state, steps), first = timed(solve)
    second = first if METHODS[name] is None else timed(solve)[1]
    return steps, error_of(atom(U, "mbe", n), state), first, second


def compare(n: int) -> None:
    rows = {name: in_new_process(measure, n, name) for name in METHODS}
    reference = next(iter(rows.values()))[-1]
    for name, (steps, error, first, second) in rows.items():
        row(n, name, steps, error, first, reference / first, second, reference / second)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", nargs="*", type=int, default=[10])
    header("n", "method", "steps", "error", "first solve s", "speed-up", "once compiled s", "speed-up")
    for n in parser.parse_args().n:
        compare(n)


if __name__ == "__main__":
    main()
