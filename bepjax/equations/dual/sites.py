"""The impurities of a cell's sites, and the algebra of matrices over those sites, which are over (k, a, b, ν)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.geometry import Vector
from ...matsubara.grid import Grid
from ...runtime import Module, PyTree, Scalar, namespace, without_compiling
from ..cells.matrices import inverse
from ..lattice.impurity import ImpurityArrays

# The changes of δμ and U, in steps of this many T, from which central differences of an impurity are taken.
NEIGHBOURS, NEIGHBOUR_STEP = ((1, 0), (-1, 0), (0, 1), (0, -1)), 0.01


class ImpurityThermodynamics(Module):
    """What ln Z needs of impurities that can be solved at other values of δμ and U."""

    log_Z: Array  # less βδμ, and less that of the bath alone
    density: Array
    double_occupancy: Array
    neighbours: list[ImpurityArrays]  # at the NEIGHBOURS


@without_compiling
def free_site(like: ImpurityArrays, grid: Grid, beta: Array, dmu: Scalar = 0.0) -> ImpurityArrays:
    """Return what stands for the impurity on a site with U = 0: a level at zero energy, with λ₀ = 1 and T₀ = 0.

    Any g would give the same results, since G̃₀ makes up for it.
    """
    arrays = jax.tree.map(lambda each: np.zeros(each.shape, complex), like)
    P = beta * np.outer([1 / 4, 1 / 4, 1 / 8], grid.transfer.indices == 0) + 0j
    G = 1 / (1j * grid.G.nu(beta) + dmu)
    return arrays.with_fields(G=G, P=P, bubble_hedin=arrays.bubble_hedin + 1, leg_hedin=arrays.leg_hedin + 1)


def free_thermodynamics(like: ImpurityArrays, grid: Grid, beta: Array) -> ImpurityThermodynamics:
    """To first order, U changes nothing of the half-filled level but its bare vertex."""
    neighbours = [free_site(like, grid, beta, step * NEIGHBOUR_STEP / beta) for step, _ in NEIGHBOURS]
    log_Z, n, D = np.array([np.log(4), 0.5, 0.25])
    return ImpurityThermodynamics(log_Z, n, D, neighbours)


def by_site(of_each_kind: Sequence[PyTree], kinds: Vector) -> PyTree:
    """Stack pytrees along a first axis over the sites."""
    return jax.device_put(_stacked([of_each_kind[kind] for kind in kinds]))


@without_compiling
def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: namespace(trees).stack(leaves), *trees)


def times(first: Array, second: Array) -> Array:
    return first * second if first.shape[1] == 1 else jnp.sum(first[:, :, :, None] * second[:, None], axis=2)


def inverted(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else jnp.moveaxis(inverse(jnp.moveaxis(matrices, 3, 1)), 1, 3)


def unit_like(matrices: Array) -> np.ndarray:
    return np.eye(matrices.shape[1])[:, :, None]
