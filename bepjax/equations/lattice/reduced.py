"""The lattice's equations with their ladders solved. They have the same solutions, and far fewer unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fixedpoint.traits import Costs
from ...matsubara.axes import pad_to
from ..base import Equations, Unknowns
from ..report import Observables
from .block import preconditioned, symmetrised
from .ladders import solved_M, solved_sums
from .map import hedin_difference, momenta_first, own_channel
from .state import LatticeState


class ReducedState(Unknowns):
    """`plain` lacks δλ and δM, which follow from it and from `crossed`, the local δΓ.

    δP would follow too. As an unknown it lets a step be kept from crossing the pole of W.
    """

    plain: LatticeState
    crossed: Any


def _plain(state: LatticeState) -> LatticeState:
    return dataclasses.replace(state, hedin=None, M=None)


class ReducedEquations(Equations):
    whole: Any  # the LatticeEquations

    fenced: ClassVar[bool] = True

    def __call__(self, state: ReducedState) -> ReducedState:
        whole = self.whole
        fields = whole.fields(state.plain)
        P, mean_M = whole.polarization_from_bubbles(fields), None
        if state.crossed is not None:
            kernels = whole.kernels(fields, state.crossed)
            hedin = hedin_difference(kernels)
            if whole.scheme == "mbe":
                mean_M, ladder = solved_sums(own_channel(kernels, whole.grid.M), whole.zone.weights)
                hedin += pad_to(ladder[:3], *hedin.shape[1:])
            P += whole.polarization_from_hedin(hedin, kernels)
            fields = fields._replace(hedin=hedin)
        # W follows the new P at once, which saves Krylov steps. In truth it gains the factor 1/(1 − z). This one has
        # the same slope at z = 0, where the solutions lie, but keeps the sign of W and has no pole.
        change = whole.grid.transfer.resampled(P - state.plain.P)
        z = fields.W * change
        fields = fields._replace(P=fields.P + change, W=fields.W * (z + jnp.sqrt(1 + z**2)))
        crossed = None if state.crossed is None else whole.crossed(fields, mean_M)
        return ReducedState(whole.without_vertices(state.plain, fields, P), crossed)

    def lowered(self, state: LatticeState) -> ReducedState:
        if state.hedin is None:
            return ReducedState(state, None)
        mean_M = None if state.M is None else self.whole.zone.average(state.M)
        return ReducedState(_plain(state), self.whole.crossed(self.whole.fields(state), mean_M))

    def lifted(self, state: ReducedState) -> LatticeState:
        if state.crossed is None:
            return state.plain
        whole = self.whole
        kernels = whole.kernels(whole.fields(state.plain), state.crossed)
        M = solved_M(own_channel(kernels, whole.grid.M)) if whole.scheme == "mbe" else None
        return dataclasses.replace(state.plain, hedin=momenta_first(hedin_difference(kernels, M)), M=M)

    def template(self) -> ReducedState:
        (rows, columns), whole = self.whole.grid.hedin.shape, self.whole.template()
        crossed = None if whole.hedin is None else np.broadcast_to(0j, (4, rows, columns, columns))
        return ReducedState(_plain(whole), crossed)

    def free_state(self) -> ReducedState:
        free = super().free_state()
        return ReducedState(self.whole.at_free_dmu(free.plain), free.crossed)

    def natural_units(self) -> ReducedState:
        units = self.whole.natural_units()
        return ReducedState(_plain(units), None if units.hedin is None else units.sigma)

    def expected_costs(self) -> Costs:
        return self.whole.expected_costs()

    def preconditioner(self, state: ReducedState) -> Callable[[ReducedState], ReducedState] | None:
        block, grid = self.whole.block, self.whole.grid
        return None if block is None else lambda v: ReducedState(v.plain, preconditioned(block, grid, v.crossed))

    def to_smooth(self, state: ReducedState) -> ReducedState:
        """Extrapolation would amplify what the preconditioner leaves alone."""
        return state if self.whole.block is None else ReducedState(state.plain, symmetrised(state.crossed))

    def admissible(self, state: ReducedState) -> Array:
        return self.whole.admissible(state.plain)

    def observables(self, state: ReducedState) -> Observables:
        return self.whole.observables(self.lifted(state))
