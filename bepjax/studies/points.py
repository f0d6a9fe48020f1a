"""The stability of the physical solution at many points (U, δμ), on a pool of workers."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equations.base import Unknowns
from ..fixedpoint.eigenvalues import (
    OUTER_RADIUS,
    count_unstable,
    distance_from_instability,
    join_spectra,
    mixing_threshold,
)
from ..fixedpoint.types import AnyArray, Flag
from ..problems.problem import Problem
from ..results.stability import small_jacobian, spectra_by_sector
from ..solving.solver import find_solution
from .executors import run_with_retries
from .interpolation import OuterEigenvalues

# The most unknowns for which points are batched. A batch saves more where each point needs a solve.
_LARGEST_BATCHED, _LARGEST_BATCHED_AND_SOLVED = 30, 250
_BATCH_ENTRIES = 250_000  # in the Jacobians of one batch
_NO_SOLUTION = "no solution connected to U = 0 was found"


class Row(NamedTuple):
    p_threshold: float = np.nan
    epsilon: float = np.nan
    n_unstable: int = -1
    lower_bound: bool = False
    error: str | None = None


PointResult = tuple[Row, OuterEigenvalues | None]


def stability_at(
    problem: Problem, points: np.ndarray, reduced: bool, pool: Executor, compiled: bool = False
) -> Iterator[tuple[np.ndarray, list[PointResult]]]:
    """Yield, for each task as it finishes, the indices of its points and their results.

    Unless the code is `compiled`, the first task runs alone, so that the others can reuse its compilation.
    """
    size = problem.equations.size
    batched = size <= (_LARGEST_BATCHED if problem.settings.vertex.is_models_own else _LARGEST_BATCHED_AND_SOLVED)
    width = min(max(_BATCH_ENTRIES // size**2, 8), 2048) if batched else (8 if size < 1500 else 1)
    chunks = [np.arange(first, min(first + width, len(points))) for first in range(0, len(points), width)]

    def submit(chunk: np.ndarray) -> Future:
        arguments = problem, points[chunk, 0], points[chunk, 1], reduced
        return pool.submit(_batch, *arguments, width) if batched else pool.submit(_one_by_one, *arguments)

    for group in [chunks] if compiled else [chunks[:1], chunks[1:]]:
        for chunk, found, failure in run_with_retries(submit, group):
            yield chunk, found or [(Row(error=failure), None)] * len(chunk)


def _physical_state(problem: Problem) -> tuple[Unknowns, Flag]:
    """Return the exact state if the vertex is exact, or else the solution connected to U = 0; and a success flag."""
    if problem.settings.vertex.is_models_own:
        return problem.exact_state(), True
    solution = find_solution(problem)
    return solution.state, solution.converged


def _outer_eigenvalues(eigenvalues: np.ndarray) -> np.ndarray:
    """Keep the eigenvalues that can set p(c = 1) or ε: those with |j| > 0.8, and the rightmost stable one."""
    stable = np.where(eigenvalues.real < 1, eigenvalues.real, -np.inf)
    kept = np.abs(eigenvalues) > OUTER_RADIUS
    return eigenvalues[kept | ((stable == stable.max(initial=0)) & (stable > 0))].astype(complex)


def _one_by_one(problem: Problem, U: np.ndarray, dmu: np.ndarray, reduced: bool) -> list[PointResult]:
    return [_at_one_point(problem, *point, reduced) for point in zip(U, dmu, strict=True)]


def _at_one_point(problem: Problem, U: float, dmu: float, reduced: bool) -> PointResult:
    try:
        local = problem.replace(U=U, dmu=dmu)
        state, solved = _physical_state(local)
        if not solved:
            return Row(error=_NO_SOLUTION), None
        found = join_spectra(parts := spectra_by_sector(local, state, reduced))
    except Exception as error:  # one bad point must not end the scan
        return Row(error=f"{type(error).__name__}: {error}"), None
    row = Row(found.p_threshold, found.epsilon, found.n_unstable, not found.complete)
    return row, tuple(_outer_eigenvalues(part.eigenvalues) for part in parts)


@eqx.filter_jit
def _jacobians(problem: Problem, U: AnyArray, dmu: AnyArray, reduced: bool) -> tuple[Array, Array]:
    def at(U: AnyArray, dmu: AnyArray) -> tuple[Array, Array]:
        local = problem.replace(U=U, dmu=dmu)
        state, found = _physical_state(local)
        return small_jacobian(local.equations, state, reduced), jnp.asarray(found)

    return jax.vmap(at)(U, dmu)


def _batch(problem: Problem, U: np.ndarray, dmu: np.ndarray, reduced: bool, width: int) -> list[PointResult]:
    padded = np.resize(U, width), np.resize(dmu, width)  # one shape, so one compilation
    matrices, found = (np.asarray(array)[: len(U)] for array in _jacobians(problem, *padded, reduced))
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where((finite & found)[:, None, None], matrices, 0))
    columns = mixing_threshold(values), distance_from_instability(values), count_unstable(values)
    failures = Row(error=_NO_SOLUTION), Row(error="the Jacobian is not finite")
    return [
        (Row(p, epsilon, count), (_outer_eigenvalues(own),)) if ok and solved else (failures[int(solved)], None)
        for p, epsilon, count, own, ok, solved in zip(*columns, values, finite, found, strict=True)
    ]
