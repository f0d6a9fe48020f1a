"""The lattice's G, Σ, χ and averages that follow from a state of dual fermions, as matrices over the sites."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.bonds import as_diagonal
from ...matsubara.axes import Plane, lowest, middle
from ...matsubara.channels import BUBBLE_OF
from ...matsubara.indices import Index
from ...matsubara.tails import BUBBLE_POWERS
from ...runtime import for_each_matrix, row_by_row
from ..rows import with_bubbles
from ..view import by_galitskii_and_migdal
from .ladders import denominator, resolvent
from .laws import constant_for_the_densities, weights_for_causality, with_the_local_moment
from .layout import Layout, layouts_of
from .map import DualMap, DualState, Ladders
from .potential import from_log_Z
from .sites import inverted, times


class Functions(NamedTuple):
    G: Array  # these two over (k, a, b, ν) on G's axis
    sigma: Array  # Σ̃
    sigma_hartree: Array  # over the sites, with U/2 absorbed
    susceptibility: Array  # over (q, a, b, r, ω)
    added: Array | float = 0.0  # what the exact laws have added to Σ, over (a, ν)
    densities: Array | None = None
    double_occupancies: Array | None = None
    z: Array | None = None
    log_Z: Array | None = None


class Summed:
    """A state with its ladders. Each part is computed when it is first asked for."""

    def __init__(self, equations: DualMap, state: DualState) -> None:
        self.equations, self.state, self.propagators = equations, state, equations.propagators(state)
        self.sites_G = equations.bonds.of_fermions().to_real_space(self.propagators.dual_G)

    def ladders_in(self, channels: int) -> dict[Layout, Ladders]:
        layouts = layouts_of(self.equations.grid, channels, self.equations.meshes)
        return {layout: self.equations.ladders(self.state, self.sites_G, layout) for layout in layouts}

    @cached_property
    def ladders(self) -> dict[Layout, Ladders]:
        """Those that have a susceptibility."""
        return self.ladders_in(3)

    @cached_property
    def dressed_hedin(self) -> dict[Layout, Array]:
        """v = (1 − Γ Π̃)⁻¹ λ₀ over (ladder, q, a, ν, the site b of λ₀)."""
        return {layout: row_by_row(_dressed_hedin, each) for layout, each in self.ladders.items()}

    def joined(self, function: Callable[[Layout], Array]) -> Array:
        """Join a function that runs over the q of each mesh, and is zero at the ω of the other."""
        return cast(Array, sum(layout.mesh.interpolated(function(layout)) for layout in self.ladders))

    def vertex(self, is_reducible: bool, channels: int, *frequencies: Index) -> Array:
        """Return F, or its reducible part Φ = F − Γ, over (q, a, b, r, the frequencies)."""

        def of_a_ladder(ladder: Ladders) -> Array:
            F = jnp.einsum("avu,qaubw->qabvw", ladder.Gamma, resolvent(ladder.Gamma, ladder.bubble))
            return F - as_diagonal(ladder.Gamma) if is_reducible else F

        def looked_up(layout: Layout, ladders: Ladders) -> Array:
            values = jnp.moveaxis(row_by_row(of_a_ladder, ladders), 0, 3)
            return layout.mesh.interpolated(layout.vertex_at(values, self.equations.impurity.leg_hedin, *frequencies))

        return cast(Array, sum(looked_up(*each) for each in self.ladders_in(channels).items()))

    def susceptibility(self) -> Array:
        """χ = χ₀ + (W₀/U_r) Σ_ν λ₀ Π̃ v (W₀/U_r) + 2 Π(g, ⟨G̃⟩)"""
        equations, grid, bonds = self.equations, self.equations.grid, self.equations.bonds
        enhancement = 1 / (1 - equations.bare * equations.impurity.P)  # W₀/U_r
        inner, bosons = middle(enhancement, grid.hedin.bosons), grid.hedin.bosons.indices

        def beyond_the_bubble(layout: Layout) -> Array:
            (hedin, _, _, bubble), at = self.ladders[layout], layout.ladder_at
            dressed = jnp.einsum("lqacv,lqcvb->qabl", hedin[:, None, :, None] * bubble, self.dressed_hedin[layout])
            plain = 0 if equations.is_plain else jnp.moveaxis(bubble.sum(axis=-1), 0, 3)[..., at]
            return (inner[:, None] * inner * dressed[..., at] - plain) * layout.mesh.holds(bosons)

        ladders = self.joined(beyond_the_bubble)
        if equations.is_of_a_cell:  # the ladder at ω > 0 is χ at −ω, or on the reversed bond
            is_reversed = (np.arange(3) < 2)[:, None] & (bosons > 0)
            ladders = bonds.to_momenta(bonds.reversed(bonds.to_real_space(ladders), is_reversed))
        chi = as_diagonal(equations.impurity.P * enhancement) + grid.transfer.resampled(ladders)
        return chi if equations.is_plain else chi + grid.transfer.resampled(self._change_of_the_bubble(), BUBBLE_POWERS)

    def _change_of_the_bubble(self) -> Array:
        """Return the bubble of g + G̃ less that of g. Summed on long axes, it makes χ exact at U = 0."""
        grid, bonds, g = self.equations.grid, self.equations.bonds, as_diagonal(self.equations.impurity.G)
        G = self.sites_G.at[0].add(g)
        forth, back = (jnp.concatenate([g[None], each]).reshape(-1, grid.G.size) for each in (G, bonds.reversed(G)))
        sums = with_bubbles(jnp.matmul, forth, Plane(grid.W, grid.bubble), grid.bubble_weights, back)
        sums = jnp.moveaxis(sums, 0, -1).reshape(-1, *g.shape[:2], 2, grid.W.size)
        return (bonds.to_momenta(sums[1:]) - sums[0])[:, :, :, BUBBLE_OF[:3]] / self.equations.beta

    def plain(self) -> Functions:
        impurity, limit = self.equations.impurity, self.state.sigma_limit.reshape(-1)
        sigma = self.propagators.sigma + as_diagonal(impurity.sigma - limit[:, None])
        return Functions(self.propagators.G, sigma, impurity.sigma_hartree + limit, self.susceptibility())

    def lawful(self) -> Functions:
        """Return the plain functions, changed to agree with the best n and ⟨n↑n↓⟩ that the impurities allow."""
        equations, plain, log_Z, D = self.equations, self.plain(), None, None
        if equations.thermodynamics is None:
            n = equations.estimated_densities(self.state, plain.G).real
        else:
            log_Z, n, D = from_log_Z(equations, self.state, self.propagators, self.sites_G)
        damping = weights_for_causality(equations, plain.sigma, plain.susceptibility)[:, None] * equations.impurity.G
        G_inverse = equations.dmft_inverse(self.state) - self.propagators.sigma - as_diagonal(damping)
        shift = constant_for_the_densities(equations, G_inverse, n)
        G, sigma = inverted(G_inverse - as_diagonal(shift[:, None])), plain.sigma + as_diagonal(damping)
        if D is None:
            grid, beta, chi = equations.grid, equations.beta, equations.bonds.local(plain.susceptibility)
            G_times_sigma = grid.G.sum(equations.bonds.local(times(G, sigma)), beta)
            by_the_sum_rules = grid.transfer.sum(chi[:, 0] - chi[:, 1], beta) / 2
            D = by_galitskii_and_migdal(equations.U, beta, n, G_times_sigma, by_the_sum_rules, lowest(chi)[:, 2]).real
        chi, z = with_the_local_moment(equations, plain.susceptibility, n, D)
        return Functions(G, sigma, plain.sigma_hartree + shift, chi, damping + shift[:, None], n, D, z, log_Z)


def _dressed_hedin(ladder: Ladders) -> Array:
    """Γ is symmetric, so 1 − Γ Π̃ is the transpose of the denominator with the sites of Π̃ exchanged."""
    matrices, sites = denominator(ladder.Gamma, ladder.bubble.swapaxes(1, 2)).mT, len(ladder.hedin)
    columns = as_diagonal(ladder.hedin).swapaxes(1, 2).reshape(-1, sites)
    found = for_each_matrix(jnp.linalg.solve, matrices, jnp.broadcast_to(columns, (len(matrices), *columns.shape)))
    return found.reshape(-1, *ladder.hedin.shape, sites)
