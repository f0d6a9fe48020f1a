"""What `dmft` returns for a cell."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ...equations.dual.dmft_susceptibility import dmft_susceptibility
from ...models.dmft_bath import Embedding
from ...models.impurities.anderson import AndersonImpurity
from ...models.lattices.cells import Cell
from ...models.lattices.site_kinds import FREE
from ...problems.lattice_vertices import GivenImpurity
from ...problems.problem import Problem
from ...runtime import InputError, namespace, without_compiling
from ..dmft import DMFT
from ..summary import pretty
from .observables import at_the_lowest

_LARGEST_MESH = 2500  # points, on which the bubbles of χ are summed, unless the lattice has more


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CellDMFT(DMFT):
    lattice: Cell

    @property
    def mu(self) -> Array:
        first, site = self.impurities[0], self.kinds.index(0)
        return first.dmu + first.U / 2 + self.lattice.levels[site]

    @property
    def dmu(self) -> Array:
        if not self.lattice.has_dmu:
            raise InputError("these sites have different U, so there is no one δμ = μ − U/2; see `mu`")
        return self.mu - self.lattice.U / 2

    def _by_site(self, read: Callable[[AndersonImpurity], Array], of_free_sites: Any) -> Array:
        """Return values over (…, site)."""
        values = [*map(read, self.impurities)]
        xp = namespace(values, of_free_sites)
        return xp.where(np.equal(self.kinds, FREE), of_free_sites, xp.stack([values[kind] for kind in self.kinds], -1))

    @property
    def double_occupancies(self) -> Array:
        """Where U = 0, DMFT leaves the two spins uncorrelated."""
        return self._by_site(lambda each: each.double_occupancy, self.densities**2)

    def _as_shown(self, matrices: Array) -> Array:
        return matrices[..., 0, 0] if self.lattice.orbitals == 1 else matrices

    def _diagonal(self) -> Array:
        """The whole Σ over (ν, site)."""
        return self._by_site(lambda each: each.U / 2 + each.sigma_hartree() + each.sigma(self._grid.sigma.indices), 0)

    @property
    def self_energy(self) -> Array:
        """Σ over (ν, a, b), which is diagonal."""
        absorbed = self.lattice.U / 2 if self.lattice.orbitals == 1 and self.lattice.has_dmu else 0
        return self._as_shown((self._diagonal() - absorbed)[:, None] * np.eye(self.lattice.orbitals))

    @property
    def G(self) -> Array:
        """The lattice's G within one cell, over (ν, a, b)."""
        dense = self.lattice.on_mesh(Embedding.of(self.lattice).dense_mesh(8))
        z = 1j * self._grid.sigma.nu(self.lattice.beta)[:, None] + self.mu - self._diagonal()
        return self._as_shown(_local_G(dense, z))

    def susceptibilities(self) -> Array:
        """Return χ_c, χ_m and χ_s at the lattice's momenta. They are the dual ladders of Σ̃ = 0 on a finer mesh."""
        shape, axes = np.array(self.lattice.shape), np.array(self.lattice.hopping_axes(), int)
        factors = np.ones_like(shape)
        wanted = min(Embedding.of(self.lattice).dense_mesh(6)[0], _LARGEST_MESH ** (1 / max(len(axes), 1)))
        factors[axes] = [math.ceil(wanted / L - 0.25) or 1 for L in shape[axes]]
        dense = self.lattice.on_mesh(tuple((shape * factors).tolist())).at_level(self.mu)
        problem = Problem(dense, "dual-ladder", GivenImpurity(self.impurities, self.kinds), self._box)
        problem.require_memory()
        chi = dmft_susceptibility(problem.equations)
        return self._as_shown(chi[(slice(None), *(slice(None, None, each) for each in factors))])

    def _static(self, chi: np.ndarray) -> np.ndarray:
        return super()._static(chi) if self.lattice.orbitals == 1 else np.linalg.eigvalsh(at_the_lowest(chi))

    def _peak(self, chi: np.ndarray) -> float:
        return float(self._static(chi).max())

    def _local_numbers(self) -> dict[str, Any]:
        sigmas = np.asarray(self._by_site(lambda each: each.sigma(np.zeros((), int)), 0))
        numbers = {
            name: np.asarray(getattr(self, name)).tolist() for name in _NUMBERS + ("dmu",) * self.lattice.has_dmu
        }
        return numbers | {"sigma": complex(sigmas.mean()), "sigmas": sigmas.tolist(), "kinds": [*self.kinds]}

    def _local_line(self) -> str:
        texts = {name: ", ".join(map(pretty, np.ravel(value))) for name, value in self._local_numbers().items()}
        lines = "Σ̃(πT) by site: {sigmas}", "n by site: {densities}; ⟨n↑n↓⟩: {double_occupancies}; μ = {mu}"
        return "\n".join(lines).format(**texts) + f"; impurity of each site: {[*self.kinds]}"


_NUMBERS = "density", "densities", "mu", "double_occupancy", "double_occupancies"


@without_compiling
def _local_G(cell: Cell, z: Array) -> Array:
    xp, mesh = namespace(cell, z), cell.mesh
    H = mesh.transformed(np.array(cell.R), cell.matrices)
    return xp.stack([mesh.mean(xp.linalg.inv(xp.diag(each) - H), mesh.orbitals) for each in z])
