"""An attempt at a solution is a guess, and the chosen method's search from it. Both are pure, and run under jit too."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..fixedpoint.loop import Search, StallTest
from ..fixedpoint.methods import Method, Newton, Stabilized
from ..fixedpoint.result import Result, Status
from ..problems.problem import Problem
from ..results.record import JacobianPoint, Outcome, Strategy, fallback_start
from ..runtime import AnyArray, Flag, array_module, either
from .continuation import STEPS_FROM_A_PATH, Branch, coarser
from .paths import Path
from .starts import Guess, OnStep, end_of_a_path, named_start

_SAME_SOLUTION = 1e-3  # the relative distance from the end of a path, beyond what the tolerance explains


class Progress(NamedTuple):
    """How far an attempt has come: along its `path`, or else in its last search. A solve can resume from here."""

    strategy: Strategy
    state: Callable[[], Array]  # a function, since making the newest state's vector takes work and is rarely needed
    path: Path | None = None
    expected: Array | None = None  # as in `Guess`, if a path has led to the search


class Task(NamedTuple):
    """What all attempts of a solve share. No field has a derivative."""

    branch: Branch  # the problem and its equations
    method: Method
    search: Search  # the tolerance and the step limit
    # Whether Stabilized() takes J at `Guess.expected`, as the paper does, and not at the start.
    jacobian_at_expected: bool


class Attempt(NamedTuple):
    """An attempt that is planned. Its guess may cost a whole path, and so is made only when its turn comes."""

    strategy: Strategy
    make_guess: Callable[[OnStep], Guess]


class Trial(NamedTuple):
    """An attempt that has been made."""

    result: Result
    outcome: AnyArray  # the Outcome to record if this result is taken
    jacobian_point: AnyArray  # these two as in `Record`
    end: AnyArray
    is_final: Flag  # whether no other attempt could do better


def plan(task: Task, start: str | Array | None, resumed: Progress | None) -> list[Attempt]:
    """List the attempts in their order. `start` is the name or the state that the user gave, if any."""
    own, problem = task.branch, task.branch.problem
    vertex = problem.settings.vertex
    resumed_path = None if resumed is None else resumed.path

    if resumed is not None and resumed_path is None:  # only the last search is left to finish
        guess = Guess(resumed.state(), resumed.expected)
        if resumed.strategy.is_path:
            return [Attempt(resumed.strategy, lambda _: guess)]
        return [_from_a_state(resumed.strategy, task, guess.x)]

    chosen = vertex.default_start(problem.model) if start is None else start
    if not (isinstance(chosen, str) and chosen == "continuation"):
        return [_from_a_state(Strategy.DEFAULT_START if start is None else Strategy.REQUESTED_START, task, chosen)]

    resumes_own_path = own.holds(resumed_path) or own.reduced().holds(resumed_path)
    coarse = None if resumes_own_path else coarser(problem)
    attempts = [
        _along_a_path(Strategy.OWN_PATH if coarse is None else Strategy.COARSE_PATH, task, coarse, resumed_path)
    ]
    if (scheme := problem.settings.scheme.stabler(vertex)) is not None:
        stabler = problem.changed(scheme=scheme)
        attempts.append(_along_a_path(Strategy.PATH_IN_A_STABLER_SCHEME, task, coarser(stabler) or stabler))
    if coarse is not None:
        attempts.append(_along_a_path(Strategy.OWN_PATH, task))
    if start is None and vertex.is_analytic:
        attempts.append(_from_a_state(Strategy.EXACT_VALUES, task, fallback_start(task.method)))
    return attempts


def _from_a_state(strategy: Strategy, task: Task, state: str | Array) -> Attempt:
    """Plan a search from a state, which is a vector or the name of a start."""

    def make_guess(_: OnStep) -> Guess:
        problem = task.branch.problem
        x = named_start(problem, task.branch.equations, state) if isinstance(state, str) else state
        return Guess(x, expected=problem.exact_state().flatten() if task.jacobian_at_expected else None)

    return Attempt(strategy, make_guess)


def _along_a_path(strategy: Strategy, task: Task, other: Problem | None = None, resumed: Path | None = None) -> Attempt:
    """Plan a search from the end of a path, which runs on the `other` problem, or else on the task's own."""

    def make_guess(on_step: OnStep) -> Guess:
        followed = task.branch if other is None else Branch.of(other, task.branch.parameter)
        return end_of_a_path(task.branch, followed, task.method, resumed, on_step)

    return Attempt(strategy, make_guess)


def search_from(guess: Guess, from_a_path: Flag, task: Task) -> Trial:
    """Run the chosen method from the guess. If a path has not arrived, the method only evaluates the residual."""
    equations, method, search = task.branch.equations, task.method, task.search
    is_newton = isinstance(method, Newton)
    path_tol = task.branch.control.tolerance

    xp = array_module(guess, from_a_path, equations)
    # Newton's method needs few steps from the end of a path. With more it could wander to another solution.
    stall_test = StallTest(xp.where(from_a_path & is_newton, STEPS_FROM_A_PATH, np.inf), np.asarray(path_tol))
    limits = dataclasses.replace(search, max_steps=either(guess.arrived, search.max_steps, 0), stall_test=stall_test)
    result = method.search(equations.flat, guess.x, guess.expected if task.jacobian_at_expected else None, limits)
    result = result.amended(xp.logical_not(guess.arrived), Status.BRANCH_ENDED.value, guess.evaluations)

    xp = array_module(result)
    # Another guess can help only where Newton's method has failed by itself, far from a solution. It cannot mend the
    # failure of another method, or a step limit.
    came_near = result.converged | (xp.asarray(result.residual) <= path_tol)
    ran_out_of_steps = xp.asarray(result.steps) == search.max_steps
    is_final = guess.arrived & ((not is_newton) | came_near | ran_out_of_steps)

    outcome = Outcome.TAKEN.value
    point = (JacobianPoint.START if isinstance(method, Stabilized) else JacobianPoint.NOWHERE).value
    if not is_newton and guess.expected is not None:
        found, expected = (equations.flat.to_tree(xp.asarray(x)) for x in (result.state, guess.expected))
        distance = equations.distance(found, expected)
        unfinished = from_a_path & xp.isnan(distance)
        left = from_a_path & (distance > _SAME_SOLUTION + 1e3 * search.tol)
        outcome = xp.select([unfinished, left], [Outcome.PATH_UNFINISHED.value, Outcome.PATH_LEFT.value], outcome)
        if task.jacobian_at_expected:
            point = xp.where(from_a_path, JacobianPoint.END_OF_PATH.value, JacobianPoint.OWN_VALUES.value)
    return Trial(result, xp.asarray(outcome, int), xp.asarray(point, int), xp.asarray(guess.end), xp.asarray(is_final))
