"""The stability of the physical solution at many points (U, δμ), on a pool of workers."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..fixedpoint.eigenvalues import count_unstable, distance_from_instability, threshold_of
from ..solving.problem import Problem
from ..solving.solver import find_solution
from ..solving.stability import quiet_spectrum, small_jacobian
from .executors import outcomes

_LARGEST_BATCHED = {"exact": 30, "perturbative": 250}  # unknowns; a batch saves most where each point needs a solve
_BATCH_ENTRIES = 250_000  # in the Jacobians of one batch


class Row(NamedTuple):
    p_threshold: float = np.nan
    epsilon: float = np.nan
    n_unstable: int = -1
    lower_bound: bool = False
    error: str | None = None


def stability_at(
    problem: Problem, points: np.ndarray, reduced: bool, pool: Executor, compiled: bool = False
) -> Iterator[tuple[np.ndarray, list[Row]]]:
    """For each task as it finishes, the indices of its points and their rows.

    Unless the code is `compiled`, the first task runs alone, so that what it compiles is there for the others.
    """
    size = problem.equations.size
    batched = size <= _LARGEST_BATCHED.get(problem.vertex, 250)
    width = min(max(_BATCH_ENTRIES // size**2, 8), 2048) if batched else (8 if size < 1500 else 1)
    chunks = [np.arange(first, min(first + width, len(points))) for first in range(0, len(points), width)]

    def submit(chunk: np.ndarray) -> Future:
        arguments = problem, points[chunk, 0], points[chunk, 1], reduced
        return pool.submit(_batch, *arguments, width) if batched else pool.submit(_one_by_one, *arguments)

    for group in [chunks] if compiled else [chunks[:1], chunks[1:]]:
        for chunk, rows, failure in outcomes(submit, group):
            yield chunk, rows or [Row(error=failure)] * len(chunk)


def _physical_state(problem: Problem) -> tuple[Any, Any]:
    """The exact state where the vertex is exact, and otherwise the solution connected to U = 0."""
    if problem.vertex == "exact":
        return problem.exact_state(), True
    solution = find_solution(problem)
    return solution.state, solution.converged


_NO_SOLUTION = "no solution connected to U = 0 was found"


def _one_by_one(problem: Problem, U: np.ndarray, dmu: np.ndarray, reduced: bool) -> list[Row]:
    rows = []
    for point in zip(U, dmu, strict=True):
        try:
            local = problem.replace(U=point[0], dmu=point[1])
            state, found = _physical_state(local)
            if not found:
                rows.append(Row(error=_NO_SOLUTION))
                continue
            result = quiet_spectrum(local, state, reduced)
            rows.append(Row(result.p_threshold, result.epsilon, result.n_unstable, not result.complete))
        except Exception as error:  # one bad point must not end the scan
            rows.append(Row(error=f"{type(error).__name__}: {error}"))
    return rows


@eqx.filter_jit
def _jacobians(problem: Problem, U: Array, dmu: Array, reduced: bool) -> tuple[Array, Array]:
    def at(U: Array, dmu: Array) -> tuple[Array, Array]:
        local = problem.unchanged().replace(U=U, dmu=dmu)
        state, found = _physical_state(local)
        return small_jacobian(local, state, reduced), jnp.asarray(found)

    return jax.vmap(at)(U, dmu)


def _batch(problem: Problem, U: np.ndarray, dmu: np.ndarray, reduced: bool, width: int) -> list[Row]:
    padded: tuple[Any, Any] = np.resize(U, width), np.resize(dmu, width)  # one shape, so one compilation
    matrices, found = (np.asarray(array)[: len(U)] for array in _jacobians(problem, *padded, reduced))
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where((finite & found)[:, None, None], matrices, 0))
    columns = threshold_of(values), distance_from_instability(values), count_unstable(values)
    return [
        Row(p, epsilon, count) if ok and solved else Row(error="the Jacobian is not finite" if solved else _NO_SOLUTION)
        for p, epsilon, count, ok, solved in zip(*columns, finite, found, strict=True)
    ]
