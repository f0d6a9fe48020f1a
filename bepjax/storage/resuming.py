"""A solve that keeps a checkpoint, and the settings that tie a checkpoint to its solve, sweep or scan."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from ..equations.base import Unknowns
from ..fixedpoint.loop import Search
from ..fixedpoint.methods import Damped, Method, Stabilized, checked_search
from ..problems.lattice_vertices import Dmft
from ..problems.problem import Problem
from ..results.record import Outcome, Record, Strategy
from ..results.solution import Origin, Solution, as_solution
from ..solving.attempts import Progress
from ..solving.solver import find_solution, method_for
from ..solving.starts import STARTS, Start, start_label
from ..studies.sweeps.sweep import Sweep
from .checkpoints import Checkpoint
from .results import path_from, path_tree, read, result_tree
from .settings import box_from, method_tree, problem_tree
from .trees import Tree


def completed_by(
    checkpoint: str | os.PathLike | None, problem: Problem, method: Method | None = None, start: Start = None
) -> tuple[Problem, Method, Start]:
    """Let a checkpoint decide what the call has left to the defaults, which may have changed since it was written."""
    stored = read(Path(checkpoint)) if checkpoint is not None and os.path.isfile(checkpoint) else {}
    own, vertex = stored.get("problem", {}), problem.settings.vertex
    if isinstance(vertex, Dmft) and not vertex.keeps_its_sites and own.get("vertex") == "dmft":
        problem = problem.changed(vertex=vertex.with_fields(bath=Dmft.from_stored(own).bath))
    if problem.settings.box_follows and "box" in own:
        problem = problem.on_the_default_box(box_from(own))
    if isinstance(method, Stabilized) and method.mixing is None:
        method = dataclasses.replace(method, mixing=stored.get("method", {}).get("mixing"))
    if start is None and "record" not in stored and stored.get("start") in STARTS:  # a record tells a default start
        start = stored["start"]
    return problem, method_for(method), start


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
    problem, method, start = completed_by(path, problem, asked, start)
    problem, search = problem.prepared(), checked_search(method, tol, max_steps)
    chosen = problem.settings.vertex.default_start(problem.model) if start is None else start
    file, resumed = Checkpoint(path, lambda: _settings("solve", problem, method, tol, chosen)), None
    if file.stored is not None:
        so_far = file.restored()
        strategy = so_far.record.taken or Strategy.REQUESTED_START
        resumed = Progress(strategy, so_far.state.flatten, path_from(file.stored), file.stored.get("aim"))
    expected = None

    def unfinished(now: Progress) -> Tree:
        x = now.state()
        result = Damped().search(problem.equations_for(x).flat, x, None, Search(search.tol, 0))
        record = Record.of({now.strategy: Outcome.TAKEN})
        origin = Origin(method, search.tol, search.max_steps, start_label(chosen), record)
        solution = as_solution(problem, result, origin)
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


def sweep_settings(sweep: Sweep, start: Start) -> Tree:
    extras = {sweep.parameter: sweep.requested, "resolution": sweep.resolution}
    return _settings("sweep", sweep.problem, sweep.method, sweep.tol, start) | extras


def scan_settings(problem: Problem, axes: dict[str, np.ndarray], reduced: bool, refine: int) -> Tree:
    settings = {"run": "scan", "problem": problem_tree(problem), **axes, "reduced": reduced}
    return settings | ({"refine": refine} if refine else {})


def _settings(run: str, problem: Problem, method: Method, tol: float, start: Start) -> Tree:
    state = start.state if isinstance(start, Solution) else start
    origin = state.flatten() if isinstance(state, Unknowns) else str(state)
    return {"run": run, "problem": problem_tree(problem), "method": method_tree(method), "tol": tol, "start": origin}
