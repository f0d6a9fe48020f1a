"""The lattice's equations with their ladders solved. They have the same solutions, and far fewer unknowns."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fixedpoint.traits import ReducedMap
from ...matsubara.axes import pad_to
from ..base import Equations, Unknowns
from .ladders import solved_M, solved_sums
from .map import Kernels, hedin_difference, momenta_first, own_channel
from .meshes import VertexMesh, joined, on_the_lattice
from .preconditioner import preconditioned, symmetrised
from .state import LatticeState
from .whole import WholeEquations


class ReducedState(Unknowns):
    """The reduced unknowns. `plain` lacks δλ and δM, which follow from it and from `crossed`, the local δΓ.

    δP would follow too. As an unknown it lets a step be kept from crossing the pole of W.
    """

    plain: LatticeState
    crossed: Array | None


def _plain(state: LatticeState) -> LatticeState:
    return dataclasses.replace(state, hedin=None, M=None)


def following(W: Array, change: Array) -> Array:
    """Let W follow a change of P at once, which saves Krylov steps.

    With z = W δP the exact factor is 1/(1 − z). z + √(1 + z²) has the same slope at z = 0, where the solutions lie,
    but keeps the sign of W and has no pole.
    """
    z = W * change
    return W * (z + jnp.sqrt(1 + z**2))


class ReducedEquations(Equations[ReducedState], ReducedMap[ReducedState]):
    whole: WholeEquations

    allows_long_steps: ClassVar[bool] = True

    def __call__(self, state: ReducedState) -> ReducedState:
        whole = self.whole
        fields = whole.fields(state.plain)
        P, mean_M = whole.polarization_from_bubbles(fields), None
        if state.crossed is not None:
            kernels = whole.kernels(fields, state.crossed)
            hedins, means = map(list, zip(*map(self._solved, whole.meshes, kernels), strict=True))
            P += whole.polarization_from_hedin(hedins, kernels)
            fields, mean_M = fields._replace(hedins=hedins), joined(means, 1) if whole.iterated.M else None
        change = whole.grid.transfer.resampled(P - state.plain.P)
        fields = fields._replace(P=fields.P + change, W=following(fields.W, change))
        crossed = None if state.crossed is None else whole.crossed(fields, mean_M)
        return ReducedState(whole.without_vertices(state.plain, fields, P), crossed)

    def _solved(self, mesh: VertexMesh, kernels: Kernels) -> tuple[Array, Array | None]:
        """Return δλ and ⟨δM⟩ on one mesh."""
        hedin = hedin_difference(kernels)
        if not self.whole.iterated.M:
            return hedin, None
        mean_M, ladder = solved_sums(own_channel(kernels, self.whole.grid.M), mesh.zone.weights)
        return hedin + pad_to(ladder[:3], *hedin.shape[1:]), mean_M

    def lowered(self, state: LatticeState) -> ReducedState:
        if state.hedin is None:
            return ReducedState(state, None)
        return ReducedState(_plain(state), self.whole.crossed(self.whole.fields(state), self.whole.mean_M(state)))

    def lifted(self, state: ReducedState) -> LatticeState:
        if state.crossed is None:
            return state.plain
        whole = self.whole
        kernels = whole.kernels(whole.fields(state.plain), state.crossed)
        Ms = [solved_M(own_channel(each, whole.grid.M)) if whole.iterated.M else None for each in kernels]
        hedin = on_the_lattice(whole.meshes, list(map(momenta_first, map(hedin_difference, kernels, Ms))))
        M = on_the_lattice(whole.meshes, cast(list[Array], Ms)) if whole.iterated.M else None
        return dataclasses.replace(state.plain, hedin=hedin, M=M)

    def template(self) -> ReducedState:
        (rows, columns), whole = self.whole.grid.hedin.shape, self.whole.template()
        crossed = None if whole.hedin is None else cast(Array, np.broadcast_to(0j, (4, rows, columns, columns)))
        return ReducedState(_plain(whole), crossed)

    def free_state(self) -> ReducedState:
        free = super().free_state()
        return ReducedState(self.whole.at_free_dmu(free.plain), free.crossed)

    def natural_units(self) -> ReducedState:
        units = self.whole.natural_units()
        return ReducedState(_plain(units), None if units.hedin is None else units.sigma)

    def longest_krylov_space(self) -> int:
        return self.whole.longest_krylov_space()

    def preconditioner(self, state: ReducedState) -> Callable[[ReducedState], ReducedState] | None:
        if (inverse := self.whole.low_frequency_inverse) is None:
            return None
        return lambda v: ReducedState(v.plain, preconditioned(inverse, self.whole.grid, cast(Array, v.crossed)))

    def to_smooth(self, state: ReducedState) -> ReducedState:
        """Symmetrise δΓ, since extrapolation would amplify the asymmetric part that GMRES leaves unsolved."""
        if self.whole.low_frequency_inverse is None or state.crossed is None:
            return state
        return ReducedState(state.plain, symmetrised(state.crossed))

    def admissible(self, state: ReducedState) -> Array:
        return self.whole.admissible(state.plain)
