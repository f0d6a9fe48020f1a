"""The numerics of a path: its last points, the prediction of the next one, and the control of the step.

An exact vertex is analytic in the parameters. Its poles, and the points where another solution crosses the physical
one, lie on the real axis, so the path makes a detour through complex values. With any other vertex the solution can end
in a fold. A detour would pass that fold and arrive on a complex solution, so the path stays real.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ..fixedpoint.result import Result
from ..results.record import NO_END
from ..runtime import AnyArray, Scalar, array_module, either, vector_module


class StepControl(NamedTuple):
    """How a path advances. Lengths are in the model's unit of the parameter, which is T for U."""

    nodes: int  # of the predicting polynomial
    first: float  # these two and `smallest` are lengths of a step
    largest: float
    trusted: float  # the largest correction, as a part of the distance moved; a larger one may have changed branch
    heights: tuple[float, ...]  # of the detours, in the order in which they are tried
    attempts: int  # the most steps, accepted or not, on each detour
    tolerance: float  # on the way, where the solutions only serve to predict the next
    # A failed step this short, as a part of the unit or of the way left, shows a singularity near the detour. There the
    # box is inaccurate and the path can change branch, so the next detour is tried.
    shortest_on_a_detour: float = 0.0
    smallest: float = 1e-4
    patience: float = np.inf  # the most evaluations that may be spent without `Headway`

    @property
    def makes_detours(self) -> bool:
        return any(self.heights)


REAL = StepControl(nodes=4, first=0.02, largest=2.0, trusted=0.1, heights=(0.0,), attempts=5000, tolerance=1e-5)
LONG_STEPS = REAL._replace(first=0.2, trusted=0.3, tolerance=3e-3, patience=1000)
DETOUR = StepControl(
    nodes=6,
    first=0.15,
    largest=2.0,
    trusted=0.03,
    heights=(1.0, 0.4, 2.0, 0.15, -0.7, 0.6),
    attempts=300,
    tolerance=3e-4,
    shortest_on_a_detour=0.05,
)


class Path(NamedTuple):
    """The last few points of a branch, newest first. Checkpoints store these fields. Under jit they are traced."""

    values: np.ndarray  # the nodes: values of the parameter
    smooth: np.ndarray  # the states there, in variables that have no poles
    length: np.ndarray  # how many of the nodes are filled
    x: np.ndarray  # the newest state
    step: np.ndarray  # the length of the next step
    failures: np.ndarray  # rejected steps in a row
    evaluations: np.ndarray
    attempts: np.ndarray  # all steps so far, accepted or not

    @classmethod
    def through(
        cls, values: Sequence, smooth: Sequence | AnyArray, x: AnyArray, step: Scalar, control: StepControl
    ) -> Self:
        """Begin a path with these nodes, the nearest first."""
        xp = array_module(values, smooth, x, step)
        zero = np.zeros((), int)
        padding = 0, control.nodes - len(values)
        nodes = xp.pad(xp.asarray(values, complex if control.makes_detours else float), padding)
        vectors = vector_module(values, smooth, x, step)
        states = vectors.pad(vectors.asarray(smooth), (padding, (0, 0)))
        return cls(nodes, states, zero + len(values), vectors.asarray(x), xp.asarray(step, float), zero, zero, zero)

    def is_at(self, value: Scalar) -> np.bool_:
        return self.values[0] == value

    def predicted(self, value: Scalar) -> Array:
        """Extrapolate the smooth variables to a value of the parameter."""
        return polynomial(self.values, self.smooth, array_module(self).maximum(self.length, 1), value)

    def next_value(self, target: Scalar, height: Scalar) -> np.ndarray:
        """Return the value of the parameter one step further.

        A detour is a trapezoid: it climbs to i·height at 45°, runs level, and descends to the target at 45°. The steps
        to the next corner are equal, which keeps the nodes apart. The only corner of a real path is its target.
        """
        xp = array_module(self, target, height)
        here = self.values[0]
        corner = target
        if xp.iscomplexobj(here):
            ahead, climb = target - here.real, xp.abs(height - here.imag)
            slack = 0.2 * self.step
            top = xp.where(climb > slack, here.real + xp.sign(ahead) * climb, target - xp.sign(ahead) * xp.abs(height))
            descending = (xp.abs(ahead) <= xp.abs(here.imag) + slack) | (xp.abs(target - here) <= 0.1 * self.step)
            corner = xp.where(descending, target, top + 1j * height)
        steps = xp.ceil(xp.abs(corner - here) / self.step - 1e-6)
        return xp.where(steps <= 1, corner, here + (corner - here) / xp.maximum(steps, 1))

    def extended(self, value: Scalar, smooth: np.ndarray, result: Result, error: Scalar, longest_step: Scalar) -> Self:
        """Add a node and choose the next step. If `result` has not converged or `error` exceeds 1, halve the step."""
        xp = array_module(self, smooth, value)
        nodes = len(self.values)
        taken = xp.abs(value - self.values[0])
        young = self.length < nodes - 1
        with np.errstate(all="ignore"):  # while the nodes are few the prediction is poor, but the steps are short
            growth = xp.where(young, 1.5, xp.clip((0.3 / (error + 1e-9)) ** (1 / (nodes - 1)), 0.7, 2))
        path = self._replace(evaluations=self.evaluations + result.evaluations, attempts=self.attempts + 1)
        accepted = path._replace(
            values=xp.append(value, path.values[:-1]),
            smooth=vector_module(self, smooth).concatenate([smooth[None], path.smooth[:-1]]),
            length=xp.minimum(path.length + 1, nodes),
            x=result.state,
            step=xp.minimum(xp.maximum(growth * taken, xp.minimum(growth, 1) * path.step), longest_step),
            failures=0 * path.failures,
        )
        rejected = path._replace(step=taken / 2, failures=path.failures + 1)
        return either(result.converged & (error < xp.where(young, np.inf, 1)), accepted, rejected)

    def end(self, target: Scalar, unit: Scalar) -> np.ndarray:
        """Return two values of the parameter, or NaN: where a real path has ended early, and a fold just ahead.

        At a fold the parameter is a parabola in the arclength, so the parabola through three nodes must meet a fourth.
        """
        xp = array_module(self, target, unit)
        if xp.iscomplexobj(self.values):
            return NO_END
        with np.errstate(all="ignore"):
            arcs = xp.asarray(vector_module(self).linalg.norm(self.smooth[1:4] - self.smooth[0], axis=1))
            slopes = (self.values[0] - self.values[1:4]) / arcs  # = slope + curvature · arc
            curvature = (slopes[1] - slopes[0]) / (arcs[1] - arcs[0])
            slope = slopes[0] - curvature * arcs[0]
            ahead = slope**2 / (4 * curvature)
            parabolic = xp.abs(slope + curvature * arcs[2] - slopes[2]) < 0.2 * xp.abs(slopes[2])
            is_fold = (self.length > 3) & parabolic & (curvature * slopes[0] > 0) & (xp.abs(ahead) < 2e-3 * unit)
        fold = xp.where(is_fold, self.values[0] + ahead, np.nan)
        return xp.where(self.is_at(target), np.nan, xp.stack([self.values[0], fold]))


class Headway(NamedTuple):
    """Where a path was, and what it had cost, when it had last moved on by a hundredth of the unit.

    Beside a pole of the map a path can go on for ever, in steps that succeed but grow ever shorter and dearer.
    """

    value: np.ndarray
    evaluations: np.ndarray

    @classmethod
    def at(cls, path: Path) -> Self:
        return cls(path.values[0], path.evaluations)

    def after(self, path: Path, unit: Scalar) -> Self:
        return either(abs(path.values[0] - self.value) >= 0.01 * unit, self.at(path), self)


def polynomial(nodes: AnyArray, rows: AnyArray, count: int | AnyArray, at: Scalar) -> Array:
    """Evaluate the polynomial through the first `count` of (nodes, rows), by Lagrange's formula.

    A path that turns back can pass a node again. Of two that all but coincide, only the first is used.
    """
    xp = array_module(nodes, rows, count, at)
    index = np.arange(len(nodes))
    nodes, at = xp.asarray(nodes), xp.asarray(at)
    gaps = nodes[:, None] - nodes
    close = 1e-3 * xp.abs(at - nodes[0]) + 1e-12 * xp.abs(at)
    repeated = xp.any((index[:, None] > index) & (xp.abs(gaps) <= close), axis=1)
    used = (index < xp.asarray(count)) & ~repeated
    is_factor = (index[:, None] != index) & used & used[:, None]
    ratios = xp.where(is_factor, (at - nodes) / xp.where(is_factor, gaps, 1), 1)
    vectors = vector_module(nodes, rows, count, at)
    return vectors.sum(xp.where(used, xp.prod(ratios, axis=1), 0)[:, None] * vectors.asarray(rows), axis=0)
