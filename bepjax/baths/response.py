"""How DMFT's solution follows the lattice's parameters θ, by the implicit function theorem.

The bath b minimises |r|², where r = (Δ_b − Δ_lattice)/√ν. So Aᵀr = 0 with A = ∂Δ_b/∂b/√ν, and one more equation sets
δμ. Their linearisation, Aᵀdr + dAᵀr = 0, gives db/dθ without another run of the loop.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from ..runtime import one_blas_thread
from .exact import ExactSolution
from .fit import INDICES, hybridisation_slopes
from .loop import in_the_gap, self_energy
from .medium import Medium, Sites
from .slopes import STEP, as_site, as_vector

# At a high T some changes of the bath hardly alter Δ. A spring holds those whose effect is below this relative size.
_SPRING = 1e-5
_SMALLEST_SLOPE = 1e-6  # of the density in δμ/(πT + width), that a difference can resolve


class _Terms(NamedTuple):
    """The terms of the equations, or their derivatives."""

    misfit: np.ndarray  # r, as real and imaginary parts
    A: np.ndarray
    densities: np.ndarray  # the lattice's
    excess: np.ndarray  # the density less the one that is held, or else δμ less the lattice's


def as_vectors(sites: Sites) -> np.ndarray:
    return np.array([*map(as_vector, sites)])


class Response:
    """The equations of DMFT, linearised at `sites`. They solve them for `medium` to first order around `anchor`."""

    @one_blas_thread()
    def __init__(self, medium: Medium, sites: Sites, anchor: Sites) -> None:
        self._medium, self._sites, self._scale = medium, sites, medium.scale
        self._sigma = np.array([self_energy(ExactSolution(each, truncated_like=each)) for each in sites])
        self._terms = terms = _terms(medium, sites, self._sigma)

        # The unknowns are δμ and the singular vectors of each bath's A, in which small and large effects do not mix.
        blocks = (np.hsplit(rows, len(sites))[kind] for kind, rows in enumerate(np.vsplit(terms.A, len(sites))))
        _, sizes, vectors = np.linalg.svd([*blocks], full_matrices=False)
        self._modes = modes = block_diag(*vectors)
        self._unknowns = np.zeros((1 + len(modes), *(centre := as_vectors(sites)).shape))
        self._unknowns[0, :, 1], self._unknowns[1:, :, 3:] = 1, modes.reshape(len(modes), len(sites), -1)
        moved = (tuple(map(as_site, centre + STEP * self._scale * unknown)) for unknown in self._unknowns)
        columns = [self._difference(medium, each, STEP * self._scale) for each in moved]
        self._by_unknown = _Terms(*map(np.array, zip(*columns, strict=True)))
        largest = np.where(sizes[:, 0] > 0, sizes[:, 0], 1)
        self._spring = np.diag([0, *np.repeat(_SPRING * largest, sizes.shape[1]) ** 2])

        # dAᵀr is sensitive to the r that the solution has. Newton's method finds that r in the linearised equations.
        stretch = self._spring @ np.tensordot(self._unknowns, centre - as_vectors(anchor), 2)
        residual = np.append(0, modes @ (terms.misfit @ terms.A)) + stretch
        self._misfit = 0 * terms.misfit
        for _ in range(3):
            step = -np.linalg.solve(self._jacobian()[1:, 1:], residual[1:])
            self._misfit = terms.misfit + step @ self._by_unknown.misfit[1:]

    @one_blas_thread()
    def towards(self, other: Medium, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of the sites' vectors and of the densities in θ. `other` lies at θ + `step`."""
        sites = other.moved_here(self._sites)
        direct = self._difference(other, sites, step)
        jacobian, source = self._jacobian(), self._linearised(direct)
        if other.density == self._medium.density and in_the_gap(self._medium, self._sites, self._sigma):
            jacobian[0], source[0] = np.eye(len(source))[0], 0  # there the loop leaves δμ as it is
        change = -np.linalg.solve(jacobian, source)
        if other.density != self._medium.density and abs(change[0]) * _SMALLEST_SLOPE > self._scale:
            change *= np.nan
        of_sites = (as_vectors(sites) - as_vectors(self._sites)) / step + np.tensordot(change, self._unknowns, 1)
        return of_sites, direct.densities + change @ self._by_unknown.densities

    def _difference(self, medium: Medium, sites: Sites, step: float) -> _Terms:
        sigma = [
            known if site == own else self_energy(ExactSolution(site, truncated_like=own))
            for site, own, known in zip(sites, self._sites, self._sigma, strict=True)
        ]
        return jax.tree.map(
            lambda moved, own: (moved - own) / step, _terms(medium, sites, np.array(sigma)), self._terms
        )

    def _linearised(self, change: _Terms) -> np.ndarray:
        """Return the change of the equation for δμ, and of Aᵀr."""
        return np.append(change.excess, self._modes @ (change.misfit @ self._terms.A + self._misfit @ change.A))

    def _jacobian(self) -> np.ndarray:
        columns = [self._linearised(_Terms(*each)) for each in zip(*self._by_unknown, strict=True)]
        return np.transpose(columns) + self._spring


def _terms(medium: Medium, sites: Sites, sigma: np.ndarray) -> _Terms:
    dmu = sites[0].dmu
    targets, densities = medium.targets(dmu, sigma), medium.densities_at(dmu, sigma)
    nu, pairs = targets[0].nu, zip(sites, targets, strict=True)
    misfit = np.ravel([(site.hybridisation(INDICES) - target.delta) / np.sqrt(nu) for site, target in pairs])
    A = block_diag(*(hybridisation_slopes(nu, np.array(each.levels), np.array(each.couplings)) for each in sites))
    excess = dmu - medium.dmu if medium.density is None else densities.mean() - medium.density
    return _Terms(misfit.view(float), A, densities, np.asarray(excess))
