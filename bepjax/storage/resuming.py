"""A solve that keeps a checkpoint, and the settings that tie a checkpoint to its solve, sweep or scan.

Each list holds the current settings, and then those that the first release, with its other defaults, wrote for the
same call. A checkpoint with either resumes.
"""

import dataclasses
import os
from pathlib import Path

import numpy as np

from ..equations.base import Unknowns
from ..fixedpoint.loop import Search
from ..fixedpoint.methods import Damped, Method, Stabilized, checked_search
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from ..results.record import Outcome, Record, Strategy, fallback_start
from ..results.solution import Origin, Solution, as_solution
from ..solving.attempts import Progress
from ..solving.solver import find_solution, method_for
from ..solving.starts import Start, start_label
from ..studies.sweeps import Sweep
from .checkpoints import Checkpoint
from .results import path_from, path_tree, read, result_tree
from .settings import box_from, method_tree, problem_tree
from .trees import Tree


def with_the_box_of(checkpoint: str | os.PathLike | None, problem: Problem) -> Problem:
    """Give a problem with the default box the box of its checkpoint, since releases differ in their vertex boxes."""
    if checkpoint is None or not os.path.isfile(checkpoint) or problem.box is None:
        return problem
    stored, settings = box_from(read(Path(checkpoint)).get("problem", {})), problem.settings
    if stored is None or stored == problem.box or stored.n != problem.box.n:
        return problem
    is_default = problem.box == settings.scheme.default_box(problem.model, settings.vertex)
    return problem.changed(box=stored) if is_default and isinstance(problem.model, LatticeModel) else problem


def solve_with_checkpoint(
    path: str | os.PathLike,
    problem: Problem,
    asked: Method | None,
    start: Start,
    tol: float,
    max_steps: int | None,
    progress: bool | None,
) -> Solution:
    """Run `find_solution` from where the file left off, and write each step to the file."""
    method, vertex = method_for(asked), problem.settings.vertex
    search = checked_search(method, tol, max_steps)
    chosen = vertex.default_start(problem.model) if start is None else start
    legacy_start = fallback_start(method) if start is None and vertex.is_analytic else chosen
    choices = (method, chosen), (_legacy_method(problem, asked), legacy_start)
    file, resumed = Checkpoint(path, lambda: [_settings("solve", problem, m, tol, s) for m, s in choices]), None
    if file.stored is not None:
        so_far = file.restored()
        strategy = so_far.record.taken or Strategy.REQUESTED_START
        resumed = Progress(strategy, so_far.state.flatten, path_from(file.stored), file.stored.get("aim"))
        start = start if start is not None or so_far.first_start == chosen else so_far.first_start
    expected = None

    def unfinished(now: Progress) -> Tree:
        result = Damped().search(problem.equations.flat, now.state(), None, Search(search.tol, 0))
        record = Record.of({now.strategy: Outcome.TAKEN})
        origin = Origin(method, search.tol, search.max_steps, start_label(chosen), record)
        solution = as_solution(problem, result, origin, problem.equations)
        return result_tree(solution) | {"path": path_tree(now.path), "aim": now.expected}

    def keep(now: Progress) -> None:
        nonlocal expected
        expected = now.expected
        file.update(lambda: unfinished(now))

    with file.flushed_on_exit():
        solution = find_solution(problem, method, start, tol, max_steps, progress, resumed=resumed, on_progress=keep)
        if solution.converged:
            file.update(lambda: result_tree(solution) | {"aim": expected})
    return solution


def sweep_settings(sweep: Sweep, asked: Method | None, start: Start) -> list[Tree]:
    extras = {sweep.parameter: sweep.requested, "resolution": sweep.resolution}
    methods = sweep.method, _legacy_method(sweep.problem, asked)
    return [_settings("sweep", sweep.problem, method, sweep.tol, start) | extras for method in methods]


def scan_settings(problem: Problem, axes: dict[str, np.ndarray], reduced: bool, refine: int) -> list[Tree]:
    settings = {"run": "scan", "problem": problem_tree(problem), **axes, "reduced": reduced}
    return [settings | ({"refine": refine} if refine else {})]


def _settings(run: str, problem: Problem, method: Method, tol: float, start: Start) -> Tree:
    state = start.state if isinstance(start, Solution) else start
    origin = state.flatten() if isinstance(state, Unknowns) else str(state)
    return {"run": run, "problem": problem_tree(problem), "method": method_tree(method), "tol": tol, "start": origin}


def _legacy_method(problem: Problem, method: Method | None) -> Method:
    """Return the first release's method, whose Stabilized() mixed uniformly in MBE and with a perturbative vertex."""
    if (
        isinstance(method, Stabilized)
        and method.mixing is None
        and (problem.scheme == "mbe" or problem.vertex == "perturbative")
    ):
        return dataclasses.replace(method, mixing="uniform")
    return method_for(method)
