"""Check the matrices, atoms and V that a user gives for a cell, and find their symmetry."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...brillouin.geometry import Geometry, Vector, nested
from ...brillouin.space_group import Operation, SpaceGroup, levels_among, space_group, symmetry_of_the_bands
from ...runtime import InputError, array_module, constant, if_readable, is_traced, require_finite
from . import tables

_SAME = 1e-11  # relative


def _checked_array(name: str, value: Any, is_real: bool) -> Any:
    try:
        array = array_module(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a square matrix, not {value!r}") from error
    if array.dtype.kind not in "iufc"[: 4 - is_real] or array.shape not in ((), array.shape[:1] * 2) or not array.size:
        raise InputError(f"{name} must be a {'real ' * is_real}number or a square matrix, not {value!r}")
    require_finite(name, constant(array))
    return array.astype(float if is_real else complex)


def _with_the_opposites(name: str, given: Mapping[Vector, Any]) -> dict[Vector, Any]:
    """Add X(−R) = X(R)† wherever it is missing, and check it elsewhere."""
    table = {tables.opposite(R): X.conj().T for R, X in given.items()}
    for R, X in given.items():
        difference, size = constant((X - table.get(R, X), X))
        if not is_traced(difference) and np.abs(difference).max() > _SAME * np.abs(size).max():
            rule = f"that to {tables.opposite(R)} is implied as its adjoint" if any(R) else "it must be its own adjoint"
            raise InputError(
                f"the table is not Hermitian: {name} to {R} differs by {np.abs(difference).max():.3g}, and {rule}"
            )
        table[R] = (X + table.get(R, X)) / 2
    return table


def checked_hoppings(hoppings: object) -> dict[Vector, Any]:
    """Return H_R at every R, −R included."""
    given = {
        R: _checked_array(f"the hopping to {R}", h, False) for R, h in tables.by_vector("hoppings", hoppings).items()
    }
    if len(sizes := {len(h) if h.ndim else 1 for h in given.values()}) > 1:
        raise InputError(f"the hoppings are matrices of unequal sizes, {sorted(sizes)}; a number counts as size 1")
    return _with_the_opposites("the hopping", {R: h if h.ndim else h[None, None] for R, h in given.items()})


def checked_atoms(atoms: Any, orbitals: int) -> Vector:
    """Return the atom of each orbital, numbered in the order of appearance."""
    if atoms is None and orbitals > 1:
        raise InputError(
            f"with {orbitals} orbitals, `atoms` (--atoms) must give the atom of each: {[0] * orbitals} if all share "
            f"one atom, or {[*range(orbitals)]} if each has its own"
        )
    labels = np.atleast_1d(0 if atoms is None else atoms)
    if labels.shape != (orbitals,) or labels.dtype.kind not in "iuU":
        raise InputError(
            f"atoms must have a whole number or a name for each of the {orbitals} orbital(s), not {atoms!r}"
        )
    return tuple([*dict.fromkeys(labels)].index(label) for label in labels)


def checked_V(V: object, atoms: Vector, dimension: int) -> tuple[Any, dict[Vector, Any]]:
    """Return the largest entry of V, and V_R in units of it. A number holds for all orbitals on different atoms."""
    apart, given = np.not_equal.outer(atoms, atoms), {}
    for R, value in tables.by_vector("V", V).items():
        matrix, allowed = _checked_array(f"V to {R}", value, True), apart | any(R)
        if len(R) != dimension or matrix.shape not in ((), apart.shape):
            raise InputError(
                f"V to {R} must have {dimension} dimension(s) and {len(atoms)} orbital(s), as the hoppings"
            )
        if not allowed.any() or (matrix.ndim and if_readable(np.any, matrix * ~allowed)):
            raise InputError(
                "V acts between different atoms, so it must vanish within an atom at R = 0; U and J act there"
            )
        given[R] = matrix * allowed, allowed
    table = _with_the_opposites("V", {R: matrix for R, (matrix, _) in given.items()})
    if is_traced(table):
        return np.ones(()), table
    if largest := max(np.ravel([*table.values()]), key=abs):
        return largest, {R: matrix / largest for R, matrix in table.items()}
    return np.zeros(()), _with_the_opposites("V", {R: 1.0 * allowed for R, (_, allowed) in given.items()})


def stacked(table: Mapping[Vector, Any], R: tuple[Vector, ...]) -> Any:
    zero = np.zeros(next(iter(table.values())).shape)
    return array_module(table).stack([table.get(each, zero) for each in R])


def symmetry_of(
    R: np.ndarray, H: Any, V: Any, U: Any, atoms: Vector, tolerance: float = _SAME
) -> tuple[list[Vector], np.ndarray, SpaceGroup]:
    """Return the bands' main harmonics and point group, and the symmetry of the hoppings with the interaction.

    A derivative may break any symmetry, so tables that are traced have none.
    """
    identity = Operation.identity(R.shape[1], len(atoms))
    if is_traced(H, V) or (np.ndim(U) and is_traced(U)):
        return list(identity.S), np.array([identity.S]), SpaceGroup((identity,))
    at_home = np.reshape(~R.any(axis=1), (-1, 1, 1))
    H = np.asarray(H) / (np.abs(H * ~levels_among(R, len(atoms))).max() or 1)
    unsigned = [at_home * np.equal.outer(atoms, atoms), *([] if V is None else [np.asarray(V)])]
    unsigned += [at_home * np.diag(np.unique(U, return_inverse=True)[1])] if np.ndim(U) else []
    harmonics, candidates = symmetry_of_the_bands(R, H)
    return harmonics, candidates, space_group(R, H, unsigned, candidates, tolerance)


def geometry_of(harmonics: list[Vector], bands: np.ndarray, symmetry: SpaceGroup, vectors: Any, path: Any) -> Geometry:
    """Return the geometry with the point group of `symmetry`. Its default shape is as symmetric as the bands."""
    dimension = bands.shape[1]
    geometry = Geometry.of(
        harmonics, bands, tables.checked_vectors(vectors, dimension), tables.checked_path(path, dimension)
    )
    return dataclasses.replace(geometry, shells=(), group=nested([each.S for each in symmetry.operations]))
