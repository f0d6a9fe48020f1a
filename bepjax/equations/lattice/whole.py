"""The map of the lattice on all of its unknowns, with what the results ask of it."""

import dataclasses
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import lowest
from ...runtime import Scalar, rarely_run
from ..base import Equations, relative_distance
from ..local import symmetry
from ..local.equations import local_template
from ..local.state import state_size
from ..terms import band_energy, dmu_shift_for
from ..view import View
from .impurity import ImpurityArrays
from .map import LatticeMap
from .poles import nearby_pole
from .state import LatticeState, shapes_at_one_momentum
from .view import lattice_view

_LESS_CORRELATED = 0.75  # of the impurity's Im Σ(πT)


class WholeEquations(LatticeMap, Equations[LatticeState]):
    low_frequency_inverse: Array | None = None  # set by `preconditioned`, at strong coupling

    direct_parameters: ClassVar[tuple[str, ...]] = ("U", "dmu", "switch")
    allows_long_steps: ClassVar[bool] = True

    def longest_krylov_space(self) -> int:
        """Ask for a long Krylov basis only at strong coupling, since it takes time to allocate."""
        return 32 if self.low_frequency_inverse is None else 160

    def natural_units(self) -> LatticeState:
        energy = band_energy(self.hoppings, self.beta)
        others = {"hedin": 1.0, "P": 1 / energy}
        return jax.tree.map_with_path(lambda path, _: others.get(path[-1].name, energy), self.template())

    def template(self) -> LatticeState:
        """Return the state that does not differ from the impurity."""
        shapes, zero = shapes_at_one_momentum(self.grid, self.iterated), cast(Array, np.zeros((), complex))
        return LatticeState(
            zero,
            **{name: cast(Array, np.broadcast_to(zero, (self.zone.size, *shape))) for name, shape in shapes.items()},
            dmu_shift=None if self.density is None else zero,
            impurity=local_template(self.grid, self.iterated) if self.given_impurity is None else None,
        )

    def free_state(self) -> LatticeState:
        return self.at_free_dmu(super().free_state())

    def at_free_dmu(self, free: LatticeState) -> LatticeState:
        if self.density is None or self.given_impurity is not None:
            return free
        return dataclasses.replace(free, dmu_shift=_free_dmu_shift(self, free))

    def _from_one_site(self, table: np.ndarray, shifted: bool) -> np.ndarray:
        """Spread a table over the entries of a site's state over those of the lattice's.

        If `shifted`, the table holds positions in the state, or −1, and these move along.
        """
        at = symmetry.positions(self.grid, self.iterated)
        parts: list[np.ndarray] = []

        def add(entries: np.ndarray, copies: int) -> None:
            own, starts = table[entries.ravel()], sum(map(len, parts)) + entries.size * np.arange(copies)[:, None]
            spread = np.where(own < 0, -1, own - entries.min() + starts) if shifted else np.tile(own, copies)
            parts.append(spread.ravel())

        for name, entries in at.items():
            add(entries, 1 if name == "sigma_hartree" else self.zone.size)
        if self.density is not None:
            add(at["sigma_hartree"], 1)
        if self.given_impurity is None:
            add(np.arange(len(table)), 1)
        return np.concatenate(parts)

    def frequency_reversal(self) -> np.ndarray:
        return self._from_one_site(symmetry.reversal(self.grid, self.iterated), shifted=True)

    def reduced_entries(self) -> np.ndarray:
        entries = np.arange(state_size(self.grid, self.iterated))
        local = np.isin(entries, symmetry.reduced_entries(self.grid, self.iterated))
        return np.flatnonzero(self._from_one_site(local, shifted=False))

    def admissible(self, state: LatticeState) -> Array:
        """Tell whether every W is still on the impurity's side of its pole."""
        lattice, impurity = self.static_screening(state)
        return jnp.all(lattice * impurity > 0)

    def view(self, state: LatticeState) -> View:
        return lattice_view(self, state)

    def distance(self, state: LatticeState, other: LatticeState) -> Scalar:
        """Compare in natural units, so that a field that vanishes by symmetry has a scale."""
        units = self.natural_units()
        first, second = (jax.tree.map(lambda leaf, unit: leaf / unit, each, units) for each in (state, other))
        return relative_distance(first, second, 1e-2)

    def nearby_pole(self, state: LatticeState, further: bool = False) -> str | None:
        return nearby_pole(self, state, further)

    def sign_of_another_solution(self, state: LatticeState) -> str | None:
        """Warn of a state much less correlated than its impurity, as paths from an unstable impurity can end."""
        if self.given_impurity is None:
            return None
        change = lowest(self.zone.average(np.asarray(state.sigma))).imag
        own = lowest(np.asarray(self.given_impurity.sigma)).imag
        if not (own < -1e-6 / float(self.beta) and own + change > _LESS_CORRELATED * own):
            return None
        return (
            "the local Im Σ(πT) is much smaller than the impurity's, although non-local fluctuations should add "
            "to it. This may be an unphysical solution; try start= from another scheme"
        )

    @property
    def fixed_vertex(self) -> ImpurityArrays | None:
        return self.given_impurity


@rarely_run
def _free_dmu_shift(equations: WholeEquations, free: LatticeState) -> Array:
    assert equations.density is not None
    return dmu_shift_for(equations.density, equations.G0_inverse(free), equations.zone.average, equations.beta)
