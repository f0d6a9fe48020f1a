"""Matrices over the sites of a cell, as arrays over (k or R, a, b, …). One band is the case of one site.

In real space an entry belongs to the bond from the site a of the cell 0 to the site b of the cell R.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import AnyArray
from .cell_mesh import CellMesh, Rows
from .geometry import Vector
from .zone import Zone


@dataclass(frozen=True)
class Bonds:
    """One site, whose functions are even. Both k and R are irreducible."""

    zone: Zone

    @property
    def count(self) -> int:
        return 1

    @property
    def symmetriser(self) -> np.ndarray:
        return np.eye(1)

    def on(self, zone: Zone) -> Self:
        return replace(self, zone=zone)

    def among(self, sites: Vector) -> Self:
        return self

    def of_fermions(self) -> Self:
        """Return the transforms for G and Σ, in which a symmetry can change the sign of an orbital."""
        return self

    def band(self, hoppings: AnyArray) -> Any:
        return self.zone.dispersion(hoppings)[:, None, None]

    def squared_width(self, hoppings: AnyArray) -> Any:
        """Σ_R |h_R|², for the mean site."""
        return self.zone.geometry.counts @ hoppings**2

    def to_real_space(self, values: Array) -> Array:
        return self.zone.to_real_space(values)

    def to_momenta(self, values: Array) -> Array:
        return self.zone.to_momenta(values)

    def reversed(self, values: Array, where: np.ndarray | bool = True) -> Array:
        """Replace X_ab(R) by X_ba(−R), `where` that mask over the last axes holds."""
        return values

    def local(self, values: Array) -> Array:
        """Return ⟨X_aa⟩ over (a, …)."""
        return jnp.tensordot(self.symmetriser, diagonal_of(self.zone.average(values)), 1)

    def series(self, values: Array, at: Self) -> Array:
        """Interpolate to another mesh."""
        return self.zone.series(self.to_real_space(values), at.zone)


@dataclass(frozen=True)
class CellBonds(Bonds):
    """Some `sites` of a cell. R runs over the whole mesh."""

    mesh: CellMesh
    R: tuple[Vector, ...]  # of the hoppings
    sites: Vector
    has_signs: bool = False

    @property
    def count(self) -> int:
        return len(self.sites)

    @property
    def symmetriser(self) -> np.ndarray:
        return self.mesh.symmetriser[np.ix_(self.sites, self.sites)]

    @property
    def _rows(self) -> Rows:
        return tuple((a,) if self.has_signs else (a, a) for a in self.sites)

    def among(self, sites: Vector) -> Self:
        return replace(self, sites=sites)

    def of_fermions(self) -> Self:
        return replace(self, has_signs=True)

    def band(self, hoppings: AnyArray) -> Any:
        return self.mesh.transformed(np.array(self.R), hoppings)

    def squared_width(self, hoppings: AnyArray) -> Any:
        return jnp.sum(jnp.abs(hoppings) ** 2) / self.count

    def to_real_space(self, values: Array) -> Array:
        whole = self.mesh.to_sites(jnp.moveaxis(values, (0, 1, 2), (-3, -2, -1)), self._rows)
        return jnp.moveaxis(whole.reshape(*whole.shape[: values.ndim - 1], -1), (-1, -3, -2), (0, 1, 2))

    def to_momenta(self, values: Array) -> Array:
        last = jnp.moveaxis(values, 0, -1).reshape(*values.shape[1:], *self.mesh.shape)
        return jnp.moveaxis(self.mesh.fourier(last, 1).reshape(*values.shape[1:], -1)[..., self.mesh.points[0]], -1, 0)

    def reversed(self, values: Array, where: np.ndarray | bool = True) -> Array:
        opposite = np.ravel_multi_index(tuple(-np.indices(self.mesh.shape)), self.mesh.shape, mode="wrap").ravel()
        return jnp.where(where, values[opposite].swapaxes(1, 2), values)

    def series(self, values: Array, at: Self) -> Array:
        whole = self.mesh.on_mesh(jnp.moveaxis(values, (1, 2), (-2, -1)), self._rows)
        return jnp.moveaxis(self.mesh.series(whole, at.mesh), (-2, -1), (1, 2))


def diagonal_of(values: Array) -> Array:
    """Return X_aa over (a, …), for X over (a, b, …)."""
    return values[0] if len(values) == 1 else jnp.einsum("aa...->a...", values)


def as_diagonal(values: Array) -> Array:
    """Return δ_ab x_a over (a, b, …), for x over (a, …)."""
    unit = np.eye(len(values)).reshape(len(values), -1, *[1] * (values.ndim - 1))
    return values[None] if len(values) == 1 else values * unit
