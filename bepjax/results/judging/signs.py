"""The signs that a state is not physical. The tolerances leave room for the error of a finite box."""

from collections.abc import Iterator

import jax
import numpy as np

from ...matsubara.axes import Axis, lowest, positive
from ...matsubara.channels import CHANNELS
from ...models.base import Model
from ...models.lattices.base import LatticeModel
from ...models.lattices.cells import Cell
from ...warning import Grade, GradedWarning
from ..cells.observables import at_the_lowest, damping_of
from ..observables import Observables

_LEAST_Z = 0.8  # below it, the entropy of the dual ladder falls far under that of exact Monte Carlo


def unphysical_signs(model: Model, observables: Observables) -> Iterator[GradedWarning]:
    values = jax.tree.map(np.asarray, observables)
    beta = float(model.beta)
    if isinstance(model, Cell):
        yield from _of_a_cell(model, values)
        return
    sigma = values["self_energy"] - values["sigma_hartree"]
    if not model.has_box:  # the zero-point model
        if sigma[0].imag * float(model.U) * complex(model.dmu).imag > 1e-9:
            yield GradedWarning(Grade.UNPHYSICAL, f"Im Σ = {sigma[0].imag:+.4g} has the sign of U Im δμ")
        return
    yield from _acausal(sigma, beta)
    yield from _impossible_susceptibility(lowest(values["susceptibility"]), beta)
    yield from _impossible_density(complex(values["complex_density"]))
    floor = 1e-8 if isinstance(model, LatticeModel) else 5e-6  # a lattice's ⟨n↑n↓⟩ does not rest on a sum that small
    yield from _impossible_double_occupancy(float(values["double_occupancy"]), float(values["density"]), floor)
    if "structure_factor" in values:
        yield from _impossible_moment(float(values["structure_factor"][1].mean()), float(values["density"]))
    yield from _failures_of_a_dual_scheme(values)


def _failures_of_a_dual_scheme(values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    if "z" not in values:
        return
    if wrong := [z for z in np.ravel(values["z"]) if z < _LEAST_Z or z > 1 / _LEAST_Z]:
        reason = f"the local moment needs the factor z = {wrong[0]:.2f}, far from 1, so the scheme fails here"
        yield GradedWarning(Grade.INACCURATE, f"{reason}: do not trust χ, the energy or the entropy")
    elif values.get("entropy", 0) < -1e-3:
        reason = f"the entropy {values['entropy']:.2g} is negative, so ln Z fails here"
        yield GradedWarning(Grade.INACCURATE, f"{reason}: do not trust the energy or the entropy")


def _of_a_cell(lattice: Cell, values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    """Matrices are judged by their worst eigenvalue, and the local values orbital by orbital."""
    if not np.isfinite(values["G"]).all():
        return
    sigma, beta = lattice.mesh.irreducible(values["self_energy"]), float(lattice.beta)
    if (mismatch := np.abs(sigma[:, ::-1] - sigma.conj().mT).max()) > 1e-3 * np.abs(sigma).max() + 1e-7 / beta:
        yield GradedWarning(Grade.UNPHYSICAL, f"Σ(k, −ν) differs from the adjoint of Σ(k, ν) by {mismatch:.2g}")
    damping = np.linalg.eigvalsh(damping_of(sigma))
    yield from _acausal(-1j * np.where(Axis.of(sigma, 1).indices < 0, damping[..., -1], damping[..., 0]), beta)
    static = np.linalg.eigvalsh(at_the_lowest(values["susceptibility"]))
    yield from _impossible_susceptibility(static, beta)
    moments = np.einsum("kaa->ak", values["structure_factor"][1].reshape(-1, *sigma.shape[-2:])).real.mean(axis=1)
    for n, D, moment in zip(values["densities"], values["double_occupancies"], moments, strict=True):
        yield from (*_impossible_density(n), *_impossible_double_occupancy(D, n, 1e-6), *_impossible_moment(moment, n))
    yield from _failures_of_a_dual_scheme(values)


def _acausal(sigma: np.ndarray, beta: float) -> Iterator[GradedWarning]:
    """Im Σ̃ must not be positive at ν > 0. A lattice's momenta are its leading axes."""
    largest = positive(sigma.imag.reshape(-1, sigma.shape[-1]).max(axis=0))
    wrong = np.flatnonzero(largest > 1e-3 * np.abs(sigma).max() + 1e-7 / beta)
    if len(wrong):
        frequency = "πT" if wrong[0] == 0 else f"{2 * wrong[0] + 1}πT"
        reason = f"Im Σ̃({frequency}) = {largest[wrong[0]]:+.4g} is positive, which is acausal"
        yield GradedWarning(Grade.UNPHYSICAL, reason + _somewhere(sigma))


def _impossible_susceptibility(static: np.ndarray, beta: float) -> Iterator[GradedWarning]:
    """The static susceptibilities, over c, m, s and any momenta, must be real and not negative."""
    slack = 1e-4 * np.abs(static).max() + 1e-6 * beta
    for channel, chi in zip(CHANNELS, static.reshape(len(static), -1), strict=False):
        name = f"the static susceptibility χ_{channel}"
        if np.abs(chi.imag).max() > slack:
            yield GradedWarning(
                Grade.UNPHYSICAL, f"{name} = {chi[np.abs(chi.imag).argmax()]:.4g} is complex{_somewhere(static)}"
            )
        elif chi.real.min() < -slack:
            yield GradedWarning(Grade.UNPHYSICAL, f"{name} = {chi.real.min():.4g} is negative{_somewhere(static)}")


def _somewhere(values: np.ndarray) -> str:
    return " (at the worst momentum)" if values.ndim > 1 else ""


def _impossible_density(density: complex) -> Iterator[GradedWarning]:
    if abs(density.imag) > 1e-4 or not -1e-5 <= density.real <= 1 + 1e-5:
        yield GradedWarning(Grade.UNPHYSICAL, f"the density {np.real_if_close(density, 1e8):.4g} is outside [0, 1]")


def _impossible_double_occupancy(double_occupancy: float, density: float, floor: float) -> Iterator[GradedWarning]:
    """max(0, 2n − 1) ≤ ⟨n↑n↓⟩ ≤ n. At strong coupling an approximation can break that, and still be causal."""
    low = max(0.0, 2 * density - 1)
    slack = min(0.05 * min(density, 1 - density) ** 2 + floor, 1e-3)  # few particles or holes have few pairs
    if 0 <= density <= 1 and not low - slack <= double_occupancy <= density + slack:
        reason = f"the double occupancy {double_occupancy:.3g} is outside its possible range [{low:.3g}, {density:.3g}]"
        yield GradedWarning(Grade.OUT_OF_RANGE, f"{reason}, so the approximation or its box fails at this coupling")


def _impossible_moment(moment: float, density: float) -> Iterator[GradedWarning]:
    """Pauli's principle gives 0 ≤ (1/β) Σ_ω ⟨χ_m⟩ = n − ⟨n↑n↓⟩ ≤ min(n, 1 − n)."""
    most = min(density, 1 - density)
    if most >= 0 and not -2e-5 <= moment <= 1.002 * most + 2e-5:
        reason = (
            f"χ_m gives the local moment ⟨(n↑ − n↓)²⟩ = {2 * moment:.3g}, and Pauli's principle allows {2 * most:.3g}"
        )
        yield GradedWarning(Grade.OUT_OF_RANGE, f"{reason}, so the approximation or its box fails at this coupling")
