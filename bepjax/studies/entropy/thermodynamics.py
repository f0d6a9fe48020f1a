"""The entropy and its relatives, with a measure of how far a scheme is from thermodynamic consistency."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from tqdm import tqdm

from ...fixedpoint.loop import progress_bar
from ...models.impurities.anderson import AndersonImpurity
from ...problems.problem import Problem, require_problem
from ...results.observables import uniform_charge_response
from ...results.potentials import Averages, held_density
from ...results.solution import Solution
from ...results.summary import plain
from ...runtime import InputError, require_plain, require_positive
from ...solving.solver import find_solution
from ...warning import warn
from ..convergence.meshes import converge_mesh, mesh_should_grow
from ..sweeps.sweep import Sweep
from .integration import ORIGINS, Linearised, Potentials, linearised, potentials, value_of

QUANTITIES = {"entropy": "S", "free_energy": "F", "energy": "E", "specific_heat": "C", "compressibility": "dN/dμ"}

LOG_Z = "ln Z"  # the route of a scheme that needs no integration
_UNPHYSICAL = "unphysical: "
_CAUSES = "so the scheme fails here or its box is too small"


class Responses(NamedTuple):
    """What needs the derivatives of a solution."""

    specific_heat: Any
    compressibility: Any
    mismatch: dict[str, float]
    warnings: list[str]


@dataclasses.dataclass(eq=False, repr=False)
class Thermodynamics:
    """What `thermodynamics` returns. Along a sweep each quantity is an array over the `values` of the `parameter`."""

    problem: Problem
    entropy: Any
    free_energy: Any
    energy: Any
    route: str  # where the integration of the entropy began, or LOG_Z
    integration_error: float
    first_warnings: list[str]
    responses: Responses | Callable[[], Responses]  # a function, until they are first read
    parameter: str | None = None
    values: np.ndarray | None = None

    def _responses(self) -> Responses:
        if not isinstance(self.responses, Responses):
            self.responses = self.responses()
            warn(self.responses.warnings)
        return self.responses

    specific_heat = property(lambda self: self._responses().specific_heat)
    compressibility = property(lambda self: self._responses().compressibility)
    mismatch = property(lambda self: self._responses().mismatch)

    @property
    def warnings(self) -> list[str]:
        return self.first_warnings + self._responses().warnings

    @property
    def physical(self) -> bool:
        """False if the entropy, the specific heat or the compressibility is negative anywhere."""
        return not any(warning.startswith(_UNPHYSICAL) for warning in self.warnings)

    def fields(self) -> dict[str, Any]:
        """Return every result by name."""
        names = *QUANTITIES, "route", "integration_error", "mismatch", "warnings", "physical", "parameter", "values"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @classmethod
    def from_fields(cls, problem: Problem, fields: dict[str, Any]) -> Self:
        first = (
            fields[name] for name in ("entropy", "free_energy", "energy", "route", "integration_error", "warnings")
        )
        responses = Responses(fields["specific_heat"], fields["compressibility"], fields["mismatch"], [])
        return cls(problem, *first, responses, fields.get("parameter"), fields.get("values"))  # type: ignore[call-arg, arg-type]

    def __reduce__(self) -> tuple:
        return self.from_fields, (self.problem, self.fields())

    def summary(self) -> dict[str, Any]:
        """Return every result as plain values."""
        return plain(self.fields())

    def __repr__(self) -> str:
        columns = {symbol: getattr(self, name) for name, symbol in QUANTITIES.items()}
        lines = [f"Thermodynamics of {self.problem!r}, per {'cell' if self.problem.model.is_cell else 'site'}"]
        if self.parameter is None:
            lines.append(", ".join(f"{symbol} = {value:.5f}" for symbol, value in columns.items()))
        else:
            lines.append("".join(f"{heading:>11}" for heading in (self.parameter, *columns)))
            lines += ["".join(f"{x:11.5f}" for x in row) for row in zip(self.values, *columns.values(), strict=True)]  # type: ignore[arg-type]
        integrated = f"S is integrated from {self.route}, with an estimated error of {self.integration_error:.0e}"
        lines += [
            "S follows from ln Z" if self.route == LOG_Z else integrated,
            "mismatch: {entropy:.1e} in S between two routes, and {compressibility:.1e} between dN/dμ and 2χ_c".format(
                **self.mismatch
            ),
        ]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def thermodynamics(
    problem: Problem | Solution | Sweep, *, tol: float = 1e-4, progress: bool | None = None
) -> Thermodynamics:
    """Find the entropy by integrating from U = 0, and again from T = ∞. All is per site, with both spins and k_B = 1.

    A dual scheme needs no integration, nor does a lattice with several orbitals or V, whose values are per cell. Their
    entropy follows from ln Z, and what needs a derivative of the solution is computed when it is first read.

    problem: a lattice or an impurity, or a Solution or a Sweep of one. A sweep is integrated along its own parameter.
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
    along, own = (
        getattr(problem, "parameter", None),
        problem.problem if isinstance(problem, Solution | Sweep) else problem,
    )
    _require_changeable(own)
    solutions, warnings = _physical_solutions(problem, progress)
    points = [_Point(solution) for solution in solutions]
    if "entropy" in solutions[0].observables:
        route, error, mismatch = LOG_Z, 0.0, None
        potential = [Averages.of(point.solution).potential(point.at_fixed_density) for point in points]
    else:
        with progress_bar(progress, unit="derivative") as bar:
            (route, first), (_, second) = routes = _two_routes(points, along or "U", tol, bar)
        potential, error = [*first.at.values()], first.error
        mismatch = abs(points[-1].beta * (potential[-1] - [*second.at.values()][-1]))
        warnings += [f"the integration from {origin} has failed, as {e.failure}" for origin, e in routes if e.failure]
    if error > tol:
        warnings.append(f"the integration has an error of {error:.1g} in S; the solution may jump on the way")

    def stacked(rows: list[tuple[float, ...]]) -> list:
        return list(np.transpose(rows)) if along else list(rows[0])

    def negative(name: str, values: Any) -> list[str]:
        has_a_bath = isinstance(own.model, AndersonImpurity)  # its contribution may have either sign
        return [] if has_a_bath or not np.min(values) < -tol else [f"{_UNPHYSICAL}the {name} is negative, {_CAUSES}"]

    def responses() -> Responses:
        heat, compressibility, against_chi = stacked([point.responses() for point in points])
        reasons = negative("specific heat", heat) + negative("compressibility", compressibility)
        if not np.isfinite(compressibility).all():
            reasons.append("the compressibility cannot be told: in a gap the density does not determine δμ")
        in_entropy = points[-1].mismatch_from_the_bath() if mismatch is None else mismatch
        return Responses(
            heat, compressibility, {"entropy": in_entropy, "compressibility": float(np.max(against_chi))}, reasons
        )

    entropy, free_energy, energy = stacked(
        [point.entropy_and_energies(each) for point, each in zip(points, potential, strict=True)]
    )
    values = np.array([value_of(point.problem, along) for point in points]) if along else None
    first_warnings = warnings + negative("entropy", entropy)
    found = Thermodynamics(
        own if along else solutions[0].problem,
        entropy,
        free_energy,
        energy,
        route,
        error,
        first_warnings,
        responses,
        along,
        values,
    )
    if route != LOG_Z:
        found.responses = responses()
    warn(first_warnings if route == LOG_Z else found.warnings)
    return found


def _require_changeable(problem: Problem) -> None:
    require_problem(problem)
    require_plain("thermodynamics", problem)
    if not problem.model.has_box:
        raise InputError(f"thermodynamics needs a lattice or an impurity, not {type(problem.model).__name__}")
    try:
        problem.at(U=2 * problem.model.U, beta=2 * problem.model.beta)
    except InputError as error:
        raise InputError(f"thermodynamics must solve the problem at other U and beta, but {error}") from error


def _physical_solutions(source: Problem | Solution | Sweep, progress: bool | None) -> tuple[list[Solution], list[str]]:
    if isinstance(source, Sweep):
        if not source.physical.any():
            raise InputError("the sweep has no physical point, so it has no thermodynamics")
        solutions = [source[int(index)] for index in np.flatnonzero(source.physical)]
        return [find_solution(each.problem) for each in solutions] if source.is_plain else solutions, source.warnings
    if isinstance(source, Solution):  # a saved one may lack ln Z
        solution = find_solution(source.problem) if getattr(source.equations, "is_plain", False) else source
    else:
        solution = find_solution(source, progress=progress)
        solution = converge_mesh(solution, progress) if mesh_should_grow(source, asked=False) else solution
    if not solution.physical:
        raise InputError(f"there is no thermodynamics without a physical solution: {solution.warnings[0]}")
    return [solution], solution.warnings


class _Point:
    """A solution, with its derivatives in each parameter that is asked for."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem = solution, solution.problem
        self.beta, self.at_fixed_density = float(self.problem.model.beta), held_density(self.problem) is not None
        self._found: dict[str, Linearised] = {}

    def along(self, name: str) -> Linearised:
        if name not in self._found:
            self._found[name] = linearised(self.problem, name, self.solution)[0]
        return self._found[name]

    def entropy_and_energies(self, potential: float) -> tuple[float, ...]:
        """Return S = β (K − Φ), F = E − TS, and E."""
        values = Averages.of(self.solution)
        entropy = self.beta * (values.slope_of_potential("beta", self.at_fixed_density) - potential)
        return entropy, float(values.energy) - entropy / self.beta, float(values.energy)

    def responses(self) -> tuple[float, ...]:
        """Return C = −β² ∂K/∂β, dN/dμ, and |dN/dμ − 2χ_c(q = 0, ω = 0)|."""
        heat = -(self.beta**2) * self.along("beta").slopes.slope_of_potential("beta", self.at_fixed_density)
        if self.at_fixed_density:
            slope = getattr(self.problem.model, "orbitals", 1) / self.along("density").slopes.dmu
        else:
            slope = self.along("mu" if self.problem.model.dmu is None else "dmu").slopes.density
        uniform = uniform_charge_response(self.solution.observables)
        return heat, float(2 * slope), float(2 * abs(slope - uniform))

    def mismatch_from_the_bath(self) -> float:
        """Return how far S is from −∂Φ/∂T, in which the bath follows the temperature. The exact Φ has no such part."""
        slope = self.along("beta").slopes.potential(self.at_fixed_density)
        return abs(self.beta**2 * slope - float(self.solution.entropy))


def _two_routes(points: list[_Point], name: str, tol: float, bar: tqdm) -> list[tuple[str, Potentials]]:
    """Integrate to all points along `name`, and by another route to the last. Return each with its origin."""

    def along(name: str, chosen: list[_Point]) -> Potentials:
        known = {value_of(point.problem, name): point.along(name) for point in chosen}
        return potentials(chosen[0].problem, name, known, tol, bar)

    first, other = along(name, points), "U" if name == "beta" else "beta"
    if name not in ORIGINS:
        name, anchor = "U", along("U", points[:1])
        at = {value: potential + sum(anchor.at.values()) for value, potential in first.at.items()}
        first = Potentials(at, first.error + anchor.error, first.failure or anchor.failure)
    routes = [(ORIGINS[name], first), (ORIGINS[other], along(other, points[-1:]))]
    return routes[::-1] if first.failure and len(points) == 1 else routes
