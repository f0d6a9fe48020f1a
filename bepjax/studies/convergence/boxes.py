"""Enlarge the frequency box until the results settle, and estimate the error that is left."""

import dataclasses
import math
from typing import cast

import numpy as np

from ...equations.terms import band_energy
from ...matsubara.box import Box, resized
from ...models.lattices.base import LatticeModel
from ...problems.problem import Problem
from ...problems.vertices import Custom
from ...results.cells.observables import as_one_band
from ...results.observables import strongest_channel
from ...results.solution import Solution
from ...runtime import InputError, MemoryLimitError, is_traced
from ...solving.solver import find_solution

_GROWTH = 1.5
_SMALLEST_N = 8
_POWERS = np.linspace(1, 6, 51)  # the exponents p with which the error may fall as 1/n^p


def require_enlargeable(problem: Problem) -> None:
    if is_traced(problem):
        raise InputError("box='auto' cannot run under jit, vmap or grad; use the box that it finds outside them")
    if isinstance(problem.settings.vertex, Custom):
        raise InputError("a custom vertex belongs to one box, so box='auto' cannot enlarge it")


def converge_box(first: Solution, box_tol: float, progress: bool | None) -> Solution:
    """Enlarge the box of `first` until `box_error` is within `box_tol`, and return the solution on that box.

    The estimate needs three boxes. Boxes smaller than the first are used if possible, since they cost less.
    """
    if first.problem.box is None or not first.converged:
        return dataclasses.replace(first, box_error=0.0 if first.converged else math.nan, box_tol=box_tol)
    best, n = first, first.problem.box.n
    values = {n: _polished_values(first)}
    for smaller in (size for size in (_even(n / _GROWTH), _even(n / _GROWTH**2)) if size >= _SMALLEST_N):
        if (solution := _solve_on_box(first, smaller, progress)) is not None:
            values[smaller] = _polished_values(solution)
    while not (error := _error(values)) <= box_tol:
        n = _even(n * _GROWTH)
        if n > first.problem.settings.scheme.largest_n or (solution := _solve_on_box(best, n, progress)) is None:
            break
        best, values[n] = solution, _polished_values(solution)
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


def _solve_on_box(near: Solution, n: int, progress: bool | None) -> Solution | None:
    """Solve from `near` with this n. Return None if memory runs out, or the result is unconverged or less physical."""
    try:
        problem = near.problem.changed(box=resized(cast(Box, near.problem.box), n)).checked()
        solution = find_solution(
            problem, near.method, near, near.tol, near.max_steps, progress, jacobian_at_own_values=False
        )
    except MemoryLimitError:
        return None
    return solution if solution.converged and solution.physical >= near.physical else None


def _polished_values(solution: Solution) -> np.ndarray:
    """Return `monitored_values` after converging further, so that the tolerance does not hide a small box error."""
    finer = find_solution(solution.problem, None, solution, solution.tol / 1000, max_steps=2)
    return monitored_values(finer if finer.residual < solution.residual else solution)


def _error(values: dict[int, np.ndarray]) -> float:
    """Estimate the largest relative error on the last box, by fitting X(n) = X + C/n^p to the last three.

    No such law fits a quantity that is not monotonic in n, or nearly stops changing before it turns. Its error is
    taken as the larger of its two steps.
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


def monitored_values(solution: Solution) -> np.ndarray:
    """Return the numbers that judge a box: Z, n, ⟨n↑n↓⟩, and on a lattice the peak of the strongest static χ."""
    model, values = solution.problem.model, as_one_band(solution.observables)
    numbers = [
        np.ravel(values[name]) for name in ("quasiparticle_weight", "density", "double_occupancy") if name in values
    ]
    if isinstance(model, LatticeModel):
        peak = strongest_channel(model, solution.observables)[1].max()
        numbers.append(np.ravel(peak * band_energy(model.amplitudes, model.beta)))
    return np.concatenate(numbers)
