"""How a state of the lattice is judged."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...matsubara.frequencies import axis, fermionic, middle
from .. import signs
from ..diagnostics import Concern, Diagnostics, Finding, relative_distance
from ..report import Observables
from .state import LatticeState
from .zone import zone_of

_FINE_L = 64  # stands for the infinite lattice of DMFT
_MISMATCH = 0.02
_LESS_CORRELATED = 0.75
_BOX_ERROR = 5e-3  # well below that of the s-wave approximation


class LatticeDiagnostics(Diagnostics):
    def box_findings(self, dmu: Any = None) -> list[Finding]:
        lattice = self.equations
        half_band = 4 * abs(float(lattice.t)) + 4 * abs(float(lattice.tp))
        scale = max(half_band, abs(float(lattice.U)) / 2) + abs(float(lattice.dmu if dmu is None else dmu))
        return [*signs.small_box(lattice.grid.sigma, float(lattice.beta), scale, "the edge of the band")]

    def findings(self, state: LatticeState, observables: Observables) -> list[Finding]:
        lattice, length = self.equations, float(observables["correlation_length"])
        beta, double_occupancy = float(lattice.beta), float(observables["double_occupancy"])
        sigma = np.asarray(observables["self_energy"]) - np.asarray(observables["sigma_hartree"])
        fitted = sigma.mean(axis=(0, 1))  # a given impurity brings its own tail
        if lattice.measured is not None:
            fitted = fitted - middle(np.asarray(lattice.measured.sigma), lattice.grid.sigma)
        local = fitted, np.asarray(observables["G"]).mean(axis=(0, 1))
        box = self.box_findings(observables["dmu"])
        found = [
            *signs.acausal(sigma, beta),
            *signs.not_positive(np.asarray(observables["susceptibility"])[..., lattice.grid.W // 2], beta),
            *signs.impossible_density(complex(observables["complex_density"])),
            *signs.impossible_double_occupancy(double_occupancy, float(observables["density"])),
            *(box or signs.short_tail(*local, float(lattice.U), beta, double_occupancy, _BOX_ERROR)),
            *self._foreign_impurity(observables),
        ]
        if length > (L := lattice.zone.L) / 4:
            reason = f"the magnetic correlation length {length:.2g} is near the size L = {L}; use a larger L"
            found.append(Finding(Concern.INACCURATE, reason))
        return found

    def signs_of_another_solution(self, state: LatticeState) -> list[Finding]:
        """Much less correlated than the impurity, as the path from an impurity past its own instability can end."""
        lattice = self.equations
        if lattice.measured is None:
            return []
        change = lattice.zone.average(np.asarray(state.sigma))[lattice.grid.sigma // 2].imag
        own = np.asarray(lattice.measured.sigma)[lattice.grid.G // 2].imag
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
        """Also the peak of the static χ_m, which near an instability is the last to settle."""
        peak = np.asarray(observables["susceptibility"])[1, ..., self.equations.grid.W // 2].real.max()
        return np.append(super().settling(observables), peak * float(self.equations.energy_unit))

    def _foreign_impurity(self, observables: Observables) -> Iterator[Finding]:
        """The DMFT condition G₀ = ⟨1/(iν + δμ − ε_k − Σ₀)⟩ on this lattice, whether it was met at this L or at any."""
        lattice = self.equations
        if lattice.measured is None:
            return
        G, sigma = (np.asarray(observables[name]) for name in ("impurity_G", "impurity_self_energy"))
        offset = 1j * fermionic(axis(lattice.grid.sigma), float(lattice.beta)) + float(lattice.dmu) - sigma
        zones, hoppings = (lattice.zone, zone_of(_FINE_L)), (float(lattice.t), float(lattice.tp))
        local = (zone.average(1 / (offset - zone.dispersion(*hoppings)[:, None])) for zone in zones)
        mismatch = min(np.abs(values - G).max() for values in local) / np.abs(G).max()
        own_density = 0.5 + (complex(lattice.measured.sigma_hartree) / (complex(lattice.U) or np.nan)).real
        if mismatch > _MISMATCH:
            reason = f"the impurity's G differs from this lattice's local G by {mismatch:.0%}"
            yield Finding(Concern.INACCURATE, f"{reason}; check t, tp and the filling")
        elif lattice.density is not None and abs(float(lattice.density) - own_density) > _MISMATCH / 2:
            yield Finding(Concern.INACCURATE, f"the impurity's G belongs to another filling, n = {own_density:.4f}")
