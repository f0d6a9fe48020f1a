"""Matrices over a cell's orbitals on a mesh: X(k) = Σ_R X_R exp(ikR), where X_R joins the cell 0 to the cell R."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import fft

from ..runtime import AnyArray, namespace
from .geometry import Vector, nested
from .space_group import SpaceGroup, on_the_mesh, orbits_under
from .zone import Zone

Rows = tuple[Vector, ...]  # what the rows of a matrix stand for: each an orbital (a,), or a pair (a, c) for c†_a c_c


@dataclass(frozen=True)
class CellMesh:
    """A zone, with the symmetry that gives a matrix at any momentum from that at an irreducible one."""

    zone: Zone
    atoms: Vector
    symmetry: SpaceGroup

    @property
    def shape(self) -> tuple[int, ...]:
        return self.zone.shape

    @property
    def orbitals(self) -> Rows:
        return tuple((a,) for a in range(len(self.atoms)))

    @property
    def densities(self) -> Rows:
        return tuple((a, a) for a in range(len(self.atoms)))

    @property
    def pairs(self) -> Rows:
        """The pairs on one atom. No other pair takes part in a ladder."""
        return pairs_of(self.atoms)

    @cached_property
    def among_the_pairs(self) -> np.ndarray:
        """Where the `densities` stand among the `pairs`."""
        return np.array([self.pairs.index(each) for each in self.densities])

    @cached_property
    def symmetriser(self) -> np.ndarray:
        """The matrix that averages over the orbitals which a symmetry of this mesh exchanges."""
        own = tuple(each for each in self.symmetry.operations if each.S in nested(self.zone.group))
        labels = orbits_under(own + self.symmetry.internal)
        return (alike := labels[:, None] == labels) / alike.sum(axis=1)

    @cached_property
    def points(self) -> np.ndarray:
        """The flat indices of the irreducible momenta k, and of −k."""
        both = self.zone.momenta.points, -self.zone.momenta.points
        return np.array([np.ravel_multi_index(tuple(each.T), self.shape, mode="wrap") for each in both])

    def irreducible(self, whole: Any) -> Any:
        return whole.reshape(-1, *whole.shape[len(self.shape) :])[self.points[0]]

    def transformed(self, R: np.ndarray, table: AnyArray) -> Any:
        """Return Σ_R table_R exp(ikR) at the irreducible momenta."""
        if isinstance(table, np.ndarray):
            return self.irreducible(on_the_mesh(R, table, self.shape))
        folded = jnp.zeros(self.shape + table.shape[1:], complex).at[tuple((R % self.shape).T)].add(table)
        return self.irreducible(jnp.fft.ifftn(folded, axes=range(len(self.shape)), norm="forward"))

    def unfolded(self, values: AnyArray, rows: Rows) -> Any:
        """Spread matrices over (…, irreducible k, row, column) to (…, row, column, the mesh…)."""
        whole = self._gathered(values, *_unfolding(self, rows))
        return whole.reshape(*whole.shape[:-1], *self.shape)

    def on_mesh(self, values: AnyArray, rows: Rows) -> Any:
        """Spread matrices over (irreducible k, …, row, column) to (the mesh…, …, row, column)."""
        xp = namespace(values)
        whole = xp.moveaxis(self._gathered(xp.moveaxis(values, 0, -3), *_unfolding(self, rows)), -1, 0)
        return whole.reshape(*self.shape, *whole.shape[1:])

    def at_the_opposite(self, values: AnyArray, rows: Rows) -> Any:
        """Return matrices over (…, irreducible k, row, column) at −k."""
        tables = (each[..., self.points[1]] for each in _unfolding(self, rows))
        return namespace(values).moveaxis(self._gathered(values, *tables), -1, -3)

    def mean(self, values: AnyArray, rows: Rows) -> Any:
        """Average matrices over (…, irreducible k, row, column) over the whole mesh."""
        return self._gathered(values, *_unfolding(self, rows)).mean(axis=-1)

    def _gathered(self, values: Any, index: np.ndarray, phases: np.ndarray) -> Any:
        flat = values.reshape(*values.shape[:-3], -1)
        if isinstance(flat, np.ndarray):
            found = flat[..., index]
        else:
            found = flat.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        xp = namespace(values)
        return found if (phases == 1).all() else found * xp.asarray(phases)[:, None] * phases.conj()

    def fourier(self, values: AnyArray, sign: int) -> Any:
        """Return Σ values exp(± ikR), over k or over R, which are the last axes."""
        library, axes = fft if isinstance(values, np.ndarray) else jnp.fft, range(-len(self.shape), 0)
        return library.fftn(values, axes=axes) if sign < 0 else library.ifftn(values, axes=axes, norm="forward")

    def to_sites(self, values: AnyArray, rows: Rows, sign: int = 1) -> Any:
        """Return X at ±R over (…, row, column, the sites…), from X over (…, irreducible k, row, column)."""
        return self.fourier(self.unfolded(values / math.prod(self.shape), rows), -sign)

    def to_momenta(self, values: AnyArray) -> Any:
        """Return X at k and at −k over (±, irreducible k, row, column), from X over (row, column, the sites…)."""
        whole = self.fourier(values, 1).reshape(*values.shape[:2], -1)
        return whole[..., self.points].transpose(2, 3, 0, 1)

    def series(self, whole: AnyArray, at: "CellMesh") -> Any:
        """Interpolate values over (the mesh…, …) by their Fourier series, to another mesh's irreducible momenta."""
        xp, (R, site, share), dimension = namespace(whole), self.zone.nearest_images, len(self.shape)
        table = xp.fft.fftn(whole, axes=range(dimension), norm="forward").reshape(-1, *whole.shape[dimension:])
        return at.transformed(R, (table[site].T * share).T)


def pairs_of(atoms: Vector) -> Rows:
    return tuple((a, c) for a, c in np.ndindex(len(atoms), len(atoms)) if atoms[a] == atoms[c])


@lru_cache(maxsize=12)
def _unfolding(mesh: CellMesh, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return where each entry over (row, column, k) lies among the irreducible ones, and a phase over (row, k).

    X_ab(k) = s_a s_b exp(ik′(t_a − t_b)) X_πa,πb(k′), with k′ = S⁻ᵀk. A pair has the product of its signs.
    """
    zone, size, orbitals = mesh.zone, len(rows), np.array(rows)
    orbit, by_S = zone.representative.ravel(), {each.S: each for each in mesh.symmetry.operations}
    moved, phases = np.full((size, len(orbit)), -1), np.ones((size, len(orbit)), complex)
    for index, S in sorted(enumerate(zone.group), key=lambda each: -np.trace(each[1])):
        images, operation = np.ravel_multi_index(tuple(zone.images(index, False)), mesh.shape), by_S[nested(S)]
        served = (images == mesh.points[0][orbit]) & (moved[0] < 0)
        moved[:, served] = [[rows.index(row)] for row in nested(np.array(operation.permutation)[orbitals])]
        angles = np.array(operation.shifts)[orbitals[:, 0]] @ zone.k[orbit[served]].T
        phases[:, served] = np.array(operation.signs)[orbitals].prod(axis=1)[:, None] * np.exp(1j * angles)
    return ((orbit * size + moved[:, None]) * size + moved).astype(np.int32), phases


cell_mesh_of = lru_cache(maxsize=16)(CellMesh)
