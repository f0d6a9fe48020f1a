"""The error of a scheme at the user's own point, measured against exact Monte Carlo on a small lattice."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np

from ..models.lattices.base import LatticeModel
from ..models.lattices.tables import mesh_of
from ..problems.lattice_vertices import FromImpurities
from ..problems.names import parse_scheme
from ..problems.problem import Problem, require_problem
from ..results.momenta import require_a_lattice
from ..results.monte_carlo import MonteCarlo, compared_numbers
from ..results.solution import Solution
from ..runtime import InputError, require_plain
from ..solving.solver import find_solution
from ..warning import warn
from .monte_carlo import checked_cluster, sampled

_WORDS = {"sigma": "Σ", "chi": "χ_{}", "double_occupancy": "⟨n↑n↓⟩", "density": "n"}
_NEGLIGIBLE = 1e-9  # an exact value that is zero but for rounding


@dataclasses.dataclass(repr=False, eq=False)
class Accuracy:
    """What `accuracy` returns: a scheme's errors, as scheme/exact − 1. They are positive where its size is too large.

    sigma: of Im Σ(πT), at the antinode of a square lattice and otherwise on the mean site.
    chi: of the largest static χ on the mesh, in the `channel` "m", or for an attraction "s" or "c".
    double_occupancy, density: of those means over the sites.
    error_bars: the standard errors of these four, which are the Monte Carlo's.
    solution, exact: the scheme's Solution and the MonteCarlo, on the same lattice.

    >>> error = bj.accuracy(bj.Problem(bj.Lattice.chain(U=2.0, beta=1.0), "flex"), L=4, sweeps=100)
    >>> print(error.sigma > 0.3, error.error_bars["sigma"] < 0.05)
    True True
    """

    solution: Solution
    exact: MonteCarlo
    channel: str

    @property
    def keys(self) -> dict[str, str]:
        """The number in the Monte Carlo's summary that each error belongs to."""
        sigma = "sigma_antinode" if "sigma_antinode" in self.exact.observables else "sigma"
        return {name: name for name in _WORDS} | {"sigma": sigma, "chi": f"chi_{self.channel}_max"}

    def compared(self) -> dict[str, tuple[float, float, float]]:
        """Return for each quantity the scheme's value, the exact one and its error."""
        own = self.solution.observables | compared_numbers(self.exact.lattice, self.solution.observables)
        failed = 0.0 if self.solution.converged else math.nan

        def row(name: str, key: str) -> tuple[float, float, float]:
            part = np.imag if name == "sigma" else np.real
            return (
                float(part(own[key])) + failed,
                float(part(self.exact.observables[key])),
                float(self.exact.error_bars[key]),
            )

        return {name: row(name, key) for name, key in self.keys.items()}

    def _relative(self) -> dict[str, tuple[float, float]]:
        return {
            name: (0 * own, 0.0) if abs(exact) < _NEGLIGIBLE else (own / exact - 1, abs(own) * error / exact**2)
            for name, (own, exact, error) in self.compared().items()
        }

    sigma = property(lambda self: self._relative()["sigma"][0])
    chi = property(lambda self: self._relative()["chi"][0])
    double_occupancy = property(lambda self: self._relative()["double_occupancy"][0])
    density = property(lambda self: self._relative()["density"][0])

    @property
    def error_bars(self) -> dict[str, float]:
        return {name: error for name, (_, error) in self._relative().items()}

    @property
    def scheme(self) -> str:
        return self.solution.problem.scheme

    @property
    def label(self) -> str:
        return f"{self.scheme}, {self.solution.problem.vertex} vertex"

    @property
    def converged(self) -> bool:
        """Whether both the scheme and the Monte Carlo have an answer."""
        return bool(self.solution.converged) and self.exact.converged

    @property
    def overall(self) -> float:
        """The root mean square of the errors of Σ, χ and ⟨n↑n↓⟩."""
        return math.hypot(self.sigma, self.chi, self.double_occupancy) / math.sqrt(3)

    @property
    def warnings(self) -> list[str]:
        grave = [f"{self.scheme}: {each}" for each in self.solution.verdict.warnings if each.is_grave]
        return self.exact.warnings + grave[:1]

    def summary(self) -> dict[str, Any]:
        problem = self.solution.problem
        status = {
            "converged": self.converged,
            "scheme": self.scheme,
            "vertex": problem.vertex,
            "physical": self.solution.physical,
            "warnings": self.warnings,
        }
        errors = {name: getattr(self, name) for name in (*_WORDS, "overall", "error_bars")}
        return status | errors | {"L": self.exact.lattice.L, "monte_carlo": self.exact.summary()}

    def _line(self) -> str:
        errors = self._relative().items()
        found = ", ".join(
            f"{_WORDS[name].format(self.channel)} {100 * x:+.1f} ± {100 * error:.1f}%" for name, (x, error) in errors
        )
        return f"{self.label}: {'no answer' if math.isnan(self.overall) else found}"

    def __repr__(self) -> str:
        return repr(Ranking([self]))


@dataclasses.dataclass(repr=False, eq=False)
class Ranking(Sequence):
    """What `accuracy` returns for several schemes: an Accuracy of each, best first. A scheme's name is an index too.

    The order is that of `overall`, and a solution that is not physical comes after all that are.
    """

    members: list[Accuracy]

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return self.members[index]
        if len(named := [each for each in self.members if index in (each.scheme, each.label)]) != 1:
            raise InputError(f"{index!r} must name one of {[each.label for each in self.members]}")
        return named[0]

    @property
    def exact(self) -> MonteCarlo:
        return self.members[0].exact

    @property
    def converged(self) -> bool:
        return any(each.converged for each in self.members)

    @property
    def warnings(self) -> list[str]:
        return [*dict.fromkeys(warning for each in self.members for warning in each.warnings)]

    def summary(self) -> dict[str, Any]:
        return {"ranking": [each.summary() for each in self.members], "warnings": self.warnings}

    def __repr__(self) -> str:
        lines = f"errors against exact Monte Carlo of {self.exact.lattice!r}", *(each._line() for each in self.members)
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])


def accuracy(
    problem: Problem | Solution | Sequence[Problem | Solution],
    L: int | tuple[int, ...] = 6,
    seconds: float = 120,
    seed: int = 0,
    *,
    schemes: Sequence[str] | None = None,
    sweeps: int | None = None,
    progress: bool | None = None,
) -> Accuracy | Ranking:
    """Measure the error of a lattice's scheme, by solving it and running `monte_carlo` on the same small lattice.

    problem: a Problem or its Solution, or a list of them for one lattice.
    L: the sites along each axis of the small lattice. An axis of one site stays as it is.
    seconds, seed, sweeps, progress: as for `monte_carlo`.
    schemes: names to compare in place of the problem's own. They get their default box, and its impurity if they
        can take one. For other settings, pass a list of problems.

    Returns an Accuracy, or for a list or `schemes` a Ranking. Each reason to distrust it is a SolutionWarning.

    >>> error = bj.accuracy(bj.Problem(bj.Lattice.chain(U=2.0, beta=1.0), "flex"), L=4, sweeps=100)
    >>> print(error.sigma > 0)
    True
    """
    given = problem if isinstance(problem, list | tuple) else [problem]
    problems = [_on_the_small_lattice(each.problem if isinstance(each, Solution) else each, L) for each in given]
    if schemes is not None:
        names = [schemes] if isinstance(schemes, str) else schemes
        problems = [_in_the_scheme(each, name) for each in problems for name in names]
    if not problems:
        raise InputError("accuracy needs at least one problem and one scheme")
    if not all(eqx.tree_equal(each.model, problems[0].model) for each in problems):
        raise InputError("the problems must share one lattice, with the same parameters and filling")
    cluster = checked_cluster(problems[0].model, seconds, seed, sweeps, None)
    solutions = [find_solution(each, progress=progress) for each in problems]
    exact = sampled(cluster, seconds, seed, sweeps, None, progress)
    members = [Accuracy(each, exact, _channel_for(exact, solutions)) for each in solutions]
    members.sort(key=lambda each: (not each.solution.physical, np.nan_to_num(each.overall, nan=np.inf)))
    found = Ranking(members) if schemes is not None or given is problem else members[0]
    warn(found.warnings)
    return found


def _channel_for(exact: MonteCarlo, solutions: list[Solution]) -> str:
    """Return the strongest channel among those that every scheme has."""
    if exact.lattice.interactions.sum() >= 0:
        return "m"
    has_pairs = all(len(each.observables["susceptibility"]) == 3 for each in solutions)
    return "s" if has_pairs and not exact.observables["chi_c_max"] > 2 * exact.observables["chi_s_max"] else "c"


def _on_the_small_lattice(problem: object, L: int | tuple[int, ...]) -> Problem:
    require_problem(problem)
    require_plain("accuracy", problem)
    problem = cast(Problem, problem)
    lattice: LatticeModel = require_a_lattice("accuracy", problem.model)
    if isinstance(L, str):
        raise InputError(f"accuracy needs a number of sites as L, not {L!r}")
    shape = mesh_of(L, len(lattice.shape))
    if np.ndim(L) == 0:
        kept = [own == 1 < max(lattice.shape) or axis in lattice.layer_axes for axis, own in enumerate(lattice.shape)]
        shape = tuple(np.where(kept, lattice.shape, shape).tolist())
    lattice.require_mesh(shape)
    return problem.changed(lattice.on_mesh(shape)).checked()


def _in_the_scheme(problem: Problem, name: str) -> Problem:
    if name == problem.scheme:
        return problem
    vertex = problem.settings.vertex
    keeps_it = isinstance(vertex, FromImpurities) and parse_scheme(name, problem.model).takes_an_impurity
    return Problem(problem.model, name, vertex if keeps_it else None)
