"""The map of the lattice, with the shortcuts that the solver takes."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import cut_or_padded
from ...matsubara.channels import bare
from ...runtime import InputError, PyTree, cached, constant, if_readable, rarely_run
from ..base import Equations, Unknowns
from ..local.resampling import resampled
from .preconditioner import is_strongly_coupled, low_frequency_inverse, on_the_low_frequencies
from .reduced import ReducedEquations
from .state import LatticeState
from .whole import WholeEquations


class LatticeEquations(WholeEquations):
    def preconditioned(self) -> Self:
        """Under jit the strength of the coupling is unknown, so the preconditioner is always built."""
        if self.given_impurity is None or not self.iterated.hedin or if_readable(is_strongly_coupled, self) is False:
            return self
        return self.with_fields(low_frequency_inverse=self._low_frequency_inverse)

    @cached
    def _low_frequency_inverse(self) -> Array:
        """The preconditioner for strong coupling. It has no derivative."""
        return low_frequency_inverse(on_the_low_frequencies(constant(self)).reduced())

    def reduced(self) -> ReducedEquations:
        return ReducedEquations(self)

    def resampled(self, source: Equations, state: Unknowns) -> LatticeState:
        whole = source.whole if isinstance(source, ReducedEquations) else source
        if not isinstance(whole, LatticeEquations) or (whole.given_impurity is None) != (self.given_impurity is None):
            raise InputError(
                "only a lattice solution of trilex, sbe or mbe with the same kind of vertex can start this one"
            )
        if len(whole.zone.shape) != len(self.zone.shape):
            raise InputError("a lattice in another number of dimensions cannot start this one")
        return _resampled_from_either(source, state, self)


@rarely_run
def _resampled_from_either(
    source: LatticeEquations | ReducedEquations, state: PyTree, target: LatticeEquations
) -> LatticeState:
    if isinstance(source, ReducedEquations):
        return _resampled(source.whole, source.lifted(state), target)
    return _resampled(source, state, target)


def _resampled(source: WholeEquations, state: LatticeState, target: LatticeEquations) -> LatticeState:
    """Interpolate in the momenta by Fourier series. Frequencies keep their index, so another β should not be far."""
    grid, free = target.grid, jax.tree.map(jnp.asarray, target.template())

    def moved(values: Array) -> Array:
        if source.zone == target.zone:
            return values
        return source.zone.series(source.zone.to_real_space(values), target.zone)

    def vertex(known: Array | None, like: Array | None, used: np.ndarray) -> Array | None:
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
