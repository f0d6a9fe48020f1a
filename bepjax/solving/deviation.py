"""Judge a finished solve by the model's exact or measured values. Nothing here steers one."""

from typing import Any

import numpy as np

from ..checks import is_traced
from ..equations.diagnostics import Concern, Finding
from ..equations.report import pretty
from .problem import Problem

_NEGLIGIBLE = 1e-4
_AMPLIFICATION = 1000  # the most by which (1 − J)⁻¹ is taken to enlarge an error of the equations


def own_values(problem: Problem) -> Any:
    """Those that a solution should agree with, if the vertex is the model's own."""
    return problem.exact_state() if problem.vertex == "exact" else None


def deviation(problem: Problem, state: Any) -> Any:
    if (own := own_values(problem)) is None:
        return None
    distance = problem.equations.diagnostics.distance(state, own)
    return distance if is_traced(distance) else float(distance)


def judged(problem: Problem, state: Any, found: float) -> list[Finding]:
    """A finite box, or noise, keeps the model's own values from solving the equations, and so moves the solution.

    A deviation `found` beyond what that defect explains marks another solution. One beyond what the model tolerates is
    reported whatever its cause.
    """
    model = problem.model
    if found <= _NEGLIGIBLE:
        return []
    own = problem.exact_state()
    defect = float(problem.equations.diagnostics.distance(problem.map(own), own))
    from_tolerance = 100 * float(problem.equations.diagnostics.distance(problem.map(state), state))
    if found <= min(_AMPLIFICATION * defect, model.tolerated_deviation) + from_tolerance:
        return []
    reason = (
        f"the result deviates by {found:.2g} from the model's {'exact' if model.closed_form else 'measured'} values"
    )
    if not np.isfinite(found + defect):
        return [Finding(Concern.INACCURATE, "the model's own values are not finite here, so the result is unchecked")]
    if not model.closed_form:
        solved, measured = (problem.equations.report.lowest_frequency_values(s)["sigma"] for s in (state, own))
        reason += f", with Σ̃(πT) = {pretty(solved)} against {pretty(measured)}"
        if problem.doubts:
            return [Finding(Concern.INACCURATE, reason)]
        advice = f"these satisfy the equations to {defect:.1g}. Run `bepjax check`, or try a start nearer to them"
        return [Finding(Concern.ANOTHER_SOLUTION, f"{reason}; {advice}")]
    if found <= _AMPLIFICATION * defect:
        advice = "the box is too small, or this is another solution; use a larger n"
        return [Finding(Concern.INACCURATE, f"{reason}: {advice}")]
    advice = "it is another solution, or lies very near a crossing with one. Try start='continuation'"
    return [Finding(Concern.ANOTHER_SOLUTION, f"{reason}, more than the box explains: {advice}")]
