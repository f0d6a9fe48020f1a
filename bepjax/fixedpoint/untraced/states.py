"""A user's states, of any container and precision, as vectors of doubles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ...runtime import InputError, MapError, PyTree, is_traced
from ..flat import Flattening, conformed
from ..tolerance import RelativeTolerance, precision_of


class Form(NamedTuple):
    """How a state becomes a vector, and comes back as what p f(x) + (1 − p) x would have been."""

    flattening: Flattening
    zeros: list  # for each leaf, in its container and precision

    @classmethod
    def of(cls, x: PyTree, image: PyTree, holomorphic: bool) -> "Form":
        """The state takes on the structure, the shapes and the complex numbers of its image."""
        x = conformed(as_arrays(x), as_arrays(image))
        flattening = Flattening.of(x, holomorphic)
        if mismatch := flattening.mismatch(as_arrays(image)):
            raise MapError(mismatch)
        with np.errstate(invalid="ignore"):
            pairs = zip(jax.tree.leaves(image), jax.tree.leaves(x), strict=True)
            return cls(flattening, [0 * own + (0j if holomorphic else 0.0) * leaf for own, leaf in pairs])

    def holds(self, state: PyTree) -> bool:
        """Tell whether the state is real wherever this form is."""
        pairs = zip(jax.tree.leaves(as_arrays(state)), self.flattening.leaves, strict=False)
        return not any(leaf.dtype.kind == "c" != like.dtype.kind for leaf, like in pairs)

    def vector(self, state: PyTree, is_image: bool = False) -> np.ndarray:
        """Return a copy of the state as a vector, so the user may go on to overwrite the state."""
        state = as_arrays(state) if is_image else conformed(as_arrays(state), self.flattening.template)
        if mismatch := self.flattening.mismatch(state):
            raise MapError(mismatch)
        return np.asarray(self.flattening.joined(jax.tree.leaves(state), np))

    def state(self, x: np.ndarray) -> PyTree:
        """Return a copy of the vector as a state, which the user may overwrite."""
        pairs = zip(self.zeros, self.flattening.split(x), strict=True)
        leaves = [zero + np.asarray(part, np.asarray(zero).dtype) for zero, part in pairs]
        return jax.tree.unflatten(self.flattening.structure, leaves)


def as_arrays(state: PyTree) -> PyTree:
    """Return the state with NumPy arrays as its leaves."""
    if is_traced(state):
        raise InputError("a map with traceable=False has no derivatives, and cannot run under jit or vmap")
    for leaf in jax.tree.leaves(state):
        is_an_array = hasattr(leaf, "__array__") or isinstance(leaf, int | float | complex)
        if not is_an_array or np.asarray(leaf).dtype.kind not in "iufc":
            raise MapError(
                f"a state must consist of arrays of numbers, and this one holds a {type(leaf).__name__}. "
                "Of a TRIQS Green's function, give its `data`"
            )
    return jax.tree.map(np.asarray, state)


def require_not_overwritten(x: PyTree, image: PyTree, proposed: PyTree | None) -> None:
    """Refuse an x that the map has overwritten with f(x), since that would look like a solution."""
    pairs = list(zip(*(jax.tree.leaves(as_arrays(each)) for each in (x, image)), strict=False))
    if proposed is None:
        overwritten = all(np.shares_memory(*pair) for pair in pairs)
    else:
        leaves = zip(pairs, jax.tree.leaves(as_arrays(proposed)), strict=False)
        overwritten = any(np.array_equal(a, b) and _has_moved(a, before) for (a, b), before in leaves)
    if overwritten:
        raise MapError("x has been overwritten with f(x); apply the map to a copy of x")


def _has_moved(leaf: np.ndarray, before: np.ndarray) -> bool:
    tolerance = RelativeTolerance(0.0, precision_of(leaf, before)).at(before)
    return leaf.shape == before.shape and bool(np.any(np.abs(leaf - before) > tolerance))


def evaluated(f: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """Return f of a copy of the state. Integers become doubles, so that f may write into them."""

    def copied(leaf: PyTree) -> PyTree:
        return np.float64(leaf) if isinstance(leaf, int | float) else leaf * 1.0

    as_arrays(state)
    try:
        return f(jax.tree.map(copied, state))
    except Exception as error:
        raise MapError(f"the map raised {type(error).__name__}: {error}") from error
