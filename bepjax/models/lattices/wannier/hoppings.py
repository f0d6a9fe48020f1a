"""From Wannier90's files to the table of a `Lattice`: of one band, or of all orbitals."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....brillouin.geometry import Vector, nested, point_group, shells_of
from ....brillouin.space_group import Operation, levels_among, symmetrised
from ....runtime import InputError, require_integer
from .. import matrix_tables
from ..tables import opposite
from . import companions
from .hamiltonian import read_hamiltonian

# These are relative to the largest hopping.
_ROUNDING = 2e-4  # Wannier functions keep their symmetries no better
_NEGLIGIBLE_IMAGINARY = 2e-3
_COMPLEX = 0.05  # an imaginary part that poor localisation does not explain

_NO_SPIN_ORBIT = "Spin-orbit coupling breaks the SU(2) symmetry that every scheme needs; use a run without spinors"


class Hoppings(NamedTuple):
    """The hoppings along the `axes` that count, the primitive `vectors` if they are known, and what was dropped."""

    table: dict[Vector, Any]
    axes: list[int]
    vectors: np.ndarray | None
    warnings: list[str]
    notes: list[str]
    atoms: Vector | None = None  # of several orbitals
    level: float = 0.0  # the on-site energy that one band has lost


def read_hoppings(file: str | os.PathLike, orbital: int | None, atoms: Any, spinors: bool | None) -> Hoppings:
    path = Path(file)
    vectors, H, cell = read_hamiltonian(path)
    R = np.array(vectors)
    if shifts := companions.beside(path, "_wsvec.dat"):
        R, H = companions.shared_among_images(shifts, R, H)
    if settings := companions.beside(path, ".win"):
        own_cell, has_spinors = companions.settings(settings)
        cell, spinors = own_cell if cell is None else cell, has_spinors or spinors or False
    if spinors:
        raise InputError(f"{path} holds spinor orbitals. {_NO_SPIN_ORBIT}")
    if orbital is not None or H.shape[1] == 1:
        return _one_band(path, [*nested(R)], H, cell, orbital)
    return _all_orbitals(path, R, H, cell, atoms, spinors is None)


def _all_orbitals(path: Path, R: np.ndarray, H: np.ndarray, cell: Any, atoms: Any, may_have_spin: bool) -> Hoppings:
    is_level = levels_among(R, H.shape[1])
    largest, position = np.abs(H * ~is_level).max(), {vector: index for index, vector in enumerate(nested(R))}
    adjoints = np.concatenate([H, 0 * H[:1]])[[position.get(vector, -1) for vector in nested(-R)]].conj().mT
    if np.abs(H - adjoints).max() > 2 * _NEGLIGIBLE_IMAGINARY * largest:
        raise InputError(f"{path} is damaged: H is not Hermitian, by {np.abs(H - adjoints).max():.3g}")
    if may_have_spin and (sign := _sign_of_spinors(R, H, largest)):
        raise InputError(
            f"{path} seems to hold spinor orbitals, as {sign}. {_NO_SPIN_ORBIT}. If they have no spin, pass "
            "spinors=False (--no-spinors)"
        )
    H = (H + adjoints) / 2
    H = H.real if np.abs(H.imag).max() <= _ROUNDING * largest else H
    R, H, atoms = _with_atoms(path, R, H, cell, atoms)
    axes, notes = _axes_that_count(R, np.abs(H).max(axis=(1, 2)), largest)
    if not axes:
        raise InputError(f"{path} holds no hopping between cells")
    kept = ~np.delete(R, axes, axis=1).any(axis=1)
    R, H = R[kept][:, axes], H[kept]
    symmetry = matrix_tables.symmetry_of(R, H, None, 0.0, atoms, _ROUNDING)[2]
    for operations in filter(None, (symmetry.internal, symmetry.operations)):
        R, H = symmetrised(R, H, operations)
    table = {
        vector: matrix
        for vector, matrix in zip(nested(R), H, strict=True)
        if matrix.any() and vector >= opposite(vector)
    }
    return Hoppings(table, axes, cell, [], notes, atoms)


def _sign_of_spinors(R: np.ndarray, H: np.ndarray, largest: float) -> str | None:
    """With time reversal, spinors have Kramers pairs wherever k ≡ −k. Without it they have complex hoppings."""
    if H.shape[1] % 2:
        return None
    levels = np.linalg.eigvalsh(np.tensordot((-1.0) ** (np.array([*np.ndindex(2, 2, 2)]) @ R.T), H, 1))
    if np.abs(levels[:, ::2] - levels[:, 1::2]).max() < _COMPLEX * largest:
        return "all bands form Kramers pairs"
    return "their hoppings are complex" if np.abs(H.imag).max() > _COMPLEX * largest else None


def _with_atoms(
    path: Path, R: np.ndarray, H: np.ndarray, cell: Any, atoms: Any
) -> tuple[np.ndarray, np.ndarray, Vector]:
    """Find the atoms from the Wannier centres unless they are given, and bring each atom's orbitals into one cell."""
    orbitals, file = H.shape[1], None if cell is None else companions.beside(path, "_centres.xyz")
    if file is None:
        return R, H, matrix_tables.checked_atoms(atoms, orbitals)
    centres, places = companions.centres_and_atoms(file, orbitals)
    atoms = matrix_tables.checked_atoms(
        companions.atoms_of(centres, places, cell) if atoms is None else atoms, orbitals
    )
    distances, cells = companions.nearest_images(centres, centres, cell)
    own, first = np.arange(orbitals), [atoms.index(atom) for atom in atoms]
    shifts = cells[own, first, distances[own, first].argmin(axis=1)]
    moving = Operation.identity(3, orbitals)._replace(shifts=nested(shifts))
    return *symmetrised(R, H, (moving,)), atoms


def _axes_that_count(R: np.ndarray, sizes: np.ndarray, scale: float) -> tuple[list[int], list[str]]:
    """Return the axes along which a hopping exceeds the rounding, and a note for each other one that has any."""
    along = ((R != 0) * sizes[:, None]).max(axis=0)
    axes = np.flatnonzero(along > _ROUNDING * scale).tolist()
    return axes, [
        f"the hoppings along axis {axis + 1} are at most {along[axis]:.2g}, beside {scale:.3g}. They are left out, "
        f"and the lattice has {len(axes)} dimension(s)"
        for axis in np.flatnonzero(along)
        if axis not in axes
    ]


def _one_band(path: Path, vectors: list[Vector], H: np.ndarray, cell: Any, orbital: int | None) -> Hoppings:
    index = 1 if orbital is None else orbital
    require_integer("orbital, which is counted from 1,", index, 1)
    if index > H.shape[1]:
        raise InputError(f"{path} has {H.shape[1]} orbital(s), so there is no orbital {index}")
    own = dict(zip(vectors, H[:, index - 1, index - 1], strict=True))
    level, own = float(np.real(own.get((0, 0, 0), 0))), {R: h for R, h in own.items() if any(R) and h}
    if not own:
        raise InputError(f"{path} holds no hopping of orbital {index}")
    largest = max(map(abs, own.values()))
    mirrored = {R: np.conj(own.get(opposite(R), np.conj(h))) for R, h in own.items()}
    for R in (R for R, h in own.items() if abs(h - mirrored[R]) > 2 * _NEGLIGIBLE_IMAGINARY * largest):
        raise InputError(f"{path} is damaged: H is not Hermitian, as the hoppings to {R} and {opposite(R)} differ")
    scale = np.abs(H[[any(R) for R in vectors], index - 1]).max()  # its errors scale with its hoppings to any orbital
    axes, notes = _axes_that_count(np.array([*own]), np.abs([*own.values()]), scale)
    own = {R: h for R, h in own.items() if sum(abs(R[axis]) for axis in axes) == sum(map(abs, R))}
    table = {tuple(R[axis] for axis in axes): (h + mirrored[R]) / 2 for R, h in own.items()}
    if np.abs(np.imag([*table.values()])).max() <= _NEGLIGIBLE_IMAGINARY * largest:
        real = {R: h.real for R, h in table.items()}
        table = _symmetrised(real | {opposite(R): h for R, h in real.items()}, scale)
    return Hoppings(table, axes, cell, _hybridisation_warnings(H, index, largest), notes, level=level)


def _symmetrised(table: dict[Vector, float], largest: float) -> dict[Vector, float]:
    """Average the hoppings over the symmetries that hold to rounding, so that those symmetries become exact."""
    shells = map(sorted, shells_of(table, point_group(table, _ROUNDING * largest)))
    means = ((shell, float(np.mean([table.get(R, 0.0) for R in shell]))) for shell in shells)
    return {R: mean for shell, mean in means for R in shell}


def _hybridisation_warnings(H: np.ndarray, orbital: int, largest: float) -> list[str]:
    others = np.abs(np.delete(H[:, orbital - 1], orbital - 1, axis=1))
    if not others.any():
        return []
    return [
        f"orbital {orbital} is taken alone. Its hybridisation with the others is dropped, which has hoppings of up to "
        f"{others.max():.3g} and a root mean square of {np.linalg.norm(others):.3g}; its own largest is {largest:.3g}"
    ]
