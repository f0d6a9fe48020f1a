"""From a lattice's numbers to the medium of DMFT, which is that of the infinite lattice."""

import itertools
import math

import equinox as eqx
import jax
import numpy as np

from ..baths.fit import INDICES
from ..baths.medium import Band, Medium, fewer_energies
from ..brillouin.cell_mesh import cell_mesh_of
from ..brillouin.geometry import Geometry, Vector
from ..brillouin.zone import zone_of
from ..runtime import Module
from ..runtime.callbacks import Numbers
from .lattices.base import LatticeModel
from .lattices.cells import Cell

_FINENESS = 16
_DENSEST_L = {1: 4096, 2: 512, 3: 64}  # by dimension
_NEW_MESH_AT = 0, 1, 2, 4, 8, 16, len(INDICES)  # positions in INDICES. A higher frequency needs fewer momenta


def _mesh(reach: float, fineness: int, dimension: int) -> tuple[int, ...]:
    """`reach` is the number of sites over which G decays."""
    return (min(8 * math.ceil(fineness * (reach + 1) / 8), _DENSEST_L[dimension] * fineness // 16),) * dimension


class _OneBand(Module):
    """Its numbers are U, β, one of dmu and density, and the hoppings. DMFT needs only its density of states."""

    geometry: Geometry = eqx.field(static=True)

    def _amplitudes(self, numbers: Numbers) -> np.ndarray:
        return np.array([float(numbers[f"hopping {index}"]) for index in range(len(self.geometry.shells))])

    def largest_energy(self, numbers: Numbers) -> float:
        return float(self.geometry.half_bandwidth(self._amplitudes(numbers)) + abs(float(numbers["U"])) / 2)

    def dense_mesh(self, numbers: Numbers, fineness: int) -> tuple[int, ...]:
        lengths = np.array([np.abs(shell).sum(axis=0) for shell in self.geometry.shells])
        reach = float(numbers["beta"]) * (np.abs(self._amplitudes(numbers)) @ lengths).max() / 2
        return _mesh(reach, fineness, self.geometry.dimension)

    def medium(self, numbers: Numbers, kinds: Vector, meshes_as_for: Numbers) -> Medium:
        own, zone = jax.tree.map(float, numbers), zone_of(self.geometry, self.dense_mesh(meshes_as_for, _FINENESS))
        energies, weights = fewer_energies(zone.dispersion(self._amplitudes(own)), zone.weights, own["beta"])
        bands = (Band(slice(None), energies[:, None, None], weights),)
        return Medium(
            np.array([own["U"]]), own["beta"], own["dmu"], own["density"], bands, np.zeros(1), kinds, np.eye(1)
        )


class _OfACell(Module):
    """Its numbers are the cell's parameters, and the two parts of its table."""

    empty: Cell  # without any of those

    def _cell(self, numbers: Numbers) -> Cell:
        """A derivative moves one entry of the table at a time, so the table is made Hermitian."""
        own = jax.tree.map(np.asarray, numbers)
        table = own.pop("real part") + 1j * own.pop("imaginary part")
        return self.empty.with_fields(**own, table=(table + table[..., ::-1, :, :].conj().mT) / 2)

    def largest_energy(self, numbers: Numbers) -> float:
        return float(self._cell(numbers).largest_energy())

    def dense_mesh(self, numbers: Numbers, fineness: int, nu: int = 1) -> tuple[int, ...]:
        """Return the mesh for the frequencies from `nu` πT on."""
        cell = self._cell(numbers)
        speeds = np.abs(cell.R).T @ np.abs(cell.matrices).sum(axis=2)
        sizes = _mesh(float(cell.beta) * speeds.max() / (2 * nu), fineness, len(speeds))
        return sizes if speeds.any() else (1,) * len(sizes)

    def medium(self, numbers: Numbers, kinds: Vector, meshes_as_for: Numbers) -> Medium:
        cell, bands = self._cell(numbers), []
        for first, end in itertools.pairwise(_NEW_MESH_AT):
            zone = zone_of(cell.geometry, self.dense_mesh(meshes_as_for, _FINENESS, 2 * first + 1))
            mesh = cell_mesh_of(zone, cell.atoms, cell.symmetry)
            bands.append(Band(slice(first, end), mesh.transformed(np.array(cell.R), cell.off_site), zone.weights))
        half_filling = cell.levels + cell.interactions / 2  # the μ at which each site has δμ = 0
        own, density = half_filling[kinds.index(0)], cell.held_density
        dmu, held = (float(cell.first_mu - own), None) if density is None else (None, float(density))
        U, offsets = np.asarray(cell.interactions), np.asarray(own - half_filling)
        return Medium(U, float(cell.beta), dmu, held, tuple(bands), offsets, kinds, mesh.symmetriser)


Structure = _OneBand | _OfACell


def numbers_and_structure(lattice: LatticeModel) -> tuple[Numbers, Structure]:
    if isinstance(lattice, Cell):
        numbers = {name: getattr(lattice, name) for name in ("J", *lattice.parameters)}
        empty = jax.tree.map(lambda _: None, lattice.on_mesh((1,) * len(lattice.shape)))
        return numbers | {"real part": lattice.table.real, "imaginary part": lattice.table.imag}, _OfACell(empty)
    numbers = {name: getattr(lattice, name) for name in ("U", "beta", "dmu", "density")}
    numbers |= {f"hopping {index}": each for index, each in enumerate(lattice.shell_amplitudes())}
    return numbers, _OneBand(lattice.geometry)
