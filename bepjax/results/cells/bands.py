"""A cell's solution between the points of its mesh: Σ, G, and the bands near the Fermi surface."""

from typing import NamedTuple

import numpy as np

from ...brillouin.cell_mesh import cell_mesh_of
from ...brillouin.interpolation import crossings
from ...brillouin.zone import Zone
from ...models.lattices.cells import Cell
from .observables import damping_of, hermitian_part


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Return Hermitian matrices without their negative eigenvalues."""
    levels, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(levels, 0)[..., None, :] @ vectors.conj().mT


def causal_matrices(zone: Zone, sigma: np.ndarray, k: np.ndarray, signs: np.ndarray | int = 1) -> np.ndarray:
    """Interpolate Σ over (the mesh…, frequency, a, b), and keep −Im Σ positive. `signs` are those of ν."""
    found, signs = zone.interpolated(sigma, k), np.reshape(signs, (-1, 1, 1))
    return hermitian_part(found) - 1j * signs * positive_part(signs * damping_of(found))


def dyson(lattice: Cell, z: np.ndarray, sigma: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return G = (z − H(k) − Σ)⁻¹ over (the momenta…, frequency, a, b)."""
    return np.linalg.inv(
        z[:, None, None] * np.eye(lattice.orbitals) - lattice.hamiltonian_at(k)[..., None, :, :] - sigma
    )


class Sheets(NamedTuple):
    """Momenta on the Fermi surface, with the band that crosses there and its eigenvector over the orbitals."""

    k: np.ndarray
    band: np.ndarray
    vectors: np.ndarray


def fermi_sheets(lattice: Cell, shift: np.ndarray, shape: tuple[int, ...]) -> Sheets:
    """Find where an eigenvalue of H(k) + `shift` changes sign, on a mesh of this shape. `shift` is over its own."""
    fine = cell_mesh_of(lattice.zone.on(shape), lattice.atoms, lattice.symmetry)
    H = fine.transformed(np.array(lattice.R), np.asarray(lattice.matrices)) + lattice.mesh.series(shift, fine)
    found = [crossings(band[fine.zone.representative]) for band in np.linalg.eigvalsh(H).T]
    k, band = np.concatenate(found), np.repeat(np.arange(len(found)), [*map(len, found)])
    return Sheets(k, band, eigenvectors_at(lattice, shift, k, band))


def eigenvectors_at(lattice: Cell, shift: np.ndarray, k: np.ndarray, band: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(lattice.hamiltonian_at(k) + lattice.zone.interpolated(shift, k))[1][
        np.arange(len(k)), :, band
    ]
