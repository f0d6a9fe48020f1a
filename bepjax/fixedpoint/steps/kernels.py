"""A map with its linearisation at one point. Outside jit these are the only compiled parts of Newton's method.

They are first compiled without optimisation, which is three times quicker and runs half as long again. Once they have
done enough work for optimisation to pay, they are compiled anew.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...runtime import compiler_options, filter_jitted, is_traced, jitted
from ..flat import FlatMap
from .gmres import Linear, Vector

_WORTH_OPTIMISING = 3e8  # entries that products have read: about the seconds that optimising takes
_entries_read: collections.Counter[int] = collections.Counter()  # by a hash, so that no map is kept alive


class Linearisation(NamedTuple):
    image: Vector  # f(x)
    admissible: Any
    jvp: Linear
    approximate_inverse: Linear  # of 1 − J


def linearisation(f: FlatMap, x: Vector, precondition: bool) -> Linearisation:
    """Evaluate and linearise f. For a NumPy x the results are NumPy's, and so are those of its functions."""
    if is_traced(x):
        image, admissible, jvp, inverse = _parts(f, x, precondition)
        return Linearisation(image, admissible, jvp, inverse or (lambda v: v))
    kind = hash((jax.tree.structure(f), f.leaves, precondition))  # a structure's hash ignores static fields
    options = compiler_options(quick=_entries_read[kind] < _WORTH_OPTIMISING and not f.function.is_large())
    parts, apply = filter_jitted(_parts, options), jitted(_apply, options)
    image, admissible, jvp, inverse = parts(f, x, precondition)
    entries = sum(leaf.size for leaf in jax.tree.leaves(jvp))

    def product(v: Vector) -> Vector:
        _entries_read[kind] += entries
        return np.asarray(apply(jvp, v))

    return Linearisation(
        np.asarray(image),
        np.asarray(admissible),
        product,
        lambda v: v if inverse is None else np.asarray(apply(inverse, v)),
    )


def _parts(f: FlatMap, x: Array, precondition: bool) -> tuple[Array, Array, Callable, Callable | None]:
    """The functions come from `jax.linearize`, which makes them pytrees that compiled code can return."""
    image, jvp = jax.linearize(f, x)
    inverse = f.preconditioner(x) if precondition else None
    return image, f.admissible(x), jvp, inverse and jax.linearize(inverse, x)[1]


def _apply(linear: Callable, v: Array) -> Array:
    return linear(v)
