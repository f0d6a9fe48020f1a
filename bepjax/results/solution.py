"""What `solve` returns."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..equations.base import Equations
from ..fixedpoint.methods import Method
from ..fixedpoint.result import Result
from ..matsubara.channels import channel_index, in_the_channel
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..problems.problem import Problem
from ..runtime import InputError, cached, only_plain, readable, require_plain
from .candidate import Candidate
from .cells.observables import as_shown, is_of_a_cell
from .judging.accuracy import rough_errors
from .judging.approximation import nearest_benchmark
from .judging.evidence import Verdict, message_of, verdict_on
from .momenta import AtMomenta, at_momenta
from .observables import full_vertex, read_off
from .record import JacobianPoint, Record
from .summary import columns, described, fermi_lines, law_lines, laws, main_numbers, on_the_fermi_surface

_HOW_TO_MEASURE = "bj.accuracy(problem)"


def _observable(name: str, meaning: str) -> Any:
    return property(lambda solution: solution.observable(name), doc=meaning)


class Solution(Candidate):
    """What `solve` returns: a state, how it was reached, and its observables.

    converged, status, message, residual, warnings, physical, evidence, deviation, reached: whether to trust it.
    density, dmu, double_occupancy, quasiparticle_weight, G, self_energy, susceptibility(r), full_vertex(r): the
        observables, which are differentiable. A lattice also has energy, correlation_length, structure_factor(r)
        and correlation(r). A dual scheme adds z, and on "dmft" free_energy and entropy.
    state, problem, method, start, attempts, jacobian_at, steps, evaluations, history: what was solved, and how.
    box_error: after solve(box="auto"), the estimated relative error from the finite box.
    mesh_error: after solve(L="auto"), the relative change from the mesh before.
    error_bars: on a lattice around a noisy impurity, the 95% error of each number in `summary()`.

    mu, densities, double_occupancies: the plain chemical potential, and the values of each orbital.

    With several orbitals G, Σ, χ and S have the last axes (a, b), and the energy and the entropy are those of a cell.
    Arrays run over `problem.frequencies`. On a lattice their first axes are the mesh, over `model.momenta`.

    >>> solution = bj.solve(bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)))
    >>> (nu,) = solution.problem.frequencies["sigma"]
    >>> print(solution.warnings, f"{solution.self_energy[nu > 0][0].imag:.3f}")
    [] -1.989
    """

    @property
    def message(self) -> str:
        return message_of(self)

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
            owner = f"{type(self.problem.model).__name__} in {self.problem.scheme}"
            raise InputError(f"{owner} has no {name}; it has {', '.join(self.observables)}")
        return as_shown(self.observables, name)

    density = _observable("density", "n per spin. In the zero-point model it is complex, as ⟨n↑n↓⟩ is.")
    double_occupancy = _observable("double_occupancy", "⟨n↑n↓⟩, from ln Z or by Galitskii and Migdal.")
    G = _observable("G", "G over ν.")
    self_energy = _observable("self_energy", "Σ = Σ_H + Σ̃ over ν, with U/2 absorbed in G₀.")
    quasiparticle_weight = _observable("quasiparticle_weight", "Z ≈ 1 / (1 − Im Σ(πT) / πT)")
    dmu = _observable("dmu", "δμ = μ − U/2: the model's own, or the one that was found for a given density.")
    energy = _observable("energy", "A lattice's kinetic and interaction energy per site.")
    correlation_length = _observable("correlation_length", "A lattice's magnetic one, in lattice spacings.")
    free_energy = _observable("free_energy", 'F per site, of a dual scheme on "dmft". See also `thermodynamics`.')
    entropy = _observable("entropy", 'S per site, of a dual scheme on "dmft". See also `thermodynamics`.')
    z = _observable("z", "The factor on a dual scheme's static χ_m that restores the moment, for each site of a cell.")

    @property
    def mu(self) -> Array:
        """The chemical potential, δμ + U/2."""
        return self.observables["mu"] if is_of_a_cell(self.observables) else self.dmu + self.problem.model.U / 2

    @property
    def level(self) -> Array:
        """The chemical potential as the equations have it: δμ for one band, and μ for a cell."""
        return self.observable("mu" if is_of_a_cell(self.observables) else "dmu")

    @property
    def densities(self) -> Array:
        """n of each orbital, per spin."""
        return self.observables["densities"] if is_of_a_cell(self.observables) else self.density[..., None]

    @property
    def double_occupancies(self) -> Array:
        """⟨n↑n↓⟩ of each orbital."""
        return (
            self.observables["double_occupancies"]
            if is_of_a_cell(self.observables)
            else self.double_occupancy[..., None]
        )

    def susceptibility(self, channel: str) -> Array:
        """χ_r = (W_r − U_r)/U_r² over ω, for r = "c", "m" or "s"."""
        return in_the_channel(self.observable("susceptibility"), channel)

    def structure_factor(self, channel: str) -> Array:
        """A lattice's S_r(q) = T Σ_ω χ_r(q, ω) at equal times, over the mesh, for r = "c", "m" or "s"."""
        return in_the_channel(self.observable("structure_factor"), channel)

    def correlation(self, channel: str) -> Array:
        """The transform of `structure_factor`, over the sites R. For "m" it is 2⟨S^z_R S^z_0⟩."""
        values, axes = self.structure_factor(channel), range(len(cast(LatticeModel, self.problem.model).shape))
        return jnp.fft.fftn(values, axes=axes, norm="forward").real

    def full_vertex(self, channel: str) -> Array:
        """F_r over (ω, ν, ν′) on M's box, for r = "c", "m", "s" or "t". On a lattice the mesh of q comes first."""
        return full_vertex(self.equations, self.state, channel_index(channel, triplet=True))

    def at(self, k: ArrayLike) -> AtMomenta:
        """A lattice's `self_energy`, `G` and `susceptibility(r)` at any momenta k·a, which are the last axis of `k`."""
        return at_momenta(self.problem.model, self.observables, k)

    @cached
    def verdict(self) -> Verdict:
        refusal = "a solution is judged one at a time, outside jit and vmap. `converged` works inside them"
        if np.ndim(self.code):
            raise InputError(refusal)
        return verdict_on(readable(self, refusal))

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
        the `approximation_error` that the scheme showed against exact Monte Carlo, if a comparable point was measured.
        `bj.accuracy` measures it at this point. The `sum_rules` say by how much each local correlation at equal
        times misses its exact value.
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
            status |= laws(self.problem, self.observables)
            status["numerical_errors"] = self._numerical_errors()
            status["approximation_error"] = None if benchmark is None else benchmark.summary()
            status["measure_it_with"] = _HOW_TO_MEASURE if self._can_be_measured else None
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

    @only_plain
    def __repr__(self) -> str:
        if np.ndim(self.code):
            return f"a batch of Solutions of {self.problem.scheme}"
        numbers = main_numbers(self.problem.model, self.observables)
        lines = [f"{self.problem!r} by {type(self.method).__name__}, from {self.start}", self.outcome()]
        if self.reached is None:
            lines += described(self.problem, numbers)
        if self._is_a_lattices_solution:
            lines += fermi_lines(on_the_fermi_surface(cast(LatticeModel, self.problem.model), self.observables))
            lines += law_lines(laws(self.problem, self.observables))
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
        benchmark = nearest_benchmark(self.problem, self.observables)
        yield f"error of the approximation: {benchmark or 'no comparable point was measured'}"
        if self._can_be_measured:
            yield f"{_HOW_TO_MEASURE} measures that error here, against exact Monte Carlo"

    @property
    def _can_be_measured(self) -> bool:
        model = self.problem.model
        return not isinstance(model, Cell) or (model.hartree_fock and not model.beyond_hubbard)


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
    """Make a Solution of a result whose state is a vector. `equations` are the completed ones, if they are at hand."""
    if equations is None:
        problem = problem.prepared()
        equations = problem.equations_for(result.state, completed=True)
    state, observables = read_off(equations, result.state)
    fields = vars(result) | origin._asdict() | {"state": state}
    return Solution(**fields, problem=problem, equations=equations, observables=observables)
