"""Where the vertices of an exactly solved model diverge."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..matsubara.axes import Plane, positive
from ..matsubara.channels import CHANNELS, bare
from ..models.impurities.solved import SolvedModel, T_and_bubble
from ..runtime import InputError, for_each_matrix, require_integer, require_plain, require_positive

_ZERO = 2e-4


class Divergence(NamedTuple):
    """A pole of M and Λ (kind "2PI"), or a zero of W and pole of λ ("SBE"). `omega` is the m of ω = 2mπT ≥ 0."""

    U: float
    kind: str
    channel: str
    omega: int


@eqx.filter_jit
def _distances(model: SolvedModel, plane: Plane) -> Array:
    """Return the numbers that vanish at a divergence: 1/|(1 + TΠ)⁻¹| for each r and ω ≥ 0, and then |W_r(0)/U_r|."""
    T, bubble = (array[:, plane.bosons.position() :] for array in T_and_bubble(model, plane))
    inverse = for_each_matrix(jnp.linalg.inv, jnp.eye(plane.fermions.size) + T * bubble[..., None, :])
    screening = 1 + model.W_tilde(0) / bare(jnp.where(model.U == 0, 1, model.U))
    distances = jnp.append(1 / jnp.linalg.norm(inverse, axis=(-2, -1)), jnp.abs(screening))
    return jnp.nan_to_num(distances)


def divergences(
    model: SolvedModel,
    U: tuple[float, float],
    *,
    max_omega: int = 5,
    frequencies: int = 32,
    step: float = 0.025,
) -> list[Divergence]:
    """Find where the vertices of `model` (an atom, discrete impurity or zero-point model) diverge at its δμ and β.

    U: the range (low, high) to search.
    max_omega: the largest bosonic index searched.
    frequencies: the size of the fermionic box.
    step: the spacing of the search in βU. Two divergences of one channel and ω need twice that to be told apart.

    Returns a list in rising order of `U`, each entry with `kind` ("2PI" or "SBE"), `channel` and `omega`.

    >>> print(f"{bj.divergences(bj.ZeroPoint(U=1.0), U=(9, 11))[0].U:.4f}")
    9.8696
    """
    require_plain("divergences", model, U)
    from scipy.optimize import minimize_scalar  # slow to import, and needed only here

    if not isinstance(model, SolvedModel) or not model.closed_form:
        raise InputError(
            "divergences are located for HubbardAtom, ZeroPoint and an impurity with up to six discrete levels, "
            "whose vertices are known at every U"
        )
    if np.shape(U) != (2,) or not np.isfinite(U).all() or not U[0] < U[1]:
        raise InputError(f"U must be a range (low, high), not {U!r}")
    require_integer("max_omega", max_omega, 0)
    require_integer("frequencies", frequencies, max_omega + 4)
    require_positive("step", step)
    plane = Plane.of(2 * max_omega + 1, frequencies + frequencies % 2) if model.has_box else Plane.of(1, 1)
    labels = [("2PI", channel, m) for channel in CHANNELS for m in positive(plane.bosons.indices).tolist()]
    labels += [("SBE", channel, 0) for channel in CHANNELS[:3]]

    def distances(value: float) -> np.ndarray:
        return np.asarray(_distances(model.replace(U=value), plane))

    spacing = step / float(model.beta)
    grid = np.arange(U[0] - spacing, U[1] + 2 * spacing, spacing)
    table = np.array([distances(value) for value in grid])
    before, here, after = table[:-2], table[1:-1], table[2:]
    # A zero makes a dip whose sides are at least as steep as it is deep.
    dips = (here <= before) & (here < after) & (here <= np.maximum(before, after) - here + _ZERO)
    found = []
    for row, column in np.argwhere(dips):
        bounds, options = (grid[row], grid[row + 2]), {"xatol": 1e-9}
        best = minimize_scalar(
            lambda u, c=column: distances(u)[c] ** 2, bounds=bounds, method="bounded", options=options
        )
        # Where the partition function vanishes, G itself diverges, which is no divergence of an irreducible vertex.
        if best.fun < _ZERO**2 and U[0] <= best.x <= U[1] and not model.replace(U=best.x).is_singular():
            found.append(Divergence(float(best.x), *labels[column]))
    return sorted(found)
