"""Where a branch turns back: locate the fold by pseudo-arclength steps, and step onto the complex branch past it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fixedpoint.flat import flat_map
from ...fixedpoint.loop import Search
from ...fixedpoint.methods import Newton
from ...runtime import Module
from ...solving.continuation import Branch
from ...solving.paths import Path, polynomial

_MOST_ARCLENGTH_STEPS = 12
_BISECTIONS = 4


class _Bordered(Module):
    """(x, θ) ↦ (f(x; θ), θ − (t†x − s)): the parameter θ is unknown, and the arclength s along t is given.

    x and θ are in their natural `units`.
    """

    branch: Branch
    tangent: Array
    arclength: Array
    units: tuple[np.ndarray, np.ndarray]

    def __call__(self, point: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, value), branch = point, self.branch
        f = branch.problem.equations_at(branch.parameter, value * self.units[1], branch.equations).flat
        return f(x * self.units[0]) / self.units[0], value - (jnp.vdot(self.tangent, x) - self.arclength)


class Fold(NamedTuple):
    """The branch near its turning point, as a parabola in the arclength s:  θ = value + curvature (s − s₀)²."""

    value: float
    curvature: float
    turning_arclength: float
    arclengths: np.ndarray
    states: Array
    evaluations: int

    def state_at(self, value: float) -> Array:
        """Predict the state at `value`. Past the fold s − s₀ is imaginary, and so the state is complex."""
        s = self.turning_arclength + np.sqrt((value - self.value) / self.curvature + 0j)
        return polynomial(self.arclengths, self.states, 3, s)


def find_fold(branch: Branch, path: Path, direction: float, newton: Newton, tol: float) -> Fold | None:
    """Locate the fold just ahead of a path with a perturbative vertex. Return None if the branch does not turn."""
    if int(path.length) < 3:
        return None
    units = np.asarray(branch.equations.flat.in_natural_units()[1]), np.asarray(branch.unit)
    states, values = path.smooth[:3] / units[0], path.values[:3] / units[1]
    secant = states[0] - states[2]
    length = float(jnp.linalg.norm(secant))
    tangent, evaluations = secant / length, 0
    points = {float(jnp.vdot(tangent, x).real): jnp.append(x, value) for x, value in zip(states, values, strict=True)}

    def add_point(s: float) -> bool:
        nonlocal evaluations
        nearest = sorted(points, key=lambda other: abs(other - s))[:3]
        guess = polynomial(np.array(nearest), jnp.stack([points[other] for other in nearest]), 3, s)
        bordered = _Bordered(branch, tangent, jnp.asarray(s), units)
        result = newton.search(flat_map(bordered, (guess[:-1], guess[-1]), True), guess, None, Search(tol, 10))
        evaluations += int(result.evaluations)
        points[s] = result.state
        return result.converged and abs(complex(result.state[-1]).imag) < 1e-6

    def furthest() -> float:
        return max(points, key=lambda s: direction * complex(points[s][-1]).real)

    def bracket() -> list[float]:
        ordered = sorted(points)
        middle = ordered.index(furthest())
        return ordered[max(middle - 1, 0) : middle + 2]

    for _ in range(_MOST_ARCLENGTH_STEPS):
        if not add_point(max(points) + length):
            return None
        if furthest() != max(points):
            break
    if len(bracket()) < 3:
        return None
    for _ in range(_BISECTIONS):
        lower, centre, upper = bracket()
        if not add_point((centre + (lower if centre - lower > upper - centre else upper)) / 2):
            return None
    arclengths = np.array(bracket())
    rows = jnp.stack([points[s] for s in bracket()])
    a, b, c = np.polyfit(arclengths - arclengths[1], np.asarray(rows[:, -1]).real * units[1], 2)
    return Fold(c - b**2 / (4 * a), a, arclengths[1] - b / (2 * a), arclengths, rows[:, :-1] * units[0], evaluations)
