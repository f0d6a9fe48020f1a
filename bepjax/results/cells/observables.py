"""A cell's observables. Its matrices have the orbitals as their last two axes, even if there is only one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...equations.view import CellView, equal_time_sum_rules
from ...matsubara.axes import Axis
from ...runtime import hermitian_eigenvalues
from ..correlation_length import correlation_length

_ORBITAL_AXES = {
    "G": 2,
    "self_energy": 2,
    "sigma_hartree": 2,
    "susceptibility": 2,
    "structure_factor": 2,
    "quasiparticle_weight": 1,
    "z": 1,
}


def cell_observables(view: CellView) -> dict[str, Array]:
    """With one orbital and no V, U/2 is taken out of Σ, as for any one band."""
    absorbed = view.half_U
    mesh, beta, n, D, chi = view.mesh, view.beta, view.densities, view.double_occupancies, view.susceptibility
    orbitals, channels = len(mesh.atoms), len(chi)
    static = view.static - (absorbed if absorbed is not None and orbitals == 1 else 0)
    self_energy = mesh.on_mesh((view.sigma(Axis(len(view.G))) + static).swapaxes(0, 1), mesh.orbitals)
    local = jnp.einsum("raa->ra", mesh.mean(view.equal_times, mesh.densities)).real
    # χ_s falls as (2n − 1)/2iω. The symmetric sum leaves that out, and ⟨ΔΔ†⟩ has it.
    ordered = view.equal_times + (np.arange(channels) == 2)[:, None, None, None] * jnp.diag(1 - 2 * n) / 4
    peaks = hermitian_eigenvalues(chi[:, Axis.of(chi, 1).position()])[..., -1]
    found = view.others | {
        "G": mesh.on_mesh(view.G.swapaxes(0, 1), mesh.orbitals),
        "self_energy": self_energy,
        "sigma_hartree": mesh.on_mesh(static + 0j * view.band, mesh.orbitals),
        "susceptibility": jnp.moveaxis(mesh.on_mesh(jnp.moveaxis(chi, 2, 0), mesh.densities), -4, 0),
        "structure_factor": jnp.moveaxis(mesh.on_mesh(ordered.swapaxes(0, 1), mesh.densities), -3, 0),
        "quasiparticle_weight": 1 / (1 - jnp.einsum("...aa->...a", at_the_lowest(self_energy)).imag * beta / np.pi),
        "correlation_length": correlation_length(
            peaks[strongest_of_a_cell(peaks)][mesh.zone.representative], mesh.zone
        ),
        "sum_rules": (local - equal_time_sum_rules(n, D)[:channels]).mean(axis=1),
        "densities": n,
        "density": n.mean(),
        "electrons": 2 * n.sum(),
        "mu": view.mu,
        "double_occupancies": D,
        "double_occupancy": D.mean(),
        "energy": view.energy,
    }
    if view.grand_potential is not None:
        free_energy = view.grand_potential + 2 * view.mu * n.sum()
        found |= {"free_energy": free_energy, "entropy": beta * (view.energy - free_energy)}
    return found if absorbed is None else found | {"dmu": view.mu - absorbed}


def strongest_of_a_cell(peaks: np.ndarray | Array) -> Array:
    """Return the channel with the largest of χ_c, χ_m and 2χ_s, for peaks over (r, q). In a tie m wins, and then s."""
    return (peaks.max(axis=1) * np.array([1, 1 + 1e-5, 2 + 1e-5])[: len(peaks)]).argmax()  # type: ignore[return-value]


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

    Of χ that leaves only ω = 0, and a missing pair channel is zero.
    """
    values = jax.tree.map(np.asarray, observables)
    if not is_of_a_cell(values):
        return values

    def largest(matrices: np.ndarray) -> np.ndarray:
        found = np.linalg.eigvalsh(np.nan_to_num(matrices))[..., -1]
        return np.concatenate([found, 0 * found[: 3 - len(found)]])

    means = {name: np.einsum("...aa->...", values[name]) / len(values["densities"]) for name in ("G", "self_energy")}
    return (
        values
        | means
        | {
            "susceptibility": largest(at_the_lowest(values["susceptibility"]))[..., None],
            "structure_factor": largest(values["structure_factor"]),
        }
        | {name: values[name].mean(axis=-1) for name in {"quasiparticle_weight"} & set(values)}
    )
