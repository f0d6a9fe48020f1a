"""One view of a state, whatever the scheme: G, Σ, W, λ, M and Φ as whole functions.

A scheme's unknowns may be differences from an impurity, on irreducible momenta and short boxes. Its equations put them
together here, and everything in `results/` reads only this view.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.cell_mesh import CellMesh
from ..brillouin.zone import Zone
from ..matsubara.axes import Axis, Plane, at_indices
from ..matsubara.channels import bare
from ..matsubara.grid import Grid
from ..matsubara.indices import Index, take
from ..runtime import Scalar

_WEAK = 1e-4  # |βU| below which Σ̃/U is lost in rounding, and second order is exact enough
_RESOLUTION = 5e-6  # the usual absolute error of a sum over frequencies that gives a density or ⟨n↑n↓⟩


@dataclass(frozen=True)
class Function:
    """A quantity on named axes: a momentum "k" or "q", perhaps the channel "r", and then Matsubara frequencies.

    Call it with the Matsubara indices, or with an Axis, of each frequency. The result runs over the irreducible
    momenta, the channels and those indices. The axis of momenta has one entry if the function is local.
    """

    axes: tuple[str, ...]
    evaluate: Callable[..., Array]

    def __call__(self, *frequencies: Index | Axis) -> Array:
        return self.evaluate(*frequencies)

    @classmethod
    def of(cls, values: Array, *axes: str) -> "Function":
        """Make a function of one frequency from its values. Beyond them it follows the fitted tail."""
        return cls(axes, lambda at: at.resampled(values) if isinstance(at, Axis) else at_indices(values, at))


class ImpurityView(NamedTuple):
    """The impurity around which a lattice is expanded. `dmu` is None if it is solved along with the lattice."""

    G: Function
    sigma_hartree: Array
    sigma: Function
    dmu: Scalar | None  # the δμ at which its G should be the lattice's local G

    @classmethod
    def of(cls, G: Array, sigma_hartree: Array, sigma: Array, dmu: Scalar | None) -> "ImpurityView":
        return cls(Function.of(G[None], "k", "nu"), sigma_hartree, Function.of(sigma[None], "k", "nu"), dmu)


class DualView(NamedTuple):
    """What belongs to dual fermions."""

    G: Function
    Phi: Function  # Φ_r = F_r − Γ_r for r = c, m, s, t
    leg: Function  # L = 1 / (1 + g Σ̃). With L on each of its legs, their F is the lattice's


class Averages(NamedTuple):
    """A lattice's thermodynamics per site, where it follows from ln Z and not from G and Σ."""

    density: Array
    double_occupancy: Array
    kinetic_energy: Array
    log_Z: Array


class SelfEnergyTerms(NamedTuple):
    """Σ at one momentum is `local`, plus the terms of the channels that are summed, over all q and ω."""

    terms: Array  # over (r, the mesh of q…, ω, ν) for r = c, m, s
    is_summed: Array  # over r. The terms of another channel describe the whole of Σ by that channel alone
    local: Array  # over ν


@dataclass(frozen=True)
class View:
    """A state as whole functions. Only λ, M and T may be left out: they then count as 1, 0 and unknown."""

    U: Array
    beta: Array
    dmu: Array
    grid: Grid
    G: Function
    sigma_hartree: Array
    sigma: Function  # Σ̃ = Σ − Σ_H
    susceptibility: Function  # χ_r for r = c, m, s
    zone: Zone | None = None  # None for one site
    dispersion: Array | None = None  # ε_k
    hedin: Function | None = None  # λ_r(ω, ν) for r = c, m, s
    M: Function | None = None  # M_r(ω, ν, ν′) for r = c, m, s, t
    T: Function | None = None  # T_r = F_r − λWλ on M's box, for r = c, m, s, t
    impurity: ImpurityView | None = None
    dual: DualView | None = None  # if the vertices scatter dual fermions, and not the lattice's
    excess_double_occupancy: Array | None = None  # ⟨n↑n↓⟩ − n², if the equations know better than to divide Σ̃ by U
    averages: Averages | None = None
    z: Array | None = None  # the factor on the static χ that has restored the local moment
    self_energy_terms: Callable[[Array], SelfEnergyTerms] | None = None  # of a lattice, at the indices of a mesh point

    @property
    def W(self) -> Function:
        """W_r = U_r + U_r² χ_r"""

        def evaluate(m: Index | Axis) -> Array:
            chi = self.susceptibility(m)
            return bare(self.U, chi.ndim - 2) + bare(self.U, chi.ndim - 2) ** 2 * chi

        return Function(("q", "r", "omega"), evaluate)

    @property
    def exchange(self) -> Function:
        """∇_r = λ_r(ω, ν) W_r(ω) λ_r(ω, ν′) for r = c, m, s."""

        def evaluate(m: Index, k: Index, q: Index) -> Array:
            m, k, q = np.broadcast_arrays(m, k, q)
            return self.W(m) if self.hedin is None else self.hedin(m, k) * self.W(m) * self.hedin(m, q)

        return Function(VERTEX_AXES, evaluate)

    @property
    def Phi(self) -> Function:
        """The vertex that is reducible in the channel r = c, m, s: Φ_r = ∇_r − U_r + M_r."""

        def evaluate(m: Index, k: Index, q: Index) -> Array:
            exchange = self.exchange(m, k, q)
            return exchange - bare(self.U, exchange.ndim - 2) + (0 if self.M is None else self.M(m, k, q)[:, :3])

        return Function(VERTEX_AXES, evaluate)

    def local(self, values: Array) -> Array:
        """Average over the momenta."""
        return values[0] if self.zone is None or len(values) == 1 else self.zone.average(values)

    def on_mesh(self, values: Array) -> Array:
        """Spread the irreducible momenta over the whole mesh. For one site that axis is dropped."""
        if self.zone is None:
            return values[0]
        return jnp.broadcast_to(values, (self.zone.size, *values.shape[1:]))[self.zone.representative]


class MatrixKernel(NamedTuple):
    """What the gap equation reads of RPA or FLEX. Frequencies are the samples of the compact basis."""

    G: Array
    exchanged: Array  # W_r − U_r = U_r χ_r U_r, over pairs
    instantaneous: Array  # D + V(q), over pairs
    beta: Array


class DualKernel(NamedTuple):
    """What the gap equation reads of a cell's dual fermions. Frequencies are those of Σ's box."""

    G: Array  # L G L′, with L = 1 − gΣ and L′ = 1 − Σg
    dual_G: Array
    exchanged: Array  # Φ_r/β for r = c, m, over (r, a, b, R, ν, ν′)
    has_interaction: Array  # over the sites
    on_site: Array  # U_s χ_s at q = 0 and ω = 0, in a symmetric form, on the sites where U attracts


@dataclass(frozen=True)
class CellView:
    """The view of a cell. Its arrays end in (irreducible k, a, b), and the channels are r = c, m and perhaps s."""

    mesh: CellMesh
    beta: Array
    mu: Array
    half_U: Array | None  # if δμ = μ − U/2 has a meaning
    band: Array  # H(k)
    static: Array  # the static Σ
    sigma: Callable[[Axis], Array]  # Σ̃ on an axis
    G: Array  # on Σ's box
    susceptibility: Array  # χ_r between the densities of two orbitals, over r and W's box
    equal_times: Array  # (1/β) Σ_ω χ_r
    densities: Array  # these two for each orbital
    double_occupancies: Array
    energy: Array  # these two for one cell
    grand_potential: Array | None
    others: dict[str, Array]  # the observables that only this scheme has
    pairing: Callable[[], MatrixKernel | DualKernel]


HEDIN_AXES, VERTEX_AXES = ("q", "r", "omega", "nu"), ("q", "r", "omega", "nu", "nu_prime")


def equal_time_sum_rules(n: Array, D: Array) -> Array:
    """Return the exact (1/β) Σ_ω ⟨χ_r⟩ over r = c, m, s, for the density n and the double occupancy D."""
    return jnp.stack([n + D - 2 * n**2, n - D, (1 - 2 * n + 2 * D) / 4])


def resolved_share(size: Array) -> Array:
    """Return 1 for a density or a ⟨n↑n↓⟩ that a sum over frequencies can resolve, falling smoothly to 0 below that."""
    return size**2 / (size**2 + _RESOLUTION**2)


def double_occupancy_of(view: View, density: Array) -> Array:
    """Return ⟨n↑n↓⟩ from G and Σ. Near U = 0 it is n² − (U/β) Σ_ω ⟨P_m²⟩."""
    if view.excess_double_occupancy is not None:
        return density**2 + view.excess_double_occupancy
    grid, U, beta = view.grid, view.U, view.beta
    chi = view.susceptibility(grid.transfer)[:, 1]
    second_order = -U * grid.transfer.sum(view.local((chi / (1 + U * chi)) ** 2), beta)
    G_times_sigma = grid.G.sum(view.local(view.G(grid.G) * view.sigma(grid.G)), beta)
    return by_galitskii_and_migdal(U, beta, density, G_times_sigma, second_order, view.local(view.susceptibility(0))[2])


def by_galitskii_and_migdal(U: Array, beta: Array, n: Array, G_times_sigma: Array, weak: Array, chi_s: Array) -> Array:
    """⟨n↑n↓⟩ = n² + (1/β) Σ_ν ⟨G Σ̃⟩ / U, whose last term is `weak` near U = 0.

    With very few particles or holes their pairs are too rare for the sum. A repulsion then makes them rarer than by
    chance by the square of the local T-matrix, (W_s/U_s)².
    """
    is_weak = jnp.abs(beta * U) < _WEAK
    excess = jnp.where(is_weak, weak, G_times_sigma / jnp.where(is_weak, 1, U))
    by_chance = jnp.minimum(n.real, 1 - n.real) ** 2
    dilute = by_chance * ((1 - 2 * U * chi_s) ** 2 - 1)
    return n**2 + dilute + jnp.where(U.real > 0, resolved_share(by_chance), 1) * (excess - dilute)


def kinetic_energy(zone: Zone, dispersion: Array, G: Array, beta: Array) -> Array:
    """⟨ε⟩ + (2/β) Σ_ν ⟨ε G⟩, for G over (k, ν). The first term is not zero where hoppings fold back onto the site."""
    return zone.average(dispersion) + 2 * Axis.of(G).sum(zone.average(dispersion[:, None] * G), beta).real


def on_plane(vertex: Array, plane: Plane, m: Index, *legs: Index) -> Array:
    """Look up a vertex that is stored over (q, r, the plane) at any frequencies. It is zero beyond the plane."""
    position, inside = plane.flat_position(*np.broadcast_arrays(m, *legs))
    return take(jnp.reshape(vertex, (*vertex.shape[:2], -1)), position) * inside


def on_legs(leg_hedin: Array, grid: Grid, m: Index, k: Index) -> Array:
    """Look up a local λ that is stored over (r, ω′, leg), and give it an axis of momenta."""
    position = grid.transfer.position(m) * grid.legs.size + grid.legs.position(k)
    return take(jnp.reshape(leg_hedin[:3], (1, 3, -1)), np.asarray(position, np.int32))
