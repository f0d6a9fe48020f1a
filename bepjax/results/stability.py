"""The Jacobian of a problem's map, and its spectrum."""

import dataclasses

import jax
import numpy as np
from jax import Array

from ..equations.base import Equations, Unknowns
from ..fixedpoint.stability.dense import dense_jacobian
from ..fixedpoint.stability.eigenvalues import MAX_DIMENSION, Spectrum, join_spectra, sector_spectra
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from ..warning import warn
from .judging.accuracy import small_box
from .modes import ProblemMode


def jacobian(problem: Problem, state: Unknowns, *, reduced: bool = False) -> Array:
    """Returns J = δf/δΨ of `problem` at `state`, as a dense matrix over `state.flatten()`.

    reduced: keep only the frequencies of M's box, as the paper does.

    >>> problem = bj.Problem(bj.ZeroPoint(U=3.0), "sbe")
    >>> bj.jacobian(problem, problem.exact_state()).shape
    (7, 7)
    """
    equations = problem.equations_for(state)
    indices = equations.reduced_entries() if reduced else None
    return dense_jacobian(equations.flat, equations.checked(state).flatten(), indices)


def small_jacobian(equations: Equations, state: Unknowns, reduced: bool) -> Array:
    """Return J with all columns computed at once, which is fastest for a batch of small problems."""
    f, x = equations.flat, state.flatten()
    kept = equations.reduced_entries() if reduced else np.arange(len(x))
    return jax.jacfwd(lambda y: f(x.at[kept].set(y))[kept], holomorphic=True)(x[kept])


def spectrum(
    problem: Problem,
    state: Unknowns,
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
    found = join_spectra(spectra_by_sector(problem, state, reduced, dense, max_dimension, with_modes=True))
    warn(box_warnings(problem, state))
    model, units = problem.model, problem.equations.natural_units()
    lattice = model if isinstance(model, LatticeModel) else None
    return dataclasses.replace(found, modes=tuple(ProblemMode(m, units, lattice, model.has_box) for m in found.modes))


def box_warnings(problem: Problem, state: Unknowns) -> list[str]:
    dmu = complex(problem.equations_for(state).chemical_potential(state))
    return [str(warning) for warning in small_box(problem, dmu)]


def spectra_by_sector(
    problem: Problem,
    state: Unknowns,
    reduced: bool,
    dense: bool | None = None,
    max_dimension: int = MAX_DIMENSION,
    with_modes: bool = False,
) -> list[Spectrum]:
    """Return the spectrum of each symmetry sector of the Jacobian. The arguments are those of `spectrum`."""
    equations = problem.equations_for(state)
    indices = equations.reduced_entries() if reduced else None
    return sector_spectra(equations.flat, equations.checked(state).flatten(), indices, dense, max_dimension, with_modes)
