"""Enlarge the frequency box until the results settle, and estimate the error that is left."""

import dataclasses
import math

import numpy as np

from ..checks import InputError, MemoryLimitError, is_traced
from ..matsubara.box import Box
from ..solving.problem import Problem
from ..solving.solution import Solution
from ..solving.solver import find_solution

_GROWTH = 1.5
_SMALLEST_N = 8
_LARGEST_N = {"trilex": 450, "sbe": 150, "mbe": 54}
_POWERS = np.linspace(1, 6, 51)  # with which the error may fall


def require_enlargeable(problem: Problem) -> None:
    if is_traced(problem):
        raise InputError("box='auto' cannot run under jit, vmap or grad; use the box that it finds outside them")
    if problem.vertex == "custom":
        raise InputError("a custom vertex belongs to one box, so box='auto' cannot enlarge it")


def on_a_settled_box(first: Solution, box_tol: float, progress: bool | None) -> Solution:
    """The solution on the first box, from that of `first` upwards, whose `box_error` is within `box_tol`.

    The estimate needs three boxes. Smaller ones serve where there are any, since they cost less.
    """
    if first.problem.box is None or not first.converged:
        return dataclasses.replace(first, box_error=0.0 if first.converged else math.nan, box_tol=box_tol)
    best, n = first, first.problem.box.n
    values = {n: _settling(first)}
    for smaller in (size for size in (_even(n / _GROWTH), _even(n / _GROWTH**2)) if size >= _SMALLEST_N):
        if (solution := _on_box(first, smaller, progress)) is not None:
            values[smaller] = _settling(solution)
    while not (error := _error(values)) <= box_tol:
        n = _even(n * _GROWTH)
        if n > _LARGEST_N[first.problem.scheme] or (solution := _on_box(best, n, progress)) is None:
            break
        best, values[n] = solution, _settling(solution)
    return dataclasses.replace(
        best,
        first_start=first.first_start,
        record=first.record,
        box_error=error,
        box_tol=box_tol,
        mesh_error=first.mesh_error,
    )


def _even(n: float) -> int:
    return 2 * round(n / 2)


def _on_box(near: Solution, n: int, progress: bool | None) -> Solution | None:
    """None if it does not fit in memory, or does not converge to a solution as physical as `near`."""
    try:
        problem = near.problem.on_box(Box(n))
        solution = find_solution(problem, near.method, near, near.tol, near.max_steps, progress, blind=True)
    except MemoryLimitError:
        return None
    return solution if solution.converged and solution.physical >= near.physical else None


def _settling(solution: Solution) -> np.ndarray:
    """Newton's method goes a little further first, so that the tolerance does not hide a small error of the box."""
    finer = find_solution(solution.problem, None, solution, solution.tol / 1000, max_steps=2)
    return solution.problem.equations.diagnostics.settling(
        (finer if finer.residual < solution.residual else solution).observables
    )


def _error(values: dict[int, np.ndarray]) -> float:
    """The largest relative error on the last box, from X(n) = X + C/n^p through the last three.

    No such law goes through a result that turns round, or all but stops because it is about to. Its error is taken as
    the larger of its two steps.
    """
    if len(values) < 3:
        return math.nan
    sizes = sorted(values)[-3:]
    first, second, third = (values[n] for n in sizes)
    a, b, c = np.array(sizes, float)[:, None] ** -_POWERS
    first_step, last_step = np.abs(second - first), np.abs(third - second)
    p = np.searchsorted((a - b) / (b - c), first_step / (last_step + 1e-300))
    spread = np.maximum(first_step, last_step)
    turns = (np.abs(third - first) < spread) | (p == len(_POWERS))
    error = np.where(turns, spread, last_step * (c / (b - c)).take(p, mode="clip"))
    return float(np.max(error / np.maximum(np.abs(third), 1e-3)))
