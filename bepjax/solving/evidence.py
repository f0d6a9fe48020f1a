"""What supports a finished solve, and what speaks against it. Nothing here steers one."""

from typing import Any, NamedTuple

from ..equations.diagnostics import Concern, Finding
from ..equations.report import Observables
from .deviation import deviation, judged
from .problem import Problem
from .record import JacobianPoint, Outcome, Record, Way, in_words
from .routes import leading_parameter

NO_EVIDENCE = (
    "nothing shows that this is the physical solution: no path from U = 0 or from an impurity led here, and no "
    "known value or identity confirms it. Where the vertex allows it, use start='continuation'"
)
EXACT_STARTS = "nearby", "extrapolated", "exact"


class Verdict(NamedTuple):
    evidence: list[str]
    findings: list[Finding]


def weighed(problem: Problem, state: Any, observables: Observables, residual: float, record: Record) -> Verdict:
    """Of a converged state. The model's own values, where it has them, know best how accurate a box is."""
    own, identities = _by_own_values(problem, state), _by_identities(problem, state, observables, residual)
    parts = own, identities._replace(findings=[]) if own.evidence else identities, _by_path(problem, record)
    findings = [finding for part in parts for finding in part.findings]
    findings += problem.equations.diagnostics.signs_of_another_solution(state)
    return Verdict([evidence for part in reversed(parts) for evidence in part.evidence], findings)


def _by_path(problem: Problem, record: Record) -> Verdict:
    way, origin = record.taken, "U = 0" if leading_parameter(problem) == "U" else "the impurity"
    if way is None or not way.is_path or record.attempts[way] == Outcome.PATH_UNFINISHED:
        return Verdict([], [])
    if record.attempts[way] == Outcome.PATH_LEFT:
        reason = f"the method has left the path from {origin}, and converged to another solution; use Newton()"
        return Verdict([], [Finding(Concern.ANOTHER_SOLUTION, reason)])
    return Verdict([f"an unbroken path from {origin}" + ", in MBE" * (way == Way.PATH_IN_A_STABLER_SCHEME)], [])


def _by_own_values(problem: Problem, state: Any) -> Verdict:
    if (found := deviation(problem, state)) is None or (findings := judged(problem, state, found)):
        return Verdict([], [] if found is None else findings)
    kind = "exact" if problem.model.closed_form else "measured"
    return Verdict([f"agreement with the model's {kind} values, to {found:.1g}"], [])


def _by_identities(problem: Problem, state: Any, observables: Observables, residual: float) -> Verdict:
    """An approximation need not obey them, and measured data obey them only to their noise."""
    custom = problem.vertex == "custom"
    if not (custom or (problem.vertex == "exact" and problem.model.closed_form)):
        return Verdict([], [])
    identities = problem.equations.diagnostics.identities(state, observables)
    broken = [each for each in identities if not each.violation <= each.tolerated + 100 * residual]
    if not broken:
        return Verdict([f"{each.name}, to {each.violation:.1g}" for each in identities], [])
    amounts = " and ".join(f"{each.name} by {each.violation:.1g}" for each in broken)
    causes = "it is another solution, or the box is too small" + ", or the vertex is not exact" * custom
    concern = Concern.ANOTHER_SOLUTION if custom else Concern.INACCURATE
    return Verdict([], [Finding(concern, f"the result breaks {amounts}: {causes}")])


def unrequested_help(problem: Problem, record: Record, start: str) -> list[Finding]:
    """Each use of a closed form's exact state that the user did not ask for."""
    if not problem.model.closed_form:
        return []
    reasons, name_it = [], f"Pass start={start!r} if that is meant"
    if record.taken == Way.EXACT_VALUES:
        reasons.append(
            f"no path from U = 0 arrived, so the search began at exact values close to the answer. {name_it}"
        )
    if record.taken == Way.DEFAULT_START and start in EXACT_STARTS:
        reasons.append(f"this vertex has no path from U = 0, so the search began at the model's exact state. {name_it}")
    if record.jacobian_point == JacobianPoint.OWN_VALUES and start not in EXACT_STARTS:
        reasons.append("Stabilized() took the Jacobian at the model's exact state; start='continuation' avoids that")
    return [Finding(Concern.UNSUPPORTED, reason) for reason in reasons]


def untried(record: Record) -> list[Finding]:
    """For a result that another attempt might have bettered."""
    ways = [in_words(way) for way, outcome in record.attempts.items() if outcome == Outcome.NOT_TRACEABLE]
    reason = f"{' and '.join(ways)} cannot be tried under jit or vmap; solve this point outside them"
    return [Finding(Concern.UNSUPPORTED, reason)] if ways else []
