"""The stability of the physical solution at many points of two parameters, on a pool of workers."""

import operator
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...equations.base import Unknowns
from ...fixedpoint.stability.eigenvalues import (
    OUTER_RADIUS,
    count_unstable,
    distance_from_instability,
    join_spectra,
    mixing_threshold,
)
from ...models.lattices.base import LatticeModel
from ...problems.problem import Problem
from ...results.record import Strategy
from ...results.solution import Solution
from ...results.stability import small_jacobian, spectra_by_sector
from ...runtime import AnyArray, device
from ...solving.attempts import Progress
from ...solving.solver import find_solution
from .executors import run_with_retries
from .interpolation import OuterEigenvalues

# The most unknowns for which points are batched. A batch saves more where each point needs a solve.
_LARGEST_BATCHED, _LARGEST_BATCHED_AND_SOLVED = 30, 250
_BATCH_ENTRIES = 250_000  # in the Jacobians of one batch
_MOST_SOLVED_TOGETHER = 64  # on a GPU; a checkpoint is written after each batch
_NO_SOLUTION = "no solution connected to U = 0 was found"
MOST_EVALUATIONS = 6000  # on the paths of one point


class Row(NamedTuple):
    p_threshold: float = np.nan
    epsilon: float = np.nan
    n_unstable: int = -1
    lower_bound: bool = False
    error: str | None = None


PointResult = tuple[Row, OuterEigenvalues | None]


class Task(NamedTuple):
    """What all points of a scan share."""

    problem: Problem
    parameters: tuple[str, ...]
    reduced: bool

    def at(self, point: AnyArray) -> Problem:
        return self.problem.at(**dict(zip(self.parameters, point, strict=True)))


class _NoSolution(Exception):
    pass


def stability_at(
    task: Task, points: np.ndarray, pool: Executor, compiled: bool = False
) -> Iterator[tuple[np.ndarray, list[PointResult]]]:
    """Yield, for each task as it finishes, the indices of its points and their results.

    Unless the code is `compiled`, the first task runs alone, so that the others can reuse its compilation.
    """
    problem = task.problem
    size = np.inf if isinstance(problem.model, LatticeModel) else problem.equations.size
    batched = size <= (_LARGEST_BATCHED if problem.settings.vertex.is_models_own else _LARGEST_BATCHED_AND_SOLVED)
    width = int(min(max(_BATCH_ENTRIES // size**2, 8), 2048)) if batched else (8 if size < 1500 else 1)
    together = 1 if batched or problem.settings.vertex.is_models_own else device().solves_at_once(problem.peak_bytes)
    width = width if together == 1 else min(together, _MOST_SOLVED_TOGETHER, 1 << (len(points) - 1).bit_length())
    chunks = [np.arange(first, min(first + width, len(points))) for first in range(0, len(points), width)]

    def submit(chunk: np.ndarray) -> Future:
        arguments = task, points[chunk]
        if batched or together > 1:
            return pool.submit(_batch if batched else _solved_together, *arguments, width)
        return pool.submit(_one_by_one, *arguments)

    for group in [chunks] if compiled else [chunks[:1], chunks[1:]]:
        for chunk, found, failure in run_with_retries(pool, submit, group):
            yield chunk, found or [(Row(error=failure), None)] * len(chunk)


def _physical_state(problem: Problem) -> tuple[Problem, Unknowns]:
    """Return the exact state if the vertex is exact, or else the solution at the end of the path, with its problem."""
    if problem.settings.vertex.is_models_own:
        return problem, problem.exact_state()
    spent: dict[Strategy, int] = {}

    def within_the_budget(progress: Progress) -> None:
        spent[progress.strategy] = (
            spent.get(progress.strategy, 0) if progress.path is None else int(progress.path.evaluations)
        )
        if sum(spent.values()) > MOST_EVALUATIONS:
            raise _NoSolution(f"no solution was found in {MOST_EVALUATIONS} evaluations; `solve` has no such limit")

    solution = find_solution(problem, on_progress=within_the_budget)
    if not solution.converged:
        raise _NoSolution(f"no solution was found: {solution.message}")
    if isinstance(problem.model, LatticeModel) and not solution.physical:
        raise _NoSolution(next(str(warning) for warning in solution.verdict.warnings if warning.is_grave))
    return solution.problem, solution.state


def _outer_eigenvalues(eigenvalues: np.ndarray) -> np.ndarray:
    """Keep the eigenvalues that can set p(c = 1) or ε: those with |j| > 0.8, and the rightmost stable one."""
    stable = np.where(eigenvalues.real < 1, eigenvalues.real, -np.inf)
    kept = np.abs(eigenvalues) > OUTER_RADIUS
    return eigenvalues[kept | ((stable == stable.max(initial=0)) & (stable > 0))].astype(complex)


def _one_by_one(task: Task, points: np.ndarray) -> list[PointResult]:
    with jax.enable_x64(True):  # as in the caller, whose setting a user's own pool does not pass on
        return [_at_one_point(task, point) for point in points]


@eqx.filter_jit
def _solutions(task: Task, points: AnyArray) -> Solution:
    return jax.vmap(lambda point: find_solution(task.at(point)))(points)


def _solved_together(task: Task, points: np.ndarray, width: int) -> list[PointResult]:
    """Solve all points in one program. One that fails there gets the further attempts of a single solve."""
    with jax.enable_x64(True):
        batch = _solutions(task, np.resize(points, (width, 2)))
        members = (jax.tree.map(operator.itemgetter(index), batch) for index in range(len(points)))
        return [_at_one_point(task, *each) for each in zip(points, members, strict=True)]


def _at_one_point(task: Task, point: np.ndarray, solution: Solution | None = None) -> PointResult:
    try:
        problem = task.at(point)
        is_solved = solution is not None and solution.physical
        problem, state = (problem, cast(Solution, solution).state) if is_solved else _physical_state(problem)
        found = join_spectra(parts := spectra_by_sector(problem, state, task.reduced))
    except _NoSolution as error:
        return Row(error=str(error)), None
    except Exception as error:  # one bad point must not end the scan
        return Row(error=f"{type(error).__name__}: {error}"), None
    row = Row(found.p_threshold, found.epsilon, found.n_unstable, not found.complete)
    return row, tuple(_outer_eigenvalues(part.eigenvalues) for part in parts)


@eqx.filter_jit
def _jacobians(task: Task, points: AnyArray) -> tuple[Array, Array]:
    def at(point: AnyArray) -> tuple[Array, Array]:
        problem = task.at(point)
        solution = None if problem.settings.vertex.is_models_own else find_solution(problem)
        state, found = (problem.exact_state(), True) if solution is None else (solution.state, solution.converged)
        return small_jacobian(problem.equations, state, task.reduced), jnp.asarray(found)

    return jax.vmap(at)(points)


def _batch(task: Task, points: np.ndarray, width: int) -> list[PointResult]:
    padded = np.resize(points, (width, 2))  # one shape, so one compilation
    with jax.enable_x64(True):
        matrices, found = (np.asarray(array)[: len(points)] for array in _jacobians(task, padded))
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where((finite & found)[:, None, None], matrices, 0))
    columns = mixing_threshold(values), distance_from_instability(values), count_unstable(values)
    failures = Row(error=_NO_SOLUTION), Row(error="the Jacobian is not finite")
    return [
        (Row(p, epsilon, count), (_outer_eigenvalues(own),)) if ok and solved else (failures[int(solved)], None)
        for p, epsilon, count, own, ok, solved in zip(*columns, values, finite, found, strict=True)
    ]
