"""A solve: list the attempts, make them in turn until one settles, and attach derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..checks import array_module, is_traced, on_host
from ..equations.base import Equations
from ..fixedpoint.compiling import compiled_meanwhile
from ..fixedpoint.flat import FlatMap
from ..fixedpoint.implicit import differentiable_search
from ..fixedpoint.loop import unstarted
from ..fixedpoint.methods import Method, Newton, Search, Stabilized, checked_search, newton_for
from ..fixedpoint.result import Result, Status
from ..fixedpoint.tracing import either, switch, while_loop
from . import routes
from .branch import Branch
from .continuation import kept_entries, path_tolerance
from .forward import forwards_in_one_parameter
from .leading import STEPS_FROM_THE_GUIDE, Approach, led_from_zero
from .problem import Problem
from .record import JacobianPoint, Outcome, Record, Way
from .solution import Solution, as_solution, read_off
from .starts import Start, can_guide, fallback_start, given_start, named_start, start_label
from .trail import Trail

_SAME_SOLUTION = 1e-3  # the relative distance from the end of a path, beyond what the tolerance explains


class Request(NamedTuple):
    method: Method
    search: Search
    start: str | None  # its label; None asks for the default
    trail: Trail
    jacobian_at_aim: bool  # the paper's choice for Stabilized() with an exact vertex


class Attempt(NamedTuple):
    way: Way
    approach: Callable[[], Approach]
    traceable: bool = True  # under jit and vmap one path is compiled, and no second


class _Recorded(Result):
    record: Record


def find_solution(
    problem: Problem,
    method: Method | None = None,
    start: Start = None,
    tol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = False,
    trail: Trail | None = None,
    *,
    blind: bool = False,
) -> Solution:
    """If `blind`, Stabilized() takes J at the start even where the model has values of its own."""
    problem, method, trail = problem.with_current_equations(), method_for(method), trail or Trail()
    indices = kept_entries(problem.equations, method)
    search = checked_search(method, tol, max_steps, progress=progress, indices=indices, on_chunk=trail.reach_state)
    at_aim = isinstance(method, Stabilized) and problem.vertex == "exact" and not blind
    request = Request(method, search, None if start is None else start_label(start), trail, at_aim)

    def run(f: FlatMap, inputs: tuple[Problem, Array | None]) -> Result:
        problem = inputs[0].unchanged()
        attempts = _attempts(problem, inputs[1], request)
        guided = attempts[0].way == Way.GUIDED_PATH
        with compiled_meanwhile(_rehearse, problem.equations, newton_for(method)) if guided else nullcontext():
            return _first_to_settle(problem, f, attempts, request)

    def solve(problem: Problem, given: Array | None) -> tuple[Any, Any]:
        equations, precondition = problem.unchanged().equations, newton_for(method).precondition
        result = differentiable_search((equations.flat, (problem, given)), search=run, precondition=precondition)
        return result, read_off(equations, result.state)

    given = None if start is None or isinstance(start, str) else given_start(problem, start)
    result, read = forwards_in_one_parameter(problem, given, solve=solve)
    label, record = request.start or routes.default_start(problem), result.record
    if isinstance(method, Newton) and can_guide(start, problem):
        steps = array_module(result.steps).asarray(result.steps)
        record = either(steps <= STEPS_FROM_THE_GUIDE, Record.of(Way.GUIDED_PATH), record)
    return as_solution(problem, result, method, search.tol, search.max_steps, label, record, read)


def method_for(method: Method | None) -> Method:
    """Newton's method unless one is given. Stabilized() mixes nonuniformly unless told otherwise."""
    if isinstance(method, Stabilized) and method.mixing is None:
        return dataclasses.replace(method, mixing="nonuniform")
    return Newton() if method is None else method


def _attempts(problem: Problem, given: Array | None, request: Request) -> list[Attempt]:
    method, search, start, trail, _ = request
    name, label = routes.leading_parameter(problem), start or routes.default_start(problem)

    def from_state(x: Array) -> Approach:
        return Approach(x, problem.exact_state().flatten() if request.jacobian_at_aim else None)

    def along(guide: Callable[[], Problem], path: Any = None) -> Callable[[], Approach]:
        return lambda: led_from_zero(Branch(problem, guide(), name), method, search, path, trail)

    if trail.x is not None:  # a checkpoint holds its last search
        way, x = trail.way or Way.REQUESTED_START, trail.x
        return [Attempt(way, lambda: Approach(x, trail.aim) if way.is_path else from_state(x))]
    if label != "continuation":
        way = Way.DEFAULT_START if start is None else Way.REQUESTED_START
        return [Attempt(way, lambda: from_state(named_start(problem, label) if given is None else given))]

    guide = Branch.of(problem, name, trail.path).guide
    attempts = [Attempt(Way.OWN_PATH if guide is problem else Way.GUIDED_PATH, along(lambda: guide, trail.path))]
    if routes.has_a_stabler_scheme(problem):
        stabler = along(lambda: routes.guide_in_a_stabler_scheme(problem))
        attempts.append(Attempt(Way.PATH_IN_A_STABLER_SCHEME, stabler, traceable=False))
    if guide is not problem:
        attempts.append(Attempt(Way.OWN_PATH, along(lambda: problem), traceable=False))
    if start is None and (fallback := fallback_start(problem, method)) is not None:
        attempts.append(Attempt(Way.EXACT_VALUES, lambda: from_state(named_start(problem, fallback))))
    return attempts


def _first_to_settle(problem: Problem, f: FlatMap, attempts: list[Attempt], request: Request) -> _Recorded:
    """The same loop on the host and under jit, where it holds the method's search once."""
    host, record = on_host(problem, f), Record.of(None)
    if not host:
        restarts = isinstance(request.method, Stabilized) and request.method.mixing == "nonuniform"
        for way in [attempt.way for attempt in attempts if not attempt.traceable] + [Way.GENTLER_MIXING] * restarts:
            record = record.with_outcome(way, Outcome.NOT_TRACEABLE.value)
        attempts = [attempt for attempt in attempts if attempt.traceable]

    def begin(attempt: Attempt) -> tuple[Any, ...]:
        request.trail.begin(attempt.way)
        approach = attempt.approach()
        request.trail.aim = approach.aim if attempt.way.is_path else None
        aim = approach.x if approach.aim is None and not host else approach.aim  # the branches need one shape
        return approach._replace(aim=aim), np.asarray(attempt.way.value), np.asarray(attempt.way.is_path)

    def make_next(carry: tuple[Any, _Recorded, Any]) -> tuple[Any, _Recorded, Any]:
        index, best, _ = carry
        approach, way, on_path = switch(index, [functools.partial(begin, attempt) for attempt in attempts])
        result, outcome, point, settled = _searched(problem, f, approach, on_path, request)
        better = settled | array_module(best).logical_not(best.converged)
        record = best.record.with_outcome(way, either(better, outcome, Outcome.FAILED.value))
        new, old = _Recorded(**vars(result), record=Record(record.outcomes, point, jax.device_put(approach.end))), best
        kept = either(better, new, dataclasses.replace(old, record=record))
        return index + 1, kept.amended(False, 0, either(better, old.evaluations, new.evaluations)), settled

    carry = 0, _Recorded(**vars(unstarted(problem.equations.size)), record=record), np.asarray(False)
    if len(attempts) == 1:
        return make_next(carry)[1]
    return while_loop(lambda carry: ~carry[2] & (carry[0] < len(attempts)), make_next, carry, host)[1]


def _searched(
    problem: Problem, f: FlatMap, approach: Approach, on_path: Any, request: Request
) -> tuple[Result, Any, Any, Any]:
    """The method's own search. Also its Outcome, its JacobianPoint, and whether no other attempt could do better."""
    method, search, xp = request.method, request.search, array_module(approach, on_path, f)
    newton, near, judge = isinstance(method, Newton), path_tolerance(problem), problem.equations.diagnostics
    jacobian_at = approach.aim if request.jacobian_at_aim else None
    # Newton's method needs few steps from the end of a path. With more it could wander to another solution.
    probation = xp.where(on_path & newton, STEPS_FROM_THE_GUIDE, np.inf), np.asarray(near)
    limits = dataclasses.replace(search, max_steps=either(approach.arrived, search.max_steps, 0), probation=probation)
    result = method.search(f, approach.x, jacobian_at, limits)
    result = result.amended(xp.logical_not(approach.arrived), Status.BRANCH_ENDED.value, approach.evaluations)

    xp = array_module(result)
    state, residual, steps = f.to_tree(xp.asarray(result.state)), xp.asarray(result.residual), xp.asarray(result.steps)
    # Another method's failure is its own, and so is a limit that the user set.
    settled = approach.arrived & ((not newton) | result.converged | (residual <= near) | (steps == search.max_steps))
    if not is_traced(result) and result.converged and judge.signs_of_another_solution(state):
        settled = np.asarray(False)

    outcome = Outcome.TAKEN.value
    if not newton and approach.aim is not None:
        away = judge.distance(state, f.to_tree(xp.asarray(approach.aim)))
        departures = [on_path & xp.isnan(away), on_path & (away > _SAME_SOLUTION + 1e3 * search.tol)]
        outcome = xp.select(departures, [Outcome.PATH_UNFINISHED.value, Outcome.PATH_LEFT.value], outcome)
    point: Any = (JacobianPoint.START if isinstance(method, Stabilized) else JacobianPoint.NOWHERE).value
    if jacobian_at is not None:
        point = xp.where(on_path, JacobianPoint.END_OF_PATH.value, JacobianPoint.OWN_VALUES.value)
    return result, outcome, jax.device_put(xp.asarray(point, int)), xp.asarray(settled)


def _rehearse(equations: Equations, newton: Newton) -> None:
    """What follows a guide's path."""
    anywhere = jax.device_put(np.zeros(equations.size, complex))
    if newton.precondition and (smaller := equations.reduced()) is not None:
        newton.search(smaller.flat, jax.device_put(np.zeros(smaller.size, complex)), None, Search(1.0, 0))
    read_off(equations, newton.search(equations.flat, anywhere, None, Search(1.0, 0)).state)
