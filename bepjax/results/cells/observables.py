"""A cell's observables. Its matrices have the orbitals as their last two axes, even if there is only one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...equations.view import CellView, equal_time_sum_rules
from ...matsubara.axes import Axis
from ...runtime import for_each_matrix
from ..correlation_length import correlation_length

_ORBITAL_AXES = {
    "G": 2,
    "self_energy": 2,
    "sigma_hartree": 2,
    "susceptibility": 2,
    "structure_factor": 2,
    "quasiparticle_weight": 1,
}


def cell_observables(view: CellView) -> dict[str, Array]:
    """With one orbital and no V, U/2 is taken out of Σ, as for any one band."""
    absorbed = view.half_U
    mesh, beta, (fermions, bosons) = view.mesh, view.beta, view.basis
    orbitals, n, D = len(mesh.atoms), view.densities, view.double_occupancies
    static = view.static - (absorbed if absorbed is not None and orbitals == 1 else 0)
    sigma = jnp.tensordot(fermions.to_box, view.sigma, (0, 0)) + static
    G, chi = jnp.tensordot(fermions.to_box, view.G, (0, 0)), jnp.tensordot(bosons.to_box, view.susceptibility, (0, 1))
    equal_times = jnp.tensordot(bosons.sum_weights, view.susceptibility, (0, 1)) / beta
    local = jnp.einsum("raa->ra", mesh.mean(equal_times, mesh.densities)).real
    peaks = for_each_matrix(jnp.linalg.eigvalsh, chi[len(chi) // 2])[..., -1]
    strongest = jnp.where(peaks[0].max() > (1 + 1e-9) * peaks[1].max(), peaks[0], peaks[1])
    self_energy, free_energy = (
        mesh.on_mesh(sigma.swapaxes(0, 1), mesh.orbitals),
        view.grand_potential + 2 * view.mu * n.sum(),
    )
    found = {
        "G": mesh.on_mesh(G.swapaxes(0, 1), mesh.orbitals),
        "self_energy": self_energy,
        "sigma_hartree": mesh.on_mesh(static + 0j * view.band, mesh.orbitals),
        "susceptibility": jnp.moveaxis(mesh.on_mesh(chi.transpose(2, 1, 0, 3, 4), mesh.densities), -4, 0),
        "structure_factor": jnp.moveaxis(mesh.on_mesh(equal_times.swapaxes(0, 1), mesh.densities), -3, 0),
        "quasiparticle_weight": 1 / (1 - jnp.einsum("...aa->...a", at_the_lowest(self_energy)).imag * beta / np.pi),
        "stoner_matrices": view.stoner_matrices,
        "correlation_length": correlation_length(strongest[mesh.zone.representative], mesh.zone),
        "sum_rules": (local - equal_time_sum_rules(n, D)[:2]).mean(axis=1),
        "densities": n,
        "density": n.mean(),
        "electrons": 2 * n.sum(),
        "mu": view.mu,
        "double_occupancies": D,
        "double_occupancy": D.mean(),
        "energy": view.energy,
        "free_energy": free_energy,
        "entropy": beta * (view.energy - free_energy),
    }
    return found if absorbed is None else found | {"dmu": view.mu - absorbed}


def is_of_a_cell(observables: dict) -> bool:
    return "densities" in observables


def as_shown(observables: dict[str, Array], name: str) -> Array:
    """Return an observable as users see it: without the axes of the orbitals, if there is only one."""
    values = observables[name]
    if is_of_a_cell(observables) and observables["densities"].shape[-1] == 1:
        return values[(..., *[0] * _ORBITAL_AXES.get(name, 0))]
    return values


def at_the_lowest(matrices: np.ndarray | Array) -> np.ndarray:
    """Return the matrices at ω = 0, or at ν = πT."""
    return matrices[..., Axis.of(matrices, -3).position(), :, :]  # type: ignore[return-value]


def hermitian_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.conj().mT) / 2


def damping_of(sigma: np.ndarray) -> np.ndarray:
    """Return −Im Σ as a matrix. It is positive at ν > 0 if Σ is causal."""
    return hermitian_part(1j * sigma)


def level_of(observables: dict) -> float:
    """Return what stands beside iν in Dyson's equation, for the Σ of these observables: δμ for one band, or else μ."""
    return float(observables["dmu" if "dmu" in observables and len(observables["densities"]) == 1 else "mu"])


def as_one_band(observables: dict[str, Array]) -> dict[str, np.ndarray]:
    """Return any observables in NumPy. A cell gets the mean over its orbitals, and for χ and S the largest eigenvalue.

    Of χ that leaves only ω = 0, and the pair channel is zero.
    """
    values = jax.tree.map(np.asarray, observables)
    if not is_of_a_cell(values):
        return values

    def largest(matrices: np.ndarray) -> np.ndarray:
        found = np.linalg.eigvalsh(np.nan_to_num(matrices))[..., -1]
        return np.concatenate([found, 0 * found[:1]])

    means = {name: np.einsum("...aa->...", values[name]) / len(values["densities"]) for name in ("G", "self_energy")}
    return (
        values
        | means
        | {
            "susceptibility": largest(at_the_lowest(values["susceptibility"]))[..., None],
            "structure_factor": largest(values["structure_factor"]),
            "quasiparticle_weight": values["quasiparticle_weight"].mean(axis=-1),
        }
    )
