"""Index tables of a flat state: its symmetries, and its reduced part.

These symmetries involve no complex conjugation, so solutions with complex W keep them.

Time reversal:  M_r(ω, ν, ν′) = M_r(ω, ν′, ν).
Crossing, r = c, m:  X(ω, ν, …) = X(−ω, ν + ω, …) for W, λ and M.
Crossing, r = s, t:  ν ↦ −ν − ω leaves λ_s and M_s unchanged and flips the sign of M_t.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...fixedpoint.subspaces import Sector, Subspace, invariant_under
from ...matsubara.axes import Plane, middle
from ...matsubara.grid import Grid
from .state import Iterated, state_shapes, state_size


def positions(grid: Grid, iterated: Iterated) -> dict[str, np.ndarray]:
    """Return where each entry of each field lies in the flat state."""
    tables, offset = {}, 0
    for name, shape in state_shapes(grid, iterated).items():
        if shape is not None:
            tables[name] = np.arange(offset, offset + np.prod(shape, dtype=int)).reshape(shape)
            offset += tables[name].size
    return tables


@lru_cache(maxsize=32)
def reversal(grid: Grid, iterated: Iterated) -> np.ndarray:
    """Map each entry to the one with all frequencies negated, which is physically its conjugate; or to −1 if unused."""
    partners = []
    for name, position in positions(grid, iterated).items():
        if name in ("hedin", "M"):
            plane = grid.hedin if name == "hedin" else grid.M
            m, k = plane.indices
            row, column, used = plane.slot(-m, -k - 1)
            if name == "hedin":
                position = np.where(used, position[:, row, column], -1)
            else:
                opposite = position[:, row[..., None], column[:, :, None], column[:, None, :]]
                position = np.where(plane.cube_in_use, opposite, -1)
        elif position.ndim:
            position = position[..., ::-1]
        partners.append(position.ravel())
    return np.concatenate(partners)


def reduced_entries(grid: Grid, iterated: Iterated) -> np.ndarray:
    """Return the entries within M's box, which are the rows and columns of the paper's reduced Jacobian."""
    bosons, fermions = grid.M.shape
    kept = {
        "sigma_hartree": lambda position: position,
        "sigma": lambda position: middle(position, min(fermions, grid.sigma.size)),
        "W_tilde": lambda position: middle(position, bosons),
        "hedin": lambda position: middle(position, bosons, fermions)[:, grid.M.in_use],
        "M": lambda position: position[:, grid.M.cube_in_use],
    }
    return np.concatenate([kept[name](position).ravel() for name, position in positions(grid, iterated).items()])


class _Symmetries(NamedTuple):
    """The symmetries as permutations of the flat state. Each leaves alone the fields that it does not name."""

    time_reversal: np.ndarray  # ν ↔ ν′ in M
    crossing: np.ndarray  # of W, λ and M in c and m, and of λ_s
    first_leg: np.ndarray  # ν ↦ −ν − ω in M_s and M_t
    second_leg: np.ndarray  # the same for ν′
    parity: np.ndarray  # −1 on M_t
    used: np.ndarray
    M: np.ndarray  # where M lies, with the channel as first axis


@lru_cache(maxsize=32)
def _symmetries(grid: Grid, iterated: Iterated) -> _Symmetries:
    at, size = positions(grid, iterated), state_size(grid, iterated)
    reversed_time, crossing, first, second = (np.arange(size) for _ in range(4))
    parity, used = np.ones(size), np.ones(size, bool)
    for name in set(at) & {"W_tilde", "hedin", "M"}:
        crossing[at[name][:2]] = at[name][:2, ::-1]
    if "hedin" in at:
        crossing[at["hedin"][2]] = np.take_along_axis(at["hedin"][2], _mirrored(grid.hedin), axis=1)
    M = at.get("M", np.zeros((4, 0), int))
    if "M" in at:
        column = _mirrored(grid.M)
        reversed_time[M] = M.swapaxes(2, 3)
        first[M[2:]] = np.take_along_axis(M[2:], column[None, :, :, None], axis=2)
        second[M[2:]] = np.take_along_axis(M[2:], column[None, :, None, :], axis=3)
        parity[M[3]], used[M] = -1, grid.M.cube_in_use
    return _Symmetries(reversed_time, crossing, first, second, parity, used, M)


def _mirrored(plane: Plane) -> np.ndarray:
    """Return the column of −ν − ω, for each point of a centred box."""
    m, k = plane.indices
    _, mirrored, inside = plane.slot(m, -k - m - 1)
    return np.where(inside, mirrored, np.arange(plane.fermions.size))


@lru_cache(maxsize=32)
def symmetric_subspace(grid: Grid, iterated: Iterated) -> Subspace:
    """Return the states that have every symmetry."""
    s = _symmetries(grid, iterated)
    legs = (s.first_leg, s.parity), (s.second_leg, s.parity)
    return invariant_under([*legs, (s.crossing, 1), (s.time_reversal, 1)], s.used)


@lru_cache(maxsize=32)
def sectors(grid: Grid, iterated: Iterated) -> list[Sector]:
    """Return four orthogonal subspaces. J maps each into itself and those before it, so each has its own eigenvalues.

    A crossed channel sees time reversal as crossing, so only their product has the same meaning in all channels.
    """
    s = _symmetries(grid, iterated)
    index = np.arange(len(s.used))
    in_M, in_pair_M = np.isin(index, s.M) & s.used, np.isin(index, s.M[2:]) & s.used
    product = np.where(in_pair_M, s.second_leg, s.crossing[s.time_reversal])
    right_first_leg = s.first_leg, s.parity
    odd_product = invariant_under([right_first_leg, (product, -s.parity)], s.used)
    found = [Sector(symmetric_subspace(grid, iterated)), Sector(odd_product)]
    if not iterated.M:
        return found
    both_odd = [right_first_leg, (s.second_leg, s.parity), (product, s.parity), (s.time_reversal, -1)]
    # No crossed channel feeds a first leg of the wrong parity. What is left of J is δM ↦ ½ δM Π Γ̃, for each row of M.
    wrong_first_leg = invariant_under([(s.first_leg, -s.parity)], in_pair_M)
    row = (wrong_first_leg.kept - s.M.min()) // grid.M.fermions.size
    return [*found, Sector(invariant_under(both_odd, in_M)), Sector(wrong_first_leg, row)]
