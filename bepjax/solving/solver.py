"""Join a problem to a method: choose the start, search, and attach derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import on_host
from ..fixedpoint.flat import FlatMap
from ..fixedpoint.implicit import differentiable_search
from ..fixedpoint.methods import Method, Newton, Search, Stabilized, checked_search
from ..fixedpoint.result import Result, Status
from .branch import Branch
from .continuation import Path, kept_entries, path_tolerance
from .forward import forwards_in_one_parameter
from .leading import STEPS_FROM_THE_GUIDE, Approach, led_from_zero
from .problem import Problem
from .solution import Solution, as_solution, read_off
from .starts import Start, default_start, fallback_start, given_start, named_start, start_label
from .trail import Trail


class _Outcome(Result):
    fell_back: Any = False


def find_solution(
    problem: Problem,
    method: Method | None = None,
    start: Start = None,
    tol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = False,
    trail: Trail | None = None,
) -> Solution:
    method = method_for(method)
    indices = kept_entries(problem.equations, method)
    trail = Trail() if trail is None else trail
    search = checked_search(method, tol, max_steps, progress=progress, indices=indices, on_chunk=trail.reach_state)
    fallback = fallback_start(problem, method) if start is None else None
    start = default_start(problem) if start is None else start
    label = start_label(start)
    given = None if isinstance(start, str) else given_start(problem, start)
    resumed = dataclasses.replace(trail)

    def run(f: FlatMap, inputs: tuple[Problem, Array | None]) -> Result:
        problem, x = inputs
        x = x if resumed.x is None else resumed.x
        if x is None and label == "continuation":
            return _by_continuation(problem, f, method, search, fallback, resumed.path, trail)
        if x is not None and label == "continuation":  # resumed in its final search, which reads no exact state
            approach = Approach(x, None)
        else:
            approach = _from_start(problem, method, label if x is None else x)
        return _Outcome(**vars(method.search(f, *approach, search)))

    def solve(problem: Problem, given: Array | None) -> tuple[Any, Any]:
        result = differentiable_search((problem.equations.flat, (problem, given)), search=run, precondition=True)
        return result, read_off(problem.equations, result.state)

    result, read = forwards_in_one_parameter(problem, given, solve=solve)
    solution = as_solution(problem, result, method, search.tol, search.max_steps, label, read)
    return solution if fallback is None else solution.started_instead(fallback, result.fell_back)


def method_for(method: Method | None) -> Method:
    """Newton's method unless one is given. Stabilized() mixes nonuniformly unless told otherwise."""
    if isinstance(method, Stabilized) and method.mixing is None:
        return dataclasses.replace(method, mixing="nonuniform")
    return Newton() if method is None else method


def _from_start(problem: Problem, method: Method, start: str | Array) -> Approach:
    """With an exact vertex, the paper takes the Jacobian at the exact state."""
    at_exact = isinstance(method, Stabilized) and problem.vertex == "exact"
    x = named_start(problem, start) if isinstance(start, str) else start
    return Approach(x, problem.exact_state().flatten() if at_exact else None)


def _by_continuation(
    problem: Problem, f: FlatMap, method: Method, search: Search, fallback: str | None, path: Path | None, trail: Trail
) -> _Outcome:
    branch = Branch.of(problem, problem.model.leading_parameter(problem.settings), path)
    approach, arrived, evaluations = led_from_zero(branch, method, search, path, trail)
    if not on_host(problem, arrived):
        if fallback is not None:
            approach = jax.lax.cond(arrived, lambda: approach, lambda: _from_start(problem, method, fallback))
        fell_back = ~arrived & (fallback is not None)
        result = method.search(f, *approach, search.limited(jnp.where(arrived | fell_back, search.max_steps, 0)))
        return _ended(result, arrived, fell_back, evaluations)

    def final(approach: Approach, arrived: bool, steps: int) -> tuple[Result, bool]:
        """The method's own search, and whether another start should be tried."""
        result = method.search(f, *approach, search.limited(steps if arrived else 0))
        left = search.max_steps - int(result.steps)
        if not arrived or not isinstance(method, Newton) or result.converged or left == 0:
            return result, not arrived
        if not result.residual <= path_tolerance(problem):
            return result, True
        # It is at the solution, and beside a pole rounding keeps the residual up. No other start would help.
        more = result.status == Status.STEP_LIMIT
        return result.then(method.search(f, result.state, None, search.limited(left))) if more else result, False

    guided = branch.guide is not problem
    few = min(search.max_steps, STEPS_FROM_THE_GUIDE) if guided and isinstance(method, Newton) else search.max_steps
    result, lost = final(approach, arrived, few)
    if lost and guided and (arrived or fallback is None):  # the cheaper problem was too different
        trail.x = None
        approach, arrived, more = led_from_zero(branch._replace(guide=problem), method, search, None, trail)
        evaluations += more + int(result.evaluations)
        result, lost = final(approach, arrived, search.max_steps)
    if _astray(problem, result) and (guide := problem.second_guide()) is not None:
        approach, found, more = led_from_zero(branch._replace(guide=guide), method, search, None, Trail())
        other = final(approach, found, search.max_steps)[0]
        result, unused = (other, result) if other.converged and not _astray(problem, other) else (result, other)
        evaluations += more + int(unused.evaluations)
    if lost and fallback is not None:
        evaluations, trail.fallback = evaluations + int(result.evaluations), fallback
        result = method.search(f, *_from_start(problem, method, fallback), search)
    return _ended(result, arrived, np.asarray(lost and fallback is not None), evaluations)


def _astray(problem: Problem, result: Result) -> bool:
    return result.converged and problem.equations.astray(problem.equations.flat.to_tree(np.asarray(result.state)))


def _ended(result: Result, arrived: Any, fell_back: Any, evaluations: Any) -> _Outcome:
    return _Outcome(
        **vars(result.amended(~arrived & ~fell_back, Status.BRANCH_ENDED.value, evaluations)), fell_back=fell_back
    )
