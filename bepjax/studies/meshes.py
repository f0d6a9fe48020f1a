"""Enlarge a lattice until the results settle."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..checks import MemoryLimitError
from ..solving.problem import Problem
from ..solving.solution import MESH_TOLERANCE, Solution
from ..solving.solver import find_solution

_GROWTH, _LARGEST_L = 1.5, {1: 1024, 2: 256, 3: 48}  # by dimension
_FAILURES = 2  # in a row. A coarse mesh can order where a fine one does not


def on_a_settled_mesh(first: Solution, progress: bool | None) -> Solution:
    """`mesh_error` is the largest relative change from the mesh before."""
    best, error, failures = first, math.nan, 0 if first.physical else 1
    model: Any = first.problem.model
    largest = _LARGEST_L[len(model.shape)]
    while not error <= MESH_TOLERANCE and failures < _FAILURES and max(model.shape) < largest:
        model = model.on_mesh(tuple(min(4 * math.ceil(_GROWTH * L / 4), largest) for L in model.shape))
        try:
            solution = _solved(first.problem.with_model(model), best, progress)
        except MemoryLimitError:
            break
        failures = 0 if solution.physical else failures + 1
        if solution.physical and best.physical:
            before, now = (s.problem.equations.diagnostics.mesh_settling(s.observables) for s in (best, solution))
            error = float(np.max(np.abs(now - before) / np.maximum(np.abs(now), 1e-3)))
        best = solution if solution.physical or not best.physical else best
    return dataclasses.replace(best, mesh_error=error)


def _solved(problem: Problem, near: Solution, progress: bool | None) -> Solution:
    """From `near` if that carries its path along, and else by a path of its own."""
    for start in (near, None) if near.physical else (None,):
        solution = find_solution(problem, near.method, start, near.tol, near.max_steps, progress)
        if solution.evidence:
            break
    return dataclasses.replace(solution, first_start=near.first_start)
