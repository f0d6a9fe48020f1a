"""The poles of the lattice's map, at which a path can end."""

from typing import cast

import jax
import numpy as np
from jax import Array

from ...brillouin.zone import in_pi
from ...fixedpoint.compiling import rarely_run
from ...matsubara.channels import CHANNEL_NAMES, CHANNELS
from .map import LatticeMap, OwnChannel, own_channel
from .state import LatticeState

_AT_A_POLE = 0.02
_AT_A_LADDERS_POLE = 0.05  # a path creeps towards such a pole, and is ended before it comes nearer
_BEFORE_A_LADDERS_POLE = 0.25  # how far it gets depends on rounding


def nearby_pole(equations: LatticeMap, state: LatticeState) -> str | None:
    """Describe the pole of W, or of the ladder of δM, that the state lies beside, if there is one."""
    momenta = equations.zone.k
    screening, impurity = map(np.asarray, _static_screening(equations, state))
    q, r = np.unravel_index(np.argmin(screening / impurity), screening.shape)
    if screening[q, r] / impurity[r] < _AT_A_POLE:
        return f"there is a {CHANNEL_NAMES[r]} instability, where χ_{CHANNELS[r]} diverges at q = {in_pi(momenta[q])}"
    return _ladders_pole(equations, state, _AT_A_LADDERS_POLE, "there")


def pole_ahead(equations: LatticeMap, state: LatticeState) -> str | None:
    return _ladders_pole(equations, state, _BEFORE_A_LADDERS_POLE, "not far ahead, it seems")


def _ladders_pole(equations: LatticeMap, state: LatticeState, limit: float, place: str) -> str | None:
    """Describe the pole of δM's ladder if the least eigenvalue of its denominator has fallen from 1 below `limit`."""
    if state.M is None:
        return None
    own = jax.tree.map(np.asarray, _own_channel(equations, state))
    inverse = np.eye(own.T.shape[-1]) + own.screening[:, :, None] - own.dressed[:, :, None] * own.bubble[..., None, :]
    gaps = np.array([np.abs(np.linalg.eigvals(each)).min(axis=-1) for each in inverse])
    r, row, q = np.unravel_index(np.argmin(gaps), gaps.shape)
    if not gaps[r, row, q] < limit:
        return None
    where = f"q = {in_pi(equations.zone.k[q])} and ω = {2 * abs(equations.grid.M.bosons.indices[row])}πT"
    return f"the {CHANNEL_NAMES[r]} ladder has a pole {place}, so the vertex diverges at {where}"


_static_screening = rarely_run(LatticeMap.static_screening)


@rarely_run
def _own_channel(equations: LatticeMap, state: LatticeState) -> OwnChannel:
    fields = equations.fields(state)
    crossed = equations.crossed(fields, equations.zone.average(cast(Array, state.M)))
    return own_channel(equations.kernels(fields, crossed), equations.grid.M)
