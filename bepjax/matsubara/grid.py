"""The axes of a `Box`, and the index tables that the equations use on them. Each table is built once for each box."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jax import Array

from ..runtime import Scalar, array_module
from .axes import Axis, Plane
from .box import Box
from .channels import CROSSINGS
from .indices import fermionic
from .vertex_tails import HedinWindow, hedin_window, vertex_sum_weights

_POINT = Axis(1)


class Crossing(NamedTuple):
    """For each point (ω, ν, ν′) of a vertex, where the arguments of one crossed channel lie in flattened arrays."""

    channels: slice
    M: np.ndarray
    M_inside: np.ndarray
    own: np.ndarray  # in a vertex on the same box as the points
    own_inside: np.ndarray
    left_hedin: np.ndarray  # in (ω′, leg)
    right_hedin: np.ndarray


@dataclass(frozen=True)
class Grid:
    """The frequencies of each quantity, under the names of `Box`. The default is the zero-point model's one point."""

    sigma: Axis = _POINT
    W: Axis = _POINT
    hedin: Plane = Plane(_POINT, _POINT)
    M: Plane = Plane(_POINT, _POINT)
    bubble: Axis = _POINT
    transfer: Axis = _POINT

    @property
    def is_point(self) -> bool:
        return self.sigma == _POINT

    @property
    def legs(self) -> Axis:
        """The fermionic axis that holds Σ's box, and ν and ν + ω for all of λ's box."""
        return Axis(max(self.sigma.size, self.hedin.fermions.widened(self.hedin.bosons).size))

    @property
    def G(self) -> Axis:
        """The fermionic axis that holds every argument of G."""
        return Axis(max(self.bubble.widened(self.W).size, self.legs.size + self.transfer.size - 1))

    def frequencies(self, beta: Scalar) -> dict[str, dict[str, Array]]:
        """Return the frequencies of each array of a state, by name. The ν of λ and M have a row for each ω."""
        beta = array_module(beta).asarray(beta).real
        named = {"sigma": {"nu": self.sigma.nu(beta)}, "W_tilde": {"omega": self.W.omega(beta)}}
        for name, plane in (("hedin", self.hedin), ("M", self.M)):
            named[name] = {"omega": plane.bosons.omega(beta), "nu": fermionic(plane.indices[1], beta)}
        return named

    @cached_property
    def bubble_window(self) -> HedinWindow:
        """The points (ω, ν) of the polarization's sum."""
        return hedin_window(*Plane(self.W, self.bubble).indices, self.hedin)

    @cached_property
    def leg_window(self) -> HedinWindow:
        """The points (ω′, ν) at which a fermion ν emits a boson ω′."""
        return hedin_window(self.transfer.indices[:, None], self.legs.indices[None, :], self.hedin)

    @cached_property
    def bubble_weights(self) -> np.ndarray:
        """The weights of the polarization's sum, over (ω, ν)."""
        return np.ones((1, 1)) if self.is_point else self.bubble.centred_weights[self.W.indices % 2]

    @property
    def vertex_sum(self) -> Plane:
        """The points (ω, ν″) of the fixed Λ^U(ω, ν″, ν). They reach beyond λ's, so the edges miss the ridge ν″ = ν."""
        return self.hedin if self.is_point else Plane(self.hedin.bosons, Axis(self.hedin.fermions.size + 2))

    @cached_property
    def vertex_weights(self) -> np.ndarray:
        return np.ones((1, 1)) if self.is_point else vertex_sum_weights(self.vertex_sum)

    @cached_property
    def leg_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of (ν, ν + ω) and of (−ν, ν + ω) in a flattened legs × legs matrix, over λ's box."""
        (m, k), legs = self.hedin.indices, self.legs
        ph, pp = ((legs.position(first) * legs.size + legs.position(k + m)).astype(np.int32) for first in (k, -k - 1))
        return ph, pp

    @cached_property
    def crossings(self) -> list[Crossing]:
        """The four crossings on M's box."""
        return self._crossings_on(self.M)

    @cached_property
    def hedin_crossings(self) -> list[Crossing]:
        """The four crossings on λ's box, with a second fermionic axis."""
        return self._crossings_on(self.hedin)

    def _crossings_on(self, plane: Plane) -> list[Crossing]:
        tables, legs = [], self.legs.size
        for transform, channels in CROSSINGS:
            m, k, q = (np.int32(0 * x if self.is_point else x) for x in np.broadcast_arrays(*transform(*plane.cube)))
            # The unused last column of an odd row may point past the legs; its value is masked out.
            first, second = (self.legs.position(x).clip(0, legs - 1) for x in (k, q))
            row = self.transfer.position(m) * legs
            vertices = *self.M.flat_position(m, k, q), *plane.flat_position(m, k, q)
            tables.append(Crossing(channels, *vertices, row + first, row + second))
        return tables


@lru_cache(maxsize=32)
def grid_of(box: Box | None) -> Grid:
    if box is None:
        return Grid()
    return Grid(
        Axis(box.sigma), Axis(box.W), Plane.of(*box.hedin), Plane.of(*box.M), Axis(box.bubble), Axis(box.transfer)
    )
