"""How a sweep reaches its points, and what lies between them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import cast

import numpy as np

from ...equations.base import Equations
from ...fixedpoint.loop import progress_bar
from ...fixedpoint.methods import Method, newton_for
from ...fixedpoint.result import Result
from ...fixedpoint.stability.eigenvalues import Spectrum, flat_spectrum
from ...results.record import EXACT_STARTS
from ...results.solution import Solution
from ...runtime import AnyArray, times
from ...solving.continuation import STEPS_FROM_A_PATH, Branch, correct
from ...solving.paths import Path
from ...solving.solver import find_solution
from ...solving.starts import Start
from .events import Event, locate
from .folds import find_fold
from .sweep import Point, Sweep

_FIRST_STEP_FROM_A_SOLUTION = 1e-3  # with an exact vertex: one point predicts nothing, and another solution may be near


def continue_sweep(sweep: Sweep, start: Start, progress: bool | None, on_point: Callable[[], None]) -> None:
    """Add the points that the sweep still lacks."""
    done = len(sweep.points) + len(sweep.skipped)
    if sweep.stop_reason is not None:
        return
    anew = sweep.parameter == "density" or sweep.problem.settings.scheme.sweeps_by_single_solves(sweep.problem.settings)
    advance = partial(_solve_anew, sweep, start) if anew else _along_a_path(sweep, start)
    if advance is None:
        on_point()
        return
    with progress_bar(progress, total=len(sweep.requested), initial=done, unit="point") as bar:
        for value in map(float, sweep.requested[done:]):
            if sweep.stop_reason is not None:
                return
            advance(value)
            on_point()
            bar.update()


def _along_a_path(sweep: Sweep, start: Start) -> Callable[[float], None] | None:
    """Return the function that adds a point, or None if the first point has no solution."""
    own = Branch.of(sweep.problem, sweep.parameter)
    if sweep.path is None:
        sweep.path = _first_path(sweep, own, start)
    if sweep.path is None:
        return None
    sweeper = _Sweeper(sweep, own, own if own.holds(sweep.path) else _coarse_branch(sweep, own))
    return lambda value: sweeper.advance(cast(Path, sweep.path), value)


def _solve_anew(sweep: Sweep, start: Start, value: float) -> None:
    """Add a point by a solve of its own."""

    def solved(value: float) -> Solution:
        origin = sweep[-1] if sweep.points and sweep.start != "continuation" else start
        return find_solution(sweep.at(value), sweep.method, origin, sweep.tol)

    def spectrum_of(solution: Solution) -> Spectrum:
        return flat_spectrum(solution.equations.flat, solution.state.flatten())

    if not (solution := solved(value)).converged:
        sweep.stop_reason = f"there is no solution at {sweep.parameter} = {value:.5g}: {solution.message}"
        return
    result = Result(solution.state.flatten(), *(getattr(solution, each.name) for each in fields(Result)[1:]))
    spectrum = None if sweep.resolution is None else spectrum_of(solution)
    point = Point(value, result, spectrum, False, *_verdict(sweep, solution), solution)
    events = []
    if sweep.points and sweep.resolution is not None:
        ends = ((each.value, cast(Spectrum, each.spectrum)) for each in (sweep.points[-1], point))
        unit = float(sweep.problem.model.unit(sweep.parameter))
        events = locate(lambda at: spectrum_of(solved(at)), next(ends), next(ends), sweep.resolution, unit)
    sweep.points, sweep.events = [*sweep.points, point], sweep.events + events


def _verdict(sweep: Sweep, solution: Solution) -> tuple[bool, str]:
    """Return whether a solution is physical, and its first warning that the whole sweep does not share."""
    shared = sweep.problem.prepared().warnings
    warnings = [warning for warning in solution.verdict.warnings if warning.reason not in shared]
    grave = [warning for warning in warnings if warning.is_grave]
    return not grave, next((warning.reason for warning in grave + warnings), "")


def _coarse_branch(sweep: Sweep, own: Branch) -> Branch:
    """Choose the branch of the path. A smaller box shares an exact solution, but not an approximation's folds."""
    if not sweep.problem.settings.vertex.is_analytic:
        return own
    return own.coarse(**{sweep.parameter: sweep.requested[np.abs(sweep.requested).argmax()]})


def _first_path(sweep: Sweep, own: Branch, start: Start) -> Path | None:
    vertex = sweep.problem.settings.vertex
    if isinstance(start, str) and start == "continuation" and sweep.parameter == vertex.path_parameter:
        return _coarse_branch(sweep, own).path_from_zero()
    reads_own_values = sweep.start in (*EXACT_STARTS, "continuation")
    solution = find_solution(sweep.problem, sweep.method, start, sweep.tol, jacobian_at_own_values=reads_own_values)
    if not solution.converged:
        sweep.stop_reason = f"the first point did not converge: {solution.message}"
        return None
    step = _FIRST_STEP_FROM_A_SOLUTION if vertex.is_analytic else own.control.first
    return own.path_from(sweep.requested[0], solution.state.flatten(), step)


@dataclass(frozen=True)
class _Sweeper:
    """The path runs on the `coarse` branch, and each point is then converged on the sweep's `own`."""

    sweep: Sweep
    own: Branch
    coarse: Branch

    @property
    def _path_tolerance(self) -> float:
        """The tolerance along the path: the sweep's own, which locating a fold needs, or a looser one on a detour."""
        return self.own.control.tolerance if self.own.control.makes_detours else self.sweep.tol

    def advance(self, before: Path, value: float) -> None:
        """Reach one more value. The sweep changes only at the end, so an interrupt leaves it consistent."""
        sweep, previous = self.sweep, self.sweep.points[-1] if self.sweep.points else None
        before = before._replace(evaluations=0 * before.evaluations, attempts=0 * before.attempts)
        path, events, has_returned = self._path_to(before, value)
        equations = self.own.at(np.asarray(value))
        result = self._converge(path.x, value, equations, sweep.method) if path.is_at(value) else None
        if result is None or not result.converged:
            self._skip_or_stop(path, value, events)
            return
        result = result.amended(False, 0, path.evaluations)
        spectrum = None if sweep.resolution is None else flat_spectrum(equations.flat, result.state)
        past_fold = not has_returned and (
            bool(previous and previous.past_fold) or any(e.kind == "fold" for e in events)
        )
        verdict = (False, "it has passed a fold") if past_fold else _verdict(sweep, sweep.solution(value, result))
        point = Point(float(value), result, spectrum, past_fold, *verdict)
        if previous and not events and not has_returned:
            events = self._crossings(previous, point, before, path)
        sweep.points, sweep.events, sweep.path = [*sweep.points, point], sweep.events + events, path

    def _path_to(self, before: Path, value: float) -> tuple[Path, list[Event], bool]:
        """Return the path, the folds that it passed, and whether it has returned to the physical branch."""
        sweep, has_complex_branch = self.sweep, self.sweep.problem.settings.vertex.has_complex_branch
        off_branch = has_complex_branch and sweep.points and not sweep.points[-1].physical
        returned = self._return_to_physical_branch(value, []) if off_branch else None
        path, events = returned or (self.coarse.follow(before, value, sweep.method, self._path_tolerance), [])
        if not path.is_at(value) and has_complex_branch:
            path, events = self._continue_past_fold(path, value)
            returned = self._return_to_physical_branch(value, events) if sweep.points and events else None
        return *(returned or (path, events)), returned is not None

    def _skip_or_stop(self, path: Path, value: float, events: list[Event]) -> None:
        """Skip a value that may lie on a pole of an exact vertex, unless the last was skipped too; or stop."""
        sweep = self.sweep
        just_skipped = sweep.skipped and sweep.skipped[-1] == sweep.requested[len(sweep) + len(sweep.skipped) - 1]
        sweep.events += events
        if sweep.problem.settings.vertex.is_analytic and not just_skipped:
            sweep.skipped.append(float(value))
        else:
            sweep.stop_reason = (
                f"no step, however small, converges beyond {sweep.parameter} = {path.values[0].real:.5g}"
            )

    def _converge(self, x: AnyArray, value: float, equations: Equations, method: Method) -> Result:
        """Solve the sweep's own `equations` at `value`, from the state x of the coarse branch."""
        start = self.coarse.transferred(x, np.asarray(value), self.own, equations)
        return correct(equations, start, method, self.sweep.tol, STEPS_FROM_A_PATH)

    def _return_to_physical_branch(self, value: float, events: list[Event]) -> tuple[Path, list[Event]] | None:
        """Find a path to `value` from the free state, if there is one, and add the fold where its branch begins.

        Following the complex branch back would arrive on either of the two real ones.
        """
        sweep, branch, newton, previous = self.sweep, self.own, newton_for(self.sweep.method), self.sweep.points[-1]
        if sweep.parameter == sweep.problem.settings.vertex.path_parameter:
            if any(event.kind == "fold" and value / event.value > 1 for event in sweep.events + events):
                return None
            if not events and not previous.past_fold and value / (previous.value or value) > 1:
                return None  # the sweep has come this very way
            path = branch.follow(branch.path_from_zero(), value, newton, sweep.tol)
            return (path, events) if path.is_at(value) else None
        solution = find_solution(sweep.at(value), newton, tol=sweep.tol)
        if not (solution.converged and solution.physical):
            return None
        path = branch.path_from(np.asarray(value), solution.state.flatten(), branch.control.first)
        end = branch.follow(path, previous.value, newton, sweep.tol)
        fold = (
            None
            if end.is_at(previous.value)
            else find_fold(branch, end, np.sign(previous.value - value), newton, sweep.tol)
        )
        return path, events + ([] if fold is None else [Event(float(fold.value), "fold")])

    def _continue_past_fold(self, path: Path, target: float) -> tuple[Path, list[Event]]:
        """Where halving the step has failed, start again a little further on, on a complex branch."""
        sweep, branch, end = self.sweep, self.own, float(path.values[0])
        step, direction = branch.control.first * float(branch.unit), np.sign(target - end)
        fold = find_fold(branch, path, direction, newton_for(sweep.method), sweep.tol)
        value = np.asarray(target if abs(target - end) < 1.5 * step else end + direction * step)
        guess = times(path.x, np.asarray(1 + 0.1j)) if fold is None else fold.state_at(float(value))
        result = correct(branch.at(value), guess, sweep.method, sweep.tol)
        events = [] if fold is None else [Event(float(fold.value), "fold")]
        if not result.converged:
            return path, events
        spent = path.evaluations + int(result.evaluations) + (0 if fold is None else fold.evaluations)
        restarted = branch.path_from(value, result.state, branch.control.first / 2)._replace(evaluations=spent)
        return branch.follow(restarted, target, sweep.method, sweep.tol), events

    def _crossings(self, previous: Point, point: Point, *paths: Path) -> list[Event]:
        """Locate the events between two points. `paths` end at those two points."""
        if self.sweep.resolution is None or point.spectrum is None or previous.spectrum is None:
            return []
        known: dict[complex, np.ndarray] = {}
        unit, newton, coarse = float(self.own.unit), newton_for(self.sweep.method), self.coarse

        def remember(path: Path) -> None:
            values = unit * (path.values[: int(path.length)] / unit).round(10)
            known.update(zip(values.tolist(), path.smooth, strict=False))

        def spectrum_at(value: float) -> Spectrum:
            """Return the spectrum at the solution, or at its estimate if a nearby singularity prevents convergence."""
            nodes, at = sorted(known, key=lambda other: abs(other - value))[: coarse.control.nodes], np.asarray(value)
            rows = np.stack([known[node] for node in nodes])
            path = Path.through(nodes, rows, rows[0], abs(value - nodes[0]), coarse.control)
            remember(path := coarse.follow(path, value, newton, self._path_tolerance))
            equations, x = self.own.at(at), coarse.estimate(path, at)
            result = self._converge(x, value, equations, newton)
            x = result.state if result.converged else coarse.transferred(x, at, self.own, equations)
            return flat_spectrum(equations.flat, x)

        for path in paths:
            remember(path)
        return locate(
            spectrum_at, (previous.value, previous.spectrum), (point.value, point.spectrum), self.sweep.resolution, unit
        )
