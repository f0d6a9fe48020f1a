"""A solve: plan the attempts, make them in turn until one is final, and give the result its derivatives."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array

from ..checks import constant, is_traced, on_host
from ..equations.base import Equations
from ..fixedpoint.compiling import compiling_in_background
from ..fixedpoint.loop import Search, progress_bar, traced_history
from ..fixedpoint.methods import Method, Newton, Stabilized, checked_search, newton_for
from ..fixedpoint.result import Result
from ..fixedpoint.tracing import either
from ..problems.problem import Problem
from ..results.observables import read_off
from ..results.record import Outcome, Record, Strategy
from ..results.solution import Origin, Solution, as_solution
from .attempts import Attempt, Progress, Task, Trial, plan, search_from
from .batches import member_by_member
from .continuation import STEPS_FROM_A_PATH, Branch, kept_entries
from .derivatives import differentiable
from .paths import Path
from .starts import Start, ends_a_path_for, given_start, start_label
from .traced import try_traced


def find_solution(
    problem: Problem,
    method: Method | None = None,
    start: Start = None,
    tol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = False,
    *,
    resumed: Progress | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    jacobian_at_own_values: bool = True,
) -> Solution:
    """Do the work of `bepjax.solve` on one box and mesh, and issue no warnings.

    resumed: the Progress of an earlier solve, from which to go on.
    on_progress: is called with the Progress after each step, so that a checkpoint can be written.
    jacobian_at_own_values: False makes Stabilized() take J at the start, even if the model has values of its own.
    """
    label = problem.settings.vertex.default_start(problem.model) if start is None else start_label(start)
    problem.require_memory()
    problem, method = problem.prepared(), method_for(method)
    limits = checked_search(method, tol, max_steps, progress=progress)

    def search(problem: Problem, start: Start) -> Solution:
        return _search(problem, start, label, method, limits, resumed, on_progress, jacobian_at_own_values)

    # The search sees no derivatives. They are attached to its result at the end.
    arguments = constant(problem), start if isinstance(start, str) else constant(start)
    if is_traced(arguments) and on_host() and problem.model.vmap_is_a_loop:  # under vmap, and not jit
        solution = member_by_member(lambda *member: _with_traced_history(search(*member)), *arguments)
        solution = solution.with_fields(problem=problem)
    else:
        solution = search(*arguments)
    if is_traced(problem) or problem.model.holds_a_function:  # a function may close over traced values
        return differentiable(problem, solution)
    return solution


def _search(
    problem: Problem,
    start: Start,
    label: str,
    method: Method,
    limits: Search,
    resumed: Progress | None,
    on_progress: Callable[[Progress], None],
    jacobian_at_own_values: bool,
) -> Solution:
    vertex = problem.settings.vertex
    equations = constant(problem.equations)
    search = dataclasses.replace(limits, indices=kept_entries(equations, method))
    branch = Branch(problem, equations.preconditioned(), vertex.path_parameter)
    jacobian_at_expected = isinstance(method, Stabilized) and vertex.is_models_own and jacobian_at_own_values
    task = Task(branch, method, search, jacobian_at_expected)
    given = start if start is None or isinstance(start, str) else given_start(equations, start)

    attempts = plan(task, given, resumed)
    if on_host(branch, given):
        result, record = _try_in_turn(attempts, task, on_progress)
    else:
        result, record = try_traced(attempts, task)
    if isinstance(method, Newton) and ends_a_path_for(start, problem):  # then the start's path is evidence here too
        record = either(result.steps <= STEPS_FROM_A_PATH, Record.of({Strategy.COARSE_PATH: Outcome.TAKEN}), record)

    return as_solution(problem, result, Origin(method, search.tol, search.max_steps, label, record), equations)


def _with_traced_history(solution: Solution) -> Solution:
    return solution.with_fields(history=traced_history(solution.history))


def method_for(method: Method | None) -> Method:
    """Fill in the defaults: Newton's method, and for Stabilized() nonuniform mixing."""
    if isinstance(method, Stabilized) and method.mixing is None:
        return dataclasses.replace(method, mixing="nonuniform")
    return Newton() if method is None else method


def _try_in_turn(attempts: list[Attempt], task: Task, on_progress: Callable[[Progress], None]) -> tuple[Result, Record]:
    """Make attempts until one is final. If none is, take the first that converged, or else the last."""
    trials: dict[Strategy, Trial] = {}
    taken = attempts[0].strategy
    with contextlib.ExitStack() as meanwhile:
        if taken == Strategy.COARSE_PATH:
            equations, newton = task.branch.problem.equations, newton_for(task.method)
            meanwhile.enter_context(compiling_in_background(_compile_the_last_search, equations, newton))
        for attempt in attempts:
            trial = trials[attempt.strategy] = _try_one(attempt, task, on_progress)
            if trial.is_final or not trials[taken].result.converged:
                taken = attempt.strategy
            if trial.is_final:
                break
    best = trials[taken]
    evaluations = sum(np.asarray(trial.result.evaluations) for trial in trials.values())
    record = Record.of({**dict.fromkeys(trials, Outcome.FAILED), taken: best.outcome}, best.jacobian_point, best.end)
    return best.result.with_fields(evaluations=jax.device_put(np.asarray(evaluations))), record


def _try_one(attempt: Attempt, task: Task, on_progress: Callable[[Progress], None]) -> Trial:
    """Make one attempt and report its progress. A solution that looks like another branch's is not final."""
    strategy, equations = attempt.strategy, task.branch.equations
    with progress_bar(task.search.progress if strategy.is_path else False, unit="step") as bar:

        def report_the_path(path: Path, state: Callable[[], Array]) -> None:
            bar.set_postfix_str(f"{task.branch.parameter} = {path.values[0]:.3g}", refresh=False)
            bar.update()
            if strategy != Strategy.PATH_IN_A_STABLER_SCHEME:  # only a path in the problem's own scheme can resume
                on_progress(Progress(strategy, state, path))

        guess = attempt.make_guess(report_the_path)

    def report_the_search(state: Callable[[], Array]) -> None:
        on_progress(Progress(strategy, state, expected=guess.expected if strategy.is_path else None))

    if guess.arrived:
        report_the_search(lambda: guess.x)
    search = dataclasses.replace(task.search, on_chunk=report_the_search)
    trial = search_from(guess, strategy.is_path, task._replace(search=search))
    state = equations.flat.to_tree(np.asarray(trial.result.state))
    if trial.result.converged and equations.sign_of_another_solution(state):
        return trial._replace(is_final=False)
    return trial


def _compile_the_last_search(equations: Equations, newton: Newton) -> None:
    """Make the calls that follow a coarse path, with no steps, so that they are compiled while that path runs."""

    def search(equations: Equations) -> Result:
        return newton.search(equations.flat, jax.device_put(np.zeros(equations.size, complex)), None, Search(1.0, 0))

    if newton.precondition and (smaller := equations.preconditioned().reduced()) is not None:
        search(cast(Equations, smaller))
    read_off(equations, search(equations.preconditioned()).state)
