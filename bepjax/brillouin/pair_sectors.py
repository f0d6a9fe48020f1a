"""Orthonormal functions of a pair's (a, b, R), sorted by the representation of the point group and by exchange."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .cell_mesh import CellMesh
from .geometry import nested
from .representations import Representation, representations
from .space_group import Operation


class PairSector(NamedTuple):
    """The functions of one representation, or with None all that have no certain name. They are sparse columns."""

    representation: Representation | None
    symmetric: Any  # under the exchange of the two electrons, (a, b, R) ↦ (b, a, −R)
    antisymmetric: Any


@lru_cache(maxsize=4)
def pair_sectors(mesh: CellMesh) -> list[PairSector]:
    """Find the sectors as the eigenspaces of one matrix, which has another eigenvalue on each."""
    zone, orbitals, unit = mesh.zone, len(mesh.atoms), np.eye(len(mesh.shape), dtype=int)
    sites = np.indices(mesh.shape).reshape(len(unit), -1).T
    own = np.arange(orbitals**2 * len(sites)).reshape(orbitals, orbitals, -1)

    def moving(R: np.ndarray, a: np.ndarray, b: np.ndarray, signs: np.ndarray) -> sparse.csr_array:
        to = own[a, b, np.ravel_multi_index(tuple(np.moveaxis(R, -1, 0)), mesh.shape, mode="wrap")]
        entries = np.broadcast_to(signs, to.shape).ravel(), (to.ravel(), np.moveaxis(own, 2, 0).ravel())
        return sparse.csr_array(entries, (own.size, own.size), float)

    R, a, b, signs = Operation.identity(len(unit), orbitals).image(sites)
    labels, named = moving(-R, b, a, signs) / 4, []
    if mesh.symmetry.internal and nested(-unit) in nested(zone.group):
        by_S, named = {each.S: each for each in mesh.symmetry.operations}, representations(zone)
        weights = np.arange(1, len(named) + 1) @ [each.projector for each in named]
        summed: Any = sum(w * moving(*by_S[nested(S)].image(sites)) for w, S in zip(weights, zone.group, strict=True))
        labels += (
            summed @ sum(moving(*each.image(sites)) for each in mesh.symmetry.internal) / len(mesh.symmetry.internal)
        )
    levels, vectors = _diagonalised(labels)
    sectors = [
        PairSector(each, *(vectors[:, np.flatnonzero(np.abs(levels - rank - sign / 4) < 0.1)] for sign in (1, -1)))
        for rank, each in enumerate([None, *named])
    ]
    # If a symmetry moves the whole cell, that cell is larger than it need be. The other pairs then have a momentum.
    has_a_translation = named and any(np.sum(each.shifts, axis=0).any() for each in mesh.symmetry.internal)
    return [
        each for each in sectors[bool(has_a_translation) :] if each.symmetric.shape[1] + each.antisymmetric.shape[1]
    ]


def _diagonalised(matrix: sparse.csr_array) -> tuple[np.ndarray, sparse.csc_array]:
    """Diagonalise a symmetric matrix that falls into small blocks. Blocks of one size go together."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    block = connected_components(abs(matrix) > 1e-9, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    levels, entries = np.zeros(len(block)), []
    for size in np.unique(sizes):
        members = order[sizes[block[order]] == size].reshape(-1, size)
        rows, columns = (each.ravel() for each in np.broadcast_arrays(members[:, :, None], members[:, None]))
        levels[members], vectors = np.linalg.eigh(matrix[rows, columns].reshape(-1, size, size))
        entries.append((vectors.ravel(), rows, columns))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return levels, sparse.csc_array((values, places), matrix.shape)
