"""The eigenvalues of a Jacobian from differences of the map."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...runtime import AnyArray, MapError, PyTree, require_integer
from ..stability.arnoldi import outer_subspace
from ..stability.dense import require_room_for_dense
from ..stability.eigenvalues import OUTER_RADIUS, Spectrum
from ..stability.modes import Mode, as_state, dense_eigenpairs
from ..tolerance import precision_of
from .points import Point
from .probes import random_direction
from .states import Form, as_arrays, evaluated


def spectrum_by_differences(
    f: Callable[[PyTree], PyTree], state: PyTree, noise: float, holomorphic: bool, dense: bool, max_dimension: int
) -> Spectrum:
    """Find the Spectrum with J v = [f(x + h v) − f(x)] / h. Where h is long, the difference is central."""
    require_integer("max_dimension", max_dimension, 8)
    first = evaluated(f, state)
    form, evaluations = Form.of(state, first, holomorphic), 0
    x = form.vector(state)

    def checked(value: PyTree) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        found = form.vector(value, is_image=True)
        if not np.isfinite(found).all():
            raise MapError("the map returned NaN or infinity at or beside this state")
        return found

    def image(x: np.ndarray) -> np.ndarray:
        return checked(evaluated(f, form.state(x)))

    point = Point(x, checked(first), noise).rounded_to(precision_of(as_arrays((state, first))))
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
    return Spectrum(
        values, complete, evaluations, tuple(Mode(j, partial(as_state, form.flattening, v)) for j, v in pairs)
    )
