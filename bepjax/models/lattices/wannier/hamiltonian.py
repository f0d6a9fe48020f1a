"""H(R) from Wannier90's `_hr.dat` and `_tb.dat`.

After a title come the number of orbitals, the number of vectors R, and the degeneracy of each R. Then each line of an
`_hr.dat` holds R, two orbitals, and the real and imaginary part of H(R). H(R) is divided by its degeneracy. A `_tb.dat`
has the three primitive vectors after its title, gives each R on a line of its own, and ends with the position operator.
"""

import collections
import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....brillouin.geometry import Vector, nested
from ....runtime import InputError
from ....text import NUMBER, as_float, read_text_file
from ..tables import opposite


class Lines(NamedTuple):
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


def _count(lines: Lines, index: int) -> float | None:
    """Return the one number of a line. Except on the title's line, words may follow it."""
    first, *rest = lines.fields(index) or [""]
    return as_float(first) if _is_finite(first) and not (rest and (index == 0 or _is_finite(rest[0]))) else None


def _header(lines: Lines) -> tuple[np.ndarray | None, int, np.ndarray, list[int]]:
    """Return the primitive vectors if there are any, the number of orbitals, the degeneracies, and the other lines."""
    filled = list(lines.filled())
    # The title may be anything, or missing. Its lines get the width 0, unless they hold numbers alone.
    widths = [len(fields) * all(map(_is_finite, fields)) for fields in map(lines.fields, filled[:100])]
    counts = [_count(lines, index) for index in filled[:100]]
    start = next((i for i, count in enumerate(counts) if count is not None), len(filled))
    sizes = [count for count in counts[start : start + 2] if count is not None]
    if len(filled) < start + 4 or len(sizes) != 2 or min(sizes) < 1 or any(size % 1 for size in sizes):
        raise InputError(
            f"{lines.path} is no _hr.dat file, nor a _tb.dat: after the title come the numbers of orbitals and of "
            "vectors R"
        )
    cell = lines.table(filled[start - 3 : start], 3, "") if widths[max(start - 3, 0) : start] == [3] * 3 else None
    rest, degeneracies = collections.deque(filled[start + 2 :]), list[float]()
    while rest and (len(degeneracies) < sizes[1] or (cell is None and set(lines.fields(rest[0])) == {"1"})):
        degeneracies += lines.values(rest.popleft())
    if set(degeneracies) == {1}:  # a generator may write too many
        del degeneracies[int(sizes[1]) :]
    if len(degeneracies) != sizes[1] or min(degeneracies) < 1 or any(each % 1 for each in degeneracies):
        raise InputError(
            f"{lines.path} announces {sizes[1]:.0f} vectors R, and does not go on with as many whole degeneracies"
        )
    return cell, int(sizes[0]), np.array(degeneracies), list(rest)


def read_hamiltonian(path: Path) -> tuple[list[Vector], np.ndarray, np.ndarray | None]:
    """Return the vectors R, H over (R, orbital, orbital), and the primitive vectors if the file has them."""
    text = re.sub(r"-(?<=\d-)(?=\d*\.)", " -", read_text_file(path))  # in Fortran's columns a minus can fill the gap
    lines = Lines(path, text.splitlines())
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
    H = np.zeros((len(vectors), orbitals, orbitals), complex)
    H.flat[entries] = table[:, 5] + 1j * table[:, 6]
    if len(vectors) == count or (len(vectors) < count and degeneracies.max() == 1):
        H /= degeneracies[: len(vectors), None, None]
        is_whole = len(table) == count * orbitals**2 or (cell is None and _is_hermitian(vectors, H))
        if is_whole and np.bincount(entries).max() == 1:
            return vectors, H, cell
    raise InputError(
        f"{path} is truncated or damaged: {count} vectors R and {orbitals} orbital(s) take {count * orbitals**2} "
        f"different lines, and it has {len(table)} with {len(vectors)} vectors. Only zeros may be left out"
    )


def _is_hermitian(vectors: list[Vector], H: np.ndarray) -> bool:
    """A file that leaves out its zeros still has H(−R) = H(R)†, and a truncated one has not."""
    at = dict(zip(vectors, H, strict=True))
    mirrored = np.array([at.get(opposite(R), 0 * H[0]).conj().T for R in vectors])
    return bool(vectors) and np.allclose(H, mirrored, rtol=0.1, atol=1e-5 * np.abs(H).max())


def _in_their_order(R: np.ndarray) -> tuple[list[Vector], np.ndarray]:
    """Return the different rows in the order of their first appearance, and the position of each row among those."""
    starts = np.flatnonzero(np.diff(R, axis=0, prepend=R[:1] + 1).any(axis=1))
    position = {vector: index for index, vector in enumerate(dict.fromkeys(nested(R[starts])))}
    of_each_run = np.array([position[vector] for vector in nested(R[starts])], int)
    return list(position), np.repeat(of_each_run, np.diff(starts, append=len(R)))
