"""A lattice's solution between the points of its mesh."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..brillouin.interpolation import causal, static_susceptibility
from ..matsubara.axes import Axis, lowest
from ..matsubara.channels import in_the_channel
from ..models.base import Model
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..runtime import InputError, require_plain
from .cells.bands import causal_matrices, dyson, positive_part
from .cells.observables import at_the_lowest, level_of
from .observables import Observables


class AtMomenta(NamedTuple):
    """Σ and G over (the momenta…, ν), and χ over (r, the momenta…, ω). Several orbitals add the axes (a, b)."""

    self_energy: np.ndarray
    G: np.ndarray
    susceptibilities: np.ndarray

    def susceptibility(self, channel: str) -> np.ndarray:
        return in_the_channel(self.susceptibilities, channel)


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


def at_momenta(model: Model, observables: Observables, k: ArrayLike) -> AtMomenta:
    """Interpolate Σ and χ, and take G from Dyson's equation with the true ε_k."""
    require_plain("an interpolation between momenta", observables)
    lattice = require_a_lattice("an interpolation between momenta", model)
    k, zone = checked_momenta(lattice, k), lattice.zone
    if isinstance(lattice, Cell):
        return _of_a_cell(lattice, observables, k)
    sigma = causal(zone, np.asarray(observables["self_energy"]), k)
    bare = 1j * Axis.of(sigma).nu(float(lattice.beta)) + float(observables["dmu"]) - lattice.dispersion_at(k)[..., None]
    on_mesh = np.asarray(observables["susceptibility"])
    chi = np.stack([zone.interpolated(each, k) for each in on_mesh])
    chi[..., Axis.of(chi).position()] = [static_susceptibility(zone, each, k) for each in lowest(on_mesh).real]
    return AtMomenta(sigma, 1 / (bare - sigma), chi)


def _of_a_cell(lattice: Cell, observables: Observables, k: np.ndarray) -> AtMomenta:
    """The static χ is interpolated by its inverse, which is smooth at a sharp peak, unless χ nearly vanishes."""
    zone, (sigma, chi) = lattice.zone, (np.asarray(observables[name]) for name in ("self_energy", "susceptibility"))
    nu = Axis.of(sigma, -3).nu(float(lattice.beta))
    sigma, found = causal_matrices(zone, sigma, k, np.sign(nu)), np.stack([zone.interpolated(each, k) for each in chi])
    for static, own in zip(at_the_lowest(chi), at_the_lowest(found), strict=True):
        if (levels := np.linalg.eigvalsh(static)).min() > 1e-4 * levels.max():
            least = np.eye(lattice.orbitals) / (4 * levels.max())
            own[...] = np.linalg.inv(least + positive_part(zone.interpolated(np.linalg.inv(static), k) - least))
    matrices = sigma, dyson(lattice, 1j * nu + level_of(observables), sigma, k), found
    return AtMomenta(*(each[..., 0, 0] if lattice.orbitals == 1 else each for each in matrices))
