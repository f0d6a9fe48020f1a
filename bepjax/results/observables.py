"""The physical quantities of a state, read from its view. On a lattice they run over the whole mesh."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.zone import Zone
from ..equations.base import Equations, Unknowns
from ..equations.view import CellView, View, double_occupancy_of, equal_time_sum_rules, kinetic_energy
from ..matsubara.axes import Plane, lowest
from ..matsubara.channels import BARE, CHANNELS
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from ..runtime import (
    ArrayT,
    InputError,
    Scalar,
    namespace,
    rarely_run,
    require_memory,
    with_separate_tangent,
    without_compiling,
)
from .cells.observables import as_one_band, at_the_lowest, cell_observables, is_of_a_cell, strongest_of_a_cell
from .correlation_length import correlation_length

Observables = dict[str, Array]


def observables_of(equations: Equations, state: Unknowns) -> Observables:
    """Compute every observable of a state, with n = ½ + (1/β) Σ_ν ⟨G⟩ and Z ≈ 1 / (1 − Im Σ(πT)/πT).

    The zero-point model has n = G and δμ in place of iπT, and its n and ⟨n↑n↓⟩ are complex.
    """
    if (view := equations.view(state)) is None:
        return equations.observables(state)
    if isinstance(view, CellView):
        return cell_observables(view)
    grid = view.grid
    real = (lambda value: value) if grid.is_point else jnp.real
    density = grid.G.sum(view.local(view.G(grid.G)), view.beta) + (0 if grid.is_point else 0.5)
    averages, sigma = view.averages, view.on_mesh(view.sigma(grid.sigma))
    first_frequency = view.dmu.imag if grid.is_point else np.pi / view.beta.real
    values = {
        "G": view.on_mesh(view.G(grid.sigma)),
        "self_energy": view.sigma_hartree + sigma,
        "sigma_hartree": view.sigma_hartree,
        "susceptibility": jnp.moveaxis(view.on_mesh(view.susceptibility(grid.W)), -2, 0),
        "density": real(density) if averages is None else averages.density,
        "complex_density": density,
        "dmu": real(view.dmu),
        "double_occupancy": real(double_occupancy_of(view, density)) if averages is None else averages.double_occupancy,
        "quasiparticle_weight": 1 / (1 - lowest(sigma).imag / first_frequency),
        "local_hedin": jnp.ones(3, complex) if view.hedin is None else view.local(view.hedin(0, 0)),
    }
    if view.M is not None:
        values["local_M"] = view.local(view.M(*grid.M.cube))
    if view.zone is not None:
        return values | _of_a_lattice(view, view.zone, values)
    return values if view.hedin is None else values | {"hedin": view.local(view.hedin(*grid.M.indices))}


def _of_a_lattice(view: View, zone: Zone, values: Observables) -> Observables:
    """Return the energy per site, the correlations, and any impurity's G and Σ. With ln Z, S = ln Z + β (E − μN)."""
    grid, impurity, averages = view.grid, view.impurity, view.averages
    kinetic = kinetic_energy(zone, jnp.asarray(view.dispersion), view.G(grid.G), view.beta)
    energy = (kinetic if averages is None else averages.kinetic_energy) + view.U * values["double_occupancy"]
    equal_times = grid.transfer.sum(view.susceptibility(grid.transfer), view.beta).real
    # χ_s falls as (2n − 1)/2iω. The symmetric sum leaves that out, and ⟨ΔΔ†⟩ has it.
    ordered = equal_times + np.array([0, 0, 1]) * (1 - 2 * values["density"]) / 4
    found = {
        "energy": energy,
        "correlation_length": correlation_length(strongest(lowest(values["susceptibility"]).real, view.U)[1], zone),
        "structure_factor": jnp.moveaxis(view.on_mesh(ordered), -1, 0),
        "sum_rules": view.local(equal_times) - equal_time_sum_rules(values["density"], values["double_occupancy"]),
    }
    if view.z is not None:
        found["z"] = view.z
    if averages is not None:
        free_energy = (view.U + 2 * values["dmu"]) * values["density"] - averages.log_Z / view.beta
        found |= {"free_energy": free_energy, "entropy": view.beta * (energy - free_energy)}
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
    if not isinstance(view, View) or view.T is None:
        raise InputError("this scheme does not give the full vertex")
    plane = view.grid.M
    sites = 1 if view.zone is None else math.prod(view.zone.shape)
    needed = 48 * sites * math.prod(plane.cube_shape)
    require_memory(needed, "the full vertex on this mesh and box", "Use a smaller L or n.")
    F = view.T(*plane.cube)[:, index] + (view.exchange(*plane.cube)[:, index] if CHANNELS[index] != "t" else 0)
    return view.on_mesh(F * plane.cube_in_use)


def lowest_frequency_values(observables: Observables, U: complex, omega: int = 0) -> dict[str, Any]:
    """Return Σ_H, and the local Σ̃, W̃ and λ at ω = 0 and ν = πT. Add any M at the bosonic index `omega`."""
    if "self_energy" not in observables or is_of_a_cell(observables):
        raise InputError("this model has no local Σ, W and λ as numbers")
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


@without_compiling
def strongest(static: ArrayT, U: Scalar) -> tuple[int, ArrayT]:
    """Return the channel whose W comes nearest to its pole, and its static χ: m, or for an attraction c or s."""
    xp = namespace(static, U)
    channel = xp.where(xp.real(U) >= 0, 1, xp.where(static[0].max() > (2 + 1e-6) * static[2].max(), 0, 2))
    return channel, cast(ArrayT, static[channel])


def strongest_channel(lattice: LatticeModel, observables: dict) -> tuple[int, np.ndarray]:
    """Return `strongest` for any lattice. In a cell it is the channel whose χ has the largest eigenvalue."""
    static = lowest(as_one_band(observables)["susceptibility"]).real
    channel = int(strongest_of_a_cell(static.reshape(3, -1)) if lattice.is_cell else strongest(static, lattice.U)[0])
    return channel, static[channel]


@without_compiling
def uniform_charge_response(observables: Observables) -> Scalar:
    """Return χ_c at q = 0 and ω = 0, summed over any orbitals."""
    chi = observables["susceptibility"][0]
    return (at_the_lowest(chi).sum(axis=(-2, -1)) if is_of_a_cell(observables) else lowest(chi)).ravel()[0].real
