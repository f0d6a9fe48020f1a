"""Thermodynamic integration: a problem's potential Φ, from U = 0, from T = ∞, or along the filling."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
from tqdm import tqdm

from ...problems.problem import Problem
from ...results.potentials import Averages, at_infinite_temperature, held_density, without_interaction
from ...results.solution import Solution
from ...solving.solver import find_solution
from .quadrature import Sample, integrate

ORIGINS = {"U": "U = 0", "beta": "T = ∞"}


class Linearised(NamedTuple):
    """A solution's Averages, and their derivatives in one parameter."""

    values: Averages
    slopes: Averages


class Potentials(NamedTuple):
    """Φ at each wanted value of the parameter, and the estimated error of βΦ. With a `failure` they are NaN."""

    at: dict[float, float]
    error: float
    failure: str | None = None


class _NoSolution(Exception):
    """A point on the way has no physical solution."""


def linearised(problem: Problem, name: str, start: Solution | None) -> tuple[Linearised, Solution]:
    def averages(value: float) -> tuple[Averages, Solution]:
        solution = find_solution(problem.at(**{name: value}), start=start)
        return Averages.of(solution), solution

    *found, solution = jax.jvp(averages, (value_of(problem, name),), (1.0,), has_aux=True)
    return Linearised(*jax.tree.map(float, found)), solution


def value_of(problem: Problem, name: str) -> float:
    return cast(float, held_density(problem)) if name == "density" else float(problem.model.value(name))


def potentials(problem: Problem, name: str, points: Mapping[float, Linearised], tol: float, bar: tqdm) -> Potentials:
    """Integrate ∂Φ/∂U from U = 0, or ∂(βΦ)/∂β from β = 0, to the `points`. Otherwise Φ counts from the first point."""
    at_fixed_density = held_density(problem) is not None

    def sample(*averages: Averages) -> Sample:
        found = [each.slope_of_potential(name, at_fixed_density) for each in averages]
        return found if math.isfinite(found[-1]) else found[:1]

    def sample_at(value: float) -> Sample:
        found, solution = linearised(problem.at(**{name: value}), name, None)
        bar.update()
        if not solution.physical:
            raise _NoSolution(f"there is no physical solution at {name} = {value:g}")
        return sample(*found)

    known = {value: sample(*point) for value, point in points.items()}
    origin, constant = next(iter(points)), 0.0
    if name in ORIGINS:
        origin, (constant, averages) = 0.0, (without_interaction if name == "U" else at_infinite_temperature)(problem)
        known.setdefault(origin, sample(averages))
    weight = 1.0 if name == "beta" else float(problem.model.beta)
    try:
        up_to, error = integrate(sample_at, known, tol / weight)
    except _NoSolution as failure:
        return Potentials(dict.fromkeys(points, math.nan), math.nan, str(failure))
    found = {x: (constant + up_to[x] - up_to[origin]) / (x if name == "beta" else 1) for x in points}
    return Potentials(found, weight * error)
