"""How a state of the lattice is judged."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...brillouin.zone import Zone
from ...fixedpoint.compiling import rarely_run
from ...matsubara.axes import lowest, middle
from ...matsubara.channels import CHANNELS
from ...matsubara.indices import fermionic
from .. import signs
from ..diagnostics import Concern, Diagnostics, Finding, relative_distance
from ..report import Observables
from .map import OwnChannel, own_channel
from .observables import strongest
from .report import in_pi, over_the_zone
from .state import LatticeState

_FINE_L = {1: 512, 2: 64, 3: 24}  # by dimension; it stands for the infinite lattice of DMFT
_MISMATCH = 0.02
_LESS_CORRELATED = 0.75
_BOX_ERROR = 5e-3  # well below that of the s-wave approximation
_MESH_ERROR, _AT_A_POLE = 0.04, 0.02
_NAMES = "charge", "magnetic", "pairing", "triplet"


@rarely_run
def _static_screening(equations: Any, state: LatticeState) -> tuple[Any, Any]:
    return equations.static_screening(state)


@rarely_run
def _ladders(equations: Any, state: LatticeState) -> OwnChannel:
    kernels = equations.kernels(equations.fields(state), equations.reduced().lowered(state).crossed)
    return own_channel(kernels, equations.grid.M)


class LatticeDiagnostics(Diagnostics):
    def box_findings(self, dmu: Any = None) -> list[Finding]:
        lattice = self.equations
        half_band = lattice.zone.geometry.half_bandwidth(lattice.hoppings)
        scale = max(half_band, abs(float(lattice.U)) / 2) + abs(float(lattice.dmu if dmu is None else dmu))
        return [*signs.small_box(lattice.grid.sigma.size, float(lattice.beta), scale, "the edge of the band")]

    def findings(self, state: LatticeState, observables: Observables) -> list[Finding]:
        lattice, length = self.equations, float(observables["correlation_length"])
        beta, double_occupancy = float(lattice.beta), float(observables["double_occupancy"])
        sigma = np.asarray(observables["self_energy"]) - np.asarray(observables["sigma_hartree"])
        fitted = over_the_zone(sigma)  # a given impurity brings its own tail
        if lattice.measured is not None:
            fitted = fitted - middle(np.asarray(lattice.measured.sigma), lattice.grid.sigma)
        local = fitted, over_the_zone(np.asarray(observables["G"]))
        box = self.box_findings(observables["dmu"])
        found = [
            *signs.acausal(sigma, beta),
            *signs.not_positive(lowest(np.asarray(observables["susceptibility"])), beta),
            *signs.impossible_density(complex(observables["complex_density"])),
            *signs.impossible_double_occupancy(double_occupancy, float(observables["density"])),
            *(box or signs.short_tail(*local, float(lattice.U), beta, double_occupancy, _BOX_ERROR)),
            *self._foreign_impurity(observables),
        ]
        L = lattice.zone.label
        if length > min((size for size in lattice.zone.shape if size > 1), default=np.inf) / 4:
            channel = strongest(lowest(np.asarray(observables["susceptibility"])).real, lattice.U)[0]
            reason = (
                f"the {_NAMES[int(channel)]} correlation length {length:.2g} is near the size L = {L}; use a larger L"
            )
            found.append(Finding(Concern.INACCURATE, reason))
        elif (change := self._mesh_error(observables)) > _MESH_ERROR:
            reason = (
                f"the mesh L = {L} is too coarse for this temperature: a finer one changes the bubble by {change:.0%}"
            )
            found.append(Finding(Concern.INACCURATE, f"{reason}; use a larger L, or L='auto' (--L auto)"))
        return found

    def _mesh_error(self, observables: Observables) -> float:
        """In the static −(1/β) Σ_ν ⟨G G⟩ at any q, against twice the mesh with Σ interpolated."""
        lattice, zone = self.equations, self.equations.zone
        count, fine = min(lattice.grid.sigma.position(), 6), zone.on(tuple(2 * L if L > 1 else 1 for L in zone.shape))
        sigma = np.asarray(observables["self_energy"])[..., lattice.grid.sigma.position() :][..., :count]
        sigma = zone.to_real_space(sigma[tuple(zone.momenta.points.T)])
        free = 1j * fermionic(np.arange(count), float(lattice.beta)) + float(observables["dmu"])

        def bubble(mesh: Zone) -> np.ndarray:
            G = 1 / (free - mesh.dispersion(np.asarray(lattice.hoppings))[:, None] - zone.series(sigma, mesh))
            return mesh.series(np.sum(mesh.to_real_space(G) ** 2, axis=-1).real, zone)

        return float(np.abs(bubble(zone) - (finer := bubble(fine))).max() / np.abs(finer).max())

    def singularity(self, state: LatticeState) -> str | None:
        """A pole of W, or one of the ladder of δM."""
        lattice = self.equations
        momenta = lattice.zone.k
        screening, impurity = map(np.asarray, _static_screening(lattice, state))
        q, r = np.unravel_index(np.argmin(screening / impurity), screening.shape)
        if screening[q, r] / impurity[r] < _AT_A_POLE:
            return f"there is a {_NAMES[r]} instability, where χ_{CHANNELS[r]} diverges at q = {in_pi(momenta[q])}"
        if state.M is None:
            return None
        own = jax.tree.map(np.asarray, _ladders(lattice, state))
        inverse = (
            np.eye(own.T.shape[-1]) + own.screening[:, :, None] - own.dressed[:, :, None] * own.bubble[..., None, :]
        )
        gaps = np.array([np.abs(np.linalg.eigvals(each)).min(axis=-1) for each in inverse])
        r, row, q = np.unravel_index(np.argmin(gaps), gaps.shape)
        if not gaps[r, row, q] < _AT_A_POLE:
            return None
        omega = f"ω = {2 * abs(row - gaps.shape[1] // 2)}πT"
        return f"the {_NAMES[r]} ladder has a pole there, so the vertex diverges at q = {in_pi(momenta[q])} and {omega}"

    def signs_of_another_solution(self, state: LatticeState) -> list[Finding]:
        """Much less correlated than the impurity, as the path from an impurity past its own instability can end."""
        lattice = self.equations
        if lattice.measured is None:
            return []
        change = lattice.zone.average(np.asarray(state.sigma))[lattice.grid.sigma.position()].imag
        own = np.asarray(lattice.measured.sigma)[lattice.grid.G.position()].imag
        if not (own < -1e-6 / float(lattice.beta) and own + change > _LESS_CORRELATED * own):
            return []
        reason = (
            "the local Im Σ(πT) is much smaller than the impurity's, although non-local fluctuations should add "
            "to it. This may be an unphysical solution; try start= from another scheme"
        )
        return [Finding(Concern.ANOTHER_SOLUTION, reason)]

    def distance(self, state: LatticeState, other: LatticeState) -> Any:
        """In natural units, so that a field that vanishes by symmetry has a scale."""
        units = self.equations.natural_units()
        first, second = (jax.tree.map(lambda leaf, unit: leaf / unit, each, units) for each in (state, other))
        return relative_distance(first, second, 1e-2)

    def settling(self, observables: Observables) -> np.ndarray:
        """Also the peak of the strongest static χ, which near an instability is the last to settle."""
        static = lowest(np.asarray(observables["susceptibility"])).real
        peak = strongest(static, self.equations.U)[1].max()
        return np.append(super().settling(observables), peak * float(self.equations.energy_unit))

    def mesh_settling(self, observables: Observables) -> np.ndarray:
        """The last three of `settling`, and Im Σ(πT) where it is largest and on average."""
        lattice = self.equations
        sigma = lowest(np.asarray(observables["self_energy"])).imag / float(lattice.energy_unit)
        return np.r_[self.settling(observables)[-3:], sigma.min(), sigma.mean()]

    def _foreign_impurity(self, observables: Observables) -> Iterator[Finding]:
        """The DMFT condition G₀ = ⟨1/(iν + δμ − ε_k − Σ₀)⟩ on this lattice, whether it was met at this L or at any."""
        lattice = self.equations
        if lattice.measured is None:
            return
        G, sigma = (np.asarray(observables[name]) for name in ("impurity_G", "impurity_self_energy"))
        offset = 1j * lattice.grid.sigma.nu(float(lattice.beta)) + float(lattice.dmu) - sigma
        hoppings, dimension = np.asarray(lattice.hoppings), len(lattice.zone.shape)
        zones = lattice.zone, lattice.zone.on((_FINE_L[dimension],) * dimension)
        local = (zone.average(1 / (offset - zone.dispersion(hoppings)[:, None])) for zone in zones)
        mismatch = min(np.abs(values - G).max() for values in local) / np.abs(G).max()
        own_density = 0.5 + (complex(lattice.measured.sigma_hartree) / (complex(lattice.U) or np.nan)).real
        if mismatch > _MISMATCH:
            reason = f"the impurity's G differs from this lattice's local G by {mismatch:.0%}"
            yield Finding(Concern.INACCURATE, f"{reason}; check the hoppings and the filling")
        elif lattice.density is not None and abs(float(lattice.density) - own_density) > _MISMATCH / 2:
            yield Finding(Concern.INACCURATE, f"the impurity's G belongs to another filling, n = {own_density:.4f}")
