"""A lattice's solution between the points of its mesh."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..brillouin.interpolation import causal, static_susceptibility
from ..checks import InputError, require_plain
from ..matsubara.axes import Axis, lowest
from ..matsubara.channels import channel_index
from ..models.base import Model
from ..models.lattices.base import LatticeModel

if TYPE_CHECKING:
    from .solution import Solution


class AtMomenta(NamedTuple):
    """Σ and G over (the momenta…, ν), and χ over (r, the momenta…, ω)."""

    self_energy: np.ndarray
    G: np.ndarray
    susceptibilities: np.ndarray

    def susceptibility(self, channel: str) -> np.ndarray:
        return self.susceptibilities[channel_index(channel)]


def require_a_lattice(name: str, model: Model) -> LatticeModel:
    if not isinstance(model, LatticeModel):
        raise InputError(f"{name} needs a lattice, not {type(model).__name__}")
    return model


def checked_momenta(lattice: LatticeModel, k: ArrayLike) -> np.ndarray:
    require_plain("an interpolation between momenta", k)
    array, dimension = np.atleast_1d(k), len(lattice.shape)
    if array.dtype.kind not in "iuf" or array.shape[-1] != dimension or not np.isfinite(array).all():
        raise InputError(f"the last axis of k must hold the {dimension} real components of a momentum, and k is {k!r}")
    return array.astype(float)


def at_momenta(solution: "Solution", k: ArrayLike) -> AtMomenta:
    """Interpolate Σ and χ, and take G from Dyson's equation with the true ε_k."""
    require_plain("an interpolation between momenta", solution)
    lattice = require_a_lattice("an interpolation between momenta", solution.problem.model)
    k, zone = checked_momenta(lattice, k), lattice.zone
    sigma = causal(zone, np.asarray(solution.self_energy), k)
    bare = 1j * Axis.of(sigma).nu(float(lattice.beta)) + float(solution.dmu) - lattice.dispersion_at(k)[..., None]
    on_mesh = np.asarray(solution.observables["susceptibility"])
    chi = np.stack([zone.interpolated(each, k) for each in on_mesh])
    chi[..., Axis.of(chi).position()] = [static_susceptibility(zone, each, k) for each in lowest(on_mesh).real]
    return AtMomenta(sigma, 1 / (bare - sigma), chi)
