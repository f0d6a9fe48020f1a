"""Evaluations of a map that JAX cannot trace: their checks, their errors, and the step of a difference."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..errors import InputError, MapError
from ..flat import Flattening
from ..tracing import is_traced
from ..types import PyTree

_ROUNDING = 1e-14  # relative; a long calculation loses a few digits
_SPOILT = 0.01  # an error of this part of a difference's step is worth a longer step


class Point(NamedTuple):
    x: np.ndarray
    image: np.ndarray  # f(x)
    noise: float  # the standard deviation of each entry of f(x)
    scale: float = 0.0  # the least `size`, which keeps differences finite at a solution x = 0

    @property
    def residual(self) -> np.ndarray:
        return self.image - self.x

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.image).all())

    @property
    def is_mostly_noise(self) -> bool:
        """Whether the residual is like the difference of two noises: that of f(x), and that which x has inherited."""
        sizes, spread = np.abs(self.residual), np.sqrt(2) * self.noise
        largest_of_so_many = 1 + np.sqrt(2 * np.log(2 * len(sizes)))
        return bool(np.sqrt(np.mean(sizes**2)) < 1.5 * spread and sizes.max() < largest_of_so_many * spread)

    @property
    def size(self) -> float:
        """The length of the state, which is the only scale that is known."""
        return max(float(np.linalg.norm(self.x)), float(np.linalg.norm(self.image)), self.scale) or 1.0

    @property
    def error(self) -> float:
        """The length of the error of f(x), from noise and rounding."""
        return self.noise * np.sqrt(len(self.x)) + _ROUNDING * self.size

    @property
    def difference_step(self) -> float:
        """h = √(error · size), where a difference errs as much by error / h as by curvature, h / size."""
        return float(np.sqrt(self.error * self.size))

    @property
    def needs_central_differences(self) -> bool:
        """Whether h is so long that the curvature would spoil a one-sided difference."""
        return self.difference_step > 1e-3 * self.size

    def with_error(self, error: float) -> "Point":
        return self._replace(noise=max(self.noise, error / len(self.x) ** 0.5))

    def gauged(self, ahead: np.ndarray, behind: np.ndarray) -> "Point":
        """Return the point with the noise that f(x + h v) and f(x − h v) show, if that is far more than was assumed.

        Their second difference is of the order of `error` for a smooth f, and √6 times the error if f has noise.
        """
        error = float(np.linalg.norm(ahead + behind - 2 * self.image)) / 6**0.5
        return self.with_error(error) if error > max(_SPOILT * self.difference_step, 30 * self.error) else self


def rounding_noise(image: PyTree) -> float:
    """Return the noise of values that have less than double precision, or else zero."""
    single = [leaf for leaf in jax.tree.leaves(image) if leaf.dtype.kind in "fc" and np.finfo(leaf.dtype).eps > 1e-10]
    return max((float(np.finfo(leaf.dtype).eps * np.sqrt(np.mean(np.abs(leaf) ** 2))) for leaf in single), default=0.0)


def as_arrays(state: PyTree) -> PyTree:
    """Return the state with NumPy arrays as its leaves."""
    if is_traced(state):
        raise InputError("a map with traceable=False has no derivatives, and cannot run under jit or vmap")
    for leaf in jax.tree.leaves(state):
        if not isinstance(leaf, np.ndarray | jax.Array | np.number | int | float | complex) or (
            np.asarray(leaf).dtype.kind not in "iufc"
        ):
            raise MapError(
                f"a state must consist of arrays of numbers, and this one holds a {type(leaf).__name__}. "
                "Of a TRIQS Green's function, give its `data`"
            )
    return jax.tree.map(np.asarray, state)


def require_not_overwritten(x: PyTree, image: PyTree, proposed: PyTree | None, tol: float) -> None:
    """Refuse an x that the map has overwritten with f(x), since that would look like a solution."""
    pairs = list(zip(*(jax.tree.leaves(as_arrays(each)) for each in (x, image)), strict=True))
    if proposed is None:
        overwritten = all(np.shares_memory(*pair) for pair in pairs)
    else:
        leaves = zip(pairs, jax.tree.leaves(proposed), strict=True)
        overwritten = any(np.array_equal(a, b) and np.any(np.abs(a - before) > tol) for (a, b), before in leaves)
    if overwritten:
        raise MapError("x has been overwritten with f(x); apply the map to a copy of x")


def to_vector(form: Flattening, state: PyTree) -> np.ndarray:
    """Return a copy of the state as a vector, so the user may go on to overwrite the state."""
    state = as_arrays(state)
    if mismatch := form.mismatch(state):
        raise MapError(mismatch)
    return np.asarray(form.joined(jax.tree.leaves(state), np))


def to_state(form: Flattening, x: np.ndarray) -> PyTree:
    """Return a copy of the vector as a state, which the user may overwrite."""
    return jax.tree.unflatten(form.structure, [part if part.ndim else part[()] for part in form.split(x.copy())])


def evaluated(f: Callable[[PyTree], PyTree], form: Flattening, x: np.ndarray) -> PyTree:
    try:
        return f(to_state(form, x))
    except Exception as error:
        raise MapError(f"the map raised {type(error).__name__}: {error}") from error
