"""The evaluations that maps in plain NumPy need with traceable=False, beside SciPy's solvers.

Those of bepjax include the few that measure the rightmost eigenvalue at the end. SciPy's `anderson` runs with its
defaults, and with a history of 10 steps and two dampings.
"""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

import bepjax as bj

from . import bethe
from .common import atom, header, row
from .numpy_map import NumpyMap

TOLERANCE, BUDGET, NOISE = 1e-8, 2000, 1e-4
METHODS = bj.Newton(), bj.Stabilized(), bj.Anderson(), bj.Damped()
SCIPY = {
    "anderson": optimize.anderson,
    "anderson, 0.5": partial(optimize.anderson, alpha=0.5, M=10),
    "anderson, 1": partial(optimize.anderson, alpha=1.0, M=10),
    "newton_krylov": optimize.newton_krylov,
}
ATOMS = (
    ("trilex", 18, 18.0, 12.0),
    ("sbe", 10, 3.2, 0.0),
    ("sbe", 10, 9.3, 0.0),
    ("mbe", 8, 3.0, 1.0),
    ("mbe", 8, 4.5, 0.0),
)


def bethe_starts(solution: np.ndarray) -> dict[str, np.ndarray]:
    signs = np.random.default_rng(0).choice([-1, 1], len(solution))
    return {"5% above": 1.05 * solution, "5% below": 0.95 * solution, "±5% at random": (1 + 0.05 * signs) * solution}


def verdict(x: np.ndarray | None, right: np.ndarray, evaluations: int) -> str:
    if x is None:
        return "fails"
    return str(evaluations) if np.abs(x - right).max() < 1e-3 * np.abs(right).max() else f"**wrong** ({evaluations})"


def with_scipy(solver: Callable, f: Callable, start: np.ndarray) -> tuple[np.ndarray | None, int]:
    count = 0

    def residual(parts: np.ndarray) -> np.ndarray:
        nonlocal count
        if (count := count + 1) > BUDGET:
            raise optimize.NoConvergence
        x = np.ascontiguousarray(parts).view(start.dtype)
        return (f(x) - x).view(float)

    with contextlib.suppress(optimize.NoConvergence, ValueError, OverflowError, np.linalg.LinAlgError):
        return solver(residual, start.view(float), f_tol=TOLERANCE).view(start.dtype), count
    return None, count


def compare(name: str, f: Callable, start: np.ndarray, right: np.ndarray, p: float = 0.5) -> None:
    cells = []
    for method in (*METHODS[:3], bj.Damped(p)):
        try:
            result = bj.fixedpoint.solve(f, start, method, traceable=False, max_steps=BUDGET)
        except bj.fixedpoint.MapError as error:
            result = error.result
        cells.append(verdict(result.state if result.converged else None, right, int(result.evaluations)))
    for solver in SCIPY.values():
        x, count = with_scipy(solver, f, start)
        cells.append(verdict(x, right, count))
    row(name, *cells)


def with_noise(solution: np.ndarray) -> None:
    """The noise allows an error of (1 − J)⁻¹ noise, as one exact Newton step from the solution would have."""
    rng, unit = np.random.default_rng(0), np.eye(len(solution))
    J = np.array([bethe.dmft_step(solution + 1e-6 * e) - bethe.dmft_step(solution - 1e-6 * e) for e in unit]).T / 2e-6
    allowed = np.median(np.abs(np.linalg.solve(unit - J, NOISE * rng.standard_normal(J.shape))).max(axis=0))

    def noisy(G: np.ndarray) -> np.ndarray:
        return bethe.dmft_step(G) + NOISE * rng.standard_normal(len(G))

    print(f"\nWith a noise of {NOISE:g}, which allows an error of {allowed:.1e}; ten runs from each start:")
    header("method", "median evaluations", "median error", "largest error", "least j", "largest j", "statuses")
    for method in METHODS[:3]:
        starts = 10 * [*bethe_starts(solution).values()]
        runs = [bj.fixedpoint.solve(noisy, start, method, traceable=False, noise=NOISE) for start in starts]
        errors, j = [np.abs(run.state - solution).max() for run in runs], [run.eigenvalue.real for run in runs]
        numbers = f"{np.median(errors):.1e}", f"{max(errors):.1e}", f"{min(j):.3f}", f"{max(j):.3f}"
        statuses = ", ".join(sorted({str(run.status) for run in runs}))
        row(type(method).__name__, int(np.median([run.evaluations for run in runs])), *numbers, statuses)


def main() -> None:
    warnings.simplefilter("ignore")
    header("map", *(type(method).__name__ for method in METHODS), *SCIPY)
    solution = bethe.unstable()
    for name, start in bethe_starts(solution).items():
        compare(f"Bethe lattice, {name}", bethe.dmft_step, start, solution)
    for scheme, n, U, dmu in ATOMS:
        problem = atom(U, scheme, n, dmu)
        start, right = (np.array(each.exact_state().flatten()) for each in (problem.replace(U=U - 0.01), problem))
        p = 0.5 * bj.spectrum(problem, problem.exact_state()).p_threshold
        compare(f"atom, {scheme}, n = {n}, U = {U:g}, δμ = {dmu:g}", NumpyMap(problem), start, right, p)
    with_noise(solution)


if __name__ == "__main__":
    main()
