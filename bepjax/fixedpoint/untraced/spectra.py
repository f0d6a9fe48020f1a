"""The eigenvalues of a Jacobian from differences of the map."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arguments import require_integer
from ..arnoldi import outer_subspace
from ..eigenvalues import OUTER_RADIUS, Spectrum
from ..errors import MapError
from ..flat import Flattening
from ..linearise import require_room_for_dense
from ..modes import Mode, as_state, dense_eigenpairs
from ..types import AnyArray, PyTree
from .points import Point, as_arrays, evaluated, rounding_noise, to_vector
from .probes import random_direction


def spectrum_by_differences(
    f: Callable[[PyTree], PyTree], state: PyTree, noise: float, holomorphic: bool, dense: bool, max_dimension: int
) -> Spectrum:
    """Find the Spectrum with J v = [f(x + h v) − f(x)] / h. Where h is long, the difference is central."""
    require_integer("max_dimension", max_dimension, 8)
    form = Flattening.of(as_arrays(state), holomorphic)
    x, evaluations = to_vector(form, state), 0

    def checked(value: PyTree) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        found = to_vector(form, value)
        if not np.isfinite(found).all():
            raise MapError("the map returned NaN or infinity at or beside this state")
        return found

    def image(x: np.ndarray) -> np.ndarray:
        return checked(evaluated(f, form, x))

    first = evaluated(f, form, x)
    point = Point(x, checked(first), max(noise, rounding_noise(as_arrays(first))))
    for _ in range(2):  # the first difference may be too short to show anything
        offset = point.difference_step * random_direction(x)
        ahead, behind = image(x + offset), image(x - offset)
        if (ahead != behind).any():
            break
        point = point._replace(scale=1.0)
    point = point.gauged(ahead, behind)
    h = point.difference_step

    def apply(rows: AnyArray) -> np.ndarray:
        if point.needs_central_differences:
            return np.array([image(x + h * v) - image(x - h * v) for v in np.asarray(rows)]) / (2 * h)
        return np.array([image(x + h * v) - point.image for v in np.asarray(rows)]) / h

    if dense:
        require_room_for_dense(len(x), 80)
        (values, pairs), complete = dense_eigenpairs(apply(np.eye(len(x), dtype=x.dtype)).T, with_vectors=True), True
    else:
        krylov = outer_subspace(apply, len(x), x.dtype, OUTER_RADIUS, max_dimension)
        values, pairs, complete = krylov.eigenvalues[krylov.converged], krylov.leading_eigenpairs(), krylov.complete
    return Spectrum(values, complete, evaluations, tuple(Mode(j, partial(as_state, form, v)) for j, v in pairs))
