"""Hoppings from Wannier90's `_hr.dat`.

After a title come the number of orbitals, the number of vectors R, and the degeneracy of each R. Then each line holds
R, two orbitals, and the real and imaginary part of H(R). H(R) is divided by its degeneracy.
"""

import os
import re
from pathlib import Path

import numpy as np

from ...brillouin.geometry import Vector, nested, point_group
from ...checks import InputError, require_integer
from ...text import NUMBER, as_float, read_text_file
from .tables import opposite

_ROUNDING = 2e-4  # relative to the largest hopping; Wannier functions keep their symmetries no better
_NEGLIGIBLE_IMAGINARY = 2e-3  # relative to the largest hopping too


def _numeric_lines(path: Path) -> list[tuple[int, list[float]]]:
    """Return the line number and the values of each line after the title, which may be anything, or missing."""
    found: list[tuple[int, list[float]]] = []
    for number, line in enumerate(read_text_file(path).splitlines(), start=1):
        uncommented = re.split(r"[#!]", line)[0]
        separated = re.sub(r"(?<=\.\d{6})-", " -", uncommented)  # in Fortran's columns a minus can fill the gap
        fields = separated.replace(",", " ").split()
        wrong = [field for field in fields if not NUMBER.fullmatch(field) or not np.isfinite(as_float(field))]
        if not found and (wrong or len(fields) != 1):  # still the title
            continue
        if wrong:
            raise InputError(f"{path}, line {number}: {wrong[0]!r} is not a finite number")
        if fields:
            found.append((number, [as_float(field) for field in fields]))
    return found


def _hamiltonian(path: Path) -> tuple[list[Vector], np.ndarray]:
    """Return the vectors R, and H over (R, orbital, orbital)."""
    lines = _numeric_lines(path)
    head = [value for _, values in lines for value in values]
    if len(lines) < 4 or len(lines[1][1]) != 1 or min(head[:2]) < 1 or any(value % 1 for value in head[:2]):
        raise InputError(f"{path} is no _hr.dat file: after its title come the numbers of orbitals and of vectors R")
    orbitals, count = int(head[0]), int(head[1])
    degeneracies = np.array(head[2 : 2 + count])
    ends = np.cumsum([len(values) for _, values in lines[2:]])  # the degeneracies must end where a line does
    rows = lines[3 + int(np.searchsorted(ends, count)) :]
    if count not in ends or degeneracies.min() < 1 or np.any(degeneracies % 1):
        raise InputError(f"{path} announces {count} vectors R, and does not go on with as many whole degeneracies")
    for number, values in rows:
        if (
            len(values) != 7
            or any(value % 1 for value in values[:5])
            or not 1 <= min(values[3:5]) <= max(values[3:5]) <= orbitals
        ):
            raise InputError(f"{path}, line {number}: expected R, two orbitals up to {orbitals}, Re H and Im H")
    table = np.reshape([values for _, values in rows], (-1, 7))
    position = {R: index for index, R in enumerate(dict.fromkeys(nested(table[:, :3].astype(int))))}
    distinct_rows = len(np.unique(table[:, :5], axis=0))
    if len(position) != count or not len(table) == distinct_rows == count * orbitals**2:
        raise InputError(
            f"{path} is truncated or damaged: {count} vectors R and {orbitals} orbital(s) take {count * orbitals**2} "
            f"different lines, and it has {len(table)} with {len(position)} vectors"
        )
    whole = table[:, :5].astype(int)
    H = np.zeros((count, orbitals, orbitals), complex)
    H[[position[R] for R in nested(whole[:, :3])], whole[:, 3] - 1, whole[:, 4] - 1] = table[:, 5] + 1j * table[:, 6]
    return list(position), H / degeneracies[:, None, None]


def read_hoppings(file: str | os.PathLike, orbital: int | None) -> tuple[dict[Vector, float], list[int], list[str]]:
    """Return the hoppings of one orbital, the axes along which it hops, and warnings about what was dropped."""
    path = Path(file)
    vectors, H = _hamiltonian(path)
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
    axes = np.flatnonzero(np.any(list(own), axis=0)).tolist()
    real = {tuple(R[axis] for axis in axes): (h + own.get(opposite(R), h)).real / 2 for R, h in own.items()}
    real |= {opposite(R): h for R, h in real.items()}
    return _symmetrised(real, largest), axes, _hybridisation_warnings(H, index, largest)


def _symmetrised(table: dict[Vector, float], largest: float) -> dict[Vector, float]:
    """Average the hoppings over the symmetries that hold to rounding, so that those symmetries become exact."""
    group = point_group(table, _ROUNDING * largest)
    mean: dict[Vector, float] = {}
    for R in table:
        if R not in mean:
            shell = sorted(set(nested(group @ R)))
            mean |= dict.fromkeys(shell, float(np.mean([table.get(each, 0.0) for each in shell])))
    return mean


def _hybridisation_warnings(H: np.ndarray, orbital: int, largest: float) -> list[str]:
    others = np.abs(np.delete(H[:, orbital - 1], orbital - 1, axis=1))
    if not others.any():
        return []
    return [
        f"orbital {orbital} is taken alone. Its hybridisation with the others is dropped, which has hoppings of up to "
        f"{others.max():.3g} and a root mean square of {np.linalg.norm(others):.3g}; its own largest is {largest:.3g}"
    ]
