"""The superconducting instability of a lattice's solution: the leading eigenvalue and gap of each symmetry."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..brillouin.representations import representations
from ..checks import InputError, array_module, constant, is_traced, known, require_choice
from ..matsubara.axes import Axis
from ..models.host import call_on_host, shape_of
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from .gap_equation import Eigenpair, differentiable_eigenvalue, kernel_of, leading_eigenpair
from .solution import Solution


class Mode(NamedTuple):
    """One solution of the gap equation. `gap` runs over the mesh and ν, and its largest value at πT is 1."""

    eigenvalue: Array
    spin: str
    symmetry: str
    degeneracy: int
    gap: Array


@dataclasses.dataclass(repr=False, eq=False)
class Pairing(Sequence):
    """The leading Mode of each representation, largest first. A name such as "B1g" is an index too."""

    modes: list[Mode]
    frequencies: Array
    lattice: LatticeModel

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return self.modes[index]
        require_choice("symmetry", index, named := {mode.symmetry: mode for mode in self.modes})
        return named[index]

    def summary(self) -> list[dict[str, Any]]:
        return [{"eigenvalue": float(m.eigenvalue), "spin": m.spin, "symmetry": m.symmetry} for m in self.modes]

    def __repr__(self) -> str:
        if is_traced([mode.eigenvalue for mode in self.modes]):
            return "Pairing (traced)"
        return "pairing eigenvalues: " + ", ".join(f"{m.symmetry} {m.spin} {m.eigenvalue:.4f}" for m in self.modes)


def require_a_lattice(problem: Problem) -> LatticeModel:
    if not isinstance(problem.model, LatticeModel):
        raise InputError(f"pairing needs a lattice, not {type(problem.model).__name__}")
    return problem.model


def pairing_warnings(solution: Solution, found: Pairing) -> list[str]:
    reasons = [] if solution.physical else ["the solution is unphysical, and so are its pairing eigenvalues"]
    if len(found) and found[0].eigenvalue > 1:
        reasons.append(f"the eigenvalue of {found[0].symmetry} exceeds 1, so this normal state lies below T_c")
    return reasons


def pairing_of(solution: Solution) -> Pairing:
    """Solve the gap equation in each representation of the lattice's point group."""
    lattice = require_a_lattice(solution.problem)
    zone = lattice.zone
    kernel = kernel_of(solution.equations, solution.state)
    count = kernel.G.shape[1]  # of the positive frequencies
    nan_if_failed = array_module(solution.code).where(solution.converged, 0.0, np.nan)
    V_by_spin = kernel.V if is_traced(kernel) else np.asarray(kernel.V)
    modes = []
    for each in representations(zone) if zone.size > 1 else ():
        spin, own = "singlet" if each.is_even else "triplet", kernel._replace(V=V_by_spin[0 if each.is_even else 1])
        shapes = (), (*zone.shape, count), (zone.size, count), (zone.size, each.dimension**2, count)
        like = Eigenpair._make(shape_of(*shape, dtype=float) for shape in shapes)
        found = call_on_host(functools.partial(leading_eigenpair, zone, each), like, own)
        eigenvalue = differentiable_eigenvalue(found, own) if is_traced(kernel) else found.eigenvalue
        gap = array_module(found.gap).concatenate([found.gap[..., ::-1], found.gap], axis=-1)
        modes.append(Mode(eigenvalue + nan_if_failed, spin, each.name, each.dimension, gap))
    if all(known(mode.eigenvalue) is not None for mode in modes):
        modes.sort(key=lambda mode: -float(constant(mode.eigenvalue)))
    return Pairing(modes, Axis(2 * count).nu(lattice.beta), lattice)
