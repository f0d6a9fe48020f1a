"""The superconducting instability of a lattice's solution: the leading eigenvalue and gap of each symmetry."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.representations import representations
from ...brillouin.zone import Zone
from ...equations.view import DualKernel
from ...fixedpoint.failures import differentiable_where
from ...matsubara.axes import Axis
from ...models.lattices.base import LatticeModel
from ...models.lattices.cells import Cell
from ...runtime import Flag, InputError, either, if_readable, in_numpy_or_compiled, namespace, require_choice
from ...warning import warn
from ..cells.observables import at_the_lowest, hermitian_part, level_of
from ..momenta import require_a_lattice
from ..solution import Solution
from .gap_derivatives import eigenpairs
from .gap_equation import Eigenpair, Kernel, gap_of, kernel_of
from .matrix_gap import SPINS, leading_modes, matrix_kernel_of, without_a_derivative
from .scattering import Space


class Mode(NamedTuple):
    """One solution of the gap equation. `gap` runs over the mesh and ν, and its largest value at πT is 1."""

    eigenvalue: Array
    spin: str
    symmetry: str
    degeneracy: int
    gap: Array

    @property
    def label(self) -> str:
        """The name that tells the mode from all others of its Pairing."""
        return self.symmetry


class MatrixMode(Mode):
    """A cell's mode. Its `gap` has the last axes (a, b). Its `symmetry` and `degeneracy` are None unless certain."""

    __slots__ = ()

    @property
    def gap(self) -> Array:  # type: ignore[override]
        return without_a_derivative(self[-1], self.eigenvalue)

    @property
    def label(self) -> str:
        """A name alone stands for an even singlet or an odd triplet."""
        if self.symmetry is None:
            return f"unnamed {self.spin}"
        return self.symmetry + f" {self.spin}" * (self.symmetry.endswith("g") != (self.spin == "singlet"))


@dataclasses.dataclass
class _RankedMode:
    """A Mode that was chosen by its rank under jit or vmap, where no name can depend on a value."""

    modes: list[Mode]
    position: Array

    eigenvalue = property(lambda self: jnp.array([mode.eigenvalue for mode in self.modes])[self.position])
    degeneracy = property(lambda self: jnp.array([mode.degeneracy or 0 for mode in self.modes])[self.position])
    gap = property(lambda self: jnp.array([mode.gap for mode in self.modes])[self.position])

    @property
    def symmetry(self) -> str:
        raise InputError("under jit or vmap a mode that is chosen by rank has no name or spin; index by name instead")

    @property
    def spin(self) -> str:
        return self.symmetry


@dataclasses.dataclass(repr=False, eq=False)
class Pairing(Sequence):
    """The leading Mode of each representation, largest first. A name such as "B1g", or a spin, is an index too."""

    modes: list[Mode]
    frequencies: Array
    lattice: LatticeModel
    shift: np.ndarray | None = None  # for a cell: Re Σ(k, πT) − μ, which moves its bands to the Fermi surface

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def _eigenvalues(self) -> list[float] | None:
        return if_readable(lambda values: [*map(float, values)], [mode.eigenvalue for mode in self.modes])

    @property
    def _is_sorted(self) -> bool:
        return self._eigenvalues is not None

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str) and index in SPINS and (own := [m for m in self.modes if m.spin == index]):
            return own[0] if len(own) == 1 else dataclasses.replace(self, modes=own)[0]
        if isinstance(index, str):
            require_choice("symmetry", index, named := {mode.label: mode for mode in self.modes})
            return named[index]
        if self._is_sorted:
            return self.modes[index]
        ranks = jnp.argsort(-jnp.array([mode.eigenvalue for mode in self.modes]))
        return [_RankedMode(self.modes, rank) for rank in ranks][index]

    def __iter__(self) -> Iterator[Mode]:
        if not self._is_sorted:
            warn(["under jit or vmap a loop takes the pairing modes by name, not by size; an index takes them by size"])
        return iter(self.modes)

    def summary(self) -> list[dict[str, Any]]:
        return [{"eigenvalue": float(m.eigenvalue), "spin": m.spin, "symmetry": m.symmetry} for m in self.modes]

    def __repr__(self) -> str:
        if (values := self._eigenvalues) is None:
            return "Pairing (traced)"
        return "pairing eigenvalues: " + ", ".join(
            f"{m.symmetry or 'unnamed'} {m.spin} {value:.4f}" for m, value in zip(self.modes, values, strict=True)
        )


def pairing_warnings(solution: Solution, found: Pairing) -> list[str]:
    reasons = [] if solution.physical else ["the solution is unphysical, and so are its pairing eigenvalues"]
    if len(found) and found[0].eigenvalue > 1:
        reasons.append(f"the eigenvalue of {found[0].label} exceeds 1, so this normal state lies below T_c")
    if failed := [mode.label for mode in found.modes if solution.converged and np.isnan(mode.eigenvalue)]:
        reasons.append(f"no real eigenvalue has converged for {', '.join(failed)}, so the leading mode may be another")
    return reasons


def pairing_of(solution: Solution) -> Pairing:
    """Solve the gap equation in each representation of the lattice's point group."""
    lattice = require_a_lattice("pairing", solution.problem.model)
    found = _of_a_cell(solution, lattice) if isinstance(lattice, Cell) else _of_one_band(solution, lattice)
    if (values := found._eigenvalues) is not None:
        order = np.argsort(np.negative(values), kind="stable")
        found.modes = [found.modes[index] for index in order if values[index] != -np.inf]
    return found


def _of_a_cell(solution: Solution, lattice: Cell) -> Pairing:
    space, values = Space(lattice.mesh, solution.problem.settings.grid), solution.observables

    def solved(inputs: tuple) -> list[tuple[Array, Array]]:
        kernel = matrix_kernel_of(*inputs)
        singlets, triplets = (leading_modes(kernel, space=space, spin=spin)[::2] for spin in range(2))
        if isinstance(kernel, DualKernel):
            is_trivial = [each is None or each.is_trivial for each, *_ in space.sectors(0)]
            chosen = np.arange(len(is_trivial)) == np.flatnonzero(is_trivial)[-1]
            singlets = _with_pairs_on_a_site(kernel.on_site, chosen, *singlets)
        return [singlets, triplets]

    modes: list[Mode] = []
    results = differentiable_where(solution.converged, solved, (solution.equations, solution.state))
    for spin, (eigenvalues, gaps) in enumerate(results):
        eigenvalues = either(solution.converged, eigenvalues, np.nan * eigenvalues)
        for (each, *_), eigenvalue, gap in zip(space.sectors(spin), eigenvalues, gaps, strict=True):
            names: tuple[Any, Any] = (None, None) if each is None else (each.name, each.dimension)
            modes.append(MatrixMode(eigenvalue, SPINS[spin], *names, gap[..., 0, 0] if lattice.orbitals == 1 else gap))

    def shift_of(values: dict) -> np.ndarray:
        return hermitian_part(at_the_lowest(np.asarray(values["self_energy"]))) - level_of(values) * np.eye(
            lattice.orbitals
        )

    return Pairing(modes, Axis(space.frequencies).nu(lattice.beta), lattice, if_readable(shift_of, values))


@in_numpy_or_compiled
def _with_pairs_on_a_site(on_site: Array, chosen: Array, eigenvalues: Array, gaps: Array) -> tuple[Array, Array]:
    """Where U attracts, the `chosen` sector is led by those pairs, with λ = U_s P_s = U_s χ_s / (1 + U_s χ_s)."""
    xp = namespace(on_site, eigenvalues)
    levels, vectors = xp.linalg.eigh(xp.nan_to_num(on_site))
    leads, gap = chosen & (levels[-1] > 0), xp.diag(vectors[:, -1] / vectors[xp.argmax(abs(vectors[:, -1])), -1])
    return xp.where(leads, levels[-1] / (1 + levels[-1]), eigenvalues), xp.where(leads, (gap + 0 * gaps).T, gaps.T).T


def _of_one_band(solution: Solution, lattice: LatticeModel) -> Pairing:
    zone = lattice.zone

    def solved(inputs: tuple) -> list[tuple[Array, Array]]:
        kernel = kernel_of(*inputs)
        return _results(zone, kernel, eigenpairs(kernel, zone=zone), solution.converged)

    has_derivatives = solution.converged & (lattice.U != 0)  # at U = 0 every gap has λ = 0
    results = differentiable_where(has_derivatives, solved, (solution.equations, solution.state))
    modes = [
        Mode(eigenvalue, "singlet" if each.is_even else "triplet", each.name, each.dimension, gap)
        for each, (eigenvalue, gap) in zip(representations(zone), results, strict=True)
    ]
    return Pairing(modes if zone.size > 1 else [], Axis(modes[0].gap.shape[-1]).nu(lattice.beta), lattice)


@in_numpy_or_compiled
def _results(zone: Zone, kernel: Kernel, found: Eigenpair, converged: Flag) -> list[tuple[Array, Array]]:
    """Return the eigenvalue and the gap in each representation. They are NaN if the solve has failed."""
    xp = namespace(kernel, found, converged)
    kernel, nan_if_failed = jax.tree.map(xp.asarray, kernel), xp.where(converged, 0.0, np.nan)
    results = []
    for each, eigenvalue, x in zip(representations(zone), *found, strict=True):
        gap = gap_of(zone, kernel, Eigenpair(eigenvalue, x), each.dimension)
        if each.is_trivial:
            attracts = kernel.on_site > 0
            eigenvalue, gap = xp.where(attracts, kernel.on_site, eigenvalue), xp.where(attracts, 1.0, gap)
        results.append((eigenvalue + nan_if_failed, gap + nan_if_failed))
    return results
