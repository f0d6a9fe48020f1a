"""The Jacobian of a problem's map, and its spectrum."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..fixedpoint.eigenvalues import MAX_DIMENSION, Spectrum, joined, sector_spectra
from ..fixedpoint.linearise import dense_jacobian
from ..warning import warn
from .problem import Problem


def jacobian(problem: Problem, state: Any, *, reduced: bool = False) -> Array:
    """Returns J = δf/δΨ of `problem` at `state`, as a dense matrix over `state.flatten()`.

    reduced: keep only the frequencies of M's box, as the paper does.

    >>> problem = bj.Problem(bj.ZeroPoint(U=3.0), "sbe")
    >>> bj.jacobian(problem, problem.exact_state()).shape
    (7, 7)
    """
    indices = problem.equations.reduced_entries() if reduced else None
    return dense_jacobian(problem.equations.flat, problem.checked(state).flatten(), indices)


def small_jacobian(problem: Problem, state: Any, reduced: bool) -> Array:
    """J with all columns at once, which is fastest for a batch of small problems."""
    f, x = problem.equations.flat, state.flatten()
    kept = problem.equations.reduced_entries() if reduced else np.arange(len(x))
    return jax.jacfwd(lambda y: f(x.at[kept].set(y))[kept], holomorphic=True)(x[kept])


def spectrum(
    problem: Problem,
    state: Any,
    *,
    reduced: bool = False,
    dense: bool | None = None,
    max_dimension: int = MAX_DIMENSION,
) -> Spectrum:
    """Returns the Spectrum of the Jacobian of `problem` at `state`. Damping fails if any eigenvalue has Re j > 1.

    reduced: keep only the frequencies of M's box, as the paper does.
    dense: force the dense matrix (True) or the matrix-free route (False). By default it is dense up to 600 unknowns.
    max_dimension: the most Krylov vectors of the matrix-free route.

    >>> problem = bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8))
    >>> bj.spectrum(problem, bj.solve(problem).state).n_unstable
    2
    """
    found = joined(spectra_by_sector(problem, state, reduced, dense, max_dimension))
    warn(box_warnings(problem))
    return found


def box_warnings(problem: Problem) -> list[str]:
    return [str(finding) for finding in problem.equations.diagnostics.box_findings()]


def spectra_by_sector(
    problem: Problem, state: Any, reduced: bool, dense: bool | None = None, max_dimension: int = MAX_DIMENSION
) -> list[Spectrum]:
    indices = problem.equations.reduced_entries() if reduced else None
    return sector_spectra(problem.equations.flat, problem.checked(state).flatten(), indices, dense, max_dimension)
