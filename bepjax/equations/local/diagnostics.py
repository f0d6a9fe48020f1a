"""How a state of one site is judged."""

from typing import Any

import jax
import numpy as np

from ...checks import array_module
from ...matsubara.axes import lowest
from .. import signs
from ..diagnostics import Concern, Diagnostics, Finding, Identity, relative_distance
from ..report import Observables
from .identities import pauli_violation, ward_violation
from .state import State

# In SBE a violation is about as large as the error of the state. In the other schemes it can be a tenth of that.
_TOLERATED = {"trilex": 3e-4, "sbe": 1e-3, "mbe": 3e-4}


class LocalDiagnostics(Diagnostics):
    def distance(self, state: State, other: State) -> Any:
        """Σ counts whole, since Σ_H alone vanishes at half filling."""
        xp = array_module(state, other)
        states = (jax.tree.map(xp.asarray, s) for s in (state, other))
        parts = [(s.sigma + (0 if s.sigma_hartree is None else s.sigma_hartree), s.W_tilde, s.M) for s in states]
        energies = relative_distance(parts[0], parts[1], 1e-3 / abs(xp.asarray(self.equations.beta)))
        return energies if state.hedin is None else xp.maximum(energies, relative_distance(state.hedin, other.hedin, 1))


class ImpurityDiagnostics(LocalDiagnostics):
    def box_findings(self, dmu: Any = None) -> list[Finding]:
        site = self.equations
        scale = abs(complex(site.U)) / 2 + abs(complex(site.dmu if dmu is None else dmu))
        return [*signs.small_box(site.grid.sigma.size, complex(site.beta).real, scale, "|U|/2 + |δμ|")]

    def findings(self, state: State, observables: Observables) -> list[Finding]:
        site, box = self.equations, self.box_findings(observables["dmu"])
        sigma, G = np.asarray(state.sigma), np.asarray(observables["G"])
        U, beta = complex(site.U).real, complex(site.beta).real
        if not box and site.vertex.outer_sigma is None:  # measured data bring their own tail
            box += signs.short_tail(sigma, G, U, beta, float(observables["double_occupancy"]))
        return [
            *signs.acausal(sigma, beta),
            *signs.not_positive(lowest(np.asarray(observables["susceptibility"])), beta),
            *signs.impossible_density(complex(observables["complex_density"])),
            *signs.impossible_double_occupancy(float(observables["double_occupancy"]), float(observables["density"])),
            *box,
        ]

    def identities(self, state: State, observables: Observables) -> list[Identity]:
        """They hold without a bath."""
        site = self.equations
        isolated = 1j * site.grid.G.nu(complex(site.beta)) + complex(site.dmu)
        hedin = site.vertex.hedin if state.hedin is None else state.hedin
        if hedin is None or not np.allclose(site.G0_inverse, isolated, rtol=1e-9, atol=0):
            return []
        return [
            Identity("the Ward identities", ward_violation(site, hedin, observables), _TOLERATED[site.scheme]),
            Identity("Pauli's principle", pauli_violation(site, observables), _TOLERATED[site.scheme]),
        ]


class PointDiagnostics(LocalDiagnostics):
    def findings(self, state: State, observables: Observables) -> list[Finding]:
        imaginary = np.asarray(state.sigma)[0].imag
        wrong = imaginary * complex(self.equations.U).real * complex(self.equations.dmu).imag > 1e-9
        return [Finding(Concern.UNPHYSICAL, f"Im Σ = {imaginary:+.4g} has the sign of U Im δμ")] if wrong else []

    def identities(self, state: State, observables: Observables) -> list[Identity]:
        return [Identity("Pauli's principle", pauli_violation(self.equations, observables), 1e-5)]
