"""One attempt at a solution: a guess, and the chosen method's search from it. Both are pure, and run under jit too."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..checks import array_module
from ..fixedpoint.loop import StallTest
from ..fixedpoint.methods import Method, Newton, Search, Stabilized
from ..fixedpoint.result import Result, Status
from ..fixedpoint.tracing import either
from ..fixedpoint.types import AnyArray, Flag
from ..problems.problem import Problem
from ..results.record import JacobianPoint, Outcome, Strategy, fallback_start
from .continuation import STEPS_FROM_A_PATH, Branch, coarser
from .paths import Path
from .starts import Guess, OnStep, end_of_a_path, named_start

_SAME_SOLUTION = 1e-3  # the relative distance from the end of a path, beyond what the tolerance explains


class Progress(NamedTuple):
    """How far an attempt has come: along its `path`, or else in its last search. A solve can resume from it."""

    strategy: Strategy
    state: Callable[[], Array]  # it gives the newest state as a vector, which takes work that is rarely needed
    path: Path | None = None
    expected: Array | None = None  # as in `Guess`, if a path has led to the search


class Task(NamedTuple):
    """What all attempts of a solve share. Nothing in it has a derivative."""

    branch: Branch
    method: Method
    search: Search
    # Whether Stabilized() takes J where the search should end, as the paper does, and not at the start.
    jacobian_at_expected: bool


class Attempt(NamedTuple):
    strategy: Strategy
    guess: Callable[[OnStep], Guess]


class Trial(NamedTuple):
    """How an attempt went."""

    result: Result
    outcome: AnyArray  # the Outcome that it has if it is taken
    jacobian_point: AnyArray
    end: AnyArray
    is_final: Flag  # whether no other attempt could do better


def plan(task: Task, start: str | Array | None, resumed: Progress | None) -> list[Attempt]:
    """List the attempts in their order. `start` is the name or the state that the user gave, if any."""
    own, method, problem = task.branch, task.method, task.branch.problem
    vertex, path = problem.settings.vertex, None if resumed is None else resumed.path

    def from_state(strategy: Strategy, state: str | Array) -> Attempt:
        def guess(_: OnStep) -> Guess:
            x = named_start(problem, own.equations, state) if isinstance(state, str) else state
            return Guess(x, problem.exact_state().flatten() if task.jacobian_at_expected else None)

        return Attempt(strategy, guess)

    def along(strategy: Strategy, other: Problem | None, path: Path | None = None) -> Attempt:
        def guess(on_step: OnStep) -> Guess:
            return end_of_a_path(own, own if other is None else Branch.of(other, own.parameter), method, path, on_step)

        return Attempt(strategy, guess)

    if resumed is not None and path is None:
        guess = Guess(resumed.state(), resumed.expected)
        return [
            Attempt(resumed.strategy, lambda _: guess)
            if resumed.strategy.is_path
            else from_state(resumed.strategy, guess.x)
        ]
    chosen = vertex.default_start(problem.model) if start is None else start
    if not (isinstance(chosen, str) and chosen == "continuation"):
        return [from_state(Strategy.DEFAULT_START if start is None else Strategy.REQUESTED_START, chosen)]

    coarse = None if own.holds(path) or own.reduced().holds(path) else coarser(problem)
    attempts = [along(Strategy.OWN_PATH if coarse is None else Strategy.COARSE_PATH, coarse, path)]
    if (scheme := problem.settings.scheme.stabler(vertex)) is not None:
        stabler = problem.changed(scheme=scheme)
        attempts.append(along(Strategy.PATH_IN_A_STABLER_SCHEME, coarser(stabler) or stabler))
    if coarse is not None:
        attempts.append(along(Strategy.OWN_PATH, None))
    if start is None and vertex.is_analytic:
        attempts.append(from_state(Strategy.EXACT_VALUES, fallback_start(method)))
    return attempts


def search_from(guess: Guess, on_path: Flag, task: Task) -> Trial:
    """Run the chosen method from the guess. If a path has not arrived, the method only evaluates the residual."""
    equations, method, search, near = task.branch.equations, task.method, task.search, task.branch.control.tolerance
    f, is_newton, xp = equations.flat, isinstance(method, Newton), array_module(guess, on_path, equations)
    # Newton's method needs few steps from the end of a path. With more it could wander to another solution.
    stall_test = StallTest(xp.where(on_path & is_newton, STEPS_FROM_A_PATH, np.inf), np.asarray(near))
    limits = dataclasses.replace(search, max_steps=either(guess.arrived, search.max_steps, 0), stall_test=stall_test)
    result = method.search(f, guess.x, guess.expected if task.jacobian_at_expected else None, limits)
    result = result.amended(xp.logical_not(guess.arrived), Status.BRANCH_ENDED.value, guess.evaluations)

    xp = array_module(result)
    # Another method's failure is its own, and so is a limit that the user set. Neither is the fault of the guess.
    nearly = result.converged | (xp.asarray(result.residual) <= near) | (xp.asarray(result.steps) == search.max_steps)
    is_final = guess.arrived & ((not is_newton) | nearly)
    outcome, point = (
        Outcome.TAKEN.value,
        (JacobianPoint.START if isinstance(method, Stabilized) else JacobianPoint.NOWHERE).value,
    )
    if not is_newton and guess.expected is not None:
        away = equations.distance(*(f.to_tree(xp.asarray(x)) for x in (result.state, guess.expected)))
        departures = [on_path & xp.isnan(away), on_path & (away > _SAME_SOLUTION + 1e3 * search.tol)]
        outcome = xp.select(departures, [Outcome.PATH_UNFINISHED.value, Outcome.PATH_LEFT.value], outcome)
        if task.jacobian_at_expected:
            point = xp.where(on_path, JacobianPoint.END_OF_PATH.value, JacobianPoint.OWN_VALUES.value)
    return Trial(result, xp.asarray(outcome, int), xp.asarray(point, int), guess.end, xp.asarray(is_final))
