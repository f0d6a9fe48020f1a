"""Ψ on the lattice."""

import math
from typing import ClassVar

from jax import Array

from ...matsubara.grid import Grid
from ..base import Unknowns
from ..local.state import Iterated, State, state_shapes


class LatticeState(Unknowns):
    """What the lattice adds to its impurity. The first axis of an array runs over the irreducible momenta.

    sigma_hartree, sigma: δΣ_H, and δΣ̃ over (k, ν).
    P: δP_r over (q, r, ω). It stays gentle near an ordering, where W = U/(1 − UP) grows without bound.
    hedin, M: δλ_r over (q, r, ω, ν) and δM_r over (q, r, ω, ν, ν′), if the scheme iterates them.
    dmu_shift: δμ less a first guess, if the density is held.
    impurity: the impurity's own state, if the vertex is perturbative and the impurity is solved along.
    """

    sigma_hartree: Array
    sigma: Array
    P: Array
    hedin: Array | None = None
    M: Array | None = None
    dmu_shift: Array | None = None
    impurity: State | None = None

    axes: ClassVar[dict[str, tuple[str, ...]]] = {
        "sigma": ("k", "nu"),
        "P": ("q", "r", "omega"),
        "hedin": ("q", "r", "omega", "nu"),
        "M": ("q", "r", "omega", "nu", "nu′"),
    }


def shapes_at_one_momentum(grid: Grid, iterated: Iterated) -> dict[str, tuple[int, ...]]:
    local = state_shapes(grid, iterated)
    shapes = {"sigma": local["sigma"], "P": local["W_tilde"], "hedin": local["hedin"], "M": local["M"]}
    return {name: shape for name, shape in shapes.items() if shape is not None}


def entries_at_one_momentum(grid: Grid, iterated: Iterated) -> int:
    return sum(math.prod(shape) for shape in shapes_at_one_momentum(grid, iterated).values())


def peak_bytes(grid: Grid, momenta: int, iterated: Iterated, perturbative: bool, share: float = 1.0) -> float:
    """Estimate the peak memory of a solve with its compilation, if this `share` of the vertices is computed.

    The factors are fitted to solves of up to 6 GB.
    """
    if perturbative and not iterated.hedin:
        return 4e8 + 16.0 * momenta * (12 * grid.G.size + 8000)
    each, local = (
        50 * grid.G.size + 4 * share * grid.transfer.size * grid.sigma.size,
        12 * grid.W.size * grid.bubble.size,
    )
    if iterated.hedin:
        each += (12 + 18 * share) * math.prod(grid.hedin.shape)
        local += 260 * math.prod(grid.hedin.cube_shape)
    if iterated.M:
        each += (16 + 8 * share) * math.prod(grid.M.cube_shape)
    return 5e8 + 16.0 * (momenta * each + local)
