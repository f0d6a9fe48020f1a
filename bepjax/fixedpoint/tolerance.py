"""When a residual is small enough."""

from typing import NamedTuple

import jax
import numpy as np

from ..runtime import AnyArray, PyTree, Scalar, array_module

DOUBLE = float(np.finfo(float).eps)
_ROUNDING = 16  # in units of the precision


class RelativeTolerance(NamedTuple):
    """The default for a user's map: 10⁻⁸ of the state's largest entry, or what the map's `precision` allows.

    For a state above 1 it stays at 10⁻⁸, until that would be less than 10⁻¹¹ of the state. A state that has shrunk
    below √precision of the `start`'s largest entry counts as zero, and is judged by the rounding of the start.
    """

    start: Scalar
    precision: Scalar

    def at(self, x: AnyArray) -> Scalar:
        xp = array_module(self, x)
        size = xp.abs(x).max()
        rounded = xp.where(size < xp.sqrt(self.precision) * self.start, self.start, size)
        return xp.maximum(xp.clip(1e-8, 1e-11 * size, 1e-8 * size), _ROUNDING * self.precision * rounded)


def tolerance_at(tol: Scalar | RelativeTolerance, x: AnyArray) -> Scalar:
    """Return the largest |f(x) − x| that counts as converged."""
    return tol.at(x) if isinstance(tol, RelativeTolerance) else tol


def precision_of(*states: PyTree) -> float:
    """Return the machine epsilon of the least precise leaf. Nothing is more precise than a double."""
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(states) if leaf.dtype.kind in "fc")
    return max([DOUBLE, *(float(np.finfo(dtype).eps) for dtype in dtypes)])
