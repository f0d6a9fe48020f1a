"""Enlarge a lattice until the results settle."""

import dataclasses
import math
from typing import cast

import numpy as np

from ...equations.terms import band_energy
from ...matsubara.axes import lowest
from ...models.lattices.base import LatticeModel
from ...problems.problem import Problem
from ...results.cells.observables import as_one_band
from ...results.judging.evidence import MESH_TOLERANCE
from ...results.solution import Solution, interpolation_error
from ...runtime import InputError, MemoryLimitError, is_traced
from ...solving.solver import find_solution
from .boxes import monitored_values

_GROWTH, _LARGEST_L = 1.5, {1: 1024, 2: 256, 3: 48}  # by dimension
_FAILURES = 2  # in a row. A coarse mesh can order where a fine one does not


def mesh_should_grow(problem: Problem, asked: bool) -> bool:
    """Return whether L="auto" applies: because `solve` has `asked` for it, or because the lattice has."""
    model = problem.model
    if asked and not isinstance(model, LatticeModel):
        raise InputError(f"L='auto' needs a lattice, not {type(model).__name__}")
    growing = isinstance(model, LatticeModel) and (asked or model.grows)
    if growing and is_traced(problem):
        raise InputError("L='auto' cannot run under jit, vmap or grad; use the L that it finds outside them")
    return growing


def converge_mesh(first: Solution, progress: bool | None) -> Solution:
    """Solve on ever finer meshes. `mesh_error` is the largest relative change, or the interpolation's error."""
    best, error, failures = first, math.nan, 0 if first.physical else 1
    model = cast(LatticeModel, first.problem.model)
    axes = model.hopping_axes() or range(len(model.shape))
    largest = _LARGEST_L[len(axes)]
    while not error <= MESH_TOLERANCE and failures < _FAILURES and max(model.shape) < largest:
        larger = [min(4 * math.ceil(_GROWTH * L / 4), largest) for L in model.shape]
        model = model.on_mesh(tuple(larger[axis] if axis in axes else L for axis, L in enumerate(model.shape)))
        try:
            solution = _solve_near(first.problem.changed(model).checked(), best, progress)
        except MemoryLimitError:
            break
        failures = 0 if solution.physical else failures + 1
        if solution.physical and best.physical:
            before, now = _mesh_values(best), _mesh_values(solution)
            error = float(np.max(np.abs(now - before) / np.maximum(np.abs(now), 1e-3)))
            error = max(error, interpolation_error(solution))
        best = solution if solution.physical or not best.physical else best
    return dataclasses.replace(best, mesh_error=error)


def _solve_near(problem: Problem, near: Solution, progress: bool | None) -> Solution:
    """Solve from `near` if the solution inherits the evidence of its path, and otherwise by a new path."""
    for start in (near, None) if near.physical else (None,):
        solution = find_solution(problem, near.method, start, near.tol, near.max_steps, progress)
        if solution.evidence:
            break
    return dataclasses.replace(solution, first_start=near.first_start)


def _mesh_values(solution: Solution) -> np.ndarray:
    """Return the numbers by which a mesh is judged: n, ⟨n↑n↓⟩, the peak of χ, and the largest and the mean Im Σ(πT)."""
    lattice = cast(LatticeModel, solution.problem.model)
    sigma = lowest(as_one_band(solution.observables)["self_energy"]).imag / band_energy(
        lattice.amplitudes, lattice.beta
    )
    return np.r_[monitored_values(solution)[-3:], sigma.min(), sigma.mean()]
