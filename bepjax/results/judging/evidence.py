"""What supports a finished solve, and what speaks against it. Nothing here steers a solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...models.base import Model
from ...problems.vertices import Custom, Exact
from ...warning import Grade, GradedWarning
from ..candidate import Candidate
from ..observables import lowest_frequency_values_of
from ..record import EXACT_STARTS, JacobianPoint, Outcome, Record, Strategy
from ..summary import pretty
from .accuracy import inaccuracies
from .approximation import poor_approximation
from .identities import identities
from .signs import unphysical_signs

NO_EVIDENCE = (
    "nothing shows that this is the physical solution: no path from U = 0 or from an impurity led here, and no "
    "known value or identity confirms it. Where the vertex allows it, use start='continuation'"
)
MESH_TOLERANCE = 1e-2
_NEGLIGIBLE_DEVIATION = 1e-4
_AMPLIFICATION = 1000  # the most by which (1 − J)⁻¹ is taken to enlarge an error of the equations


class Verdict(NamedTuple):
    evidence: list[str]
    warnings: list[GradedWarning]


def verdict_on(solution: Candidate) -> Verdict:
    """Collect the evidence for a solution, and every warning. A grave warning cancels all evidence."""
    problem, record, observables = solution.problem, solution.record, solution.observables
    evidence: list[str] = []
    warnings = [GradedWarning(Grade.INACCURATE, text) for text in problem.warnings]
    if solution.has_meaningful_state and not _has_run_away(solution) and "self_energy" in observables:
        warnings += dict.fromkeys([*unphysical_signs(problem.model, observables), *inaccuracies(problem, observables)])
    if solution.converged:
        evidence, against = _on_a_converged_state(solution)
        warnings += [*against, *poor_approximation(problem, observables)]
    else:
        warnings.insert(0, GradedWarning(Grade.UNCONVERGED, message_of(solution)))

    grave = any(warning.is_grave for warning in warnings)
    unsupported = _unrequested_exact_values(problem.model, record, solution.start)
    if grave or record.taken == Strategy.EXACT_VALUES:
        unsupported += _untried(record)
    if not (grave or evidence):
        unsupported.append(NO_EVIDENCE)
    warnings += [GradedWarning(Grade.UNSUPPORTED, text) for text in unsupported]
    warnings += [GradedWarning(Grade.INACCURATE, text) for text in _unmet_accuracy(solution)]
    if grave or solution.box_error is not None:  # the tail's estimate is then meaningless, or box_error is a better one
        warnings = [warning for warning in warnings if warning.grade != Grade.SHORT_TAIL]
    return Verdict([] if grave else evidence, warnings)


def _has_run_away(solution: Candidate) -> bool:
    """Tell whether the search has ended further from a solution than it began. Its state then says nothing."""
    return not solution.converged and not float(solution.residual) <= np.asarray(solution.history)[0]


def _on_a_converged_state(solution: Candidate) -> Verdict:
    """Judge by the model's own values, by identities and by the path. The own values overrule a broken identity."""
    by_values = _by_own_values(solution)
    by_identities = _by_identities(solution)
    by_path = _by_path(solution)
    warnings = by_values.warnings + ([] if by_values.evidence else by_identities.warnings) + by_path.warnings
    if (sign := solution.equations.sign_of_another_solution(solution.state)) is not None:
        warnings.append(GradedWarning(Grade.ANOTHER_SOLUTION, sign))
    return Verdict(by_path.evidence + by_identities.evidence + by_values.evidence, warnings)


def _against(grade: Grade, reason: str) -> Verdict:
    return Verdict([], [GradedWarning(grade, reason)])


def _by_path(solution: Candidate) -> Verdict:
    """Count an unbroken path as evidence, and warn if the method has left the path."""
    taken, attempts = solution.record.taken, solution.record.attempts
    origin = "the impurity" if solution.problem.settings.vertex.path_parameter == "switch" else "U = 0"
    if taken is None or not taken.is_path or attempts[taken] == Outcome.PATH_UNFINISHED:
        return Verdict([], [])
    if attempts[taken] == Outcome.PATH_LEFT:
        reason = f"the method has left the path from {origin}, and converged to another solution; use Newton()"
        return _against(Grade.ANOTHER_SOLUTION, reason)
    scheme = ", in MBE" if taken == Strategy.PATH_IN_A_STABLER_SCHEME else ""
    return Verdict([f"an unbroken path from {origin}{scheme}"], [])


def _by_own_values(solution: Candidate) -> Verdict:
    """Compare the solution with the model's exact or measured values.

    With a finite box, or noise, those values miss the equations by a defect, which moves the solution. A deviation
    beyond what the defect explains marks another solution. A deviation beyond what the model tolerates is reported
    whatever its cause.
    """
    if (deviation := solution.deviation) is None:
        return Verdict([], [])
    problem, equations, state = solution.problem, solution.equations, solution.state
    model = problem.model
    kind = "exact" if model.closed_form else "measured"
    agreement = Verdict([f"agreement with the model's {kind} values, to {deviation:.1g}"], [])
    if deviation <= _NEGLIGIBLE_DEVIATION:
        return agreement
    own = problem.exact_state()
    defect, residual = (float(equations.distance(problem.map(each), each)) for each in (own, state))
    if deviation <= min(_AMPLIFICATION * defect, model.tolerated_deviation) + 100 * residual:
        return agreement
    if not np.isfinite(deviation + defect):
        return _against(Grade.INACCURATE, "the model's own values are not finite here, so the result is unchecked")
    reason = f"the result deviates by {deviation:.2g} from the model's {kind} values"
    if not model.closed_form:
        solved, measured = (pretty(lowest_frequency_values_of(problem, each)["sigma"]) for each in (state, own))
        reason += f", with Σ̃(πT) = {solved} against {measured}"
        if problem.warnings:
            return _against(Grade.INACCURATE, reason)
        advice = f"these satisfy the equations to {defect:.1g}. Run `bepjax check`, or try a start nearer to them"
        return _against(Grade.ANOTHER_SOLUTION, f"{reason}; {advice}")
    if deviation <= _AMPLIFICATION * defect:
        advice = "the box is too small, or this is another solution; use a larger n"
        return _against(Grade.INACCURATE, f"{reason}: {advice}")
    advice = "it is another solution, or lies very near a crossing with one. Try start='continuation'"
    return _against(Grade.ANOTHER_SOLUTION, f"{reason}, more than the box explains: {advice}")


def _by_identities(solution: Candidate) -> Verdict:
    """Test the identities. A perturbative vertex need not obey them, and measured data do only to their noise."""
    vertex = solution.problem.settings.vertex
    if not isinstance(vertex, Exact | Custom):
        return Verdict([], [])
    tested = identities(solution.problem, solution.observables)
    broken = [each for each in tested if not each.violation <= each.tolerated + 100 * float(solution.residual)]
    if not broken:
        return Verdict([f"{each.name}, to {each.violation:.1g}" for each in tested], [])
    amounts = " and ".join(f"{each.name} by {each.violation:.1g}" for each in broken)
    reason = f"the result breaks {amounts}: it is another solution, or the box is too small"
    if vertex.is_models_own:
        return _against(Grade.INACCURATE, reason)
    return _against(Grade.ANOTHER_SOLUTION, f"{reason}, or the vertex is not exact")


def _unrequested_exact_values(model: Model, record: Record, start: str) -> list[str]:
    """List each use of a closed form's exact state that the user did not ask for."""
    if not model.closed_form:
        return []
    reasons = []
    advice = f"Pass start={start!r} if that is meant"
    if record.taken == Strategy.EXACT_VALUES:
        reasons.append(f"no path from U = 0 arrived, so the search began at exact values close to the answer. {advice}")
    if record.taken == Strategy.DEFAULT_START and start in EXACT_STARTS:
        reasons.append(f"this vertex has no path from U = 0, so the search began at the model's exact state. {advice}")
    if int(record.jacobian_point) == JacobianPoint.OWN_VALUES and start not in EXACT_STARTS:
        reasons.append("Stabilized() took the Jacobian at the model's exact state; start='continuation' avoids that")
    return reasons


def _untried(record: Record) -> list[str]:
    """Name the attempts that a traced solve left out."""
    left_out = [strategy.words for strategy, outcome in record.attempts.items() if outcome == Outcome.NOT_TRACEABLE]
    if not left_out:
        return []
    return [f"{' and '.join(left_out)} cannot be tried under jit or vmap; solve this point outside them"]


def _unmet_accuracy(solution: Candidate) -> Iterator[str]:
    """Name the estimates of box="auto", L="auto" and the error bars that have failed."""
    box_error, mesh_error = solution.box_error, solution.mesh_error
    if solution.converged and box_error is not None and not box_error <= (solution.box_tol or 0):
        yield f"no box that could be solved is large enough: box_error = {box_error:.1g}"
    if solution.converged and mesh_error is not None and not mesh_error <= MESH_TOLERANCE:
        yield f"no mesh that could be solved is fine enough: mesh_error = {mesh_error:.1g}"
    if np.isnan([*solution.error_bars.values()]).any():
        yield "there are no error bars, because within the noise of the impurity the solution can vanish"


def message_of(solution: Candidate) -> str:
    return solution.status.message if solution.reached is None else _why_the_path_ended(solution)


def _why_the_path_ended(solution: Candidate) -> str:
    """Say where the path has ended, and whether a pole, a fold or the solver is the cause."""
    vertex = solution.problem.settings.vertex
    reached, fold = np.asarray(solution.record.end)
    if vertex.path_parameter == "switch":
        where = f"the path from the impurity (s = 0) to the lattice (s = 1) ends at s = {reached:.3f}"
    elif vertex.path_parameter == "coupling":
        where = f"the path from U = 0 ends at {reached:.3f} of the whole interaction"
    else:
        where = f"the path from U = 0 ends at U = {reached:.4g}"
    equations = solution.problem.equations_at(vertex.path_parameter, np.asarray(reached), solution.equations)
    cause = equations.nearby_pole(solution.state)
    if cause is None and np.isfinite(fold):
        cause = "the solution turns back there in a fold, so this branch has no real solution beyond"
        if vertex.has_complex_branch:
            cause += ", and a sweep goes on to the complex one"
    if cause is None and (cause := equations.nearby_pole(solution.state, further=True)) is None:
        cause = "no fold and no instability is near, so the solver has failed. Try another box or start"
    advice = solution.problem.settings.scheme.advice_at_a_dead_end(vertex)
    return ". ".join(filter(None, [f"{where}: {cause}", "The state that is kept belongs there", advice]))
