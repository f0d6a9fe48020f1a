"""What `dmft` returns."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from ..baths import loop
from ..brillouin.interpolation import peak_of
from ..brillouin.zone import in_pi
from ..equations.lattice.dmft_susceptibility import dmft_susceptibility
from ..equations.local.state import SBE
from ..matsubara.axes import lowest
from ..matsubara.box import Box
from ..matsubara.channels import CHANNELS, channel_index
from ..matsubara.grid import Grid, grid_of
from ..models.dmft_bath import Bath, Embedding
from ..models.impurities.anderson import AndersonImpurity
from ..models.lattices.base import LatticeModel
from ..problems.lattice_schemes import lattice_box, lattice_equations
from ..problems.lattice_vertices import Dmft
from ..runtime import InputError, if_readable, only_plain, require_plain
from ..warning import warn
from .summary import pretty

_ORDERS = dict(zip(CHANNELS, ("charge ordering", "Néel", "pairing"), strict=False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DMFT:
    """What `dmft` returns. Pass it to `Problem` as the vertex of the same lattice.

    impurity: an AndersonImpurity with the fitted bath and its exact vertex. A cell has `impurities`, one for each kind
        of site, and `kinds` gives each site's position among them, or −1 where U = 0.
    converged, residual, steps, bath_error, baths, warnings: whether to trust it.
    phase: "metal", "insulator", or "incoherent" if the temperature is too high to tell.
    density, dmu, mu, double_occupancy, G, self_energy, susceptibility(r): the observables, which are differentiable.
        A cell has `densities` and `double_occupancies`, and its G, Σ and χ have the last axes (a, b).
    frequencies: those of the arrays, ν under "sigma" and ω under "W_tilde".

    >>> local = bj.dmft(bj.SquareLattice(U=2.0, beta=5.0), baths=3)
    >>> print(local.phase, f"{local.double_occupancy:.3f}")
    metal 0.201
    """

    lattice: LatticeModel
    impurities: tuple[AndersonImpurity, ...]
    densities: Array
    residual: float = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    warning_texts: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    has_chosen_baths: bool = dataclasses.field(default=True, metadata={"static": True})  # the user gave their number
    kinds: tuple[int, ...] = dataclasses.field(default=(0,), metadata={"static": True})

    @property
    def impurity(self) -> AndersonImpurity:
        if len(self.impurities) > 1:
            raise InputError(f"this cell has {len(self.impurities)} kinds of site; see `impurities` and `kinds`")
        return self.impurities[0]

    @property
    def density(self) -> Array:
        return self.densities.mean()

    @property
    def bath(self) -> Bath:
        return Bath.of(tuple(each.site for each in self.impurities), self.kinds)

    @property
    def converged(self) -> bool:
        return self.residual <= loop.TOLERANCE

    @property
    def warnings(self) -> list[str]:
        return list(self.warning_texts)

    @property
    def bath_error(self) -> float | None:
        """max |G − G_local| / max |G|, between the impurity and the lattice."""
        return self.impurities[0].bath_error

    @property
    def baths(self) -> int:
        return len(self.impurities[0].site.levels)

    @property
    def phase(self) -> str:
        return loop.phases_of(tuple(each.site for each in self.impurities))

    @property
    def dmu(self) -> Array:
        return self.impurity.dmu

    @property
    def mu(self) -> Array:
        return self.dmu + self.lattice.U / 2

    @property
    def double_occupancies(self) -> Array:
        return self.impurity.double_occupancy[None]

    @property
    def double_occupancy(self) -> Array:
        return self.double_occupancies.mean()

    @property
    def frequencies(self) -> dict[str, tuple[Array, ...]]:
        grid, beta = self._grid, self.lattice.beta
        return {"sigma": (grid.sigma.nu(beta),), "W_tilde": (grid.W.omega(beta),)}

    @property
    def _box(self) -> Box:
        return lattice_box(self.lattice, SBE)

    @property
    def _grid(self) -> Grid:
        return grid_of(self._box)

    @property
    def G(self) -> Array:
        """The impurity's, over ν."""
        return self.impurity.G(self._grid.sigma.indices)

    @property
    def self_energy(self) -> Array:
        """Σ = Σ_H + Σ̃ over ν, with U/2 absorbed in G₀."""
        return self.impurity.sigma_hartree() + self.impurity.sigma(self._grid.sigma.indices)

    def susceptibilities(self) -> Array:
        """Return χ_c, χ_m and χ_s at the momenta of the lattice, with the sums over k taken on a dense mesh."""
        grid = self._grid
        dense = self.lattice.on_mesh(Embedding.of(self.lattice).dense_mesh(6)).replace(dmu=self.dmu)
        equations = lattice_equations(dense, self.impurity.for_a_lattice(grid, SBE), grid, SBE, "m")
        return dmft_susceptibility(equations, self.lattice.zone)

    def as_vertex(self) -> Dmft:
        """Return the vertex that follows a lattice's parameters from this bath."""
        if not self.converged:
            raise InputError(self.warnings[0])
        return Dmft(self.bath, self.bath, keeps_its_sites=self.has_chosen_baths)

    def susceptibility(self, channel: str) -> Array:
        """χ_r over the lattice's mesh and ω, for r = "c", "m" or "s". Past an instability it warns."""
        chi = self.susceptibilities()[channel_index(channel)]
        if_readable(lambda values: warn(self._instability(channel, np.asarray(values))), chi)
        return chi

    def _local_numbers(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self, name)) for name in ("density", "dmu", "double_occupancy")}
        return numbers | {"sigma": complex(self.impurity.sigma(0))}

    def _local_line(self) -> str:
        numbers = {name: pretty(value) for name, value in self._local_numbers().items()}
        return "Σ̃(πT) = {sigma}, n = {density}, δμ = {dmu}, ⟨n↑n↓⟩ = {double_occupancy}".format(**numbers)

    def _static(self, chi: np.ndarray) -> np.ndarray:
        """Return the static χ over the mesh, and a last axis of its eigenvalues."""
        return lowest(chi).real[..., None]

    def leading_susceptibilities(self) -> np.ndarray:
        """Return the static χ over (r, the mesh…). Of a matrix it is the largest eigenvalue, or one past its pole."""
        levels = np.array([self._static(each) for each in np.asarray(self.susceptibilities())])
        return np.where(levels[..., 0] < -1e-3 * np.abs(levels).max(), levels[..., 0], levels[..., -1])

    def _peak(self, chi: np.ndarray) -> float:
        return peak_of(self.lattice.zone, lowest(chi).real)[0]

    def _instability(self, channel: str, chi: np.ndarray) -> list[str]:
        """Warn if the static χ is negative anywhere, which shows that it has passed its pole."""
        static = self._static(chi)
        if static.min() > -1e-3 * static.max():  # in a gap χ_c is zero, to the accuracy of the box
            return []
        where = in_pi(2 * np.pi * np.divide(np.unravel_index(static.argmin(), static.shape), static.shape)[:-1])
        return [
            f"T lies below DMFT's {_ORDERS[channel]} temperature: χ_{channel} has passed its pole and is negative at "
            f"q = {where}, so it means nothing there"
        ]

    def summary(self) -> dict[str, Any]:
        """Plain numbers, with Σ̃ at πT and the largest static χ_m, which is NaN past the Néel temperature."""
        require_plain("summary", self)
        chi = np.asarray(self.susceptibilities())
        unstable = {channel: self._instability(channel, own) for channel, own in zip(CHANNELS, chi, strict=False)}
        status = {
            name: getattr(self, name) for name in ("converged", "residual", "steps", "phase", "baths", "bath_error")
        }
        peak = math.nan if unstable["m"] else self._peak(chi[1])
        return status | self._local_numbers() | {"chi_m_max": peak, "warnings": sum(unstable.values(), self.warnings)}

    @only_plain
    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        lines = (
            f"DMFT of {self.lattice!r}: {self.phase}",
            f"{outcome} after {self.steps} steps; {self.baths} bath sites, bath error {self.bath_error:.1e}",
            self._local_line(),
        )
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])
