"""The map of the lattice as `Equations`."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import InputError, array_module
from ...fixedpoint.compiling import rarely_run
from ...fixedpoint.traits import Costs
from ...matsubara.frequencies import BARE, bare, cut_or_padded, middle, pad_to
from ...matsubara.grid import cube_in_use, in_use
from ...matsubara.tails import extend
from .. import signs
from ..base import Concern, Equations, Finding, Observables, pretty
from ..local import symmetry
from ..local.interface import frequency_axes, local_template, thermal_energy
from ..local.observables import at_lowest_frequencies
from ..local.resampling import resampled
from ..local.state import state_size
from ..terms import dmu_shift_for
from .map import LatticeMap, hedin_from_M, own_channel
from .matrices import inverse, product
from .observables import at_momentum, lattice_observables
from .state import LatticeState, shapes_at_one_momentum
from .zone import zone_of

_FINE_L = 64  # stands for the infinite lattice of DMFT
_MISMATCH = 0.02
_LESS_CORRELATED = 0.75
_BOX_ERROR = 5e-3  # well below that of the s-wave approximation
_observables = rarely_run(lattice_observables)


class OwnChannelInverse(eqx.Module):
    """Solves the part of (1 − J) X = R in which δM feeds itself, δλ and δP at its own q, r and ω."""

    inverse: Array | None
    bubble: Array

    def __call__(self, state: LatticeState) -> LatticeState:
        M, hedin = state.M, state.hedin
        if self.inverse is not None:
            M = product(self.inverse, M)
            hedin += hedin_from_M(self.bubble, M)
        P = state.P + pad_to(jnp.sum(hedin * self.bubble[:, :3], axis=-1), state.P.shape[-1])
        return dataclasses.replace(state, P=P, hedin=hedin, M=M)


class LatticeEquations(LatticeMap, Equations):
    columns: ClassVar[dict[str, str]] = {
        "Σ̃(antinode, πT)": "sigma_antinode",
        "χ_m(π, π)": "chi_m_pi_pi",
        "⟨n↑n↓⟩": "double_occupancy",
    }
    fenced: ClassVar[bool] = True

    def expected_costs(self) -> Costs:
        return Costs(krylov=48)  # more is rarely used, and a long basis takes time to allocate

    def natural_units(self) -> LatticeState:
        """Energies are measured in the largest of |t|, |t′| and T."""
        xp = array_module(self.t, self.tp, self.beta)
        energy = xp.maximum(xp.maximum(xp.abs(self.t), xp.abs(self.tp)), thermal_energy(self.beta))
        others = {"hedin": 1.0, "P": 1 / energy}
        return jax.tree.map_with_path(lambda path, _: others.get(path[-1].name, energy), self.template())

    def template(self) -> LatticeState:
        """No difference from the impurity."""
        shapes, zero = shapes_at_one_momentum(self.grid, self.scheme), np.zeros((), complex)
        return LatticeState(
            zero,
            **{name: np.broadcast_to(zero, (self.zone.size, *shape)) for name, shape in shapes.items()},
            dmu_shift=None if self.density is None else zero,
            impurity=local_template(self.grid, self.scheme) if self.measured is None else None,
        )

    def free_state(self) -> LatticeState:
        free = super().free_state()
        if self.density is None or self.measured is not None:
            return free
        return dataclasses.replace(free, dmu_shift=_free_dmu_shift(self, free))

    def axes(self) -> dict[str, dict[str, Any]]:
        kx, ky = 2 * np.pi * np.array(self.zone.points) / self.zone.L
        return frequency_axes(self.grid, self.beta) | {"irreducible_momenta": {"kx": kx, "ky": ky}}

    def _from_one_site(self, table: np.ndarray, shifted: bool) -> np.ndarray:
        """A table over a local state's entries, spread over this one's. If `shifted` it holds positions, or −1."""
        at = symmetry.positions(self.grid, self.scheme)
        parts: list[np.ndarray] = []

        def add(entries: np.ndarray, copies: int) -> None:
            own, starts = table[entries.ravel()], sum(map(len, parts)) + entries.size * np.arange(copies)[:, None]
            spread = np.where(own < 0, -1, own - entries.min() + starts) if shifted else np.tile(own, copies)
            parts.append(spread.ravel())

        for name, entries in at.items():
            add(entries, 1 if name == "sigma_hartree" else self.zone.size)
        if self.density is not None:
            add(at["sigma_hartree"], 1)
        if self.measured is None:
            add(np.arange(len(table)), 1)
        return np.concatenate(parts)

    def frequency_reversal(self) -> np.ndarray:
        return self._from_one_site(symmetry.reversal(self.grid, self.scheme), shifted=True)

    def reduced_entries(self) -> np.ndarray:
        local = np.isin(np.arange(state_size(self.grid, self.scheme)), symmetry.reduced_entries(self.grid, self.scheme))
        return np.flatnonzero(self._from_one_site(local, shifted=False))

    def preconditioner(self, state: LatticeState) -> OwnChannelInverse | None:
        if state.hedin is None:
            return None
        kernels = self.kernels(state, self.fields(state))
        if state.M is None:
            return OwnChannelInverse(None, kernels.bubble)
        own = own_channel(kernels, self.grid.M)
        block = own.dressed * own.bubble[..., None, :] - own.screening
        return OwnChannelInverse(inverse(jnp.eye(self.grid.M[1]) - block), kernels.bubble)

    def _static_screening(self, state: LatticeState) -> tuple[Array, Array]:
        """1 − U_r P_r at ω = 0 over (q, r), and the impurity's."""
        fields, static = self.fields(state), self.grid.transfer // 2
        return (1 - bare(self.U) * fields.P[..., static]).real, (1 - bare(self.U) * fields.anchor.P[..., static]).real

    def admissible(self, state: LatticeState) -> Array:
        """No W has passed through its pole."""
        lattice, impurity = self._static_screening(state)
        return jnp.all(lattice * impurity > 0)

    def resampled(self, source: Equations, state: Any) -> LatticeState:
        if not isinstance(source, LatticeEquations) or (source.measured is None) != (self.measured is None):
            raise InputError("only a lattice solution with the same kind of vertex can start this one")
        return _resampled(source, state, self)

    def complexified(self, state: LatticeState) -> LatticeState:
        return dataclasses.replace(state, P=state.P * (1 + 0.1j))

    def observables(self, state: LatticeState) -> Observables:
        return lattice_observables(self, state)

    @property
    def fixed_vertex(self) -> Any:
        return self.measured

    def box_findings(self, dmu: Any = None) -> list[Finding]:
        half_band = 4 * abs(float(self.t)) + 4 * abs(float(self.tp))
        scale = max(half_band, abs(float(self.U)) / 2) + abs(float(self.dmu if dmu is None else dmu))
        return [*signs.small_box(self.grid.sigma, float(self.beta), scale, "the edge of the band")]

    def findings(self, state: LatticeState, observables: Observables) -> list[Finding]:
        beta, L, length = float(self.beta), self.zone.L, float(observables["correlation_length"])
        sigma = np.asarray(observables["self_energy"]) - np.asarray(observables["sigma_hartree"])
        fitted = sigma.mean(axis=(0, 1))  # a given impurity brings its own tail
        if self.measured is not None:
            fitted = fitted - middle(np.asarray(self.measured.sigma), self.grid.sigma)
        local = fitted, np.asarray(observables["G"]).mean(axis=(0, 1))
        box = self.box_findings(observables["dmu"])
        found = [
            *signs.acausal(sigma, beta),
            *signs.not_positive(np.asarray(observables["susceptibility"])[..., self.grid.W // 2], beta),
            *signs.impossible_density(complex(observables["complex_density"])),
            *signs.impossible_double_occupancy(float(observables["double_occupancy"]), float(observables["density"])),
            *(box or signs.short_tail(*local, float(self.U), beta, float(observables["double_occupancy"]), _BOX_ERROR)),
            *self._foreign_impurity(observables),
        ]
        if self.astray(state):
            reason = (
                "the local Im Σ(πT) is much smaller than the impurity's, although non-local fluctuations should add "
                "to it. This may be an unphysical solution; try start= from another scheme"
            )
            found.append(Finding(Concern.ANOTHER_SOLUTION, reason))
        if length > L / 4:
            reason = f"the magnetic correlation length {length:.2g} is near the size L = {L}; use a larger L"
            found.append(Finding(Concern.INACCURATE, reason))
        return found

    def astray(self, state: LatticeState) -> bool:
        """Much less correlated than the impurity, as the path from an impurity past its own instability can end."""
        if self.measured is None:
            return False
        change = self.zone.average(np.asarray(state.sigma))[self.grid.sigma // 2].imag
        own = np.asarray(self.measured.sigma)[self.grid.G // 2].imag
        return bool(own < -1e-6 / float(self.beta) and own + change > _LESS_CORRELATED * own)

    def settling(self, observables: Observables) -> np.ndarray:
        """Also the peak of the static χ_m, which near an instability is the last to settle."""
        peak = np.asarray(observables["susceptibility"])[1, ..., self.grid.W // 2].real.max()
        return np.append(super().settling(observables), peak)

    def _foreign_impurity(self, observables: Observables) -> Iterator[Finding]:
        """The DMFT condition G₀ = ⟨1/(iν + δμ − ε_k − Σ₀)⟩ on this lattice, whether it was met at this L or at any."""
        if self.measured is None:
            return
        G, sigma = (np.asarray(observables[name]) for name in ("impurity_G", "impurity_self_energy"))
        offset = 1j * np.asarray(self.axes()["sigma"]["nu"]) + float(self.dmu) - sigma
        zones = self.zone, zone_of(_FINE_L)
        local = (z.average(1 / (offset - z.dispersion(float(self.t), float(self.tp))[:, None])) for z in zones)
        mismatch = min(np.abs(values - G).max() for values in local) / np.abs(G).max()
        own_density = 0.5 + (complex(self.measured.sigma_hartree) / (complex(self.U) or np.nan)).real
        if mismatch > _MISMATCH:
            reason = (
                f"the impurity's G differs from this lattice's local G by {mismatch:.0%}; check t, tp and the filling"
            )
            yield Finding(Concern.INACCURATE, reason)
        elif self.density is not None and abs(float(self.density) - own_density) > _MISMATCH / 2:
            yield Finding(Concern.INACCURATE, f"the impurity's G belongs to another filling, n = {own_density:.4f}")

    def lowest_frequency_values(self, state: LatticeState, omega: int = 0) -> dict[str, Any]:
        return self._local_parts(_observables(self, state), omega)

    def _local_parts(self, observables: Observables, omega: int) -> dict[str, Any]:
        values = jax.tree.map(np.asarray, observables)
        sigma = values["self_energy"].mean(axis=(0, 1)) - values["sigma_hartree"]
        W_tilde = (BARE[:, None] * complex(self.U)) ** 2 * values["susceptibility"].mean(axis=(1, 2))
        hedin = values["local_hedin"][:, None, None]
        return at_lowest_frequencies(values["sigma_hartree"], sigma, W_tilde, hedin, values.get("local_M"), omega)

    def summary(self, state: LatticeState, observables: Observables) -> dict[str, Any]:
        """The local parts, Σ̃(πT) at the antinode (π, 0) and the node (π/2, π/2), and the static χ_m at (π, π)."""
        sigma = np.asarray(observables["self_energy"])[..., self.grid.sigma // 2] - complex(
            observables["sigma_hartree"]
        )
        half, numbers = self.zone.L // 2, ("density", "double_occupancy", "dmu", "energy", "correlation_length")
        return self._local_parts(observables, 0) | {
            **{name: observables[name].item() for name in numbers},
            "sigma_antinode": complex(sigma[half, 0]),
            "sigma_node": at_momentum(sigma, np.pi / 2, np.pi / 2),
            "chi_m_pi_pi": float(np.asarray(observables["susceptibility"])[1, half, half, self.grid.W // 2].real),
        }

    def describe(self, summary: dict[str, Any]) -> list[str]:
        templates = (
            "Σ̃(πT): antinode {sigma_antinode}, node {sigma_node}, local {sigma}",
            "χ_m(π, π) = {chi_m_pi_pi}, correlation length {correlation_length}",
            "n = {density}, δμ = {dmu}, Σ_H = {sigma_hartree}, ⟨n↑n↓⟩ = {double_occupancy}, energy {energy}",
        )
        numbers = {name: pretty(value) for name, value in summary.items() if not isinstance(value, dict)}
        return [template.format(**numbers) for template in templates]


@rarely_run
def _free_dmu_shift(equations: LatticeEquations, free: LatticeState) -> Array:
    assert equations.density is not None
    return dmu_shift_for(equations.density, equations.G0_inverse(free), equations.zone.average, equations.beta)


@rarely_run
def _resampled(source: LatticeEquations, state: LatticeState, target: LatticeEquations) -> LatticeState:
    """Fourier interpolation in the momenta. Frequencies keep their index, so another β should not be far."""
    grid, free = target.grid, jax.tree.map(jnp.asarray, target.template())

    def moved(values: Array) -> Array:
        return (
            values if source.zone == target.zone else source.zone.series(source.zone.to_real_space(values), target.zone)
        )

    def vertex(known: Any, like: Any, used: np.ndarray) -> Any:
        return like if known is None or like is None else cut_or_padded(moved(known), like.shape[2:]) * used

    new = LatticeState(
        state.sigma_hartree,
        extend(moved(state.sigma), grid.sigma),
        extend(moved(state.P), grid.W),
        vertex(state.hedin, free.hedin, in_use(grid.hedin)),
        vertex(state.M, free.M, cube_in_use(grid.M)),
        None if target.density is None else source.chemical_potential(state) - target.dmu + 0j,
    )
    if state.impurity is not None:
        impurity = resampled(source.impurity_map(state), state.impurity, target.impurity_map(new), free.impurity)
        new = dataclasses.replace(new, impurity=impurity)
    # At a lower temperature, or between the old momenta, W may have passed its pole. There P is pulled back.
    screening, impurity_screening = target._static_screening(new)
    shortfall = jnp.where((screening < 0) & (impurity_screening > 0), 0.05 - screening, 0)
    pulled_back = shortfall / bare(jnp.where(target.U == 0, 1, target.U))
    return dataclasses.replace(new, P=new.P.at[..., grid.W // 2].add(-pulled_back))
