"""Names for the types that pass through JAX."""

from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray  # known values stay in NumPy, where an operation needs no compilation
Scalar: TypeAlias = AnyArray | float  # one number, which may be traced
Flag: TypeAlias = AnyArray | np.bool_ | bool  # one truth value, which may be traced
PyTree: TypeAlias = Any  # nested containers of arrays, whose structure is the caller's choice

T = TypeVar("T")
ArrayT = TypeVar("ArrayT", bound=AnyArray)
