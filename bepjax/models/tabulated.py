"""An impurity's exact values, computed on the host for one grid, so that compiled code can look them up."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..baths.exact import Site, solution_of
from ..equations.local.vertex import FixedVertex, Supplied
from ..equations.settings import Settings
from ..matsubara.axes import Axis
from ..matsubara.channels import BARE
from ..matsubara.grid import Grid, grid_of
from ..matsubara.indices import Index, aligned, take
from . import reference
from .host import remembered, shaped
from .solved import SolvedModel, particle_hole_F


class Sizes(NamedTuple):
    """Of the symmetric axes of the tables."""

    G: int
    W: int
    hedin: int  # its fermionic axis
    F: int

    @classmethod
    def of(cls, grid: Grid, scheme: str, everywhere: bool = False) -> "Sizes":
        """TRILEX reads λ `everywhere` that the equations do, and so does a lattice."""
        legs = grid.hedin.fermions.widened(grid.hedin.bosons).size + 4
        return cls(
            grid.G.size,
            grid.transfer.size,
            grid.G.size if everywhere or scheme == "trilex" else legs,
            legs * (scheme != "trilex"),
        )

    def like(self) -> dict:
        numbers = {"dmu": shaped(), "density": shaped(), "G0_inverse": shaped(self.G), "sigma": shaped(self.G)}
        return numbers | {
            "W_tilde": shaped(3, self.W),
            "hedin": shaped(3, self.W, self.hedin),
            "F": shaped(*[self.F] * 3),
        }


@remembered(8)
def tables_of(site: Site, sizes: Sizes) -> dict:
    """F is F↑↓(ν₁, ν₂, ν₃), and zero where ν₄ leaves its axis."""
    solution, k, m, legs = solution_of(site), Axis(sizes.G).indices, Axis(sizes.W).indices, Axis(sizes.F).indices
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
        "hedin": solution.hedin(m[:, None], Axis(sizes.hedin).indices),
        "F": F,
    }


class Tabulated(SolvedModel):
    """As `input` to a lattice it also supplies Σ̃ and W̃ beyond their boxes. Its own equations must find those."""

    tables: dict[str, Array]
    is_input: bool = eqx.field(static=True)

    closed_form = True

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

    def sigma_hartree(self) -> Array:
        return self.U * (self.density - 0.5)

    def sigma(self, k: Index) -> Array:
        return self._at("sigma", k)

    def W_tilde(self, m: Index) -> Array:
        return self._at("W_tilde", m)

    def hedin(self, m: Index, k: Index) -> Array:
        return self._at("hedin", m, k)

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        return particle_hole_F(lambda k1, k2, k3, _: self._at("F", k1, k2, k3), m, k, q)

    def _analytic(self, settings: Settings) -> Self:
        return self

    def _fixed_vertex(self, settings: Settings) -> FixedVertex:
        return reference.exact_vertex(self, grid_of(settings.box), settings.scheme)

    def beyond_the_boxes(self, grid: Grid, scheme: str) -> dict:
        outer = super().beyond_the_boxes(grid, scheme)
        if self.is_input:
            outer["outer_sigma"] = Supplied(self.tables["sigma"], jnp.ones(grid.G.size, bool))
            outer["outer_W"] = Supplied(self.tables["W_tilde"], jnp.ones(grid.transfer.size, bool))
        return outer
