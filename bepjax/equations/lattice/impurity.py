"""The impurity from which the lattice's differences are taken."""

from jax import Array

from ...matsubara.axes import pad_to
from ...runtime import Module
from ..local.map import LocalMap
from ..local.state import State
from ..terms import crossed_exchange, crossed_M


class ImpurityArrays(Module):
    """The impurity's values, which carry the index 0 in the equations, on the long axes of the grid."""

    sigma_hartree: Array
    sigma: Array  # Σ̃ on G's axis
    G: Array
    P: Array  # (r, ω′)
    bubble_hedin: Array
    leg_hedin: Array  # (r, ω′, leg), r = c, m, s
    T: Array | None  # (r, ω, ν, ν′) on λ's box, r = c, m, s, t; TRILEX needs none
    M: Array | None  # it is only reported


def impurity_arrays(equations: LocalMap, state: State, P: Array | None = None) -> ImpurityArrays:
    """Read the arrays off a state of one site. T is that of a perturbative vertex, and so is P unless it is given."""
    grid, extended = equations.grid, equations.extended(state)
    assert state.sigma_hartree is not None
    T = None
    if state.hedin is not None:
        T = crossed_exchange(extended.leg_hedin, extended.W, equations.U, grid.hedin_crossings)
        if state.M is not None:
            T += pad_to(state.M, *T.shape[1:]) + crossed_M(state.M, grid.hedin_crossings)
        T *= grid.hedin.cube_in_use
    P = grid.transfer.resampled(extended.polarization) if P is None else P
    return ImpurityArrays(
        state.sigma_hartree, extended.sigma, extended.G, P, extended.bubble_hedin, extended.leg_hedin[:3], T, state.M
    )
