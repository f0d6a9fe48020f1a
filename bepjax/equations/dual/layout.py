"""How the dual ladders are laid out in frequency.

A ladder belongs to one channel r and one ω of λ's box. It is a matrix in ν, over the columns of that box and one more
index, ∞. Beyond the box the impurity's vertex is λ₀ W₀ λ₀, which has rank one. So ∞ stands for all those ν at once: its
λ₀ is 1 and its bubble is Σ λ₀² Π̃. The vertex at such a ν is the entry at ∞ times λ₀(ν).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import Axis, Plane
from ...matsubara.grid import Grid
from ...matsubara.indices import Index, take
from ..lattice.meshes import VertexMesh

_ALL = slice(None)


class Places(NamedTuple):
    """Where some points (ω, ν) lie, in arrays of their own shape."""

    ladder: np.ndarray  # with the channel as its first axis
    column: np.ndarray
    has_ladder: np.ndarray  # whether ω lies in the box, and belongs to this mesh
    in_the_box: np.ndarray
    hedin: np.ndarray  # the position in the impurity's λ, flattened over (ω′, leg)


@dataclass(frozen=True)
class Layout:
    """The ladders of one mesh in the first `channels` of c, m, s and t. In c and m those at ω and −ω are equal."""

    grid: Grid
    channels: int
    mesh: VertexMesh

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        r, m = np.meshgrid(np.arange(self.channels), self.grid.hedin.bosons.indices, indexing="ij")
        kept = ((r >= 2) | (m >= 0)) & self.mesh.holds(m)
        return r[kept], m[kept]

    @property
    def channel(self) -> np.ndarray:
        """r of each ladder."""
        return self._distinct[0]

    @property
    def m(self) -> np.ndarray:
        """The bosonic index of each ladder."""
        return self._distinct[1]

    @property
    def row(self) -> np.ndarray:
        """Each ladder's row in λ's box."""
        return self.grid.hedin.bosons.position(self.m)

    @cached_property
    def ladder_at(self) -> np.ndarray:
        """The ladder for each (r, row of λ's box). It is 0 at the ω of another mesh."""
        table = np.zeros((self.channels, self.grid.hedin.bosons.size), np.int32)
        table[self.channel, self.row] = np.arange(len(self.m))
        table[:2] = np.maximum(table[:2], table[:2, ::-1])
        return table

    @property
    def size(self) -> int:
        """The size of a ladder's matrix."""
        return self.grid.hedin.fermions.size + 1

    @property
    def summed(self) -> Plane:
        """The points over which the bubble is formed. Beyond them it follows a fitted tail."""
        return Plane(self.grid.hedin.bosons, Axis(2 * self.grid.hedin.fermions.size))

    def places(self, m: Index, k: Index) -> Places:
        grid, (m, k) = self.grid, np.broadcast_arrays(m, k)
        row, column, inside = grid.hedin.slot(m, k)
        transfer, leg = (axis.position(x).clip(0, axis.size - 1) for axis, x in ((grid.transfer, m), (grid.legs, k)))
        column = np.where(inside, column, self.size - 1).astype(np.int32)
        hedin = np.asarray(transfer * grid.legs.size + leg, np.int32)
        is_own = self.mesh.holds(m)
        return Places(self.ladder_at[:, row], column, grid.hedin.bosons.holds(m) & is_own, inside & is_own, hedin)

    def leg_factor(self, leg_hedin: Array, at: Places) -> Array:
        """Return the factor that a leg brings, over (site, r, the points): 1 in the box, and λ₀ beyond its columns."""
        hedin = jnp.pad(leg_hedin.reshape(len(leg_hedin), 3, -1), ((0, 0), (0, 1), (0, 0)))[:, : self.channels]
        return jnp.where(at.in_the_box, 1, take(hedin, at.hedin) * at.has_ladder)

    def vertex_at(self, vertex: Array, leg_hedin: Array, m: Index, k: Index, q: Index, r: slice = _ALL) -> Array:
        """Look up a vertex that is stored over (…, a, b, ladder, ν, ν′), in the channels r. It is 0 at any other ω."""
        m, k, q = np.broadcast_arrays(m, k, q)
        left, right = self.places(m, k), self.places(m, q)
        position = (left.ladder[r] * self.size + left.column) * self.size + right.column
        factor = self.leg_factor(leg_hedin, left)[:, None, r] * self.leg_factor(leg_hedin, right)[:, r]
        return take(vertex.reshape(*vertex.shape[:-3], -1), position) * factor


@lru_cache(maxsize=32)
def layouts_of(grid: Grid, channels: int, meshes: tuple[VertexMesh, ...]) -> list[Layout]:
    """Return the layout of each mesh that has ladders."""
    return [Layout(grid, channels, mesh) for mesh in meshes if grid.hedin.bosons.holds(mesh.first)]
