"""Ψ, the quantities that a scheme iterates."""

import math
from typing import ClassVar, NamedTuple

from jax import Array

from ...matsubara.grid import Grid
from ..base import Unknowns


class Iterated(NamedTuple):
    """Which vertices a boson-exchange scheme iterates, besides Σ and W."""

    hedin: bool
    M: bool


TRILEX, SBE, MBE = Iterated(False, False), Iterated(True, False), Iterated(True, True)


class State(Unknowns):
    """The iterated quantities. One that the scheme or the model lacks is None.

    sigma_hartree: Σ_H = U (n − ½), a scalar.
    sigma: Σ̃ = Σ − Σ_H over ν.
    W_tilde: W_r − U_r over (r, ω), r = c, m, s.
    hedin: λ_r over (r, ω, ν), r = c, m, s.
    M: M_r over (r, ω, ν, ν′), r = c, m, s, t.

    The fermionic axes of `hedin` and `M` are centred on −ω/2; `Problem.frequencies` lists them.

    >>> state = bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)).free_state()
    >>> state.W_tilde.shape, state.flatten().shape
    ((3, 25), (908,))
    """

    sigma_hartree: Array | None
    sigma: Array
    W_tilde: Array
    hedin: Array | None = None
    M: Array | None = None

    axes: ClassVar[dict[str, tuple[str, ...]]] = {
        "sigma": ("nu",),
        "W_tilde": ("r", "omega"),
        "hedin": ("r", "omega", "nu"),
        "M": ("r", "omega", "nu", "nu′"),
    }


def state_shapes(grid: Grid, iterated: Iterated) -> dict[str, tuple[int, ...] | None]:
    return {
        "sigma_hartree": None if grid.is_point else (),
        "sigma": (grid.sigma.size,),
        "W_tilde": (3, grid.W.size),
        "hedin": (3, *grid.hedin.shape) if iterated.hedin else None,
        "M": (4, *grid.M.cube_shape) if iterated.M else None,
    }


def state_size(grid: Grid, iterated: Iterated) -> int:
    return sum(math.prod(shape) for shape in state_shapes(grid, iterated).values() if shape is not None)
