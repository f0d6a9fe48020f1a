"""How a sweep reaches its points, and what lies between them."""

from collections.abc import Callable

import numpy as np
from jax import Array

from ..fixedpoint.eigenvalues import Spectrum, flat_spectrum
from ..fixedpoint.loop import progress_bar
from ..fixedpoint.methods import Method, newton_for
from ..fixedpoint.result import Result
from ..solving.branch import Branch
from ..solving.continuation import Path, correct, new_path, path_at_zero, path_through, path_tolerance, stride_of
from ..solving.evidence import EXACT_STARTS
from ..solving.leading import STEPS_FROM_THE_GUIDE
from ..solving.problem import Problem
from ..solving.routes import leading_parameter
from ..solving.solution import Solution
from ..solving.solver import find_solution
from ..solving.starts import Start
from .events import Event, locate
from .folds import find_fold
from .sweeps import Point, Sweep

_FIRST_STEP_FROM_A_SOLUTION = 1e-3  # one point predicts nothing, and another solution may be near


def continue_sweep(sweep: Sweep, start: Start, progress: bool | None, on_point: Callable[[Sweep], None]) -> None:
    """Add the points that the sweep still lacks."""
    done = len(sweep.points) + len(sweep.skipped)
    if sweep.stop_reason is not None:
        return
    if sweep.path is None:
        sweep.path = _first_path(sweep, start)
    if sweep.path is None:
        on_point(sweep)
        return
    branch = _branch(sweep)
    with progress_bar(progress, total=len(sweep.requested), initial=done, unit="point") as bar:
        for value in map(float, sweep.requested[done:]):
            if sweep.stop_reason is not None:
                return
            _advance(sweep, branch, sweep.path, value)
            on_point(sweep)
            bar.update()


def _branch(sweep: Sweep) -> Branch:
    """A cheaper problem shares an exact solution, but not the folds of an approximate one."""
    if sweep.problem.vertex != "exact":
        return Branch(sweep.problem, sweep.problem, sweep.parameter)
    return Branch.of(sweep.problem, sweep.parameter, sweep.path, sweep.requested[np.abs(sweep.requested).argmax()])


def _first_path(sweep: Sweep, start: Start) -> Path | None:
    problem, name = sweep.problem, sweep.parameter
    if isinstance(start, str) and start == "continuation" and name == leading_parameter(problem):
        return path_at_zero(_branch(sweep).guide, name)
    solution = find_solution(
        problem, sweep.method, start, sweep.tol, blind=sweep.start not in (*EXACT_STARTS, "continuation")
    )
    if not solution.converged:
        sweep.stop_reason = f"the first point did not converge: {solution.message}"
        return None
    step = _FIRST_STEP_FROM_A_SOLUTION if problem.vertex == "exact" else stride_of(problem).first
    return new_path(problem, name, sweep.requested[0], solution.state.flatten(), step * problem.model.unit(name))


def _path_tolerance(sweep: Sweep) -> float:
    """Locating a fold takes accurate points. A detour needs none."""
    return path_tolerance(sweep.problem) if sweep.problem.vertex == "exact" else sweep.tol


def _advance(sweep: Sweep, branch: Branch, before: Path, value: float) -> None:
    """Reach one more value. The sweep changes only once that is settled, so an interrupt leaves it consistent."""
    before = before._replace(evaluations=0 * before.evaluations, attempts=0 * before.attempts)
    perturbative, previous = sweep.problem.vertex == "perturbative", sweep.points[-1] if sweep.points else None
    astray = perturbative and previous is not None and not previous.physical
    returned = _back_on_the_physical_branch(sweep, branch, value, []) if astray else None
    path, events = returned or (branch.follow(before, value, sweep.method, _path_tolerance(sweep)), [])
    if not path.is_at(value) and perturbative:
        path, events = _past_the_end(sweep, branch, path, value)
        returned = _back_on_the_physical_branch(sweep, branch, value, events) if previous and events else None
        path, events = returned or (path, events)
    problem = sweep.at(value)
    result = _converged(branch, problem, path.x, value, sweep.method, sweep.tol) if path.is_at(value) else None
    if result is None or not result.converged:
        just_skipped = sweep.skipped and sweep.skipped[-1] == sweep.requested[len(sweep) + len(sweep.skipped) - 1]
        sweep.events += events
        if sweep.problem.vertex == "exact" and not just_skipped:
            sweep.skipped.append(value)
        else:
            reached = path.values[0].real
            sweep.stop_reason = f"no step, however small, converges beyond {sweep.parameter} = {reached:.5g}"
        return
    result = result.amended(False, 0, path.evaluations)
    spectrum = None if sweep.resolution is None else flat_spectrum(problem.equations.flat, result.state, None, None)
    past_fold = not returned and (bool(previous and previous.past_fold) or any(e.kind == "fold" for e in events))
    verdict = (False, "it has passed a fold") if past_fold else _verdict(sweep, sweep.solution(value, result))
    point = Point(value, result, spectrum, past_fold, *verdict)
    if sweep.points and not events and not returned:
        events = _crossings(sweep, branch, point, before, path)
    sweep.points, sweep.events, sweep.path = [*sweep.points, point], sweep.events + events, path


def _verdict(sweep: Sweep, solution: Solution) -> tuple[bool, str]:
    """Whether a converged solution is physical, and the first reason to distrust it that the sweep does not share."""
    findings = [finding for finding in solution.findings if finding.reason not in sweep.problem.doubts]
    grave = [finding for finding in findings if finding.is_grave]
    return not grave, next((finding.reason for finding in grave + findings), "")


def _back_on_the_physical_branch(
    sweep: Sweep, branch: Branch, value: float, events: list[Event]
) -> tuple[Path, list[Event]] | None:
    """The path to `value` from the free state, if there is one; and `events` with the fold where that branch begins.

    Following the complex branch back would arrive on either of the two real ones.
    """
    problem, name, newton = sweep.problem, sweep.parameter, newton_for(sweep.method)
    if name == leading_parameter(problem):
        if any(event.kind == "fold" and value / event.value > 1 for event in sweep.events + events):
            return None
        if not events and not sweep.points[-1].past_fold and value / (sweep.points[-1].value or value) > 1:
            return None  # the sweep has come this very way
        path = branch.follow(path_at_zero(problem, name), value, newton, sweep.tol)
        return (path, events) if path.is_at(value) else None
    solution = find_solution(sweep.at(value), newton, tol=sweep.tol)
    if not (solution.converged and solution.physical):
        return None
    step, previous = stride_of(problem).first * problem.model.unit(name), sweep.points[-1].value
    path = new_path(problem, name, value, solution.state.flatten(), step)
    end = branch.follow(path, previous, newton, sweep.tol)
    fold = None if end.is_at(previous) else find_fold(problem, name, end, np.sign(previous - value), newton, sweep.tol)
    return path, events + ([] if fold is None else [Event(float(fold.value), "fold")])


def _converged(branch: Branch, problem: Problem, x: Array, value: float, method: Method, tol: float) -> Result:
    """The solution of `problem`, which lies at `value`, from the guide's state x."""
    return correct(problem.equations, branch.carried(x, value, problem.equations), method, tol, STEPS_FROM_THE_GUIDE)


def _past_the_end(sweep: Sweep, branch: Branch, path: Path, target: float) -> tuple[Path, list[Event]]:
    """Where halving the step has failed: start again a little further on, on a complex branch."""
    problem, name = branch.guide, branch.name
    end, step = float(path.values[0]), stride_of(problem).first * float(problem.model.unit(name))
    direction = np.sign(target - end)
    fold = find_fold(problem, name, path, direction, newton_for(sweep.method), sweep.tol)
    value = target if abs(target - end) < 1.5 * step else end + direction * step
    equations = problem.replace(**{name: value}).equations
    guess = equations.complexified(equations.flat.to_tree(path.x)).flatten() if fold is None else fold.state_at(value)
    result = correct(equations, guess, sweep.method, sweep.tol)
    events = [] if fold is None else [Event(float(fold.value), "fold")]
    if not result.converged:
        return path, events
    spent = path.evaluations + int(result.evaluations) + (0 if fold is None else fold.evaluations)
    restarted = new_path(problem, name, np.asarray(value), result.state, step / 2)._replace(evaluations=spent)
    return branch.follow(restarted, target, sweep.method, sweep.tol), events


def _crossings(sweep: Sweep, branch: Branch, point: Point, *paths: Path) -> list[Event]:
    """The events since the last point. `paths` lead to that point and to this one."""
    previous = sweep.points[-1]
    if sweep.resolution is None or point.spectrum is None or previous.spectrum is None:
        return []
    known: dict[complex, Array] = {}
    unit = float(sweep.problem.model.unit(sweep.parameter))

    def remember(path: Path) -> None:
        known.update(
            zip((unit * (path.values / unit).round(10))[: int(path.length)].tolist(), path.smooth, strict=False)
        )

    def spectrum_at(value: float) -> Spectrum:
        """At the solution there; or, so near a singularity that it cannot be reached, at its estimate."""
        if not known:
            for path in paths:
                remember(path)
        nodes = sorted(known, key=lambda other: abs(other - value))[: len(paths[1].values)]
        rows = np.stack([known[node] for node in nodes])
        path = path_through(branch.guide, nodes, rows, rows[0], abs(value - nodes[0]))
        path = branch.follow(path, value, newton_for(sweep.method), _path_tolerance(sweep))
        remember(path)
        problem, x = sweep.at(value), branch.estimate(path, value)
        result = _converged(branch, problem, x, value, newton_for(sweep.method), sweep.tol)
        x = result.state if result.converged else branch.carried(x, value, problem.equations)
        return flat_spectrum(problem.equations.flat, x, None, None)

    ends = (previous.value, previous.spectrum), (point.value, point.spectrum)
    return locate(spectrum_at, *ends, sweep.resolution, unit)
