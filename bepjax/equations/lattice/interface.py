"""The map of the lattice as `Equations`."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import InputError, array_module
from ...fixedpoint.compiling import rarely_run
from ...fixedpoint.traits import Costs
from ...matsubara.axes import Axis, cut_or_padded
from ...matsubara.channels import bare
from ..base import Equations
from ..local import symmetry
from ..local.interface import local_template, thermal_energy
from ..local.resampling import resampled
from ..local.state import state_size
from ..report import Observables
from ..terms import dmu_shift_for
from .diagnostics import LatticeDiagnostics
from .map import LatticeMap
from .observables import lattice_observables
from .reduced import ReducedEquations
from .report import LatticeReport
from .state import LatticeState, shapes_at_one_momentum


class LatticeEquations(LatticeMap, Equations):
    fenced: ClassVar[bool] = True

    def expected_costs(self) -> Costs:
        """A long Krylov basis takes time to allocate, and only strong coupling needs one."""
        return Costs(krylov=32 if self.block is None else 160)

    @property
    def block(self) -> Array | None:
        return None if self.measured is None else self.measured.block

    @property
    def energy_unit(self) -> Any:
        """The largest of the |h_R| and T."""
        xp = array_module(self.hoppings, self.beta)
        return xp.maximum(xp.abs(xp.asarray(self.hoppings)).max(), thermal_energy(self.beta))

    def natural_units(self) -> LatticeState:
        energy = self.energy_unit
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
        return self.at_free_dmu(super().free_state())

    def at_free_dmu(self, free: LatticeState) -> LatticeState:
        if self.density is None or self.measured is not None:
            return free
        return dataclasses.replace(free, dmu_shift=_free_dmu_shift(self, free))

    def axes(self) -> dict[str, dict[str, Any]]:
        names, whole = ("kx", "ky", "kz"), [2 * np.pi * np.arange(L) / L for L in self.zone.shape]
        momenta: dict[str, Any] = {"irreducible_momenta": self.zone.k.T, "momenta": whole}
        return self.grid.frequencies(self.beta) | {
            key: dict(zip(names, axes, strict=False)) for key, axes in momenta.items()
        }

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

    def reduced(self) -> ReducedEquations:
        return ReducedEquations(self)

    def static_screening(self, state: LatticeState) -> tuple[Array, Array]:
        """1 − U_r P_r at ω = 0 over (q, r), and the impurity's."""
        fields, static = self.fields(state), self.grid.transfer.position()
        return (1 - bare(self.U) * fields.P[..., static]).real, (1 - bare(self.U) * fields.anchor.P[..., static]).real

    def admissible(self, state: LatticeState) -> Array:
        """No W has passed through its pole."""
        lattice, impurity = self.static_screening(state)
        return jnp.all(lattice * impurity > 0)

    def resampled(self, source: Equations, state: Any) -> LatticeState:
        whole = source.whole if isinstance(source, ReducedEquations) else source
        if not isinstance(whole, LatticeEquations) or (whole.measured is None) != (self.measured is None):
            raise InputError("only a lattice solution with the same kind of vertex can start this one")
        if len(whole.zone.shape) != len(self.zone.shape):
            raise InputError("a lattice in another number of dimensions cannot start this one")
        return _resampled(source, state, self)

    def complexified(self, state: LatticeState) -> LatticeState:
        return dataclasses.replace(state, P=state.P * (1 + 0.1j))

    def observables(self, state: LatticeState) -> Observables:
        return lattice_observables(self, state)

    def self_energy_on(self, state: LatticeState, size: int) -> Array:
        """Σ over the whole zone and `size` frequencies, with its tail beyond the box."""
        fields = self.fields(state)
        sigma = fields.anchor.sigma_hartree + state.sigma_hartree + Axis(size).resampled(fields.sigma)
        return sigma[self.zone.representative]

    @property
    def fixed_vertex(self) -> Any:
        return self.measured

    @property
    def diagnostics(self) -> LatticeDiagnostics:
        return LatticeDiagnostics(self)

    @property
    def report(self) -> LatticeReport:
        return LatticeReport(self)


@rarely_run
def _free_dmu_shift(equations: LatticeEquations, free: LatticeState) -> Array:
    assert equations.density is not None
    return dmu_shift_for(equations.density, equations.G0_inverse(free), equations.zone.average, equations.beta)


@rarely_run
def _resampled(source: Any, state: Any, target: LatticeEquations) -> LatticeState:
    """Fourier interpolation in the momenta. Frequencies keep their index, so another β should not be far."""
    if isinstance(source, ReducedEquations):
        source, state = source.whole, source.lifted(state)
    grid, free = target.grid, jax.tree.map(jnp.asarray, target.template())

    def moved(values: Array) -> Array:
        return (
            values if source.zone == target.zone else source.zone.series(source.zone.to_real_space(values), target.zone)
        )

    def vertex(known: Any, like: Any, used: np.ndarray) -> Any:
        return like if known is None or like is None else cut_or_padded(moved(known), like.shape[2:]) * used

    new = LatticeState(
        state.sigma_hartree,
        grid.sigma.resampled(moved(state.sigma)),
        grid.W.resampled(moved(state.P)),
        vertex(state.hedin, free.hedin, grid.hedin.in_use),
        vertex(state.M, free.M, grid.M.cube_in_use),
        None if target.density is None else source.chemical_potential(state) - target.dmu + 0j,
    )
    if state.impurity is not None:
        impurity = resampled(source.impurity_map(state), state.impurity, target.impurity_map(new), free.impurity)
        new = dataclasses.replace(new, impurity=impurity)
    # At a lower temperature, or between the old momenta, W may come too near its pole. There P is pulled back.
    screening, impurity_screening = target.static_screening(new)
    least = jnp.minimum(jnp.abs(source.static_screening(state)[0]).min(axis=0), 0.05)
    shortfall = jnp.where(impurity_screening > 0, jnp.maximum(least - screening, 0), 0)
    pulled_back = shortfall / bare(jnp.where(target.U == 0, 1, target.U))
    return dataclasses.replace(new, P=new.P.at[..., grid.W.position()].add(-pulled_back))
