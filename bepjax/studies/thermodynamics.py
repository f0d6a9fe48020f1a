"""The entropy and its relatives, with a measure of how far a scheme is from thermodynamic consistency."""

import dataclasses
from typing import Any

import numpy as np
from tqdm import tqdm

from ..checks import InputError, require_plain, require_positive
from ..fixedpoint.loop import progress_bar
from ..matsubara.axes import lowest
from ..models.anderson import AndersonImpurity
from ..problems.problem import Problem, require_problem
from ..results.potentials import held_density
from ..results.solution import Solution
from ..results.summary import plain
from ..solving.solver import find_solution
from ..warning import warn
from .integration import ORIGINS, Linearised, Potentials, linearised, potentials
from .meshes import converge_mesh, mesh_should_grow
from .sweeps import Sweep

QUANTITIES = {"entropy": "S", "free_energy": "F", "energy": "E", "specific_heat": "C", "compressibility": "dN/dμ"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Thermodynamics:
    """What `thermodynamics` returns. Along a sweep each quantity is an array over the `values` of the `parameter`."""

    problem: Problem
    entropy: Any
    free_energy: Any
    energy: Any
    specific_heat: Any
    compressibility: Any
    route: str  # where the integration of the entropy began
    integration_error: float
    mismatch: dict[str, float]
    warnings: list[str]
    parameter: str | None = None
    values: np.ndarray | None = None

    def summary(self) -> dict[str, Any]:
        """Return every field but the problem, as plain values."""
        return plain({name: value for name, value in vars(self).items() if name != "problem" and value is not None})

    def __repr__(self) -> str:
        columns = {symbol: getattr(self, name) for name, symbol in QUANTITIES.items()}
        lines = [f"Thermodynamics of {self.problem!r}, per site"]
        if self.parameter is None:
            lines.append(", ".join(f"{symbol} = {value:.5f}" for symbol, value in columns.items()))
        else:
            lines.append("".join(f"{heading:>11}" for heading in (self.parameter, *columns)))
            lines += ["".join(f"{x:11.5f}" for x in row) for row in zip(self.values, *columns.values(), strict=True)]  # type: ignore[arg-type]
        lines += [
            f"S is integrated from {self.route}, with an estimated error of {self.integration_error:.0e}",
            "mismatch: {entropy:.1e} in S between two routes, and {compressibility:.1e} between dN/dμ and 2χ_c".format(
                **self.mismatch
            ),
        ]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def thermodynamics(problem: Problem | Sweep, *, tol: float = 1e-4, progress: bool | None = None) -> Thermodynamics:
    """Find the entropy by integrating from U = 0, and again from T = ∞. All is per site, with both spins and k_B = 1.

    problem: a lattice or an impurity, or a Sweep of one. A sweep is integrated along its own parameter.
    tol: on the error of the entropy that the integration causes.
    progress: whether to show a bar; by default only on a terminal.

    Returns `entropy`, `free_energy`, `energy`, `specific_heat` (at the density or the δμ that the problem holds) and
    `compressibility` (dN/dμ). `mismatch` says how far the two routes differ in the "entropy", and how far the
    "compressibility" is from 2χ_c(0). Each reason to distrust the result is issued as a SolutionWarning.

    >>> heat = bj.thermodynamics(bj.Problem(bj.HubbardAtom(U=1.0), "trilex", box=bj.Box(14)))
    >>> print(f"{heat.entropy:.4f}")
    1.3560
    """
    require_positive("tol", tol)
    along, own = (problem.parameter, problem.problem) if isinstance(problem, Sweep) else (None, problem)
    _require_changeable(own)
    solutions, warnings = _physical_solutions(problem, progress)
    with progress_bar(progress, unit="derivative") as bar:
        points = [_Point(solution, bar) for solution in solutions]
        (route, first), (_, second) = routes = _two_routes(points, along or "U", tol, bar)
    warnings += [
        f"the integration from {origin} has failed, as {each.failure}" for origin, each in routes if each.failure
    ]
    rows = [point.quantities(potential) for point, potential in zip(points, first.at.values(), strict=True)]
    found: dict[str, Any] = {
        name: np.array([row[name] for row in rows]) if along else rows[0][name] for name in rows[0]
    }
    mismatch = {
        "entropy": abs(points[-1].beta * ([*first.at.values()][-1] - [*second.at.values()][-1])),
        "compressibility": float(np.max([point.compressibility_mismatch() for point in points])),
    }
    if first.error > tol:
        warnings.append(f"the integration has an error of {first.error:.1g} in S; the solution may jump on the way")
    has_a_bath = isinstance(own.model, AndersonImpurity)  # its contribution to S or C may have either sign
    if not has_a_bath and min(np.min(found["entropy"]), np.min(found["specific_heat"])) < -tol:
        warnings.append("the entropy or the specific heat is negative")
    if not np.isfinite(found["compressibility"]).all():
        warnings.append("the compressibility cannot be told: in a gap the density does not determine δμ")
    warn(warnings)
    values = np.array([float(point.problem.model.value(along)) for point in points]) if along else None
    own = own if along else solutions[0].problem
    return Thermodynamics(
        own,
        **found,
        route=route,
        integration_error=first.error,
        mismatch=mismatch,
        warnings=warnings,
        parameter=along,
        values=values,
    )


def _require_changeable(problem: Problem) -> None:
    require_problem(problem)
    require_plain("thermodynamics", problem)
    if not problem.model.has_box:
        raise InputError(f"thermodynamics needs a lattice or an impurity, not {type(problem.model).__name__}")
    try:
        problem.replace(U=2 * problem.model.U, beta=2 * problem.model.beta)
    except InputError as error:
        raise InputError(f"thermodynamics must solve the problem at other U and beta, but {error}") from error


def _physical_solutions(source: Problem | Sweep, progress: bool | None) -> tuple[list[Solution], list[str]]:
    if isinstance(source, Sweep):
        if not source.physical.any():
            raise InputError("the sweep has no physical point, so it has no thermodynamics")
        return [source[int(index)] for index in np.flatnonzero(source.physical)], source.warnings
    solution = find_solution(source, progress=progress)
    if mesh_should_grow(source, asked=False):
        solution = converge_mesh(solution, progress)
    if not solution.physical:
        raise InputError(f"there is no thermodynamics without a physical solution: {solution.warnings[0]}")
    return [solution], solution.warnings


class _Point:
    """A solution, with its derivatives in each parameter that is asked for."""

    def __init__(self, solution: Solution, bar: tqdm) -> None:
        self.solution, self.problem, self._bar = solution, solution.problem, bar
        self.beta, self.at_fixed_density = float(self.problem.model.beta), held_density(self.problem) is not None
        self._found: dict[str, Linearised] = {}
        self.compressibility = 2 * (
            1 / self.along("density").slopes.dmu if self.at_fixed_density else self.along("dmu").slopes.density
        )
        self.along("beta")

    def along(self, name: str) -> Linearised:
        if name not in self._found:
            self._found[name] = linearised(self.problem, name, self.solution, self._bar)[0]
        return self._found[name]

    def quantities(self, potential: float) -> dict[str, float]:
        """S = β (K − Φ), F = E − TS, and C = −β² ∂K/∂β."""
        values, _ = self.along("beta")
        K, slope = (each.slope_of_potential("beta", self.at_fixed_density) for each in self.along("beta"))
        entropy = self.beta * (K - potential)
        found = (
            entropy,
            values.energy - entropy / self.beta,
            values.energy,
            -(self.beta**2) * slope,
            self.compressibility,
        )
        return dict(zip(QUANTITIES, map(float, found), strict=True))

    def compressibility_mismatch(self) -> float:
        """|dN/dμ − 2χ_c(q = 0, ω = 0)|"""
        return abs(self.compressibility - 2 * np.ravel(lowest(np.asarray(self.solution.susceptibility("c"))))[0].real)


def _two_routes(points: list[_Point], name: str, tol: float, bar: tqdm) -> list[tuple[str, Potentials]]:
    """Integrate to all points along `name`, and by another route to the last. Return each with its origin."""

    def along(name: str, chosen: list[_Point]) -> Potentials:
        known = {float(point.problem.model.value(name)): point.along(name) for point in chosen}
        return potentials(chosen[0].problem, name, known, tol, bar)

    first, other = along(name, points), "U" if name == "beta" else "beta"
    if name == "dmu":
        name, anchor = "U", along("U", points[:1])
        at = {value: potential + sum(anchor.at.values()) for value, potential in first.at.items()}
        first = Potentials(at, first.error + anchor.error, first.failure or anchor.failure)
    routes = [(ORIGINS[name], first), (ORIGINS[other], along(other, points[-1:]))]
    return routes[::-1] if first.failure and len(points) == 1 else routes
