"""The poles of the lattice's map, at which a path can end."""

import jax
import numpy as np

from ...brillouin.zone import in_pi
from ...matsubara.axes import Axis
from ...matsubara.channels import CHANNEL_NAMES, CHANNELS
from ...runtime import rarely_run
from .map import LatticeMap, OwnChannel, own_channel
from .meshes import VertexMesh
from .state import LatticeState

_AT_A_POLE = 0.02
_AT_A_LADDERS_POLE = 0.05  # a path creeps towards such a pole, and is ended before it comes nearer
_BEFORE_A_LADDERS_POLE = 0.25  # how far it gets depends on rounding


def nearby_pole(equations: LatticeMap, state: LatticeState, further: bool) -> str | None:
    """Describe the pole of W, or of the ladder of δM, that the state lies beside, if there is one."""
    momenta = equations.zone.k
    screening, impurity = map(np.asarray, _static_screening(equations, state))
    q, r = np.unravel_index(np.argmin(screening / impurity), screening.shape)
    if screening[q, r] / impurity[r] < _AT_A_POLE:
        return f"there is a {CHANNEL_NAMES[r]} instability, where χ_{CHANNELS[r]} diverges at q = {in_pi(momenta[q])}"
    if state.M is None:
        return None
    ladders = jax.tree.map(np.asarray, _own_channels(equations, state))
    gap, channel, m, k = min(map(_least_gap, equations.meshes, ladders), key=lambda found: found[0])
    if not gap < (_BEFORE_A_LADDERS_POLE if further else _AT_A_LADDERS_POLE):
        return None
    place, where = "not far ahead, it seems" if further else "there", f"q = {in_pi(k)} and ω = {2 * m}πT"
    return f"the {CHANNEL_NAMES[channel]} ladder has a pole {place}, so the vertex diverges at {where}"


def _least_gap(mesh: VertexMesh, own: OwnChannel) -> tuple[float, int, int, np.ndarray]:
    """Return the least eigenvalue of a denominator on this mesh, and its channel, |m| and q."""
    inverse = np.eye(own.T.shape[-1]) + own.screening[:, :, None] - own.dressed[:, :, None] * own.bubble[..., None, :]
    m = Axis.of(own.T, 1).indices
    gaps = np.array([np.abs(np.linalg.eigvals(each[mesh.holds(m)])).min(axis=-1) for each in inverse])
    if not gaps.size:
        return np.inf, 0, 0, mesh.zone.k[0]
    r, row, q = np.unravel_index(np.argmin(gaps), gaps.shape)
    return gaps[r, row, q], int(r), abs(m[mesh.holds(m)][row]), mesh.zone.k[q]


_static_screening = rarely_run(LatticeMap.static_screening)


@rarely_run
def _own_channels(equations: LatticeMap, state: LatticeState) -> list[OwnChannel]:
    fields = equations.fields(state)
    kernels = equations.kernels(fields, equations.crossed(fields, equations.mean_M(state)))
    return [own_channel(each, equations.grid.M) for each in kernels]
