"""Which method reaches the physical solution from the exact state at U − 0.01, and in how many evaluations.

The limit is 5000 steps, or 20 for Newton's method. Damping uses half of the largest stable p.
"""

import contextlib
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize

import bepjax as bj

from .common import atom, error_of, header, row

POINTS = (
    ("trilex", 18, 18.0, 12.0),
    ("sbe", 10, 3.2, 0.0),
    ("sbe", 10, 9.3, 0.0),
    ("sbe", 10, 11.0, 6.0),
    ("sbe", 10, 15.0, 6.0),
    ("mbe", 8, 3.0, 1.0),
    ("mbe", 8, 4.5, 0.0),
    ("mbe", 8, 6.9, 0.0),
    ("mbe", 8, 8.8, 0.0),
)
TOLERANCE, BUDGET = 1e-8, 5000


residual_of = jax.jit(lambda f, x: f(x) - x)


def verdict(problem: bj.Problem, state: bj.State, converged: bool, evaluations: int) -> str:
    """The box error is below 0.001 at all these points, so a larger error means another solution."""
    if not converged:
        return "fails"
    return str(evaluations) if error_of(problem, state) < 1e-3 else f"**wrong** ({evaluations})"


def with_scipy(problem: bj.Problem, solver: Callable, **options: float) -> str:
    f, start, count = problem.equations.flat, problem.replace(U=problem.model.U - 0.01).exact_state(), 0

    def residual(parts: np.ndarray) -> np.ndarray:
        nonlocal count
        if (count := count + 1) > BUDGET:
            raise optimize.NoConvergence
        return np.array(residual_of(f, np.ascontiguousarray(parts).view(complex))).view(float)

    with contextlib.suppress(optimize.NoConvergence, ValueError, OverflowError, np.linalg.LinAlgError):
        x = solver(residual, np.array(start.flatten()).view(float), f_tol=TOLERANCE, **options)
        return verdict(problem, start.unflatten(x.view(complex)), True, count)
    return "fails"


def with_bepjax(problem: bj.Problem, method: bj.Damped | bj.Anderson | bj.Stabilized | bj.Newton, start: str) -> str:
    solution = bj.solve(
        problem, method, start=start, tol=TOLERANCE, max_steps=20 if isinstance(method, bj.Newton) else BUDGET
    )
    return verdict(problem, solution.state, solution.converged, int(solution.evaluations))


def main() -> None:
    warnings.simplefilter("ignore")
    methods = (
        "Damped",
        "Anderson",
        "Stabilized",
        "Newton",
        "SciPy anderson",
        "SciPy newton_krylov",
        "Newton from U = 0",
    )
    header("scheme, n", "U, δμ", *methods)
    for scheme, n, U, dmu in POINTS:
        problem = atom(U, scheme, n, dmu)
        damped = bj.Damped(0.5 * bj.spectrum(problem, problem.exact_state()).p_threshold)
        ours = [
            with_bepjax(problem, method, "nearby") for method in (damped, bj.Anderson(), bj.Stabilized(), bj.Newton())
        ]
        theirs = with_scipy(problem, optimize.anderson, alpha=0.5, M=10), with_scipy(problem, optimize.newton_krylov)
        row(f"{scheme}, {n}", f"{U:g}, {dmu:g}", *ours, *theirs, with_bepjax(problem, bj.Newton(), "continuation"))


if __name__ == "__main__":
    main()
