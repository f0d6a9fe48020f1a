"""A solve: plan the attempts, make them in turn until one is final, and give the result its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equations.base import Unknowns
from ..fixedpoint.loop import Search, progress_bar
from ..fixedpoint.methods import Method, Newton, Stabilized, checked_search
from ..fixedpoint.result import Result, Status
from ..problems.problem import Problem
from ..results.record import Outcome, Record, Strategy
from ..results.solution import Origin, Solution, as_solution
from ..runtime import Flag, Scalar, constant, either, is_traced, on_host, rarely_run
from .attempts import Attempt, Progress, Task, Trial, plan, search_from
from .batches import as_one_program
from .continuation import STEPS_FROM_A_PATH, Branch, coarser, kept_entries
from .derivatives import differentiable
from .filling import search_for_dmu
from .paths import Path
from .starts import Start, ends_a_path_for, given_start, start_label
from .traced import try_traced

OnProgress = Callable[[Progress], None]


def find_solution(
    problem: Problem,
    method: Method | None = None,
    start: Start = None,
    tol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = False,
    *,
    resumed: Progress | None = None,
    on_progress: OnProgress = lambda progress: None,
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

    # The search sees no derivatives. They are attached to its result at the end.
    arguments = constant(problem), start if isinstance(start, str) else constant(start)
    if is_traced(arguments) and problem.model.is_large:
        settings = label, method, constant((limits.tol, limits.max_steps)), jacobian_at_own_values
        solution = as_one_program(_traced, problem.peak_bytes, *arguments, *settings).with_fields(problem=arguments[0])
    else:
        solution = _at_its_filling(*arguments, label, method, limits, resumed, on_progress, jacobian_at_own_values)
    if is_traced(arguments[0].model):
        solution = _void_where(arguments[0].has_outgrown_its_box, solution)
    if is_traced(problem) or problem.model.holds_a_function:  # a function may close over traced values
        return differentiable(problem, solution)
    return solution


def _traced(problem: Problem, start: Start, label: str, method: Method, limits: tuple, own_values: bool) -> Solution:
    solution = _at_its_filling(problem, start, label, method, Search(*limits), None, lambda _: None, own_values)
    return solution.with_fields(problem=None)


def _at_its_filling(
    problem: Problem,
    start: Start,
    label: str,
    method: Method,
    limits: Search,
    resumed: Progress | None,
    on_progress: OnProgress,
    jacobian_at_own_values: bool,
) -> Solution:
    def at_one_dmu(
        problem: Problem, start: Start, resumed: Progress | None, report: OnProgress, tol: float
    ) -> Solution:
        own = dataclasses.replace(limits, tol=tol)
        return _search(problem, start, label, method, own, resumed, report, jacobian_at_own_values)

    if problem.searches_for_dmu:
        solution = _at_the_density(at_one_dmu, problem, start, resumed, on_progress, limits.tol)
    else:
        solution = at_one_dmu(problem, start, resumed, on_progress, limits.tol)
    if isinstance(method, Newton) and ends_a_path_for(start, problem):  # the start's path is evidence here too
        inherited = Record.of({Strategy.COARSE_PATH: Outcome.TAKEN})
        return solution.with_fields(record=either(solution.steps <= STEPS_FROM_A_PATH, inherited, solution.record))
    return solution


def _search(
    problem: Problem,
    start: Start,
    label: str,
    method: Method,
    limits: Search,
    resumed: Progress | None,
    on_progress: OnProgress,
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
    origin = Origin(method, search.tol, search.max_steps, label, record)
    return as_solution(problem, result, origin, constant(problem.completed_equations))


def _at_the_density(
    search: Callable[[Problem, Start, Progress | None, OnProgress, float], Solution],
    problem: Problem,
    start: Start,
    resumed: Progress | None,
    on_progress: OnProgress,
    tol: float,
) -> Solution:
    """Run `search` at each δμ that is tried. The first is that of the start or the checkpoint, or else DMFT's.

    At low temperature DMFT's δμ can lie beyond an instability. A solve round DMFT's impurity, with only the lattice's
    δμ adapted, gives a better one. It comes first where a coarse problem makes it cheap, and otherwise after a failure.
    """
    coarse = None

    def better_dmu() -> Scalar:
        rough = search((coarse or problem).round_a_fixed_impurity(), "continuation", None, lambda _: None, 1e-3)
        return rough.level if rough.converged else first_dmu

    if resumed is not None:
        x = np.asarray(resumed.state())
        first_dmu, resumed = x[-1].real, resumed._replace(state=lambda: jax.device_put(x[:-1]))
    elif isinstance(start, Solution):
        first_dmu = start.level
    elif isinstance(start, Unknowns):
        equations, start = problem.equations_for(start).at_fixed_dmu(start)
        first_dmu = equations.chemical_potential(start)
    else:
        first_dmu = constant(problem.equations).chemical_potential(problem.equations.template())
        coarse = coarser(problem) if on_host(problem) else None
        first_dmu = first_dmu if coarse is None else better_dmu()

    def solve_at(dmu: Scalar, near: Solution | None, tol: float) -> Solution:
        def report(progress: Progress) -> None:
            strategy = progress.strategy if near is None else cast(Strategy, near.record.taken)
            on_progress(progress._replace(strategy=strategy, state=lambda: jnp.append(progress.state(), dmu)))

        if near is None:
            return search(problem.at_dmu(dmu), start, resumed, report, tol)
        solution = search(problem.at_dmu(dmu), near, None, report, tol)
        if solution.converged and not (isinstance(solution.method, Newton) and solution.steps > STEPS_FROM_A_PATH):
            return solution.with_fields(record=near.record)
        return search(problem.at_dmu(dmu), start, None, report, tol)

    solution = search_for_dmu(problem, first_dmu, solve_at, tol, host := on_host(problem, first_dmu))
    if host and coarse is None and solution.status == Status.BRANCH_ENDED and (dmu := better_dmu()) != first_dmu:
        return search_for_dmu(problem, dmu, solve_at, tol, host)
    return solution


def _void_where(box_is_too_small: Flag, solution: Solution) -> Solution:
    if box_is_too_small is False:
        return solution
    code, state, observables = _voided(box_is_too_small, solution.code, (solution.state, solution.observables))
    return solution.with_fields(code=code, state=state, observables=observables)


@rarely_run
def _voided(is_void: Flag, code: Array, values: tuple) -> tuple:
    code = jnp.where(is_void, Status.BOX_TOO_SMALL.value, code)
    return code, *jax.tree.map(lambda leaf: jnp.where(is_void, np.nan, leaf), values)


def method_for(method: Method | None) -> Method:
    """Fill in the defaults: Newton's method, and for Stabilized() nonuniform mixing."""
    if isinstance(method, Stabilized) and method.mixing is None:
        return dataclasses.replace(method, mixing="nonuniform")
    return Newton() if method is None else method


def _try_in_turn(attempts: list[Attempt], task: Task, on_progress: OnProgress) -> tuple[Result, Record]:
    """Make attempts until one is final. If none is, take the first that converged, or else the last."""
    trials: dict[Strategy, Trial] = {}
    taken = attempts[0].strategy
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


def _try_one(attempt: Attempt, task: Task, on_progress: OnProgress) -> Trial:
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
