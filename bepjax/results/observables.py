"""The physical quantities of a state, read from its view. On a lattice they run over the whole mesh."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.zone import Zone
from ..checks import InputError, array_module, require_memory
from ..equations.base import Equations, Unknowns
from ..equations.view import View
from ..fixedpoint.compiling import rarely_run, with_separate_tangent
from ..fixedpoint.types import ArrayT, Scalar
from ..matsubara.axes import Plane, lowest
from ..matsubara.channels import BARE, CHANNELS
from ..problems.problem import Problem

Observables = dict[str, Array]

_WEAK = 1e-4  # |βU| below which Σ̃/U is lost in rounding, and second order is exact enough
_FLAT = 1e-12  # a relative change of χ that is rounding


def observables_of(equations: Equations, state: Unknowns) -> Observables:
    """Compute every observable of a state, with n = ½ + (1/β) Σ_ν ⟨G⟩ and Z ≈ 1 / (1 − Im Σ(πT)/πT).

    The zero-point model has n = G and δμ in place of iπT, and its n and ⟨n↑n↓⟩ are complex.
    """
    if (view := equations.view(state)) is None:
        return equations.observables(state)
    grid = view.grid
    real = (lambda value: value) if grid.is_point else jnp.real
    density = grid.G.sum(view.local(view.G(grid.G)), view.beta) + (0 if grid.is_point else 0.5)
    sigma = view.on_mesh(view.sigma(grid.sigma))
    first_frequency = view.dmu.imag if grid.is_point else np.pi / view.beta.real
    values = {
        "G": view.on_mesh(view.G(grid.sigma)),
        "self_energy": view.sigma_hartree + sigma,
        "sigma_hartree": view.sigma_hartree,
        "susceptibility": jnp.moveaxis(view.on_mesh(view.susceptibility(grid.W)), -2, 0),
        "density": real(density),
        "complex_density": density,
        "dmu": real(view.dmu),
        "double_occupancy": real(density**2 + _excess_double_occupancy(view)),
        "quasiparticle_weight": 1 / (1 - lowest(sigma).imag / first_frequency),
        "local_hedin": jnp.ones(3, complex) if view.hedin is None else view.local(view.hedin(0, 0)),
    }
    if view.M is not None:
        values["local_M"] = view.local(view.M(*grid.M.cube))
    if view.zone is not None:
        return values | _of_a_lattice(view, view.zone, values)
    return values if view.hedin is None else values | {"hedin": view.local(view.hedin(*grid.M.indices))}


def _excess_double_occupancy(view: View) -> Array:
    """⟨n↑n↓⟩ − n² = (1/β) Σ_ν ⟨G Σ̃⟩ / U, by Galitskii and Migdal. Near U = 0 it is −(U/β) Σ_ω ⟨P_m²⟩."""
    if view.excess_double_occupancy is not None:
        return view.excess_double_occupancy
    grid, U, beta = view.grid, view.U, view.beta
    weak = jnp.abs(beta * U) < _WEAK
    chi = view.susceptibility(grid.transfer)[:, 1]
    second_order = -U * grid.transfer.sum(view.local((chi / (1 + U * chi)) ** 2), beta)
    G_times_sigma = grid.G.sum(view.local(view.G(grid.G) * view.sigma(grid.G)), beta)
    return jnp.where(weak, second_order, G_times_sigma / jnp.where(weak, 1, U))


def _of_a_lattice(view: View, zone: Zone, values: Observables) -> Observables:
    """Return the energy per site (2/β) Σ_ν ⟨ε G⟩ + U ⟨n↑n↓⟩, the correlation length, and any impurity's G and Σ."""
    grid, impurity = view.grid, view.impurity
    kinetic = 2 * grid.G.sum(view.local(jnp.asarray(view.dispersion)[:, None] * view.G(grid.G)), view.beta).real
    found = {
        "energy": kinetic + view.U * values["double_occupancy"],
        "correlation_length": correlation_length(strongest(lowest(values["susceptibility"]).real, view.U)[1], zone),
    }
    if impurity is not None:
        found["impurity_G"] = impurity.G(grid.sigma)[0]
        found["impurity_self_energy"] = impurity.sigma_hartree + impurity.sigma(grid.sigma)[0]
    if impurity is not None and impurity.dmu is not None:
        found |= {"impurity_sigma_hartree": impurity.sigma_hartree, "impurity_dmu": jnp.asarray(impurity.dmu)}
    return found


@rarely_run
def full_vertex(equations: Equations, state: Unknowns, index: int) -> Array:
    """F_r = T_r + λ_r W_r λ_r on M's box. On a lattice it depends on q, and not on the fermionic momenta."""
    view = equations.view(state)
    if view is None or view.T is None:
        raise InputError("this scheme does not give the full vertex")
    plane = view.grid.M
    sites = 1 if view.zone is None else math.prod(view.zone.shape)
    needed = 48 * sites * math.prod(plane.cube_shape)
    require_memory(needed, "the full vertex on this mesh and box", "Use a smaller L or n.")
    F = view.T(*plane.cube)[:, index] + (view.exchange(*plane.cube)[:, index] if CHANNELS[index] != "t" else 0)
    return view.on_mesh(F * plane.cube_in_use)


def lowest_frequency_values(observables: Observables, U: complex, omega: int = 0) -> dict[str, Any]:
    """Return Σ_H, and the local Σ̃, W̃ and λ at ω = 0 and ν = πT. Add any M at the bosonic index `omega`."""
    if "self_energy" not in observables:
        raise InputError("this model has no Σ, W and λ")
    values = jax.tree.map(np.asarray, observables)
    hartree = complex(values["sigma_hartree"])
    chi = lowest(values["susceptibility"]).reshape(3, -1).mean(axis=1)
    by_channel = {"W_tilde": (BARE * U) ** 2 * chi, "hedin": values["local_hedin"]}
    if (M := values.get("local_M")) is not None:
        row, column, _ = Plane.of(*M.shape[1:3]).slot(omega, 0)
        by_channel["M"] = M[:, row, column, column]
    named = {name: dict(zip(CHANNELS, map(complex, each), strict=False)) for name, each in by_channel.items()}
    return {"sigma_hartree": hartree, "sigma": complex(lowest(values["self_energy"]).mean()) - hartree} | named


def lowest_frequency_values_of(problem: Problem, state: Unknowns, omega: int = 0) -> dict[str, Any]:
    """Return `lowest_frequency_values` for any state of a problem, such as its exact one."""
    _, observables = read_off(problem.equations, state.flatten())
    return lowest_frequency_values(observables, complex(problem.model.U), omega)


def _state_and_observables(equations: Equations, x: Array) -> tuple[Unknowns, Observables]:
    state = equations.flat.to_tree(x)
    return state, observables_of(equations, state)


# read_off(equations, x) turns a vector into the state and its observables, in one compiled call.
read_off = with_separate_tangent(_state_and_observables)


def strongest(static: ArrayT, U: Scalar) -> tuple[int, ArrayT]:
    """Return the channel whose W comes nearest to its pole, and its static χ: m, or for an attraction c or s."""
    xp = array_module(static, U)
    channel = xp.where(xp.real(U) >= 0, 1, xp.where(static[0].max() > (2 + 1e-6) * static[2].max(), 0, 2))
    return channel, cast(ArrayT, static[channel])


def correlation_length(chi: Array, zone: Zone) -> Array:
    """Return the largest ξ, among the directions, in χ(Q + q) = χ(Q) / (1 + 4ξ² sin²(|q|/2)) at the peak Q.

    A peak with a flat or split top has the ξ that gives its half width. Q may lie between mesh points.
    """
    steps, squares = zone.neighbours
    if not len(steps):
        return jnp.zeros(())
    counts = np.arange(1, max(zone.shape) // 2 + 1)
    angles = np.outer(np.arcsin(np.sqrt(squares) / 2), counts)
    s = 4 * np.sin(np.minimum(angles, np.pi / 2)) ** 2  # over (direction, distance)
    top = jnp.stack(jnp.unravel_index(jnp.argmax(chi), zone.shape))
    rays = ((top + sign * steps[:, None] * counts[:, None]) % np.array(zone.shape) for sign in (1, -1))
    ahead, behind = (chi.max() / chi[tuple(jnp.moveaxis(ray, -1, 0))] - 1 for ray in rays)

    # 1/χ is a parabola near Q. Its least value lies below that on the mesh by this part, from each axis.
    curvature = jnp.maximum((ahead + behind)[:, 0], _FLAT)
    lower = jnp.mean((ahead - behind)[:, 0] ** 2 / (8 * curvature)) * np.linalg.matrix_rank(steps)
    rise = (ahead + behind) / 2 / jnp.maximum(1 - lower, 0.25)

    # The rise is 4ξ² sin²(|q|/2), up to and at the distance where it is 1 and χ has halved.
    has_halved = jnp.cumsum(rise >= 1, axis=1)
    before, s_before = (jnp.pad(each[:, :-1], ((0, 0), (1, 0))) for each in (rise, s))
    crosses = (has_halved == 1) & (rise >= 1)
    at_half = s_before + (s - s_before) * (1 - before) / jnp.where(crosses, rise - before, 1)
    squared = jnp.max(jnp.where(crosses, 1 / jnp.where(crosses, at_half, 1), jnp.where(has_halved, 0, rise / s)))
    flat = squared < _FLAT
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, squared)))
