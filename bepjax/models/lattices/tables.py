"""From a user's hoppings, vectors, path and mesh to checked ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from ...brillouin.geometry import Geometry, MomentumPath, Vector, nested, point_group
from ...checks import InputError, array_module, is_traced, parameter, require_integer

_SAME = 1e-13  # relative


def opposite(R: Vector) -> Vector:
    return tuple(-x for x in R)


def negative(value: Array) -> Any:
    return -array_module(value).asarray(value)


def named(nearest: list[Vector], further: list[Vector]) -> Geometry:
    """With the symmetry of equal hoppings to the `nearest` neighbours."""
    return Geometry.of([nearest[0], *further], point_group(dict.fromkeys([*nearest, *map(opposite, nearest)], 1.0)))


def _vector(key: Any) -> Vector:
    R = np.atleast_1d(key)
    if R.ndim != 1 or not 1 <= len(R) <= 3 or R.dtype.kind not in "iu":
        raise InputError(f"a hopping belongs to one, two or three whole numbers, such as (1, 0), not to {key!r}")
    return nested(R)


def _amplitude(R: Vector, value: Any) -> Array:
    if not is_traced(value) and np.iscomplexobj(value):
        if np.any(np.imag(value)):
            raise InputError(
                f"the hopping to {R} is complex, {value}. Only real ones, with ε(k) = ε(−k), are supported"
            )
        value = np.real(value)
    return parameter(f"the hopping to {R}", value)


def geometry_and_amplitudes(hoppings: Any, vectors: Any, path: Any) -> tuple[Geometry, tuple[Array, ...]]:
    """Under grad or jit, two hoppings count as equal only if they are the same object."""
    if not isinstance(hoppings, Mapping) or not hoppings:
        raise InputError(
            f"hoppings must map vectors to amplitudes, as {{(1, 0): -1.0, (0, 1): -1.0}}, not {hoppings!r}"
        )
    given = {_vector(key): value for key, value in hoppings.items()}
    if len(dimensions := {len(R) for R in given}) > 1:
        raise InputError(f"the vectors of the hoppings differ in length: {sorted(dimensions)}")
    if (0,) * (dimension := dimensions.pop()) in given:
        raise InputError("R = 0 is an on-site energy and no hopping; leave it out, and subtract it from dmu")
    table = {R: _amplitude(R, value) for R, value in given.items()}
    sizes = {R: float(h) for R, h in table.items() if not is_traced(h)}
    largest, hidden = max(map(abs, sizes.values()), default=0.0) or 1.0, [id(value) for value in given.values()]
    sizes |= {R: largest * (2 + 1 / (1 + hidden.index(id(given[R])))) for R in table if R not in sizes}
    for R in list(table):
        if abs(sizes.setdefault(opposite(R), sizes[R]) - sizes[R]) > _SAME * largest:
            raise InputError(f"the hoppings to {R} and {opposite(R)} differ. Give one of them; the other is implied")
        table.setdefault(opposite(R), table[R])
    hops = sorted(table, key=lambda R: (-abs(sizes[R]), np.dot(R, R), opposite(R)))
    group = point_group(sizes, _SAME * largest)
    geometry = Geometry.of(hops, group, _vectors(vectors, dimension), _path(path, dimension))
    return geometry, tuple(next(table[R] for R in shell if R in table) for shell in geometry.shells)


def changed(geometry: Geometry, amplitudes: Sequence[Array], hoppings: Any) -> tuple[Array, ...]:
    if not isinstance(hoppings, Mapping):
        raise InputError(f"hoppings must map vectors to amplitudes, not {hoppings!r}")
    shell_of, new = {R: index for index, shell in enumerate(geometry.shells) for R in shell}, dict[int, Array]()
    for key, value in hoppings.items():
        if (R := _vector(key)) not in shell_of:
            raise InputError(f"this lattice has no hopping to {R}; build it with one, which may be zero")
        if shell_of[R] in new:
            raise InputError(
                f"{R} is an image of another of these hoppings. To lower the symmetry, build a new Lattice"
            )
        new[shell_of[R]] = _amplitude(R, value)
    return tuple(new.get(index, old) for index, old in enumerate(amplitudes))


def _real_array(values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _vectors(vectors: Any, dimension: int) -> np.ndarray | None:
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


def in_their_own_space(vectors: np.ndarray) -> np.ndarray:
    """Fewer vectors than dimensions, with the first along x."""
    return np.linalg.cholesky(vectors @ vectors.T)


def _path(path: Any, dimension: int) -> MomentumPath | None:
    if path is None:
        return None
    pairs = list(path.items()) if isinstance(path, Mapping) else path
    paired = isinstance(pairs, Sequence) and all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs)
    points = _real_array([np.atleast_1d(pair[1]) for pair in pairs] if paired else np.nan)
    if points.shape[1:] != (dimension,) or len(points) < 2 or not np.isfinite(points).all():
        example = [("Γ", (0,) * dimension), ("X", (0.5,) + (0,) * (dimension - 1))]
        raise InputError(f"a path is two or more named momenta in fractions of the reciprocal vectors, as {example}")
    return tuple(zip((str(name) for name, _ in pairs), nested(points), strict=True))


def mesh_of(L: Any, dimension: int) -> tuple[int, ...]:
    sizes = list(L) if isinstance(L, tuple | list) or np.ndim(L) == 1 else [L] * dimension
    if len(sizes) != dimension:
        raise InputError(f"L has {len(sizes)} entries, and the lattice {dimension} dimension(s)")
    for size in sizes:
        require_integer("L", size, 1)
    return tuple(map(int, sizes))
