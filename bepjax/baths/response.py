"""How DMFT's solution follows the lattice's parameters θ, by the implicit function theorem.

The bath b minimises |r|², where r = (Δ_b − Δ_lattice)/√ν. So Aᵀr = 0 with A = ∂Δ_b/∂b/√ν, and one more equation sets
δμ. Their linearisation, Aᵀdr + dAᵀr = 0, gives db/dθ without another run of the loop.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..runtime import one_blas_thread
from .exact import ExactSolution, Site
from .fit import INDICES, hybridisation_slopes
from .loop import Medium, in_the_gap, self_energy
from .slopes import STEP, as_site, as_vector

# At a high T some changes of the bath hardly alter Δ. A spring holds those whose effect is below this relative size.
_SPRING = 1e-5
_SMALLEST_SLOPE = 1e-6  # of the density in δμ/(πT + width), that a difference can resolve


class _Terms(NamedTuple):
    """The terms of the equations, or their derivatives."""

    misfit: np.ndarray  # r, as real and imaginary parts
    A: np.ndarray
    density: np.ndarray  # the lattice's
    excess: np.ndarray  # the density less the one that is held, or else δμ less the lattice's


class Response:
    """The equations of DMFT, linearised at `site`. That solves them for `medium` to first order around `anchor`."""

    @one_blas_thread()
    def __init__(self, medium: Medium, site: Site, anchor: Site) -> None:
        self._medium, self._site = medium, site
        self._sigma = self._rough_self_energy(site)
        self._terms = terms = _terms(medium, site, self._sigma)
        self._scale = np.pi / medium.beta + medium.width

        # The unknowns are δμ and the singular vectors of A, in which small and large effects do not mix.
        _, sizes, modes = np.linalg.svd(terms.A, full_matrices=False)
        self._modes, self._unknowns = modes, np.zeros((1 + len(modes), 3 + len(modes)))
        self._unknowns[0, 1], self._unknowns[1:, 3:] = 1, modes
        moved = (as_site(as_vector(site) + STEP * self._scale * unknown) for unknown in self._unknowns)
        columns = [self._difference(medium, each, STEP * self._scale) for each in moved]
        self._by_unknown = _Terms(*map(np.array, zip(*columns, strict=True)))
        self._spring = np.diag([0, *[(_SPRING * (sizes[0] or 1)) ** 2] * len(modes)])

        # dAᵀr is sensitive to the r that the solution has. Newton's method finds that r in the linearised equations.
        stretch = self._spring @ self._unknowns @ (as_vector(site) - as_vector(anchor))
        residual = np.append(0, modes @ (terms.misfit @ terms.A)) + stretch
        self._misfit = 0 * terms.misfit
        for _ in range(3):
            step = -np.linalg.solve(self._jacobian()[1:, 1:], residual[1:])
            self._misfit = terms.misfit + step @ self._by_unknown.misfit[1:]

    @one_blas_thread()
    def towards(self, other: Medium, step: float) -> tuple[np.ndarray, float]:
        """Return the derivatives of the site's vector and of the density in θ. `other` lies at θ + `step`."""
        site = self._site._replace(U=other.U, beta=other.beta)
        direct = self._difference(other, site, step)
        jacobian, source = self._jacobian(), self._linearised(direct)
        if other.density == self._medium.density and in_the_gap(self._medium, self._site, self._sigma):
            jacobian[0], source[0] = np.eye(len(source))[0], 0  # there the loop leaves δμ as it is
        change = -np.linalg.solve(jacobian, source)
        if other.density != self._medium.density and abs(change[0]) * _SMALLEST_SLOPE > self._scale:
            change *= np.nan
        of_site = (as_vector(site) - as_vector(self._site)) / step + change @ self._unknowns
        return of_site, direct.density + change @ self._by_unknown.density

    def _rough_self_energy(self, site: Site) -> np.ndarray:
        return self_energy(ExactSolution(site, truncated_like=self._site))

    def _difference(self, medium: Medium, site: Site, step: float) -> _Terms:
        sigma = self._sigma if site == self._site else self._rough_self_energy(site)
        return jax.tree.map(lambda moved, own: (moved - own) / step, _terms(medium, site, sigma), self._terms)

    def _linearised(self, change: _Terms) -> np.ndarray:
        """Return the change of the equation for δμ, and of Aᵀr."""
        return np.append(change.excess, self._modes @ (change.misfit @ self._terms.A + self._misfit @ change.A))

    def _jacobian(self) -> np.ndarray:
        columns = [self._linearised(_Terms(*each)) for each in zip(*self._by_unknown, strict=True)]
        return np.transpose(columns) + self._spring


def _terms(medium: Medium, site: Site, sigma: np.ndarray) -> _Terms:
    target, density = medium.target(site.dmu, sigma), medium.density_at(site.dmu, sigma)
    misfit = (site.hybridisation(INDICES) - target.delta) / np.sqrt(target.nu)
    A = hybridisation_slopes(target.nu, np.array(site.levels), np.array(site.couplings))
    excess = site.dmu - medium.dmu if medium.density is None else density - medium.density
    return _Terms(misfit.view(float), A, np.asarray(density), np.asarray(excess))
