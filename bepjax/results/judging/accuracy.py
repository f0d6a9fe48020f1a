"""The signs that a box or a mesh is too small, or that an impurity does not belong to its lattice."""

import math
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from ...brillouin.cell_mesh import cell_mesh_of
from ...brillouin.zone import Zone
from ...matsubara.axes import Axis, middle, positive
from ...matsubara.channels import CHANNEL_NAMES
from ...matsubara.indices import fermionic
from ...models.lattices.base import LatticeModel
from ...models.lattices.cells import Cell
from ...problems.problem import Problem
from ...warning import Grade, GradedWarning
from ..cells.observables import level_of
from ..observables import Observables, strongest_channel

_SITE_BOX_ERROR, _LATTICE_BOX_ERROR = 1.5e-3, 5e-3  # of ⟨n↑n↓⟩; the second is well below that of the s-wave form factor
_LEAST_DOUBLE_OCCUPANCY = 0.07  # the error of a smaller one is taken relative to this
_MESH_ERROR, _VERTEX_BOX_ERROR = 0.04, 0.02
_MISMATCH = 0.02  # between an impurity's G and the lattice's local G
_FINE_L = {1: 512, 2: 64, 3: 24}  # by dimension; it stands for the infinite lattice of DMFT


def inaccuracies(problem: Problem, observables: Observables) -> Iterator[GradedWarning]:
    model = problem.model
    values = jax.tree.map(np.asarray, observables)
    if model.has_box:
        yield from small_box(problem, complex(values.get("dmu", 0))) or _short_tail(problem, values)
    if isinstance(model, LatticeModel):
        if "impurity_dmu" in values:
            yield from _foreign_impurity(model, values)
        elif isinstance(model, Cell) and "impurity_G" in values and "entropy" not in values:
            yield from _foreign_impurities(model, values)
        yield from _small_mesh(model, values)
        if (error := _error_from_the_vertex_boxes(problem)) > _VERTEX_BOX_ERROR:
            reason = f"the boxes of the vertices are small for this temperature: Σ has an error of about {error:.0%}"
            yield GradedWarning(Grade.SHORT_TAIL, f"{reason}; use a Box with a larger hedin")


def rough_errors(problem: Problem, observables: Observables) -> dict[str, float]:
    """Estimate the relative errors from a lattice's box and mesh, without solving again.

    The box's is that of ⟨n↑n↓⟩, or that of Σ(πT) from small vertex boxes. The mesh's is the larger of the change of the
    bubble on twice the mesh, and the sum of exp(−L/ξ) over the nearest periodic images.
    """
    lattice, values = cast(LatticeModel, problem.model), jax.tree.map(np.asarray, observables)
    length = max(float(values["correlation_length"]), 1e-3)
    images = sum(2 * math.exp(-L / length) for L in _periods(lattice))
    box = float(np.fmax(_box_error(problem, values), _error_from_the_vertex_boxes(problem)))
    return {"box": box, "mesh": max(images, _change_of_the_bubble(lattice, values))}


def error_of_the_self_energy(problem: Problem, observables: Observables) -> float:
    """Estimate the relative error that the box leaves in Σ, as that of ⟨n↑n↓⟩. It is 0 where that cannot be told."""
    error = _box_error(problem, jax.tree.map(np.asarray, observables))
    return error if math.isfinite(error) else 0.0


def _box_error(problem: Problem, values: dict[str, np.ndarray]) -> float:
    return _error_from_the_tail(problem, values) / max(float(values["double_occupancy"]), _LEAST_DOUBLE_OCCUPANCY)


def _error_from_the_vertex_boxes(problem: Problem) -> float:
    """Estimate the relative error of Σ(πT) as 0.03 (U/ν)², if λ's box ends at a ν within Σ's. Otherwise return NaN.

    The law is fitted to parquet DΓA and the dual ladder, at U = 2t and 4t and βt from 12 to 20.
    """
    grid, model = problem.settings.grid, problem.model
    if grid.hedin.fermions.size >= grid.sigma.size:
        return math.nan
    return (
        0.03
        * (float(np.abs(cast(LatticeModel, model).interactions).max()) / grid.hedin.fermions.nu(float(model.beta))[-1])
        ** 2
    )


def small_box(problem: Problem, dmu: complex) -> list[GradedWarning]:
    """Warn if the box ends near the largest energy, since the tails of Σ̃ can be fitted only well past that."""
    model = problem.model
    half_U = float(np.abs(model.U).max()) / 2
    if problem.box is None:
        return []
    if model.is_cell:
        scale, name = float(model.largest_energy()), "the farthest level"
    elif isinstance(model, LatticeModel):
        scale, name = max(model.geometry.half_bandwidth(model.amplitudes), half_U) + abs(dmu), "the edge of the band"
    else:
        scale, name = half_U + abs(dmu), "|U|/2 + |δμ|"
    if (reach := problem.settings.grid.sigma.nu(float(model.beta))[-1]) > 1.5 * scale:
        return []
    reason = f"the box ends at ν = {reach:.3g}, too near {name} = {scale:.3g} for the tails; use a larger n"
    return [GradedWarning(Grade.INACCURATE, reason)]


def _short_tail(problem: Problem, values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    """Warn if the fitted tail of Σ̃ makes ⟨n↑n↓⟩ inaccurate."""
    error = _error_from_the_tail(problem, values)
    tolerated = _LATTICE_BOX_ERROR if isinstance(problem.model, LatticeModel) else _SITE_BOX_ERROR
    if error > tolerated * max(float(values["double_occupancy"]), _LEAST_DOUBLE_OCCUPANCY):
        reason = f"the box is too small for the double occupancy, whose error is about {error:.1g}"
        yield GradedWarning(Grade.SHORT_TAIL, f"{reason}; use a larger n, or box='auto' (--n auto)")


def _error_from_the_tail(problem: Problem, values: dict[str, np.ndarray]) -> float:
    """Return the error that the fitted tail of Σ̃ leaves in ⟨n↑n↓⟩, or NaN if that cannot be told.

    ⟨n↑n↓⟩ sums G Σ̃/U beyond the box. Fitting the tail to the box's inner 3/4 changes that sum by about its error.
    """
    if not isinstance(cell := problem.model, Cell):
        return _on_one_site(problem, float(cell.U), values)
    if "impurity_G" not in values:  # the compact basis has no tail to fit
        return math.nan

    def of_the_site(a: int) -> dict[str, np.ndarray]:
        own = {name: values[name][..., a, a] for name in ("self_energy", "G", "sigma_hartree")}
        own["sigma_hartree"] = own["sigma_hartree"].mean()
        return own | {name: values[name][a] for name in ("impurity_self_energy", "impurity_sigma_hartree")}

    return np.fmax.reduce(
        [_on_one_site(problem, U, of_the_site(a)) for a, U in enumerate(np.asarray(cell.interactions))]
    )


def _on_one_site(problem: Problem, U: float, values: dict[str, np.ndarray]) -> float:
    beta = float(problem.model.beta)
    on_a_lattice = isinstance(problem.model, LatticeModel)
    sigma, G = _local(values["self_energy"]) - values["sigma_hartree"], _local(values["G"])
    size = len(sigma)
    inner = 2 * (3 * size // 8)
    if inner < 10 or abs(beta * U) < 1e-3 or (problem.settings.vertex.supplies_tails and not on_a_lattice):
        return math.nan
    if problem.settings.vertex.supplies_tails:  # only the difference from the impurity has a fitted tail
        sigma = sigma - (values["impurity_self_energy"] - values["impurity_sigma_hartree"])
    wide = Axis(8 * size)
    nu = positive(wide.nu(beta))[size // 2 - 1 :]
    G = np.r_[positive(G), 1 / (1 / G[-1] + 1j * (nu[1:] - nu[0]))]  # beyond the box, with Σ held at its last value
    change = wide.resampled(middle(sigma, inner), xp=np) - wide.resampled(sigma, xp=np)
    return float(abs(2 * (G @ positive(change)).real / beta / U))


def _local(values: np.ndarray) -> np.ndarray:
    """Average over every axis but the last."""
    return values.reshape(-1, values.shape[-1]).mean(axis=0)


def _refined(lattice: LatticeModel, factor: int) -> tuple[int, ...]:
    """Return a finer mesh. An axis of one site, or of two layers, stays."""
    return tuple(L if L == 1 or axis in lattice.layer_axes else factor * L for axis, L in enumerate(lattice.shape))


def _periods(lattice: LatticeModel) -> list[int]:
    return [L for L, finer in zip(lattice.shape, _refined(lattice, 2), strict=True) if finer > L]


def _small_mesh(lattice: LatticeModel, values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    """Warn if the correlation length nears the size of the lattice, or else if the mesh does not resolve T."""
    L, length = lattice.L, float(values["correlation_length"])
    if length > min((size for size in _periods(lattice)), default=np.inf) / 4:
        name = CHANNEL_NAMES[strongest_channel(lattice, values)[0]]
        reason = f"the {name} correlation length {length:.2g} is near the size L = {L}; use a larger L"
        yield GradedWarning(Grade.INACCURATE, reason)
    elif (change := _change_of_the_bubble(lattice, values)) > _MESH_ERROR:
        reason = f"the mesh L = {L} is too coarse for this temperature: a finer one changes the bubble by {change:.0%}"
        yield GradedWarning(Grade.INACCURATE, f"{reason}; use a larger L, or L='auto' (--L auto)")


def _change_of_the_bubble(lattice: LatticeModel, values: dict[str, np.ndarray]) -> float:
    """Return how much the static −(1/β) Σ_ν ⟨G G⟩ changes at any q on twice the mesh, with Σ interpolated."""
    zone = lattice.zone
    if isinstance(lattice, Cell):
        return _change_of_a_cells_bubble(lattice, values)
    sigma = zone.to_real_space(positive(values["self_energy"])[..., :6][tuple(zone.momenta.points.T)])
    free = 1j * fermionic(np.arange(sigma.shape[-1]), float(lattice.beta)) + float(values["dmu"])

    def bubble(mesh: Zone) -> np.ndarray:
        G = 1 / (free - mesh.dispersion(np.asarray(lattice.amplitudes))[:, None] - zone.series(sigma, mesh))
        return mesh.series(np.sum(mesh.to_real_space(G) ** 2, axis=-1).real, zone)

    finer = bubble(zone.on(_refined(lattice, 2)))
    return float(np.abs(bubble(zone) - finer).max() / np.abs(finer).max())


def _change_of_a_cells_bubble(lattice: Cell, values: dict[str, np.ndarray]) -> float:
    """The same for the trace of the bubble between densities, Σ_a G_aa G_aa."""
    sigma = np.split(values["self_energy"], 2, axis=-3)[1][..., :6, :, :]
    free = 1j * fermionic(np.arange(sigma.shape[-3]), float(lattice.beta)) + level_of(values)

    def bubble(factor: int) -> np.ndarray:
        mesh = cell_mesh_of(lattice.zone.on(_refined(lattice, factor)), lattice.atoms, lattice.symmetry)
        H = mesh.transformed(np.array(lattice.R), np.asarray(lattice.matrices))[:, None] + lattice.mesh.series(
            sigma, mesh
        )
        G = np.linalg.inv(free[:, None, None] * np.eye(lattice.orbitals) - H).swapaxes(0, 1)
        products: Any = sum(
            np.einsum("aa...,aa...->...", *(mesh.to_sites(each, mesh.orbitals, sign) for sign in (1, -1))) for each in G
        )
        return mesh.fourier(products, 1).real[
            tuple(slice(None, None, fine // L) for fine, L in zip(mesh.shape, lattice.shape, strict=True))
        ]

    finer = bubble(2)
    return float(np.abs(bubble(1) - finer).max() / np.abs(finer).max()) if np.isfinite(finer).all() else math.nan


def _foreign_impurity(lattice: LatticeModel, values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    """Test DMFT's condition G₀ = ⟨1/(iν + δμ − ε_k − Σ₀)⟩, which may have been met on this mesh or on a fine one."""
    G = values["impurity_G"]
    hoppings, dimension = np.asarray(lattice.amplitudes), len(lattice.shape)
    offset = 1j * Axis.of(G).nu(float(lattice.beta)) + values["impurity_dmu"] - values["impurity_self_energy"]
    zones = lattice.zone, lattice.zone.on((_FINE_L[dimension],) * dimension)
    local = (zone.average(1 / (offset - zone.dispersion(hoppings)[:, None])) for zone in zones)
    mismatch = min(np.abs(each - G).max() for each in local) / np.abs(G).max()
    own_density = 0.5 + values["impurity_sigma_hartree"].real / (float(lattice.U) or np.nan)
    if mismatch > _MISMATCH:
        reason = f"the impurity's G differs from this lattice's local G by {mismatch:.0%}"
        yield GradedWarning(Grade.INACCURATE, f"{reason}; check the hoppings and the filling")
    elif "entropy" in values:  # with ln Z, the impurity shares the lattice's δμ and not its density
        return
    elif lattice.density is not None and abs(float(lattice.density) - own_density) > _MISMATCH / 2:
        yield GradedWarning(Grade.INACCURATE, f"the impurity's G belongs to another filling, n = {own_density:.4f}")


def _foreign_impurities(cell: Cell, values: dict[str, np.ndarray]) -> Iterator[GradedWarning]:
    """The same test for a cell, at the μ that suits it best, since the lattice's own differs from DMFT's."""
    from scipy.optimize import minimize_scalar  # slow to import

    g, sigma = (positive(values[name])[:, :4] for name in ("impurity_G", "impurity_self_energy"))
    z, has_one = 1j * fermionic(np.arange(4), float(cell.beta)) - sigma, ~np.array(cell.free_sites)

    def least_mismatch(shape: tuple[int, ...]) -> float:
        mesh = cell_mesh_of(cell.zone.on(shape), cell.atoms, cell.symmetry)
        offset = z.T[:, None, :, None] * np.eye(len(z)) - mesh.transformed(np.array(cell.R), np.asarray(cell.matrices))

        def mismatch(mu: float) -> float:
            G = mesh.symmetriser @ np.einsum(
                "k,nkaa->an", mesh.zone.weights, np.linalg.inv(offset + mu * np.eye(len(z)))
            )
            return (np.abs(G - g).max(axis=1) / np.abs(g).max(axis=1))[has_one].max(initial=0)

        return minimize_scalar(mismatch, bounds=values["mu"] + np.array([-1, 1]) / float(cell.beta)).fun

    if np.isfinite(values["mu"]) and (least := min(map(least_mismatch, (cell.shape, _refined(cell, 4))))) > _MISMATCH:
        reason = f"an impurity's G differs from its site's local G by {least:.0%}"
        yield GradedWarning(
            Grade.INACCURATE, f"{reason}; check the order of the impurities, the hoppings and the filling"
        )
