"""What `solve` returns."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..checks import InputError, constant, is_traced, require_plain
from ..equations.base import Equations
from ..fixedpoint.methods import Method
from ..fixedpoint.module import cached
from ..fixedpoint.result import Result, Status
from ..fixedpoint.types import Scalar
from ..matsubara.channels import channel_index
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from .accuracy import rough_errors
from .approximation import nearest_benchmark
from .evidence import Verdict, verdict_on, why_the_path_ended
from .momenta import AtMomenta, at_momenta
from .observables import Observables, full_vertex, read_off
from .record import JacobianPoint, Record, fallback_start
from .summary import columns, described, fermi_lines, main_numbers, on_the_fermi_surface


class Solution(Result):
    """What `solve` returns: a state, how it was reached, and its observables.

    converged, status, message, residual, warnings, physical, evidence, deviation, reached: whether to trust it.
    density, dmu, double_occupancy, quasiparticle_weight, G, self_energy, susceptibility(r), full_vertex(r): the
        observables, which are differentiable. A lattice also has energy and correlation_length.
    state, problem, method, start, attempts, jacobian_at, steps, evaluations, history: what was solved, and how.
    box_error: after solve(box="auto"), the estimated relative error from the finite box.
    mesh_error: after solve(L="auto"), the relative change from the mesh before.
    error_bars: on a lattice around a noisy impurity, the 95% error of each number in `summary()`.

    Arrays run over `problem.frequencies`. On a lattice their first axes are the mesh, over `model.momenta`.

    >>> solution = bj.solve(bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)))
    >>> (nu,) = solution.problem.frequencies["sigma"]
    >>> print(solution.warnings, f"{solution.self_energy[nu > 0][0].imag:.3f}")
    [] -1.989
    """

    problem: Problem
    equations: Equations  # with the fixed vertex, or the impurity, that the solve used
    method: Method = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    first_start: str = eqx.field(static=True)  # `start`, unless a fallback took its place
    record: Record
    observables: Observables
    box_error: float | None = eqx.field(static=True, default=None)  # these two after solve(box="auto")
    box_tol: float | None = eqx.field(static=True, default=None)
    mesh_error: float | None = eqx.field(static=True, default=None)
    noise: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())  # `error_bars`, in a hashable form

    @property
    def error_bars(self) -> dict[str, float]:
        return dict(self.noise)

    @property
    def start(self) -> str:
        """Where the search began. If continuation did not arrive, this names the start that took its place."""
        fell_back = self.record.fell_back  # after vmap, a flag for each solution
        if fell_back is None or not fell_back.any():
            return self.first_start
        fallback = fallback_start(self.method)
        return fallback if fell_back.all() else f"{self.first_start} or {fallback}"

    @property
    def reached(self) -> float | None:
        """If the path has ended on the way: at which U, or at which s between the impurity and the lattice."""
        value = float(np.asarray(self.record.end)[0])
        return value if self.status == Status.BRANCH_ENDED and np.isfinite(value) else None

    @property
    def message(self) -> str:
        if self.reached is None:
            return self.status.message
        return why_the_path_ended(self)

    @property
    def attempts(self) -> dict[str, str]:
        """What the solver tried, in order, and how each attempt ended."""
        return {strategy.words: outcome.words for strategy, outcome in self.record.attempts.items()}

    @property
    def jacobian_at(self) -> str | None:
        """Where Stabilized() took the Jacobian."""
        return JacobianPoint(int(self.record.jacobian_point)).words

    def observable(self, name: str) -> Array:
        if name not in self.observables:
            raise InputError(f"{type(self.problem.model).__name__} has no {name}; it has {', '.join(self.observables)}")
        return self.observables[name]

    @property
    def density(self) -> Array:
        """n per spin. It is complex for the zero-point model, as the double occupancy is."""
        return self.observable("density")

    @property
    def double_occupancy(self) -> Array:
        """⟨n↑n↓⟩, by the Galitskii-Migdal formula."""
        return self.observable("double_occupancy")

    def susceptibility(self, channel: str) -> Array:
        """χ_r = (W_r − U_r)/U_r² over ω, for r = "c", "m" or "s"."""
        return self.observable("susceptibility")[channel_index(channel)]

    @property
    def G(self) -> Array:
        """G over ν."""
        return self.observable("G")

    @property
    def self_energy(self) -> Array:
        """Σ = Σ_H + Σ̃ over ν, with U/2 absorbed in G₀."""
        return self.observable("self_energy")

    @property
    def quasiparticle_weight(self) -> Array:
        """Z ≈ 1 / (1 − Im Σ(πT) / πT)"""
        return self.observable("quasiparticle_weight")

    @property
    def dmu(self) -> Array:
        """δμ = μ − U/2: the model's own, or the one that was found for a given density."""
        return self.observable("dmu")

    @property
    def energy(self) -> Array:
        """A lattice's kinetic and interaction energy per site."""
        return self.observable("energy")

    @property
    def correlation_length(self) -> Array:
        """A lattice's magnetic one, in lattice spacings."""
        return self.observable("correlation_length")

    def full_vertex(self, channel: str) -> Array:
        """F_r over (ω, ν, ν′) on M's box, for r = "c", "m", "s" or "t". On a lattice the mesh of q comes first."""
        return full_vertex(self.equations, self.state, channel_index(channel, triplet=True))

    def at(self, k: ArrayLike) -> AtMomenta:
        """A lattice's `self_energy`, `G` and `susceptibility(r)` at any momenta k·a, which are the last axis of `k`."""
        return at_momenta(self, k)

    @property
    def deviation(self) -> Scalar | None:
        """The distance from the model's exact or measured values, or None unless the vertex is the model's own.

        It is the largest difference in any iterated quantity, relative to the largest entry of that quantity.
        """
        if not self.problem.settings.vertex.is_models_own:
            return None
        distance = self.equations.distance(self.state, self.problem.exact_state())
        return distance if is_traced(distance) else float(distance)

    @property
    def has_meaningful_state(self) -> bool:
        """False if the path has ended between the impurity and the lattice, where the state belongs to neither."""
        return self.reached is None or self.problem.settings.vertex.path_parameter == "U"

    @cached
    def verdict(self) -> Verdict:
        if is_traced(plain := constant(self)) or np.ndim(self.code):
            raise InputError("a solution is judged one at a time, outside jit and vmap. `converged` works inside them")
        return verdict_on(plain)

    @property
    def evidence(self) -> list[str]:
        """What shows that this is the physical solution: a path, the model's own values, or an identity."""
        return list(self.verdict.evidence)

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the result."""
        return [str(warning) for warning in self.verdict.warnings]

    @property
    def physical(self) -> bool:
        """False if it has not converged, has an impossible value, or is shown to be another solution."""
        return not any(warning.is_grave for warning in self.verdict.warnings)

    def summary(self) -> dict[str, Any]:
        """Return plain numbers: the status, and each quantity at ω = 0 and ν = πT.

        A lattice's solution has the relative `numerical_errors` from its box, mesh and bath. Apart from those it has
        the `approximation_error` that the scheme showed at the nearest point of a benchmark against exact Monte Carlo.
        """
        require_plain("summary", self)
        model = self.problem.model
        numbers = main_numbers(model, self.observables)
        status = {"converged": self.converged, "status": str(self.status), "residual": float(self.residual)}
        status |= {"steps": int(self.steps), "evaluations": int(self.evaluations), "start": self.start}
        status |= _without_none(reached=self.reached, jacobian_at=self.jacobian_at)
        status |= {name: getattr(self, name) for name in ("physical", "evidence", "warnings", "deviation")}
        if self.box_error is not None:
            status |= {"n": getattr(self.problem.box, "n", None), "box_error": self.box_error}
        if self.mesh_error is not None:
            status |= {"L": getattr(model, "L", None), "mesh_error": self.mesh_error}
        status |= _without_none(error_bars=self.error_bars or None) | self._bath_summary()
        if self._is_a_lattices_solution:
            benchmark = nearest_benchmark(self.problem, self.observables)
            status["numerical_errors"] = self._numerical_errors()
            status["approximation_error"] = None if benchmark is None else benchmark.summary()
            numbers |= on_the_fermi_surface(cast(LatticeModel, model), self.observables)
        return status | (numbers if self.has_meaningful_state else jax.tree.map(lambda _: math.nan, numbers))

    @property
    def _is_a_lattices_solution(self) -> bool:
        return isinstance(self.problem.model, LatticeModel) and bool(self.converged)

    def _numerical_errors(self) -> dict[str, float]:
        """Return a lattice's relative errors: those that box="auto" and L="auto" have measured, or else rough ones."""
        known = _without_none(box=self.box_error, mesh=self.mesh_error, bath=self._bath_summary().get("bath_error"))
        errors = rough_errors(self.problem, self.observables) | known
        errors["mesh"] = max(errors["mesh"], interpolation_error(self))
        return {name: error for name, error in errors.items() if math.isfinite(error)}

    def _bath_summary(self) -> dict[str, Any]:
        """Return the size and the error of a fitted bath, whether it is the model's or the vertex's."""
        return self.problem.model.summary() | self.problem.settings.vertex.summary(self.problem.model)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return f"Solution of {self.problem.scheme} (traced or batched)"
        numbers = main_numbers(self.problem.model, self.observables)
        lines = [f"{self.problem!r} by {type(self.method).__name__}, from {self.start}", self.outcome()]
        if self.reached is None:
            lines += described(self.problem, numbers)
        if self._is_a_lattices_solution:
            lines += fermi_lines(on_the_fermi_surface(cast(LatticeModel, self.problem.model), self.observables))
        if bath := self._bath_summary():
            phase = f"DMFT: {bath['phase']}, " if "phase" in bath else ""
            error = "" if self._is_a_lattices_solution else f", bath error {bath['bath_error']:.1e}"
            lines.append(f"{phase}{bath['baths']} bath sites{error}")
        if self.jacobian_at is not None:
            lines.append(f"the Jacobian was taken at {self.jacobian_at}")
        if self.evidence:
            lines.append("evidence: " + "; ".join(self.evidence))
        return "\n".join([*lines, *self._lines_on_errors(numbers), *(f"warning: {each}" for each in self.warnings)])

    def _lines_on_errors(self, numbers: dict[str, Any]) -> Iterator[str]:
        if not self._is_a_lattices_solution:
            if self.box_error is not None:
                yield f"relative error from the box: {self.box_error:.1e}"
            return
        is_rough = {"box": self.box_error is None, "mesh": self.mesh_error is None}
        errors = self._numerical_errors().items()
        yield "relative numerical errors: " + ", ".join(
            f"{name} {'roughly ' if is_rough.get(name) else ''}{error:.0e}" for name, error in errors
        )
        if self.noise:
            bars = (f"{name} ± {self.error_bars[key]:.2g}" for name, key in columns(self.problem, numbers).items())
            yield "from the noise of the impurity, at 95%: " + ", ".join(bars)
        yield f"error of the approximation: {nearest_benchmark(self.problem, self.observables) or 'not measured'}"


def require_a_result(name: str, solution: object) -> None:
    """Refuse anything but one converged Solution that has frequencies."""
    if not isinstance(solution, Solution) or np.ndim(solution.code) or not solution.problem.model.has_box:
        raise InputError(f"{name} takes one Solution of a lattice or an impurity, not this {type(solution).__name__}")
    if not solution.converged:
        raise InputError(f"{name} needs a solution that has converged, but {solution.message}")


def _without_none(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


class Origin(NamedTuple):
    """How a solution was searched for: the fields of the same names in a Solution."""

    method: Method
    tol: float
    max_steps: int
    first_start: str
    record: Record


def interpolation_error(solution: Solution) -> float:
    """Return the part of a lattice's mesh error that is due to the coarse mesh of its vertices."""
    return solution.equations.interpolation_error(np.asarray(solution.observables["susceptibility"]))


def as_solution(problem: Problem, result: Result, origin: Origin, equations: Equations | None = None) -> Solution:
    """Make a Solution of a result whose state is a vector. `equations` are the problem's, if they are at hand."""
    if equations is None:
        problem = problem.prepared()
        equations = problem.equations
    state, observables = read_off(equations, result.state)
    fields = vars(result) | origin._asdict() | {"state": state}
    return Solution(**fields, problem=problem, equations=equations, observables=observables)
