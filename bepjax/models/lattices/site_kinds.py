"""Which sites of a cell are alike, so that one impurity serves them all."""

import numpy as np

from ...brillouin.geometry import Vector
from ...brillouin.space_group import levels_among, on_the_mesh, orbits_under
from ...runtime import InputError, is_traced
from .base import LatticeModel
from .cells import Cell

FREE = -1  # the kind of a site with U = 0
_L = {1: 251, 2: 61, 3: 17}  # by dimension; primes, which no hopping of several steps makes coarser
_SAME = 1e-9


def require_hubbard_sites(lattice: LatticeModel, user: str) -> None:
    """Refuse a lattice whose interaction is not a plain U n↑n↓ on each site."""
    if not isinstance(lattice, Cell):
        return
    if lattice.beyond_hubbard:
        raise InputError(f"{user} cannot take {lattice.beyond_hubbard}; for this lattice use the scheme 'flex'")
    if not lattice.hartree_fock:
        raise InputError(
            f"{user} needs bands without the mean field of U, and with hartree_fock=False these hold it. Pass "
            "hartree_fock=True (--hartree-fock). If all sites are alike, that only shifts μ. Otherwise first subtract "
            "the double counting from their levels"
        )


def kinds_of_sites(lattice: LatticeModel) -> Vector:
    """Number the sites by their kind. A derivative may set sites apart, so if traced only symmetry joins them."""
    if not isinstance(lattice, Cell):
        return (0,)
    labels = orbits_under(lattice.symmetry.operations + lattice.symmetry.internal)
    if not is_traced(lattice):
        labels = _by_local_G(lattice)
    is_free = np.array(lattice.free_sites) & (not all(lattice.free_sites))
    order = [*dict.fromkeys(labels[~is_free])]
    return tuple(FREE if free else order.index(label) for label, free in zip(labels, is_free, strict=True))


def _by_local_G(cell: Cell) -> np.ndarray:
    """Give each kind an arbitrary Σ of its own, and split the kinds whose local G then differs, until none does."""
    R, table, U = np.array(cell.R), np.asarray(cell.matrices), np.asarray(cell.interactions)
    H = on_the_mesh(R, table, (_L[R.shape[1]],) * R.shape[1]).reshape(-1, cell.orbitals, cell.orbitals)
    unit = np.abs(table * ~levels_among(R, cell.orbitals)).max() or 1 / float(cell.beta)
    level = np.trace(H.mean(axis=0)).real / cell.orbitals
    labels = np.argmax(U[:, None] == U, axis=1)
    while True:
        z = level + unit * (1j + np.cos(labels + 1) / 2)
        G = np.einsum("kaa->a", np.linalg.inv(np.diag(z) - H))
        finer = np.argmax((labels[:, None] == labels) & np.isclose(G[:, None], G, _SAME, 0), axis=1)
        if np.array_equal(finer, labels):
            return labels
        labels = finer
