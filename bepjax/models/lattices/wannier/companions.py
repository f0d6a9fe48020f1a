"""What the files beside an `_hr.dat` add: shifts of the vectors R, the cell, the Wannier centres, and the spin."""

import re
from pathlib import Path

import numpy as np

from ....brillouin.geometry import Vector, nested, small_vectors
from ....runtime import InputError
from ....text import read_text_file
from .hamiltonian import Lines

_BOHR = 0.529177210903  # Å
_CLEARLY_NEARER = 0.8  # a centre belongs to an atom if its distance is at most this part of that to the next atom


def beside(path: Path, ending: str) -> Path | None:
    """Return the file of the same seed name with this ending, if there is one."""
    seed, count = re.subn(r"_(hr|tb)\.dat$", "", path.name)
    return other if count and (other := path.with_name(seed + ending)).is_file() else None


def _lines(path: Path) -> Lines:
    return Lines(path, read_text_file(path).splitlines())


def shared_among_images(path: Path, R: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply a `_wsvec.dat`. Each entry is R with two orbitals, a count, and as many shifts that share that hopping."""
    lines, position = _lines(path), {vector: index for index, vector in enumerate(nested(R))}
    rows, seen, moved = lines.filled(), np.zeros(H.shape, bool), dict[Vector, np.ndarray]()

    def whole_numbers(index: int | None, count: int, expected: str) -> list[int]:
        if index is None:
            raise InputError(f"{path} is truncated: it ends before {expected}")
        values = lines.values(index)
        lines.require([index], [len(values) == count and not any(x % 1 for x in values)], expected)
        return [*map(int, values)]

    for row in rows:
        *vector, a, b = whole_numbers(row, 5, "R and two orbitals")
        is_known = tuple(vector) in position and 1 <= min(a, b) <= max(a, b) <= H.shape[1]
        lines.require([row], [is_known], "a vector R and orbitals of the Hamiltonian beside it")
        entry, (count,) = (position[tuple(vector)], a - 1, b - 1), whole_numbers(next(rows, None), 1, "a count")
        lines.require([row], [count > 0 and not seen[entry]], "each hopping once, with at least one shift")
        seen[entry] = True
        for _ in range(count):
            shifted = tuple(x + y for x, y in zip(vector, whole_numbers(next(rows, None), 3, "a shift"), strict=True))
            moved.setdefault(shifted, np.zeros_like(H[0]))[entry[1:]] += H[entry] / count
    if H[~seen].any():
        raise InputError(f"{path} is truncated, or belongs to another run: it lacks some hoppings")
    return np.array([*moved]), np.array([*moved.values()])


def settings(path: Path) -> tuple[np.ndarray | None, bool]:
    """Return the primitive vectors in Å of a `.win` file, if it has them, and whether it asks for spinors."""
    lines = _lines(path)
    words = [" ".join(lines.fields(index)).lower() for index in range(len(lines.texts))]
    has_spinors = any(re.fullmatch(r"spinors\s*[=: ]\s*\.?t(rue)?\.?", each) for each in words)
    marks = [index for index, each in enumerate(words) if re.fullmatch(r"(begin|end)\W*unit_cell_cart", each)]
    if len(marks) != 2:
        return None, has_spinors
    rows = [index for index in range(marks[0] + 1, marks[1]) if words[index]]
    unit = _BOHR if rows and words[rows[0]].startswith("bohr") else 1.0
    cell = unit * lines.table([index for index in rows if not words[index][0].isalpha()], 3, "a primitive vector")
    if cell.shape != (3, 3) or np.linalg.matrix_rank(cell) < 3:
        raise InputError(f"{path}: unit_cell_cart must hold three independent vectors")
    return cell, has_spinors


def centres_and_atoms(path: Path, orbitals: int) -> tuple[np.ndarray, np.ndarray]:
    """Read a `_centres.xyz`. After a count and a title, the Wannier centres have the name X, and the atoms follow."""
    lines = _lines(path)
    rows = [*lines.filled(next(lines.filled(), 0) + 1)]
    rows = rows[next((at for at, index in enumerate(rows) if lines.fields(index)[:1] == ["X"]), len(rows)) :]
    places = Lines(path, [" ".join(lines.fields(index)[1:]) for index in range(len(lines.texts))])
    is_centre = np.array([lines.fields(index)[:1] == ["X"] for index in rows], bool)
    if is_centre.sum() != orbitals:
        raise InputError(f"{path} has {is_centre.sum()} Wannier centres, and the Hamiltonian {orbitals} orbitals")
    table = places.table(rows, 3, "a name and three coordinates")
    return table[is_centre], table[~is_centre]


def nearest_images(places: np.ndarray, others: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances from each place to the others' images, and their cells, over (place, other, image)."""
    apart = (places[:, None] - others) @ np.linalg.inv(cell)
    cells = apart.round().astype(int)[:, :, None] + small_vectors(3, 1)
    return np.linalg.norm((apart[:, :, None] - cells) @ cell, axis=-1), cells


def atoms_of(centres: np.ndarray, atoms: np.ndarray, cell: np.ndarray) -> list[int] | None:
    """Return the atom of each centre, or None unless each is clearly nearest to one."""
    distances = nearest_images(centres, atoms, cell)[0]
    if (
        not len(atoms)
        or (np.diff(np.sort(distances.reshape(len(centres), -1))[:, :2] * [1, _CLEARLY_NEARER]) < 0).any()
    ):
        return None
    return distances.min(axis=2).argmin(axis=1).tolist()
