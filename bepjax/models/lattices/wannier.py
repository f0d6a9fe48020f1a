"""Hoppings from Wannier90's `_hr.dat` and `_tb.dat`.

After a title come the number of orbitals, the number of vectors R, and the degeneracy of each R. Then each line of an
`_hr.dat` holds R, two orbitals, and the real and imaginary part of H(R). H(R) is divided by its degeneracy. A `_tb.dat`
has the three primitive vectors after its title, gives each R on a line of its own, and ends with the position operator.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...brillouin.geometry import Vector, nested, point_group, shells_of
from ...checks import InputError, require_integer
from ...text import NUMBER, as_float, read_text_file
from .tables import opposite

_ROUNDING = 2e-4  # relative to the largest hopping; Wannier functions keep their symmetries no better
_NEGLIGIBLE_IMAGINARY = 2e-3  # relative to the largest hopping too


class Hoppings(NamedTuple):
    """The hoppings of one orbital along the `axes` that count, and what was dropped. `vectors` are a _tb.dat's."""

    table: dict[Vector, float]
    axes: list[int]
    vectors: np.ndarray | None
    warnings: list[str]
    notes: list[str]


class _Lines(NamedTuple):
    path: Path
    texts: list[str]

    def fields(self, index: int) -> list[str]:
        return re.split(r"[#!]", self.texts[index])[0].replace(",", " ").split()

    def values(self, index: int) -> list[float]:
        fields = self.fields(index)
        if wrong := [field for field in fields if not _is_finite(field)]:
            raise InputError(f"{self.path}, line {index + 1}: {wrong[0]!r} is not a finite number")
        return [as_float(field) for field in fields]

    def filled(self, first: int = 0) -> Iterator[int]:
        """Yield the index of each line that holds more than a comment."""
        return (index for index in range(first, len(self.texts)) if self.texts[index].lstrip()[:1] not in "#!")

    def table(self, indices: Sequence[int], width: int, expected: str) -> np.ndarray:
        """Read lines of `width` numbers. NumPy reads a regular table fifteen times faster than a loop does."""
        with contextlib.suppress(ValueError):
            table = np.loadtxt([self.texts[index] for index in indices] or ["0"], comments=None, ndmin=2)
            if table.shape[1] == width and np.isfinite(table).all():
                return table
        rows = [self.values(index) for index in indices]
        self.require(indices, [len(row) == width for row in rows], expected)
        return np.reshape(rows, (-1, width))

    def require(self, indices: Sequence[int], are_right: Sequence[bool] | np.ndarray, expected: str) -> None:
        if not np.all(are_right):
            raise InputError(f"{self.path}, line {indices[int(np.argmin(are_right))] + 1}: expected {expected}")


def _is_finite(field: str) -> bool:
    return bool(NUMBER.fullmatch(field)) and bool(np.isfinite(as_float(field)))


def _header(lines: _Lines) -> tuple[np.ndarray | None, int, np.ndarray, list[int]]:
    """Return the primitive vectors if there are any, the number of orbitals, the degeneracies, and the other lines."""
    filled = list(lines.filled())
    # The title may be anything, or missing. Its lines get the width 0, unless they hold numbers alone.
    widths = [len(fields) * all(map(_is_finite, fields)) for fields in map(lines.fields, filled[:100])]
    start = widths.index(1) if 1 in widths else len(filled)
    sizes = [value for index in filled[start : start + 2] for value in lines.values(index)]
    if len(filled) < start + 4 or len(sizes) != 2 or min(sizes) < 1 or any(size % 1 for size in sizes):
        raise InputError(
            f"{lines.path} is no _hr.dat file, nor a _tb.dat: after the title come the numbers of orbitals and of "
            "vectors R"
        )
    cell = lines.table(filled[start - 3 : start], 3, "") if widths[max(start - 3, 0) : start] == [3] * 3 else None
    rest, degeneracies = iter(filled[start + 2 :]), list[float]()
    while len(degeneracies) < sizes[1] and (index := next(rest, None)) is not None:
        degeneracies += lines.values(index)
    if len(degeneracies) != sizes[1] or min(degeneracies) < 1 or any(each % 1 for each in degeneracies):
        raise InputError(
            f"{lines.path} announces {sizes[1]:.0f} vectors R, and does not go on with as many whole degeneracies"
        )
    return cell, int(sizes[0]), np.array(degeneracies), list(rest)


def _hamiltonian(path: Path) -> tuple[list[Vector], np.ndarray, np.ndarray | None]:
    """Return the vectors R, H over (R, orbital, orbital), and the primitive vectors if the file has them."""
    text = re.sub(r"-(?<=\d-)(?=\d*\.)", " -", read_text_file(path))  # in Fortran's columns a minus can fill the gap
    lines = _Lines(path, text.splitlines())
    cell, orbitals, degeneracies, rows = _header(lines)
    count, expected = len(degeneracies), f"two orbitals up to {orbitals}, Re H and Im H"
    if cell is None:
        expected = f"R, {expected}"
        table = lines.table(rows, 7, expected)
    else:
        rows = rows[: count * (orbitals**2 + 1)]
        R = lines.table(rows[:: orbitals**2 + 1], 3, "a vector R")
        del rows[:: orbitals**2 + 1]
        table = np.column_stack([np.repeat(R, orbitals**2, axis=0)[: len(rows)], lines.table(rows, 4, expected)])
    whole = table[:, :5].astype(int)
    lines.require(
        rows, (whole == table[:, :5]).all(1) & ((whole[:, 3:] >= 1) & (whole[:, 3:] <= orbitals)).all(1), expected
    )
    vectors, position = _in_their_order(whole[:, :3])
    entries = (position * orbitals + whole[:, 3] - 1) * orbitals + whole[:, 4] - 1
    if len(vectors) != count or len(table) != count * orbitals**2 or np.bincount(entries).max() > 1:
        raise InputError(
            f"{path} is truncated or damaged: {count} vectors R and {orbitals} orbital(s) take {count * orbitals**2} "
            f"different lines, and it has {len(table)} with {len(vectors)} vectors"
        )
    H = np.zeros((count, orbitals, orbitals), complex)
    H.flat[entries] = table[:, 5] + 1j * table[:, 6]
    return vectors, H / degeneracies[:, None, None], cell


def _in_their_order(R: np.ndarray) -> tuple[list[Vector], np.ndarray]:
    """Return the different rows in the order of their first appearance, and the position of each row among those."""
    starts = np.flatnonzero(np.diff(R, axis=0, prepend=R[:1] + 1).any(axis=1))
    position = {vector: index for index, vector in enumerate(dict.fromkeys(nested(R[starts])))}
    of_each_run = np.array([position[vector] for vector in nested(R[starts])], int)
    return list(position), np.repeat(of_each_run, np.diff(starts, append=len(R)))


def read_hoppings(file: str | os.PathLike, orbital: int | None) -> Hoppings:
    path = Path(file)
    vectors, H, cell = _hamiltonian(path)
    if orbital is None and H.shape[1] > 1:
        raise InputError(
            f"{path} has {H.shape[1]} orbitals, and only one band is supported. orbital=1 (--orbital 1) takes the "
            "first alone, without its hybridisation with the others"
        )
    index = 1 if orbital is None else orbital
    require_integer("orbital, which is counted from 1,", index, 1)
    if index > H.shape[1]:
        raise InputError(f"{path} has {H.shape[1]} orbital(s), so there is no orbital {index}")
    own = {R: h for R, h in zip(vectors, H[:, index - 1, index - 1], strict=True) if any(R) and h}
    if not own:
        raise InputError(f"{path} holds no hopping of orbital {index}")
    largest = max(map(abs, own.values()))
    for R, h in own.items():
        if abs(h.imag) > _NEGLIGIBLE_IMAGINARY * largest:
            raise InputError(f"{path}: the hopping to {R} is complex, {h:.6g}. Only real ones are supported")
        if abs(h - own.get(opposite(R), h)) > 2 * _NEGLIGIBLE_IMAGINARY * largest:
            raise InputError(f"{path} is damaged: H is not Hermitian, as the hoppings to {R} and {opposite(R)} differ")
    along = (np.not_equal(list(own), 0) * np.abs(list(own.values()))[:, None]).max(axis=0)
    axes = np.flatnonzero(along > _ROUNDING * largest).tolist()
    notes = [
        f"the hoppings along axis {axis + 1} are at most {along[axis]:.2g}, beside {largest:.3g}. They are left out, "
        f"and the lattice has {len(axes)} dimension(s)"
        for axis in np.flatnonzero(along)
        if axis not in axes
    ]
    own = {R: h for R, h in own.items() if sum(abs(R[axis]) for axis in axes) == sum(map(abs, R))}
    real = {tuple(R[axis] for axis in axes): (h + own.get(opposite(R), h)).real / 2 for R, h in own.items()}
    real |= {opposite(R): h for R, h in real.items()}
    return Hoppings(_symmetrised(real, largest), axes, cell, _hybridisation_warnings(H, index, largest), notes)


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
