"""Pairing along a sweep, and the temperature at which its leading eigenvalue reaches 1."""

import dataclasses
import math

import numpy as np

from ..results.momenta import require_a_lattice
from ..results.solution import Solution
from ..results.superconductivity.pairing import Pairing, pairing_of, pairing_warnings
from ..runtime import InputError, is_traced
from ..warning import warn
from .sweeps.sweep import Sweep

_FARTHEST = 30  # the largest ratio of temperatures over which T_c is extrapolated


@dataclasses.dataclass(repr=False, eq=False)
class PairingSweep:
    """The Pairing at each of a sweep's physical `points`, whose `parameter` has the `values`."""

    parameter: str
    values: np.ndarray
    points: list[Pairing]

    @property
    def eigenvalues(self) -> dict[str, np.ndarray]:
        """The eigenvalues by symmetry, ordered as at the point with the largest eigenvalue."""
        strongest = max(self.points, key=lambda point: float(point[0].eigenvalue))
        by_label = [{mode.label: float(mode.eigenvalue) for mode in point} for point in self.points]
        return {mode.label: np.array([each.get(mode.label, np.nan) for each in by_label]) for mode in strongest}

    @property
    def symmetry(self) -> str:
        return next(iter(self.eigenvalues))

    def _leading_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted values of the parameter (ln β for β), and the leading λ at each."""
        order = np.argsort(self.values)
        along = np.log(self.values[order]) if self.parameter == "beta" else self.values[order]
        return along, self.eigenvalues[self.symmetry][order]

    @property
    def crossing(self) -> float | None:
        """The least value of the parameter at which the leading λ passes 1, interpolated."""
        along, leading = self._leading_curve()
        for i in np.flatnonzero(np.diff(leading >= 1)):
            found = along[i] + (1 - leading[i]) * (along[i + 1] - along[i]) / (leading[i + 1] - leading[i])
            return math.exp(found) if self.parameter == "beta" else float(found)
        return None

    @property
    def T_c(self) -> float | None:
        """The T at which λ crosses 1; else `extrapolated` linearly in ln T from the two nearest points; else None."""
        if self.parameter != "beta" or len(self.points) < 2:
            return None
        if self.crossing is not None:
            return 1 / self.crossing
        along, leading = self._leading_curve()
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
        lines = [f"{self.parameter:>9}" + "".join(f" {name:>8}" for name in columns)]
        lines += ["".join(f"{x:9.4f}" for x in row) for row in zip(self.values, *columns.values(), strict=True)]
        return "\n".join([*lines, self.verdict()])


def pairing(solution: Solution | Sweep) -> Pairing | PairingSweep:
    """Find the leading eigenvalue and gap of the linearised gap equation, in each representation of the point group.

    solution: a lattice's Solution, or a Sweep of them. An eigenvalue of 1 marks T_c. At U < 0 the fully symmetric mode
        is the pair on one site.

    Returns a sequence of modes, largest first, each with `eigenvalue`, `spin`, `symmetry`, `degeneracy` and `gap`. A
    symmetry's name is an index too, and so are "singlet" and "triplet". Eigenvalues and gaps are differentiable. With
    several orbitals or V the gap is a matrix, and only the eigenvalues have derivatives.
    For a Sweep it returns `values`, `eigenvalues` by symmetry, `points`, `crossing`, `T_c` and `extrapolated`.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> found = bj.pairing(bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))))
    >>> print(found["B1g"].spin, found["Eu"].degeneracy)
    singlet 2
    """
    if not isinstance(solution, Solution | Sweep):
        raise InputError(f"pairing takes a Solution or a Sweep, not {type(solution).__name__}")
    require_a_lattice("pairing", solution.problem.model)
    if isinstance(solution, Sweep):
        if not (kept := solution.usable_points()):
            raise InputError("the sweep has no physical point, so there is no pairing to find")
        if not solution.physical[kept].all():
            warn(
                ["the double occupancy is impossible at some points of this sweep, so the approximation is poor there"]
            )
        return PairingSweep(solution.parameter, solution.values[kept], [pairing_of(solution[index]) for index in kept])
    if not is_traced(solution.code) and np.ndim(solution.code):
        raise InputError("pairing takes one solution; call it inside vmap, or on each")
    if not is_traced(solution.code) and not solution.converged:
        raise InputError(f"there is no solution whose pairing could be found: {solution.message}")
    found = pairing_of(solution)
    if not is_traced(solution):
        warn(pairing_warnings(solution, found))
    return found
