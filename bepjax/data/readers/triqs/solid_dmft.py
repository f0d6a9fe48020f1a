"""The archives of solid_dmft, which hold each inequivalent impurity of a lattice.

The results of impurity i are DMFT_results/ITERATION/NAME_i, and its solver is DMFT_input/solver/ITERATION/S_i. A
parameter is one value, or a list with a value for each impurity. The chemical potential is the lattice's.
"""

import re
from collections.abc import Iterable, Iterator

import h5py

from ...reading_log import ReadingLog
from ..files import as_text
from ..impurities import chosen_impurity
from .objects import Archive
from .solvers import Recorded, number, operator

_OF_AN_IMPURITY = re.compile(r"/?DMFT_(?:results/[^/]+/[^/]+|input/solver/[^/]+/S)_(\d+)(/.*)?")


def is_its_archive(archive: Archive) -> bool:
    return any(_impurity_of(each.path) is not None for each in archive.containers)


def _impurity_of(path: str) -> int | None:
    return int(match[1]) if (match := _OF_AN_IMPURITY.fullmatch(path)) else None


def one_impurity(archive: Archive, asked: int | None, names: Iterable[str], log: ReadingLog) -> tuple[Archive, int]:
    """Return the part of the archive that belongs to one impurity, and its number. `names` are the user's objects."""
    present = {_impurity_of(each.path) for each in archive.containers}
    index = chosen_impurity(present, asked, map(_impurity_of, names), log)
    containers = [each for each in archive.containers if _impurity_of(each.path) in (index, None)]
    return Archive(archive.file, containers, [d for d in archive.datasets if _impurity_of(d.name) == index]), index


def _parameter(file: h5py.File, path: str, index: int) -> object:
    node = file.get(f"DMFT_input/{path}")
    return node.get(str(index if len(node) > 1 else 0)) if isinstance(node, h5py.Group) else node


def _kind_of_interaction(file: h5py.File, index: int) -> str:
    node = _parameter(file, "general_params/h_int_type", index)
    return as_text(node[()]) if isinstance(node, h5py.Dataset) else ""


def recorded(file: h5py.File, index: int) -> Recorded:
    """Find U. The parameter U is not used by an interaction from cRPA, so the operator comes first."""
    if (interaction := operator(_parameter(file, "h_int", index))) and interaction.U is not None:
        return {"U": (interaction.U, "DMFT_input/h_int")}
    U = number(_parameter(file, "general_params/U", index))
    return {"U": U} if U and "crpa" not in _kind_of_interaction(file, index) else {}


def unsupported(file: h5py.File, index: int) -> Iterator[str]:
    if (kind := _kind_of_interaction(file, index)).startswith("dyn"):
        yield f"h_int_type is {kind!r}, so the interaction is retarded; only a static U is supported"
