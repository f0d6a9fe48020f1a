"""Derivatives of an exactly diagonalised impurity's values, by differences.

Those values are smooth where two levels meet, although eigenvectors are not. Autodiff would divide by the gap.
"""

from collections.abc import Callable

import jax
import numpy as np

from ..runtime import PyTree, Threads
from .exact import ExactSolution, Site

STEP = 1e-6  # of a forward difference, in each parameter's unit. The relative error is about as large
_MOST_THREADS = 4


def as_vector(site: Site) -> np.ndarray:
    """Return U, δμ, β, the levels and the couplings."""
    return np.hstack(site)


def as_site(vector: np.ndarray) -> Site:
    U, dmu, beta = vector[:3]
    return Site.of(U, dmu, beta, *np.split(vector[3:].real, 2))


def units_of(site: Site) -> np.ndarray:
    """Return the change of each entry of `as_vector` over which the impurity's values change notably."""
    T = 1 / abs(site.beta)
    return np.array([np.clip(abs(site.U), 0.01 * T, T), T, 1 / T, *[T] * 2 * len(site.levels)])


def slopes_along(read: Callable[[ExactSolution], PyTree], site: Site, directions: np.ndarray) -> PyTree:
    """Return the derivative of `read` along each row of `directions`, which are changes of `as_vector`.

    It costs one rough diagonalisation for each direction, and never more than one for each parameter of the site.
    """
    centre, units = as_vector(site), units_of(site)
    if len(directions) > len(centre):
        each = slopes_along(read, site, np.eye(len(centre)))
        return jax.tree.map(lambda slopes: np.tensordot(directions, slopes, 1), each)
    steps = STEP / np.maximum(np.abs(directions / units).max(axis=1), STEP)
    points = centre, *(centre + steps[:, None] * directions)
    with Threads(_MOST_THREADS) as threads:
        values = list(threads.map(read, (ExactSolution(as_site(point), truncated_like=site) for point in points)))
    return jax.tree.map(lambda first, *others: ((np.array(others) - first).T / steps).T, *values)
