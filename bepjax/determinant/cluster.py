"""A lattice as the finite cluster that is sampled, and its division into time slices."""

import math
from functools import cached_property

import numpy as np
from scipy.special import expit

from ..brillouin.geometry import nested
from ..brillouin.space_group import Operation
from ..matsubara.filling import find_dmu
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from .sweep import Slices

_LONGEST_STEP = 0.6  # the coarse Δτ times `rate`
_LEAST_SLICES = 8
_SPREAD = 14  # a segment's length times the bandwidth plus |U|. It leaves errors below about 10⁻⁶ in G
_ROUNDING = 1e-12


class Cluster:
    """H = Σ h_ij c†_i c_j + Σ U_i (n_i↑ − ½)(n_i↓ − ½) − (μ − `centre`) N. The sites are ordered as (the mesh…, a)."""

    def __init__(self, lattice: LatticeModel) -> None:
        self.lattice, self.beta, self.shape, self.U = (
            lattice,
            float(lattice.beta),
            lattice.shape,
            np.asarray(lattice.interactions),
        )
        self.axes, self.cells = tuple(range(len(self.shape))), math.prod(self.shape)
        if isinstance(lattice, Cell):
            self.band = np.asarray(
                lattice.hamiltonian_at(2 * np.pi * np.moveaxis(np.indices(self.shape), 0, -1) / self.shape)
            )
        else:
            self.band = np.asarray(lattice.dispersion)[..., None, None]
        self.sites, self.density = (
            self.cells * len(self.U),
            None if lattice.held_density is None else float(lattice.held_density),
        )
        self.centre = float(np.mean(np.diag(self.band.mean(axis=self.axes)).real + self.U / 2))
        self.scale = np.abs(self.band).max() + np.abs(self.U).max() + 1 / self.beta

    @cached_property
    def distances(self) -> np.ndarray:
        """The flat index of (R_j − R_i, a, b), over (i, j)."""
        *R, a = np.indices((*self.shape, len(self.U))).reshape(-1, self.sites)
        indices = *(each - each[:, None] for each in R), a[:, None], a
        return np.ravel_multi_index(indices, self.band.shape, mode="wrap")

    @cached_property
    def h(self) -> np.ndarray:
        table = np.fft.fftn(self.band + np.diag(self.U / 2 - self.centre), axes=self.axes, norm="forward").ravel()
        return (table if np.abs(table.imag).max() > _ROUNDING * self.scale else table.real)[self.distances]

    @cached_property
    def staggering(self) -> np.ndarray | None:
        """The signs of the two sublattices, if h is real and joins only those."""
        from scipy.sparse.csgraph import connected_components, shortest_path  # slow to import

        bonds = np.abs(self.h) > _ROUNDING * self.scale
        parts = connected_components(bonds)[1]
        first = np.unique(parts, return_index=True)[1][parts]
        signs = (-1) ** shortest_path(bonds, unweighted=True)[first, np.arange(self.sites)]
        return None if np.iscomplexobj(self.h) or (bonds & (signs[:, None] == signs)).any() else signs

    @cached_property
    def known_mu(self) -> float | None:
        """μ − `centre`, unless it has to be searched for."""
        if self.density is not None:
            return 0.0 if self.density == 0.5 and self.staggering is not None else None
        lattice = self.lattice
        return (
            float(lattice.first_mu if isinstance(lattice, Cell) else self.U[0] / 2 + lattice.value("dmu")) - self.centre
        )

    @cached_property
    def first_mu(self) -> float:
        """That, or else Hartree's estimate of it. For an attraction that can fall as n rises, so U is left out."""
        if self.known_mu is not None or (density := self.density) is None:
            return self.known_mu or 0.0
        levels = np.linalg.eigvalsh(self.band + np.diag(self.U / 2 - self.centre + self.U.clip(0) * (density - 0.5)))
        return float(find_dmu(lambda mu: np.mean(expit(self.beta * (mu - levels))) - density, 0.0, self.beta))

    @cached_property
    def down(self) -> str:
        if (self.U <= 0).all():
            return "equal"
        is_half_filled = self.known_mu is not None and abs(self.known_mu) < _ROUNDING * self.scale
        return "mirrored" if is_half_filled and (self.U >= 0).all() and self.staggering is not None else "own"

    @cached_property
    def rate(self) -> float:
        """The energy whose product with Δτ is the small parameter of the error from the slices."""
        levels, U = np.diag(self.h).real, np.abs(self.U).max()
        kinetic = np.max(np.sum(np.abs(self.h) ** 2, axis=1) - levels**2 + (levels - self.first_mu) ** 2 / 4) ** 0.5
        return math.sqrt(kinetic * (kinetic + U) + U**2 / 8)

    def division(self, is_fine: bool) -> tuple[int, int]:
        """Return the number of segments, and of slices in each. The fine step is half the coarse one."""
        segments = math.ceil(self.beta * (np.ptp(np.linalg.eigvalsh(self.h)) + np.abs(self.U).max()) / _SPREAD) or 1
        return segments, (1 + is_fine) * math.ceil(max(self.beta * self.rate / _LONGEST_STEP, _LEAST_SLICES) / segments)

    def step(self, is_fine: bool) -> float:
        return self.beta / math.prod(self.division(is_fine))

    def couplings(self, is_fine: bool) -> np.ndarray:
        """λ for each site of the cell."""
        return np.arccosh(np.exp(np.abs(self.U) * self.step(is_fine) / 2))

    def slices(self, is_fine: bool) -> Slices:
        dtau, (levels, vectors) = self.step(is_fine), np.linalg.eigh(self.h)
        forward, backward = (vectors * np.exp(t * levels) @ vectors.conj().T for t in (-dtau, dtau))
        up, attracts = (np.tile(each, self.cells) for each in (self.couplings(is_fine), self.U < 0))
        coupling = np.array([up, np.where(attracts, up, -up)][: 1 + (self.down == "own")])[:, None]
        signs = np.ones(self.sites) if self.staggering is None else self.staggering
        translates = np.argsort(self.distances.T.ravel(), kind="stable").reshape(-1, self.cells).astype(np.int32)
        arrays: list = [
            np.asarray(dtau),
            forward,
            backward,
            coupling,
            attracts | (self.down != "own"),
            np.outer(signs, signs),
            translates,
        ]
        return Slices(*arrays, down=self.down)  # type: ignore[misc]

    @cached_property
    def _symmetries(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For two sets of operations, where each takes the flat (R, a, b), and the sign that G gets."""
        group, sets = nested(self.lattice.zone.group), list[list[Operation]]()
        if isinstance(self.lattice, Cell):
            operations, internal = self.lattice.symmetry
            sets += [[each for each in operations if each.S in group], [*internal]]
        else:
            sets += [[Operation.identity(len(self.shape), 1)._replace(S=S) for S in group]]

        def image(operation: Operation) -> tuple[np.ndarray, np.ndarray]:
            R, a, b, signs = operation.image(np.indices(self.shape).reshape(len(self.shape), -1).T)
            to = np.ravel_multi_index((*np.moveaxis(R, -1, 0), a, b), self.band.shape, mode="wrap")
            return to.ravel(), np.broadcast_to(signs, to.shape).ravel()

        return [tuple(map(np.array, zip(*map(image, each), strict=True))) for each in sets if each]  # type: ignore[misc]

    def on_each_site(self, values: np.ndarray) -> np.ndarray:
        """Average values over the sites to those of one cell."""
        mean = values.reshape(self.cells, -1).mean(axis=0)
        return self.lattice.mesh.symmetriser @ mean if isinstance(self.lattice, Cell) else mean

    def in_momenta(self, values: np.ndarray, of_fermions: bool = False) -> np.ndarray:
        """Average values over (…, flat (R, a, b)) over the symmetries. Return X(k) over (…, the mesh…, a, b)."""
        for to, signs in self._symmetries:
            values = np.mean(values[..., to] * (signs if of_fermions else 1), axis=-2)
        values = values.reshape(*values.shape[:-1], *self.band.shape)
        return np.fft.ifftn(values, axes=range(-2 - len(self.shape), -2), norm="forward")
