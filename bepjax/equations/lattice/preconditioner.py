"""A preconditioner for strong coupling, where the impurity's own instabilities put eigenvalues of J all round 1.

These belong to low frequencies. So the block of 1 − J on the entries of δΓ whose four legs have |ν| ≤ 9πT is built by
autodiff, with the lattice switched off, and inverted once. Time reversal and crossing leave a fifth of its entries.
"""

import dataclasses
from functools import lru_cache
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Axis, Plane, middle, pad_to
from ...matsubara.grid import Grid
from ...runtime import in_batches, rarely_run, without_compiling
from ..base import Equations
from ..local import symmetry
from ..local.state import MBE
from .impurity import ImpurityArrays
from .map import LatticeMap
from .meshes import one_mesh

_LEGS = 10  # fermionic frequencies
_STRONG = 0.45  # the largest |T₀ Π₀| from which the block saves more time than it takes to build
_ASYMMETRIC = 0.02  # the factor on entries that break the symmetries

MapT = TypeVar("MapT", bound=LatticeMap)


class _Orbits(NamedTuple):
    """For each entry of δΓ on a box: which independent one it equals, and with which sign, or 0."""

    source: np.ndarray
    sign: np.ndarray
    counts: np.ndarray

    def expand(self, values: Array) -> Array:
        return values[self.source] * self.sign

    def average(self, crossed: Array) -> Array:
        return jnp.zeros(len(self.counts), complex).at[self.source].add(crossed * self.sign) / self.counts


def _low_plane(grid: Grid) -> Plane:
    return Plane.of(min(grid.hedin.bosons.size, 2 * _LEGS - 1), min(grid.hedin.fermions.size, _LEGS))


@lru_cache(maxsize=8)
def _orbits(plane: Plane, legs: float = _LEGS) -> _Orbits:
    grid = Grid(sigma=Axis(2), hedin=plane, M=plane)
    at, (m, k, q) = symmetry.positions(grid, MBE)["M"], plane.cube
    subspace = symmetry.symmetric_subspace(grid, MBE)
    low = np.all([np.abs(2 * leg + 1) < legs for leg in np.broadcast_arrays(k, q, k + m, q + m)], axis=0)
    sign = subspace.sign[at] * low
    kept, counts = np.unique(subspace.source[at][sign != 0], return_counts=True)
    return _Orbits(np.searchsorted(kept, subspace.source[at]).clip(0, len(kept) - 1), sign, counts)


def is_strongly_coupled(equations: LatticeMap) -> bool:
    """Tell whether |T₀ Π₀| at ω = 0 and ν = ±πT is large enough for the preconditioner to save time."""
    impurity = cast(ImpurityArrays, equations.given_impurity)
    T, G = middle(np.asarray(impurity.T), 1, 2, 2), middle(np.asarray(impurity.G), 2)
    return bool(np.abs(T * G**2 / np.asarray(equations.beta)).max() > _STRONG)


@without_compiling
def on_the_low_frequencies(equations: MapT) -> MapT:
    """Return the equations on the low frequencies and on one site, with the lattice switched off."""
    own, impurity = equations.grid, cast(ImpurityArrays, equations.given_impurity)
    rows, columns = _low_plane(own).shape
    M = Plane.of(min(own.M.bosons.size, rows), min(own.M.fermions.size, columns))
    transfer = Axis(min(rows + 2 * columns, own.transfer.size))
    grid = Grid(Axis(8), Axis(rows), Plane.of(rows, columns), M, Axis(2 * columns), transfer)
    sizes = {"sigma": [grid.G], "G": [grid.G], "P": [grid.transfer], "bubble_hedin": [grid.W, grid.bubble]}
    sizes |= {"leg_hedin": [grid.transfer, grid.legs], "T": [*grid.hedin, grid.hedin.fermions]}
    cut = {name: middle(getattr(impurity, name), *size) for name, size in sizes.items()}
    impurity = dataclasses.replace(impurity, **cut | {"T": cut["T"] * grid.hedin.cube_in_use}, M=None)
    one_site = equations.zone.on((1,) * len(equations.zone.shape))
    off = {"switch": np.zeros(()), "dmu": np.zeros(()), "density": None, "self_energy": "m"}
    return equations.with_fields(given_impurity=impurity, grid=grid, zone=one_site, meshes=one_mesh(one_site), **off)


@rarely_run
def low_frequency_inverse(reduced: Equations) -> Array:
    """Return (1 − J)⁻¹ − 1 on the independent entries of δΓ, for the reduced form of `on_the_low_frequencies`."""
    zero = jax.tree.map(jnp.asarray, reduced.template())
    orbits = _orbits(Plane.of(*zero.crossed.shape[1:3]))

    def image(values: Array) -> Array:
        return orbits.average(reduced(dataclasses.replace(zero, crossed=orbits.expand(values))).crossed)

    eye = jnp.eye(len(orbits.counts), dtype=complex)
    J = in_batches(jax.linearize(image, 0 * eye[0])[1], eye).T
    return jnp.linalg.solve(eye - J, J)


def symmetrised(crossed: Array) -> Array:
    """Project δΓ on the vertices that have time-reversal and crossing symmetry."""
    orbits = _orbits(Plane.of(*crossed.shape[1:3]), np.inf)
    return orbits.expand(orbits.average(crossed))


def preconditioned(inverse: Array, grid: Grid, crossed: Array) -> Array:
    """Apply the preconditioner to a change of δΓ.

    What breaks the symmetries is scaled down: its eigenvalues are as large, and GMRES would amplify its rounding.
    """
    orbits, low = _orbits(_low_plane(grid)), middle(crossed, *_low_plane(grid).cube_shape)
    symmetric = orbits.average(low)
    asymmetric = low * np.abs(orbits.sign) - orbits.expand(symmetric)
    change = orbits.expand(inverse @ symmetric) - (1 - _ASYMMETRIC) * asymmetric
    return crossed + pad_to(change, *crossed.shape[1:])
