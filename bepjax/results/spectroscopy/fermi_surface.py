"""The Fermi surface, where ε_k − δμ + Re Σ(k, πT) changes sign, and the quasiparticles on it."""

import dataclasses
from typing import Any, cast

import numpy as np

from ...brillouin.interpolation import causal, crossings
from ...brillouin.zone import in_pi
from ...matsubara.axes import lowest, positive
from ...models.lattices.base import LatticeModel
from ...models.lattices.cells import Cell
from ...runtime import require_plain
from ...warning import warn
from ..cells.bands import causal_matrices, fermi_sheets
from ..cells.observables import at_the_lowest, damping_of, hermitian_part, level_of
from ..momenta import require_a_lattice
from ..solution import Solution, require_a_result
from ..summary import plain
from .special_points import node_and_antinode

_FINE_L = {1: 1024, 2: 96, 3: 24}  # by dimension
_TO_ZERO = np.array([15, -10, 3]) / 8  # extrapolates a parabola from ν = πT, 3πT and 5πT


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FermiSurface:
    """What `fermi_surface` returns. The arrays have a row for each of the momenta `k`, which are in no order."""

    lattice: LatticeModel
    k: np.ndarray
    quasiparticle_weight: np.ndarray
    scattering_rate: np.ndarray
    warnings: list[str]
    node: dict[str, Any] | None = None  # these two have the same three names, at one momentum
    antinode: dict[str, Any] | None = None
    band: np.ndarray | None = None  # these two for a cell: the sheet, and the weight of each orbital in it
    orbital_weights: np.ndarray | None = None

    def summary(self) -> dict[str, Any]:
        """Return every field but the lattice, as plain values."""
        return plain(
            {
                name: value
                for name, value in vars(self).items()
                if name != "lattice" and (value is not None or "node" in name)
            }
        )

    def __repr__(self) -> str:
        lines = [f"Fermi surface of {self.lattice!r}" + (": there is none" if not len(self.k) else "")]
        if len(self.k):
            Z, rate = (f"{x.min():.3f} to {x.max():.3f}" for x in (self.quasiparticle_weight, self.scattering_rate))
            lines.append(f"Z runs from {Z}, and the scattering rate from {rate}")
        if self.k.shape[1] == 1 and len(self.k):
            lines.append("k_F = " + ", ".join(map(in_pi, self.k)))
        for band in () if self.band is None else np.unique(self.band):
            weights = cast(np.ndarray, self.orbital_weights)[self.band == band].mean(axis=0)
            lines.append(
                f"the sheet of band {band} has the mean orbital weights " + ", ".join(f"{w:.2f}" for w in weights)
            )
        for name in ("node", "antinode"):
            if (point := getattr(self, name)) is not None:
                numbers = "Z = {quasiparticle_weight:.3f}, scattering rate {scattering_rate:.3f}".format(**point)
                lines.append(f"{name} at {in_pi(point['k'])}: {numbers}")
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def fermi_surface(solution: Solution) -> FermiSurface:
    """Find the Fermi surface of a lattice's `solution`, between the points of its mesh.

    Returns the momenta `k` on it, and at each the `quasiparticle_weight` Z = 1 / (1 − Im Σ(πT)/πT) and the
    `scattering_rate` −Im Σ(ν → 0). On a square lattice `node` and `antinode` hold the same three for those points.
    With several orbitals each momentum also has its `band`, counted from 0, and its `orbital_weights`.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> surface = bj.fermi_surface(bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))))
    >>> print(surface.antinode["k"][1])
    0.0
    """
    require_plain("fermi_surface", solution)
    require_a_result("fermi_surface", solution)
    lattice = require_a_lattice("fermi_surface", solution.problem.model)

    sigma, beta = np.asarray(solution.self_energy), float(lattice.beta)

    def damping_at(k: np.ndarray) -> np.ndarray:
        """−Im Σ at ν = πT, 3πT and 5πT."""
        return -positive(causal(lattice.zone, sigma, k)).imag[..., :3]

    def quasiparticles(k: np.ndarray, damping: np.ndarray) -> dict[str, Any]:
        Z = 1 / (1 + damping[..., 0] * beta / np.pi)
        return {"k": k, "quasiparticle_weight": Z[()], "scattering_rate": np.maximum(damping @ _TO_ZERO, 0)[()]}

    special: dict[str, Any]
    if isinstance(lattice, Cell):
        matrices = np.asarray(solution.observables["self_energy"])
        shift = hermitian_part(at_the_lowest(matrices)) - level_of(solution.observables) * np.eye(lattice.orbitals)
        k, band, u = fermi_sheets(lattice, shift, fine_shape(lattice))
        lowest_three = np.split(matrices, 2, axis=-3)[1][..., :3, :, :]
        damping = np.einsum(
            "ka,knab,kb->kn", u.conj(), damping_of(causal_matrices(lattice.zone, lowest_three, k)), u
        ).real
        special = {"band": band, "orbital_weights": np.abs(u) ** 2}
    else:
        shift = lowest(sigma).real - float(solution.dmu)
        special = {name: quasiparticles(k, damping_at(k)) for name, k in node_and_antinode(lattice, shift).items()}
        damping = damping_at(k := _crossings(lattice, shift))
    warnings = solution.warnings + _without_quasiparticles(damping)
    warn(warnings)
    return FermiSurface(lattice, **quasiparticles(k, damping), warnings=warnings, **special)


def _without_quasiparticles(damping: np.ndarray) -> list[str]:
    """Warn where |Im Σ|, over (k, ν > 0), does not fall towards ν = 0."""
    if not (rises := damping[:, 0] > damping[:, 1] + 1e-9).any():
        return []
    return [
        f"|Im Σ| is larger at πT than at 3πT on {rises.mean():.0%} of the Fermi surface, as in an insulator, a "
        "pseudogap or at a high temperature. Z and the scattering rate describe no quasiparticle there"
    ]


def fine_shape(lattice: LatticeModel) -> tuple[int, ...]:
    return tuple(max(L, _FINE_L[len(lattice.shape)]) if L > 1 else 1 for L in lattice.shape)


def _crossings(lattice: LatticeModel, shift: np.ndarray) -> np.ndarray:
    """Return where ε_k + shift changes sign along the edges of a fine mesh."""
    zone, fine = lattice.zone, lattice.zone.on(fine_shape(lattice))
    shifts = zone.series(zone.to_real_space(shift[tuple(zone.momenta.points.T)]), fine)
    return crossings((fine.dispersion(np.asarray(lattice.amplitudes)) + shifts)[fine.representative])
