"""An impurity's exact values, computed on the host for one grid, so that compiled code can look them up."""

from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...baths.correlators import FULL_ACCURACY
from ...baths.exact import ExactSolution, Site, solution_of
from ...equations.dual.sites import NEIGHBOUR_STEP, NEIGHBOURS
from ...equations.local.state import Iterated
from ...equations.local.vertex import FixedVertex, Supplied
from ...matsubara.axes import Axis
from ...matsubara.channels import BARE
from ...matsubara.grid import Grid
from ...matsubara.indices import Index, aligned, take
from ...runtime.callbacks import shape_of
from .solved import SolvedModel, exact_vertex, particle_hole_F

# These leave errors of about 1e-8 in a lattice's Σ and χ, and of 1e-6 in what follows from ln Z.
_FOR_A_LATTICE, _FOR_NEIGHBOURS = 1e-11, 1e-7


class TableSizes(NamedTuple):
    """The sizes of the tables' frequency axes, and their accuracy."""

    G: int
    W: int
    hedin: int  # its fermionic axis
    F: int
    accuracy: float  # of the sums over states

    @classmethod
    def of(cls, grid: Grid, iterated: Iterated, for_a_lattice: bool = False) -> "TableSizes":
        """Return the sizes that a scheme needs. TRILEX and a lattice read λ on all of G's axis."""
        legs = grid.hedin.fermions.widened(grid.hedin.bosons).size + 4
        return cls(
            grid.G.size,
            grid.transfer.size,
            grid.G.size if for_a_lattice or not iterated.hedin else legs,
            legs * iterated.hedin,
            _FOR_A_LATTICE if for_a_lattice else FULL_ACCURACY,
        )

    def like(self) -> dict:
        numbers = {"dmu": shape_of(), "density": shape_of(), "G0_inverse": shape_of(self.G), "sigma": shape_of(self.G)}
        return numbers | {
            "W_tilde": shape_of(3, self.W),
            "hedin": shape_of(3, self.W, self.hedin),
            "F": shape_of(*[self.F] * 3),
        }


def tables_of(solution: ExactSolution, sizes: TableSizes) -> dict:
    """Return the tables. F is F↑↓(ν₁, ν₂, ν₃), and zero where ν₄ leaves its axis."""
    return _tables(solution.site, solution.truncated_like, sizes)


def tables_around(solution: ExactSolution, sizes: TableSizes) -> list[dict]:
    """Return rough tables at each of the NEIGHBOURS in δμ and U, with the same bath."""
    site, step = solution.site, NEIGHBOUR_STEP / solution.beta
    moved = (site._replace(dmu=site.dmu + step * dmu, U=site.U + step * U) for dmu, U in NEIGHBOURS)
    rough = sizes._replace(accuracy=_FOR_NEIGHBOURS)
    return [_tables(each, solution.truncated_like or site, rough) for each in moved]


@lru_cache(24)
def _tables(site: Site, truncated_like: Site | None, sizes: TableSizes) -> dict:
    solution = solution_of(site, truncated_like, sizes.accuracy)
    solution.prepare_vertices(with_F=sizes.F > 0)
    k, m, legs = Axis(sizes.G).indices, Axis(sizes.W).indices, Axis(sizes.F).indices
    k1, k2, k3 = np.meshgrid(legs, legs, legs, indexing="ij")
    F, wanted = np.zeros(k1.shape, complex), np.abs(2 * (k1 + k2 - k3) + 1) < sizes.F
    if sizes.F:
        F[wanted] = solution.F_up_down(k1[wanted], k2[wanted], k3[wanted])
    return {
        "dmu": site.dmu,
        "density": solution.density,
        "G0_inverse": site.G0_inverse(k),
        "sigma": solution.sigma(k),
        "W_tilde": (site.U * BARE[:, None]) ** 2 * solution.susceptibility(m),
        "hedin": _hedin_table(solution, sizes.W, sizes.hedin),
        "F": F,
    }


@lru_cache(1)  # a lattice and its coarser problem differ only in the size of F
def _hedin_table(solution: ExactSolution, bosons: int, fermions: int) -> np.ndarray:
    return solution.hedin(Axis(bosons).indices[:, None], Axis(fermions).indices)


class Tabulated(SolvedModel):
    """Tables in place of a model. If it `is_input` to a lattice, it also supplies Σ̃ and W̃ beyond their boxes.

    The impurity's own equations must not be given Σ̃ and W̃, which they are to find.
    """

    tables: dict[str, Array]
    is_input: bool = eqx.field(static=True)

    def __init__(self, U: Array, beta: Array, tables: dict[str, Array], is_input: bool = False) -> None:
        self.U, self.beta, self.tables, self.is_input = U, beta, tables, is_input
        self.dmu = tables["dmu"].real if is_input else tables["dmu"]

    def _at(self, name: str, *indices: Index) -> Array:
        table, indices = self.tables[name], tuple(aligned(*indices))
        shape = table.shape[-len(indices) :]
        flat = np.ravel_multi_index(
            [Axis(size).position(index) for index, size in zip(indices, shape, strict=True)], shape
        )
        return take(jnp.reshape(table, (*table.shape[: -len(indices)], -1)), np.asarray(flat, np.int32))

    @property
    def density(self) -> Array:
        return self.tables["density"]

    def G0_inverse(self, k: Index) -> Array:
        whole = np.array_equal(k, Axis(len(self.tables["G0_inverse"])).indices)  # that takes no compiled code
        return self.tables["G0_inverse"] if whole else self._at("G0_inverse", k)

    def sigma(self, k: Index) -> Array:
        return self._at("sigma", k)

    def W_tilde(self, m: Index) -> Array:
        return self._at("W_tilde", m)

    def hedin(self, m: Index, k: Index) -> Array:
        return self._at("hedin", m, k)

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        return particle_hole_F(lambda k1, k2, k3, _: self._at("F", k1, k2, k3), m, k, q)

    def exact_vertex(self, grid: Grid, iterated: Iterated) -> FixedVertex:
        return exact_vertex(self, grid, iterated)

    def beyond_the_boxes(self, grid: Grid, iterated: Iterated) -> dict:
        outer = super().beyond_the_boxes(grid, iterated)
        if self.is_input:
            outer["outer_sigma"] = Supplied(self.tables["sigma"], jnp.ones(grid.G.size, bool))
            outer["outer_W"] = Supplied(self.tables["W_tilde"], jnp.ones(grid.transfer.size, bool))
        return outer
