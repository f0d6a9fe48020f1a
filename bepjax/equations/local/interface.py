"""The map of one site as `Equations`: on a frequency box, and on the zero-point model's single frequency."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import InputError, array_module
from ...fixedpoint.parts import Parts
from ...fixedpoint.subspaces import Sector, Subspace
from ...fixedpoint.traits import Costs
from ...matsubara.axes import middle
from ...matsubara.channels import bare
from ...matsubara.grid import Grid
from ..base import Equations
from ..report import Observables
from . import symmetry
from .diagnostics import ImpurityDiagnostics, PointDiagnostics
from .jacobian import jacobian_parts
from .map import LocalMap, inverted_bethe_salpeter
from .observables import full_vertex, local_observables
from .own_channel import OwnChannelInverse, own_channel_inverse
from .report import LocalReport
from .resampling import resampled
from .state import State, state_shapes
from .vertex import FixedVertex


def local_template(grid: Grid, scheme: str) -> State:
    """λ = 1 and everything else zero."""
    shapes = state_shapes(grid, scheme).items()
    fields: dict = {k: None if shape is None else np.broadcast_to(complex(k == "hedin"), shape) for k, shape in shapes}
    return State(**fields)


def thermal_energy(beta: Any) -> Any:
    return 1 / abs(array_module(beta).asarray(beta))


def local_units(like: State, energy: Any) -> State:
    """λ is a number, and all else an energy."""
    return jax.tree.map_with_path(lambda path, _: 1.0 if path[0].name == "hedin" else energy, like)


class LocalEquations(LocalMap, Equations):
    """What the two kinds below share."""

    symmetric: bool = eqx.field(static=True)  # whether the fixed vertex is known to have the exact symmetries

    def template(self) -> State:
        return local_template(self.grid, self.scheme)

    def expected_costs(self) -> Costs:
        return Costs(work=self.size + self.grid.W.size * self.grid.bubble.size)

    def natural_units(self) -> State:
        return local_units(self.template(), thermal_energy(self.beta))

    def axes(self) -> dict[str, dict[str, Any]]:
        return self.grid.frequencies(self.beta)

    def reduced_entries(self) -> np.ndarray:
        return symmetry.reduced_entries(self.grid, self.scheme)

    def _screening(self, W_tilde: Array) -> Array:
        """W_r / U_r over the frequencies of λ."""
        return 1 + middle(W_tilde, self.grid.hedin.bosons)[..., None] / bare(jnp.where(self.U == 0, 1, self.U), 2)

    def to_smooth(self, state: State) -> State:
        """With an exact vertex λ and M have poles. λ W/U and T have none."""
        if self.vertex.lambda_U is None or state.hedin is None:
            return state
        T = None if state.M is None else self.irreducible_vertices(state.M, self.extended(state))[1]
        return dataclasses.replace(state, hedin=state.hedin * self._screening(state.W_tilde), M=T)

    def from_smooth(self, smooth: State) -> State:
        if self.vertex.lambda_U is None or smooth.hedin is None:
            return smooth
        state = dataclasses.replace(smooth, hedin=smooth.hedin / self._screening(smooth.W_tilde))
        if smooth.M is None:
            return state
        return dataclasses.replace(state, M=inverted_bethe_salpeter(smooth.M, self.M_box_bubble(self.extended(state))))

    def resampled(self, source: Equations, state: State) -> State:
        source, state = source.at_fixed_dmu(state)
        if not isinstance(source, type(self)):
            raise InputError("solutions of the zero-point model, an impurity and a lattice cannot start each other")
        if (source.grid, source.scheme) == (self.grid, self.scheme):
            return state
        return resampled(source, state, self, self.free_state())

    def complexified(self, state: State) -> State:
        return dataclasses.replace(state, W_tilde=state.W_tilde * (1 + 0.1j))

    def observables(self, state: State) -> Observables:
        return local_observables(self, state)

    def full_vertex(self, state: State) -> Array:
        return full_vertex(self, state)

    @property
    def fixed_vertex(self) -> FixedVertex:
        return self.vertex

    @property
    def report(self) -> LocalReport:
        return LocalReport(self)


class ImpurityEquations(LocalEquations):
    """On a box of Matsubara frequencies."""

    def symmetric_subspace(self) -> Subspace | None:
        return symmetry.symmetric_subspace(self.grid, self.scheme) if self.symmetric else None

    def sectors(self) -> list[Sector] | None:
        return symmetry.sectors(self.grid, self.scheme) if self.symmetric else None

    def frequency_reversal(self) -> np.ndarray:
        return symmetry.reversal(self.grid, self.scheme)

    def jacobian_parts(self, state: State) -> Parts | None:
        """TRILEX has few unknowns, and none of that structure."""
        return None if state.hedin is None else jacobian_parts(self, state)

    def preconditioner(self, state: State) -> OwnChannelInverse | None:
        """An approximation of (1 − J)⁻¹ for Newton's method and for linear response."""
        if state.M is None:
            return None
        extended = self.extended(state)
        _, T = self.irreducible_vertices(state.M, extended)
        return own_channel_inverse(T - state.M, self.M_box_bubble(extended))

    @property
    def diagnostics(self) -> ImpurityDiagnostics:
        return ImpurityDiagnostics(self)


class PointEquations(LocalEquations):
    """On one frequency, where every sum is its one term."""

    @property
    def diagnostics(self) -> PointDiagnostics:
        return PointDiagnostics(self)
