"""The superconducting instability of a lattice: its eigenvalues, its gaps and its temperature."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..brillouin.representations import representations
from ..checks import InputError, array_module, is_traced, known, require_choice
from ..equations.lattice.gap import Eigenpair, kernel_of, leading_eigenpair, with_derivative
from ..equations.lattice.interface import LatticeEquations
from ..matsubara.axes import Axis
from ..models.host import from_the_host, shaped
from ..solving.solution import Solution
from ..warning import warn
from .sweeps import Sweep

_FARTHEST = 30  # the largest ratio of temperatures over which T_c is extrapolated


class Mode(NamedTuple):
    """`gap` runs over the mesh and ν. Its largest value at πT is 1, and `degeneracy` gaps share the eigenvalue."""

    eigenvalue: Any
    spin: str
    symmetry: str
    degeneracy: int
    gap: Any


@dataclasses.dataclass(repr=False, eq=False)
class Pairing(Sequence):
    """The leading Mode of each representation, largest first. A name such as "B1g" is an index too."""

    modes: list[Mode]
    frequencies: Any
    lattice: Any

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


@dataclasses.dataclass(repr=False, eq=False)
class PairingSweep:
    """The Pairing at each of a sweep's physical `points`, whose `parameter` has the `values`."""

    parameter: str
    values: np.ndarray
    points: list[Pairing]

    @property
    def eigenvalues(self) -> dict[str, np.ndarray]:
        """By symmetry, in the order that they have where the largest is largest."""
        strongest = max(self.points, key=lambda point: float(point[0].eigenvalue))
        return {m.symmetry: np.array([float(p[m.symmetry].eigenvalue) for p in self.points]) for m in strongest}

    @property
    def symmetry(self) -> str:
        return next(iter(self.eigenvalues))

    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        """The leading λ, against ln β in rising order or against the parameter."""
        order = np.argsort(self.values)
        along = np.log(self.values[order]) if self.parameter == "beta" else self.values[order]
        return along, self.eigenvalues[self.symmetry][order]

    @property
    def crossing(self) -> float | None:
        """The least value of the parameter at which the leading λ passes 1, interpolated."""
        along, leading = self._line()
        for i in np.flatnonzero(np.diff(leading >= 1)):
            found = along[i] + (1 - leading[i]) * (along[i + 1] - along[i]) / (leading[i + 1] - leading[i])
            return math.exp(found) if self.parameter == "beta" else float(found)
        return None

    @property
    def T_c(self) -> float | None:
        """Where λ crosses 1. Else it is `extrapolated`, linearly in ln T from the two nearest points, or None."""
        if self.parameter != "beta" or len(self.points) < 2:
            return None
        if self.crossing is not None:
            return 1 / self.crossing
        along, leading = self._line()
        near, far = (-1, -2) if leading[-1] < 1 else (0, 1)
        slope = (leading[near] - leading[far]) / (along[near] - along[far])
        reachable = abs(1 - leading[near]) < slope * math.log(_FARTHEST)
        return math.exp(-along[near] - (1 - leading[near]) / slope) if reachable else None

    @property
    def extrapolated(self) -> bool:
        return self.T_c is not None and self.crossing is None

    def verdict(self) -> str:
        if self.T_c is not None:
            how = "extrapolated, with λ linear in ln T" if self.extrapolated else "where λ crosses 1"
            return f"T_c = {self.T_c:.4g} for {self.symmetry} ({how})"
        if self.crossing is not None:
            return f"the eigenvalue of {self.symmetry} crosses 1 at {self.parameter} = {self.crossing:.4g}"
        return "no eigenvalue crosses 1" + ", and no T_c is near enough to extrapolate" * (self.parameter == "beta")

    def __repr__(self) -> str:
        columns = self.eigenvalues
        lines = [f"{self.parameter:>9}" + "".join(f"{name:>9}" for name in columns)]
        lines += ["".join(f"{x:9.4f}" for x in row) for row in zip(self.values, *columns.values(), strict=True)]
        return "\n".join([*lines, self.verdict()])


def pairing(solution: Solution | Sweep) -> Any:
    """The leading eigenvalue and gap of the linearised gap equation, in each representation of the point group.

    solution: a lattice's Solution, or a Sweep of them. An eigenvalue of 1 marks T_c. Pairs on one site are left out,
        as `susceptibility("s")` describes those.

    Returns a sequence of modes, largest first, each with `eigenvalue`, `spin`, `symmetry`, `degeneracy` and `gap`. A
    symmetry's name is an index too. The eigenvalues are differentiable; under jit and vmap the order is by name.
    For a Sweep it returns `values`, `eigenvalues` by symmetry, `points`, `crossing`, `T_c` and `extrapolated`.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> found = bj.pairing(bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))))
    >>> print(found["B1g"].spin, found["Eu"].degeneracy)
    singlet 2
    """
    if not isinstance(solution, Solution | Sweep):
        raise InputError(f"pairing takes a Solution or a Sweep, not {type(solution).__name__}")
    require_a_lattice(solution.problem)
    if isinstance(solution, Sweep):
        if not (kept := np.flatnonzero(solution.physical)).size:
            raise InputError("the sweep has no physical point, so there is no pairing to find")
        return PairingSweep(solution.parameter, solution.values[kept], [_pairing(solution[int(i)]) for i in kept])
    if not is_traced(solution.code) and np.ndim(solution.code):
        raise InputError("pairing takes one solution; call it inside vmap, or on each")
    if not is_traced(solution.code) and not solution.converged:
        raise InputError(f"there is no solution whose pairing could be found: {solution.message}")
    found = _pairing(solution)
    if not is_traced(solution):
        warn(cautions(solution, found))
    return found


def require_a_lattice(problem: Any) -> LatticeEquations:
    if not isinstance(equations := problem.equations, LatticeEquations):
        raise InputError(f"pairing needs a lattice, not {type(problem.model).__name__}")
    return equations


def cautions(solution: Solution, found: Pairing) -> list[str]:
    reasons = [] if solution.physical else ["the solution is unphysical, and so are its pairing eigenvalues"]
    if len(found) and found[0].eigenvalue > 1:
        reasons.append(f"the eigenvalue of {found[0].symmetry} exceeds 1, so this normal state lies below T_c")
    return reasons


def _pairing(solution: Solution) -> Pairing:
    equations = require_a_lattice(solution.problem)
    zone, kernel, modes = equations.zone, kernel_of(equations, solution.state), []
    count, failed = kernel.G.shape[1], array_module(solution.code).where(solution.converged, 0.0, np.nan)
    V = kernel.V if is_traced(kernel) else np.asarray(kernel.V)
    for each in representations(zone) if zone.size > 1 else ():
        sizes = (), (*zone.shape, count), (zone.size, count), (zone.size, each.dimension**2, count)
        like, own = Eigenpair(*(shaped(*size, dtype=float) for size in sizes)), (V[int(not each.is_even)], kernel.G)  # type: ignore[arg-type]
        found = from_the_host(functools.partial(leading_eigenpair, zone, each), like, *own)
        eigenvalue = (with_derivative(found, *own) if is_traced(kernel) else found.eigenvalue) + failed
        gap = array_module(found.gap).concatenate([found.gap[..., ::-1], found.gap], axis=-1)
        modes.append(Mode(eigenvalue, "singlet" if each.is_even else "triplet", each.name, each.dimension, gap))
    if all(known(mode.eigenvalue) is not None for mode in modes):
        modes.sort(key=lambda mode: -float(known(mode.eigenvalue)))
    return Pairing(modes, Axis(2 * count).nu(equations.beta), solution.problem.model)
