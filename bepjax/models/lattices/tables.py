"""Check the hoppings, vectors, path and mesh that a user gives, and build the geometry of a lattice from them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.geometry import Geometry, MomentumPath, Vector, nested, point_group, squared
from ...runtime import InputError, is_traced, parameter, require_integer

_SAME = 1e-13  # relative
_FIRST_L = 8  # for L="auto"

Mesh = int | Sequence[int] | str  # the sites along every axis, along each axis, or "auto"


def opposite(R: Vector) -> Vector:
    return tuple(-x for x in R)


def geometry_of_neighbours(nearest: list[Vector], further: list[Vector]) -> Geometry:
    """Return the geometry with the symmetry of equal hoppings to the `nearest`, and a shell for each `further` R."""
    return Geometry.of([nearest[0], *further], point_group(dict.fromkeys([*nearest, *map(opposite, nearest)], 1.0)))


def _checked_R(key: Any) -> Vector:
    R = np.atleast_1d(key)
    if R.ndim != 1 or not 1 <= len(R) <= 3 or R.dtype.kind not in "iu":
        raise InputError(f"a hopping belongs to one, two or three whole numbers, such as (1, 0), not to {key!r}")
    return nested(R)


def _checked_amplitude(R: Vector, value: Any) -> Array:
    is_real = not is_traced(value) and np.iscomplexobj(value) and not np.any(np.imag(value))
    return parameter(f"the hopping to {R}", np.real(value) if is_real else value)


def by_vector(name: str, table: object) -> dict[Vector, Any]:
    if not isinstance(table, Mapping) or not table:
        raise InputError(f"{name} must map vectors to amplitudes, as {{(1, 0): -1.0, (0, 1): -1.0}}, not {table!r}")
    given = {_checked_R(key): value for key, value in table.items()}
    if len(dimensions := {len(R) for R in given}) > 1:
        raise InputError(f"the vectors of {name} differ in length: {sorted(dimensions)}")
    return given


def geometry_and_amplitudes(
    hoppings: object, vectors: ArrayLike | None, path: object
) -> tuple[Geometry, tuple[Array, ...]]:
    """Find the point group of a table of hoppings. Return the geometry, and h_R for each shell, strongest first."""
    given = by_vector("hoppings", hoppings)
    dimension = len(next(iter(given)))
    if (0,) * dimension in given:
        raise InputError("R = 0 is an on-site energy and no hopping; leave it out, and subtract it from dmu")
    # Making a JAX array is slow, and a long table has many hoppings. So a plain number waits until its shell is known.
    table = {R: h if type(h) is float and math.isfinite(h) else _checked_amplitude(R, h) for R, h in given.items()}
    numbers, largest = _comparable(table, given)
    for R in list(table):
        if abs(numbers.setdefault(opposite(R), numbers[R]) - numbers[R]) > _SAME * largest:
            raise InputError(f"the hoppings to {R} and {opposite(R)} differ. Give one of them; the other is implied")
        table.setdefault(opposite(R), table[R])
    strongest_first = sorted(table, key=lambda R: (-abs(numbers[R]), squared(R), opposite(R)))
    group = point_group(numbers, _SAME * largest)
    geometry = Geometry.of(strongest_first, group, checked_vectors(vectors, dimension), checked_path(path, dimension))
    first_of_each = (next(R for R in shell if R in table) for shell in geometry.shells)
    return geometry, tuple(_checked_amplitude(R, table[R]) for R in first_of_each)


def _comparable(table: Mapping[Vector, Any], given: Mapping[Vector, object]) -> tuple[dict[Vector, float], float]:
    """Return a plain number for each hopping, by which symmetries are found, and the largest known |h_R|.

    Under grad or jit a hopping cannot be read, so two count as equal only if they were `given` as the same object.
    Each such object gets a stand-in of its own, which is larger than all known hoppings.
    """
    known = {R: float(h) for R, h in table.items() if not is_traced(h)}
    largest = max(map(abs, known.values()), default=0.0) or 1.0
    objects = [id(value) for value in given.values()]
    stand_ins = {R: largest * (2 + 1 / (1 + objects.index(id(given[R])))) for R in table if R not in known}
    return known | stand_ins, largest


def replaced_amplitudes(geometry: Geometry, amplitudes: Sequence[Array], hoppings: object) -> tuple[Array, ...]:
    """Return h_R for each shell, with the new value wherever `hoppings` names a vector of that shell."""
    if not isinstance(hoppings, Mapping):
        raise InputError(f"hoppings must map vectors to amplitudes, not {hoppings!r}")
    shell_of = {R: index for index, shell in enumerate(geometry.shells) for R in shell}
    new: dict[int, Array] = {}
    for key, value in hoppings.items():
        if (R := _checked_R(key)) not in shell_of:
            raise InputError(f"this lattice has no hopping to {R}; build it with one, which may be zero")
        if shell_of[R] in new:
            raise InputError(
                f"{R} is an image of another of these hoppings. To lower the symmetry, build a new Lattice"
            )
        new[shell_of[R]] = _checked_amplitude(R, value)
    return tuple(new.get(index, old) for index, old in enumerate(amplitudes))


def _real_array(values: object) -> np.ndarray:
    """Return the values as floats, or NaN if they are not numbers, so that the caller raises its own error."""
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def checked_vectors(vectors: ArrayLike | None, dimension: int) -> np.ndarray | None:
    if vectors is None:
        return None
    array = _real_array(vectors)
    if (
        array.shape != (dimension, dimension)
        or not np.isfinite(array).all()
        or np.linalg.matrix_rank(array) < dimension
    ):
        raise InputError(f"vectors must be {dimension} independent rows of {dimension} numbers, not {vectors!r}")
    return array


def in_their_span(vectors: np.ndarray) -> np.ndarray:
    """Write one or two vectors of space in coordinates of their own line or plane, with the first along x."""
    return np.linalg.cholesky(vectors @ vectors.T)


def checked_path(path: Any, dimension: int) -> MomentumPath | None:
    if path is None:
        return None
    pairs = list(path.items()) if isinstance(path, Mapping) else path
    paired = isinstance(pairs, Sequence) and all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs)
    points = _real_array([np.atleast_1d(pair[1]) for pair in pairs] if paired else np.nan)
    if points.shape[1:] != (dimension,) or len(points) < 2 or not np.isfinite(points).all():
        example = [("Γ", (0,) * dimension), ("X", (0.5,) + (0,) * (dimension - 1))]
        raise InputError(f"a path is two or more named momenta in fractions of the reciprocal vectors, as {example}")
    return tuple(zip((str(name) for name, _ in pairs), nested(points), strict=True))


def is_automatic(L: Mesh) -> bool:
    return isinstance(L, str) and L == "auto"


def mesh_of(L: Any, dimension: int) -> tuple[int, ...]:
    """Return the number of sites along each axis, from one number, from one for each axis, or from "auto"."""
    L = _FIRST_L if is_automatic(L) else L
    sizes = list(L) if isinstance(L, tuple | list) or np.ndim(L) == 1 else [L] * dimension
    if len(sizes) != dimension:
        raise InputError(f"L has {len(sizes)} entries, and the lattice {dimension} dimension(s)")
    for size in sizes:
        require_integer("L", size, 1)
    return tuple(map(int, sizes))
