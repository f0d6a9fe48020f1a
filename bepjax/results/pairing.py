"""The superconducting instability of a lattice's solution: the leading eigenvalue and gap of each symmetry."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.representations import representations
from ..brillouin.zone import Zone
from ..checks import InputError, array_module, constant, is_traced, known, require_choice
from ..fixedpoint.compiling import rarely_run
from ..fixedpoint.failures import differentiable_where
from ..fixedpoint.types import Flag
from ..matsubara.axes import Axis
from ..models.lattices.base import LatticeModel
from ..warning import warn
from .gap_derivatives import eigenpairs
from .gap_equation import Eigenpair, Kernel, gap_of, kernel_of
from .momenta import require_a_lattice
from .solution import Solution


class Mode(NamedTuple):
    """One solution of the gap equation. `gap` runs over the mesh and ν, and its largest value at πT is 1."""

    eigenvalue: Array
    spin: str
    symmetry: str
    degeneracy: int
    gap: Array


class _RankedMode(NamedTuple):
    """A Mode that was chosen by its rank under jit or vmap, where no name can depend on a value."""

    eigenvalue: Array
    degeneracy: Array
    gap: Array

    @property
    def symmetry(self) -> str:
        raise InputError("under jit or vmap a mode that is chosen by rank has no name or spin; index by name instead")

    @property
    def spin(self) -> str:
        return self.symmetry


@dataclasses.dataclass(repr=False, eq=False)
class Pairing(Sequence):
    """The leading Mode of each representation, largest first. A name such as "B1g" is an index too."""

    modes: list[Mode]
    frequencies: Array
    lattice: LatticeModel

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def _is_sorted(self) -> bool:
        return all(known(mode.eigenvalue) is not None for mode in self.modes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            require_choice("symmetry", index, named := {mode.symmetry: mode for mode in self.modes})
            return named[index]
        if self._is_sorted:
            return self.modes[index]
        stacked = [jnp.array([getattr(mode, name) for mode in self.modes]) for name in _RankedMode._fields]
        return [_RankedMode(*(each[rank] for each in stacked)) for rank in jnp.argsort(-stacked[0])][index]

    def __iter__(self) -> Iterator[Mode]:
        if not self._is_sorted:
            warn(["under jit or vmap a loop takes the pairing modes by name, not by size; an index takes them by size"])
        return iter(self.modes)

    def summary(self) -> list[dict[str, Any]]:
        return [{"eigenvalue": float(m.eigenvalue), "spin": m.spin, "symmetry": m.symmetry} for m in self.modes]

    def __repr__(self) -> str:
        if is_traced([mode.eigenvalue for mode in self.modes]):
            return "Pairing (traced)"
        return "pairing eigenvalues: " + ", ".join(f"{m.symmetry} {m.spin} {m.eigenvalue:.4f}" for m in self.modes)


def pairing_warnings(solution: Solution, found: Pairing) -> list[str]:
    reasons = [] if solution.physical else ["the solution is unphysical, and so are its pairing eigenvalues"]
    if len(found) and found[0].eigenvalue > 1:
        reasons.append(f"the eigenvalue of {found[0].symmetry} exceeds 1, so this normal state lies below T_c")
    return reasons


def pairing_of(solution: Solution) -> Pairing:
    """Solve the gap equation in each representation of the lattice's point group."""
    lattice = require_a_lattice("pairing", solution.problem.model)
    zone = lattice.zone

    def solved(inputs: tuple) -> list[tuple[Array, Array]]:
        kernel = kernel_of(*inputs)
        arguments = zone, kernel, eigenpairs(kernel, zone=zone), solution.converged
        return (_compiled_results if is_traced(arguments) else _results)(*arguments)

    has_derivatives = solution.converged & (constant(lattice.U) != 0)  # at U = 0 every gap has λ = 0
    results = differentiable_where(has_derivatives, solved, (solution.equations, solution.state))
    modes = [
        Mode(eigenvalue, "singlet" if each.is_even else "triplet", each.name, each.dimension, gap)
        for each, (eigenvalue, gap) in zip(representations(zone), results, strict=True)
    ]
    found = Pairing(modes if zone.size > 1 else [], Axis(modes[0].gap.shape[-1]).nu(lattice.beta), lattice)
    if found._is_sorted:
        found.modes.sort(key=lambda mode: -float(constant(mode.eigenvalue)))
    return found


def _results(zone: Zone, kernel: Kernel, found: Eigenpair, converged: Flag) -> list[tuple[Array, Array]]:
    """Return the eigenvalue and the gap in each representation. They are NaN if the solve has failed."""
    xp = array_module(kernel, found, converged)
    kernel, nan_if_failed = jax.tree.map(xp.asarray, kernel), xp.where(converged, 0.0, np.nan)
    results = []
    for each, eigenvalue, x in zip(representations(zone), *found, strict=True):
        gap = gap_of(zone, kernel, Eigenpair(eigenvalue, x), each.dimension)
        if each.is_trivial:
            attracts = kernel.on_site > 0
            eigenvalue, gap = xp.where(attracts, kernel.on_site, eigenvalue), xp.where(attracts, 1.0, gap)
        results.append((eigenvalue + nan_if_failed, gap + nan_if_failed))
    return results


_compiled_results = rarely_run(_results)
