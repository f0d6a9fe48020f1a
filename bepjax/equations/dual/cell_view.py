"""Dual fermions in a cell, as whole functions."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ...brillouin.bonds import CellBonds
from ...matsubara.axes import lowest, middle
from ...matsubara.channels import BARE
from ..view import CellView, DualKernel
from .functions import Summed
from .laws import has_interaction
from .map import DualMap, DualState
from .sites import times, unit_like


def dual_cell_view(equations: DualMap, state: DualState, has_dmu: bool) -> CellView:
    """Scaling the hoppings in ln Z gives the kinetic energy of the plain G."""
    grid, zone, beta, bonds = equations.grid, equations.zone, equations.beta, cast(CellBonds, equations.bonds)
    found = (summed := Summed(equations, state)).lawful()
    n, D, chi = cast(Array, found.densities), cast(Array, found.double_occupancies), found.susceptibility
    hopping, levels = bonds.band(equations.hoppings), equations.levels - equations.U / 2
    G = found.G if found.log_Z is None else summed.propagators.G
    density = unit_like(G)[..., 0] / 2 + grid.G.sum(G, beta)
    kinetic = 2 * zone.weights @ jnp.sum(hopping * density.mT, axis=(1, 2)).real
    impurity, static = equations.impurity, equations.U / 2 + equations.impurity.sigma_hartree
    others = {"z": cast(Array, found.z), "impurity_G": middle(impurity.G, grid.sigma), "impurity_sigma_hartree": static}
    others["impurity_self_energy"] = static[:, None] + middle(impurity.sigma, grid.sigma)
    return CellView(
        mesh=bonds.mesh,
        beta=beta,
        mu=equations.chemical_potential(state).real,
        half_U=equations.U[0] / 2 if has_dmu else None,
        band=hopping + jnp.diag(levels),
        static=jnp.diag(found.sigma_hartree + equations.U / 2)[None],
        sigma=lambda axis: jnp.moveaxis(axis.resampled(found.sigma), 3, 0),
        G=jnp.moveaxis(middle(found.G, grid.sigma), 3, 0),
        susceptibility=jnp.moveaxis(middle(chi, grid.W), (3, 4), (0, 1)),
        equal_times=jnp.moveaxis(grid.transfer.sum(chi, beta), 3, 0),
        densities=n,
        double_occupancies=D,
        energy=kinetic + 2 * levels @ n + equations.U @ D,
        grand_potential=None if found.log_Z is None else -found.log_Z / beta,
        others=others,
        pairing=lambda: _kernel(summed, lowest(chi)[0, :, :, 2]),
    )


def _kernel(summed: Summed, static_chi_s: Array) -> DualKernel:
    """A pair goes from (ν′, −ν′) to (ν, −ν) by Φ_ab(R, ν′ − ν, ν, −ν′). Exchanging its electrons gives ν′ < ν."""
    equations, (_, dual_G, sigma, G) = summed.equations, summed.propagators
    axis, g, unit, bonds = equations.grid.sigma, equations.impurity.G, unit_like(G), equations.bonds
    k = axis.indices[:, None]
    Phi = bonds.to_real_space(summed.vertex(True, 2, k.T - k, k, -k.T - 1))
    Phi = jnp.where(k <= k.T, Phi, bonds.reversed(Phi)[..., ::-1, ::-1])
    with_legs = times(times(unit - g[:, None] * sigma, G), unit - sigma * g)
    root = jnp.sqrt(jnp.where(equations.U < 0, BARE[2] * equations.U, 1)) * (equations.U < 0)
    G, dual_G = (jnp.moveaxis(middle(each, axis), 3, 0) for each in (with_legs, dual_G))
    exchanged = Phi.transpose(3, 1, 2, 0, 4, 5) / equations.beta
    return DualKernel(G, dual_G, exchanged, has_interaction(equations), root[:, None] * static_chi_s * root)
