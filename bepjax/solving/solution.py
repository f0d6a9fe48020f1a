"""What `solve` returns."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..checks import InputError, is_traced
from ..equations.base import Equations
from ..equations.diagnostics import Concern, Finding
from ..equations.report import Observables
from ..fixedpoint.compiling import with_separate_tangent
from ..fixedpoint.methods import Method
from ..fixedpoint.result import Result, Status
from ..matsubara.channels import channel_index
from .deviation import deviation
from .ending import ending
from .evidence import NO_EVIDENCE, Verdict, unrequested_help, untried, weighed
from .problem import Problem
from .record import JacobianPoint, Record, Way, fallback_name, in_words
from .routes import leading_parameter

MESH_TOLERANCE = 1e-2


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
    method: Method = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    first_start: str = eqx.field(static=True)
    record: Record
    observables: Observables
    box_error: float | None = eqx.field(static=True, default=None)  # these two after solve(box="auto")
    box_tol: float | None = eqx.field(static=True, default=None)
    mesh_error: float | None = eqx.field(static=True, default=None)
    noise: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())

    @property
    def error_bars(self) -> dict[str, float]:
        return dict(self.noise)

    @property
    def start(self) -> str:
        """Where the search began. If continuation did not arrive, this names the start that took its place."""
        names, fell_back = (self.first_start, fallback_name(self.method)), self.record.fell_back
        return " or ".join(names[index] for index in np.unique(False if fell_back is None else fell_back).astype(int))

    @property
    def reached(self) -> float | None:
        """If the path has ended on the way: at which U, or at which s between the impurity and the lattice."""
        value = float(np.asarray(self.record.end)[0])
        return value if self.status == Status.BRANCH_ENDED and np.isfinite(value) else None

    @property
    def message(self) -> str:
        if self.reached is None:
            return self.status.message
        return ending(self.problem, self.state, self.reached, float(np.asarray(self.record.end)[1]))

    @property
    def attempts(self) -> dict[str, str]:
        """What the solver tried, in order, and how each attempt ended."""
        return {in_words(way): in_words(outcome) for way, outcome in self.record.attempts.items()}

    @property
    def jacobian_at(self) -> str | None:
        """Where Stabilized() took the Jacobian."""
        return in_words(JacobianPoint(int(self.record.jacobian_point)))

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
        """F_r over (ω, ν, ν′) on M's box, for r = "c", "m", "s" or "t"."""
        return self.problem.equations.full_vertex(self.state)[channel_index(channel, triplet=True)]

    @property
    def deviation(self) -> Any:
        """The distance from the model's exact or measured values, or None unless the vertex is the model's own.

        It is the largest difference in any iterated quantity, relative to the largest entry of that quantity.
        """
        return deviation(self.problem, self.state)

    def _verdict(self) -> Verdict:
        problem, found = self.problem, [Finding(Concern.INACCURATE, doubt) for doubt in self.problem.doubts]
        if self.reached is None or leading_parameter(problem) == "U":
            found += problem.equations.diagnostics.findings(self.state, self.observables)
        if self.converged:
            evidence, against = weighed(problem, self.state, self.observables, float(self.residual), self.record)
            found += against
        else:
            evidence, found = [], [Finding(Concern.UNCONVERGED, self.message), *found]
        grave = any(finding.is_grave for finding in found)
        found += unrequested_help(problem, self.record, self.start)
        if grave or self.record.taken == Way.EXACT_VALUES:
            found += untried(self.record)
        if not (grave or evidence):
            found.append(Finding(Concern.UNSUPPORTED, NO_EVIDENCE))
        if self.converged and self.box_error is not None and not self.box_error <= (self.box_tol or 0):
            reason = f"no box that could be solved is large enough: box_error = {self.box_error:.1g}"
            found.append(Finding(Concern.INACCURATE, reason))
        if self.converged and self.mesh_error is not None and not self.mesh_error <= MESH_TOLERANCE:
            reason = f"no mesh that could be solved is fine enough: mesh_error = {self.mesh_error:.1g}"
            found.append(Finding(Concern.INACCURATE, reason))
        if np.isnan([*self.error_bars.values()]).any():
            reason = "there are no error bars, because within the noise of the impurity the solution can vanish"
            found.append(Finding(Concern.INACCURATE, reason))
        moot = grave or self.box_error is not None
        return Verdict([] if grave else evidence, [f for f in found if not (moot and f.concern == Concern.SHORT_TAIL)])

    @property
    def findings(self) -> list[Finding]:
        return self._verdict().findings

    @property
    def evidence(self) -> list[str]:
        """What shows that this is the physical solution: a path, the model's own values, or an identity."""
        return self._verdict().evidence

    @property
    def warnings(self) -> list[str]:
        """Every reason not to trust the result."""
        return [str(finding) for finding in self.findings]

    @property
    def physical(self) -> bool:
        """False if it has not converged, has an impossible value, or is shown to be another solution."""
        return not any(finding.is_grave for finding in self.findings)

    def summary(self) -> dict[str, Any]:
        """Plain numbers: the status, and each quantity at ω = 0 and ν = πT."""
        (evidence, findings), values = (
            self._verdict(),
            self.problem.equations.report.summary(self.state, self.observables),
        )
        if self.reached is not None and leading_parameter(self.problem) != "U":
            values = jax.tree.map(
                lambda _: math.nan, values
            )  # they lie somewhere between the impurity's and the lattice's
        return {
            "converged": self.converged,
            "status": str(self.status),
            "residual": float(self.residual),
            "steps": int(self.steps),
            "evaluations": int(self.evaluations),
            "start": self.start,
            **({} if self.reached is None else {"reached": self.reached}),
            **({} if self.jacobian_at is None else {"jacobian_at": self.jacobian_at}),
            "physical": not any(finding.is_grave for finding in findings),
            "evidence": evidence,
            "warnings": [str(finding) for finding in findings],
            "deviation": self.deviation,
            **(
                {}
                if self.box_error is None
                else {"n": getattr(self.problem.box, "n", None), "box_error": self.box_error}
            ),
            **(
                {}
                if self.mesh_error is None
                else {"L": getattr(self.problem.model, "L", None), "mesh_error": self.mesh_error}
            ),
            **({"error_bars": self.error_bars} if self.noise else {}),
            **self.problem.model.summary(self.problem.settings),
            **values,
        }

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return f"Solution of {self.problem.scheme} (traced or batched)"
        equations, (evidence, findings) = self.problem.equations, self._verdict()
        lines = [
            f"{self.problem!r} by {type(self.method).__name__}, from {self.start}",
            self.outcome(),
        ]
        if self.reached is None:
            lines += equations.report.describe(equations.report.summary(self.state, self.observables))
        if self.noise:
            errors = (f"{name} ± {self.error_bars[key]:.2g}" for name, key in equations.report.columns.items())
            lines.append("from the noise of the impurity, at 95%: " + ", ".join(errors))
        if bath := self.problem.model.summary(self.problem.settings):
            phase = f"DMFT: {bath['phase']}, " if "phase" in bath else ""
            lines.append(f"{phase}{bath['baths']} bath sites, bath error {bath['bath_error']:.1e}")
        if self.jacobian_at is not None:
            lines.append(f"the Jacobian was taken at {self.jacobian_at}")
        if evidence:
            lines.append("evidence: " + "; ".join(evidence))
        if self.box_error is not None:
            lines.append(f"relative error from the box: {self.box_error:.1e}")
        if self.mesh_error is not None:
            lines.append(f"relative change from the mesh before: {self.mesh_error:.1e}")
        return "\n".join(lines + [f"warning: {finding}" for finding in findings])


def as_solution(
    problem: Problem,
    result: Result,
    method: Method,
    tol: float,
    max_steps: int,
    start: str,
    record: Record,
    read: Any = None,
) -> Solution:
    """From a result whose state is a vector, and what `read_off` gave for it, if that has been called."""
    state, observables = read or read_off(problem.equations, result.state)
    counts = result.code, result.residual, result.steps, result.evaluations, result.history
    return Solution(state, *counts, problem, method, tol, max_steps, start, record, observables)


def _state_and_observables(equations: Equations, x: Array) -> tuple[Any, Observables]:
    state = equations.flat.to_tree(x)
    return state, equations.observables(state)


read_off = with_separate_tangent(_state_and_observables)
