"""How far a step on a user's map may go, for the traced and the untraced methods alike."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import AnyArray, Flag, Scalar, array_module, either
from ..flat import FlatMap
from ..loop import Step, Stepper

FLOW_STEPS = 1000
_FIRST_RADIUS = 0.1  # of the state's length
_MISPREDICTED = 0.25  # the part of the residual by which the linear model should err on a bounded step
_CHANGE = 0.15  # of the residual, in one damped step
_LEAST_P, _LARGEST_P = 1e-12, 100.0


def first_radius(x: AnyArray, residual: AnyArray) -> Scalar:
    """Return the longest first step: that of plain iteration, or a tenth of the state."""
    xp = array_module(x, residual)
    return xp.maximum(xp.linalg.norm(residual), _FIRST_RADIUS * xp.linalg.norm(x))


def next_radius(length: Scalar, misprediction: Scalar) -> Scalar:
    """Return how far the linear model holds, from its error on one step, which grows as the square of the length."""
    xp = array_module(length, misprediction)
    return length * xp.sqrt(_MISPREDICTED / xp.clip(misprediction, _MISPREDICTED / 16, 4 * _MISPREDICTED))


class Damping(NamedTuple):
    """The p with which x ← x + p r follows the flow dx/dt = r. It arrives wherever a small enough damping does."""

    p: Scalar = np.asarray(0.5)

    def judged(self, before: AnyArray, after: AnyArray) -> tuple[Flag, "Damping"]:
        """Accept a step that has changed the residual by less than a half, and adapt p to that change."""
        xp = array_module(self, before, after)
        change = xp.linalg.norm(after - before) / xp.maximum(xp.linalg.norm(before), np.finfo(float).tiny)
        change = xp.where(xp.isfinite(change), change, np.inf)
        return change < 0.5, Damping(
            xp.minimum(self.p * xp.clip(_CHANGE / (change + _CHANGE / 100), 0.1, 2), _LARGEST_P)
        )

    @property
    def has_stalled(self) -> Flag:
        return self.p < _LEAST_P


class FlowStepper(Stepper):
    """Damped steps whose p adapts. They pass the local minima of the residual, in which Newton's method stalls."""

    first: Damping = eqx.field(default_factory=Damping)

    def first_memory(self, x: Array) -> Damping:
        return self.first

    def step(self, f: FlatMap, x: Array, residual: Array, memory: Damping, tol: Array, workspace: None) -> Step:
        new = x + memory.p * residual
        after = jnp.where(f.admissible(new) | ~f.admissible(x), f(new) - new, np.nan)
        accept, memory = memory.judged(residual, after)
        x, residual = either(accept | ~residual.any(), (new, after), (x, residual))
        return Step(x, residual, f.residual_norm(x, residual), memory, stalled=memory.has_stalled)
